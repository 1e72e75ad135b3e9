"""`covreg loo` and `covreg check-neighbors`: checks of a saved fit."""

from pathlib import Path

import covreg_jax as cr
from covreg_jax.cli import outputs, terminal
from covreg_jax.cli.config import items, read_config, typed
from covreg_jax.cli.flags import GridFlags
from covreg_jax.cli.inputs import Source
from covreg_jax.cli.saved_fits import load_fit
from covreg_jax.cli.wording import for_command
from covreg_jax.diagnostics.accessors import single

_SHOWN = ["by", "level", "rows", "coverage", "spread", "bias", "rmse", "crps"]


def loo(
    path: Path,
    out: Path | None,
    draws: int | None,
    response: str | None,
    hide: str,
    plugins: list[Path],
) -> None:
    outputs.check_outputs([out], [path, *plugins])
    outputs.check_suffix(out, outputs.TABLE_SUFFIXES, "leave-one-out predictions")
    fit = load_fit(path).about(response)
    with terminal.progress() as progress:
        table = fit.loo(draws=draws, hide=hide, progress=progress)
    densities = table["log_density"]
    terminal.show(f"elpd_loo {densities.sum():.2f} ± {densities.std() * len(table) ** 0.5:.2f}\n")
    terminal.show_table(cr.calibration(fit, loo=table)[_SHOWN], index=False)
    for note in table.attrs["notes"]:
        terminal.note(for_command(note))
    if out:
        outputs.write(table.reset_index(), out)


def check_neighbors(
    path: Path, neighbors: list[str] | None, config_file: Path | None, reading: GridFlags
) -> None:
    source, fit = Source.of(reading.grid, read_config(config_file), reading), single(load_fit(path))
    counts = [typed(count) for count in items(neighbors)] if neighbors else None
    new = source.new_rows(fit) if source.gives_rows else None
    with terminal.progress() as progress:
        table = cr.check_neighbors(fit, counts, new=new, progress=progress)
    terminal.show_table(
        table.reset_index(), index=False, formatters={"log_posterior": "{:.2f}".format}
    )
    terminal.note(
        "Each row is set against the last. shift is the largest move of a parameter, in posterior "
        "sds. If it is large beside 1, fit again with more --neighbors."
    )
