"""`covreg check`: everything that comes before a fit, shown."""

from pathlib import Path
from typing import Any

import pandas as pd

from covreg_jax.cli import settings, terminal
from covreg_jax.cli.config import read_config
from covreg_jax.cli.cost_estimate import describe_costs
from covreg_jax.cli.flags import MethodFlags, ModelFlags, ReadingFlags
from covreg_jax.cli.inputs import Source
from covreg_jax.io.crs import system_name
from covreg_jax.model import methods
from covreg_jax.model.training import Training
from covreg_jax.util.names import count_text, rows_text, shorten, values_text
from covreg_jax.util.part_names import level, loading


def check(
    data: Path,
    config_file: Path | None,
    model_flags: ModelFlags,
    method_flags: MethodFlags,
    reading: ReadingFlags,
) -> None:
    config = read_config(config_file)
    described = any(settings.model_options(config, model_flags).values())
    models = settings.models(config, model_flags) if described else {}
    options = settings.fitting_options(config, method_flags)
    first = next(map(settings.widest, models.values()), None)
    frame = Source.of(data, config, reading).training_rows(first)
    _show_table(frame)
    for name, model in models.items():
        terminal.show(f"\nModel {name}" if len(models) > 1 else "\nModel")
        _show_model(settings.for_rows(model, frame), frame, options)
    if not models:
        terminal.note("Give --formula and --coords, or a --config, to check a model too.")


def _show_table(frame: pd.DataFrame) -> None:
    size = f"{count_text(len(frame), 'row')} and {count_text(frame.shape[1], 'column')}"
    terminal.show(f"Read {size}")
    for note in frame.attrs.get("read", ()):
        terminal.show(f"  {note}")
    if crs := frame.attrs.get("crs"):
        terminal.show(f"  The coordinate system is {system_name(crs)}.")
    rows = [(shorten(str(name)), *_describe(column)) for name, column in frame.items()]
    terminal.show()
    terminal.show_rows([("column", "holds", "missing", "values"), *rows])


def _describe(column: pd.Series) -> tuple[str, str, str]:
    known, missing = column.dropna(), f"{column.isna().sum():,}"
    if known.empty:
        return "nothing", missing, ""
    if column.dtype.kind in "iuf":
        mean = known.astype(float).mean()
        return "numbers", missing, f"{known.min():.7g} to {known.max():.7g}, mean {mean:.7g}"
    if column.dtype.kind == "M":
        return "dates", missing, f"{known.min()} to {known.max()}"
    kind = "true or false" if column.dtype.kind == "b" else "text"
    return kind, missing, values_text(list(known.astype(str).unique()), 3)


def _show_model(model: Any, frame: pd.DataFrame, options: dict[str, Any]) -> None:
    widest = settings.widest(model)
    training = Training.learn(widest, frame, review=True)
    group_sizes, used = training.group_sizes, f"{len(training.table):,}"
    if len(group_sizes) > 1:
        used += f", in {len(group_sizes):,} independent groups of up to {group_sizes.max():,}"
    rows = [("response", training.encoder.response_name), ("rows used", used)]
    if training.is_several:
        rows[:1] = [
            ("response", f"{each.encoder.response_name}, in {count_text(len(each.frame), 'row')}")
            for each in training.by_response
        ]
    kinds = [each.kind for each in widest.columns_by_response]
    if any(kinds):
        families = ", ".join(kind.family if kind else "gaussian" for kind in kinds)
        rows.insert(len(kinds), ("family", " ".join([f"{families}.", *training.notes])))
    for reason, labels in training.left_out:
        count = count_text(len(labels), "row")
        rows.append(("left out", f"{count} where {reason}: {rows_text(labels)}"))
    for role, columns in training.design_columns.items():
        if not (role.startswith(loading("")) or (role == "nugget" and widest.nugget is None)):
            rows.append((role, f"{count_text(len(columns), 'column')}: {values_text(columns, 8)}"))
    rows += [("field", f"{name}: {each!r}") for name, each in (widest.fields or {}).items()]
    for name in widest.groupings:
        levels = count_text(int(training.observed.sites.label(level(name)).max()) + 1, "level")
        terms = values_text(training.design_columns[loading(name)], 8)
        rows.append(("grouping", f"{name}: {levels}, each with {terms}"))
    plan = training.plan(options["solver"], options["sampler"])
    for what, described in (
        ("solver", methods.describe_solver(plan.solver)),
        ("sampler", methods.describe_sampler(plan.sampler)),
    ):
        words = [
            described.pop("name"),
            *(f"{k} {v}" for k, v in described.items() if v is not None),
        ]
        rows.append((what, ", ".join(words) + ("" if options[what] else " (chosen by size)")))
    terminal.show_rows([*rows, *describe_costs(training, plan, model is not widest)])
