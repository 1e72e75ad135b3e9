"""`covreg fit` and `covreg summary`."""

import json
import math
from pathlib import Path
from typing import Any

from covreg_jax.cli import outputs, settings, terminal
from covreg_jax.cli.config import read_config
from covreg_jax.cli.flags import MethodFlags, ModelFlags, ReadingFlags
from covreg_jax.cli.inputs import Source
from covreg_jax.cli.saved_fits import load_fit
from covreg_jax.cli.wording import for_command
from covreg_jax.errors import warn
from covreg_jax.selection.result import Selection
from covreg_jax.util.public import as_text


def fit(
    data: Path,
    out: Path,
    config_file: Path | None,
    model_flags: ModelFlags,
    method_flags: MethodFlags,
    reading: ReadingFlags,
    plugins: list[Path],
) -> None:
    config = read_config(config_file)
    model, source = settings.one_model(config, model_flags), Source.of(data, config, reading)
    options = settings.fitting_options(config, method_flags)
    outputs.check_outputs([out], [*source.files, config_file, *plugins], options["checkpoint"])
    frame = source.training_rows(settings.widest(model))
    fit_and_save(settings.for_rows(model, frame), frame, out, **options)


def fit_and_save(model: Any, frame: Any, out: Path, **options: Any) -> Any:
    with terminal.progress() as progress:
        fitted = model.fit(frame, **options, progress=progress)
    fitted.save(out)
    _show(fitted)
    outputs.wrote(out)
    return fitted


def summary(path: Path, as_json: bool) -> None:
    fitted = load_fit(path)
    if not as_json:
        return _show(fitted)
    rows = {
        name: {key: value if math.isfinite(value) else None for key, value in row.items()}
        for name, row in fitted.summary().to_dict("index").items()
    }
    terminal.show(json.dumps(rows, indent=2, allow_nan=False))
    _remark(fitted)


def _show(fitted: Any) -> None:
    if isinstance(fitted, Selection):
        terminal.show(f"{fitted.verdict}\n\nThe mixture, of {len(fitted.table)} candidates")
        terminal.show_table(fitted.table.head(len(fitted.components)))
        terminal.show("\nThe parameters of the first")
    formats = {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format}
    terminal.show_table(fitted.summary(), formatters=formats)
    _remark(fitted)


def _remark(fitted: Any) -> None:
    terminal.note(
        as_text(
            "Ranges at a typical site, and how much observations a typical spacing apart differ:",
            fitted.ranges(),
        )
    )
    for note in fitted.notes:
        terminal.note(for_command(note))
    for doubt in fitted.doubts:
        warn(doubt)
