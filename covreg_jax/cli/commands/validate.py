"""`covreg validate`."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
import pandas as pd

import covreg_jax as cr
from covreg_jax.cli import outputs, settings, terminal
from covreg_jax.cli.config import read_config
from covreg_jax.cli.flags import MethodFlags, ModelFlags, ReadingFlags, ScoreFiles, SplitFlags
from covreg_jax.cli.inputs import Source
from covreg_jax.cli.wording import for_command
from covreg_jax.errors import CovregError
from covreg_jax.runtime import distributed
from covreg_jax.validation.folds import ALL_SCORES


def validate(
    data: Path,
    files: ScoreFiles,
    config_file: Path | None,
    stationary: bool,
    hide: str,
    model_flags: ModelFlags,
    split_flags: SplitFlags,
    method_flags: MethodFlags,
    reading: ReadingFlags,
    plugins: list[Path],
) -> None:
    writes = jax.process_index() == 0
    with _failing_together():
        config = read_config(config_file)
        models, source = settings.models(config, model_flags), Source.of(data, config, reading)
        first = settings.widest(next(iter(models.values())))
        if stationary:
            if "stationary" in models:
                raise CovregError("A model is called 'stationary' already. Leave out --stationary.")
            models = {"stationary": first.stationary()} | models
        split = settings.split(config, split_flags)
        if files.by_lead and not isinstance(split, cr.Forecast):
            raise CovregError("--by-lead is for forecasts. Give their --horizon.")
        options = settings.fitting_options(config, method_flags)
        if writes:
            _check(files, [*source.files, config_file, *plugins], options["checkpoint"])
        frame = source.training_rows(first)
        models = {name: settings.for_rows(model, frame) for name, model in models.items()}
    with terminal.progress() as progress:
        scores, predictions = cr.cross_validate(
            models, frame, split, **options, predictions=True, hide=hide, progress=progress
        )
    if writes:
        _report(scores, predictions, files)
    if scores["error"].notna().all():
        raise CovregError("Every fit failed, so there are no scores.")


@contextmanager
def _failing_together() -> Iterator[None]:
    """A mistake that one process meets stops them all. The others would wait for it for days."""
    message = None
    try:
        yield
    except CovregError as error:
        message = str(error)
    if jax.process_count() > 1:
        message = next(filter(None, distributed.exchange(message)), None)
    if message:
        raise CovregError(message)


def _check(files: ScoreFiles, inputs: list, checkpoint: str | None) -> None:
    outputs.check_outputs(dataclasses.astuple(files), inputs, checkpoint)
    for path in (files.out, files.differences, files.predictions, files.by_lead):
        outputs.check_suffix(path, outputs.TABLE_SUFFIXES, "a table of scores")
    outputs.check_figure(files.plot)


def _report(scores: pd.DataFrame, predictions: pd.DataFrame, files: ScoreFiles) -> None:
    differences = cr.paired_differences(scores)
    for table, path in [
        (scores, files.out),
        (differences, files.differences),
        (predictions.reset_index(), files.predictions),
    ]:
        if path:
            outputs.write(table, path)
    failed = scores["error"].notna()
    for row in scores[failed].itertuples():
        terminal.say(f"Failed: {row.model}, holdout {row.holdout}. {for_command(row.error)}")
    by_model = scores[~failed].groupby("model", sort=False)
    if by_model.ngroups:
        terminal.show("Mean scores")
        shown = [name for name in ALL_SCORES if name in by_model.obj]
        terminal.show_table(by_model[shown].mean().assign(holdouts=by_model.size()))
        if files.plot:
            outputs.write_figure(cr.plot.scores(scores), files.plot)
    if "lead" in predictions:
        terminal.show("\nScores by lead time")
        terminal.show_table(by_lead := cr.scores_by_lead(predictions), index=False)
        if files.by_lead:
            outputs.write(by_lead, files.by_lead)
    if by_model.ngroups > 1:
        terminal.show("\nPaired differences, model minus other")
        terminal.show_table(differences, index=False)
