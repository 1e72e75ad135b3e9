"""`covreg demo`: the shipped stations, from a fit to its maps."""

from pathlib import Path

import jax

import covreg_jax as cr
from covreg_jax.cli import outputs, terminal
from covreg_jax.cli.commands.fit import fit_and_save
from covreg_jax.cli.commands.plot import draw
from covreg_jax.cli.commands.predict import write_predictions

_FIGURES = ("mean", "uncertainty", "variance", "ellipses")


def demo(folder: Path) -> None:
    saved, table = folder / "fit.nc", folder / "predictions.csv"
    figures = {name: folder / f"{name}.png" for name in _FIGURES}
    outputs.make_folder(folder)
    outputs.check_outputs([saved, table, *figures.values()], [])

    stations, grid = cr.datasets.colorado()
    model = cr.Model(
        "log(precip_mm) ~ elevation_m * slope",
        coords=["longitude", "latitude"],
        variance="~ elevation_m",
        kernel="~ elevation_m",
    )
    devices = jax.local_devices()
    terminal.note(
        f"Fitting {model.formula} at {len(stations)} stations in Colorado, "
        "with a variance and a kernel that follow elevation. "
        f"The devices are {len(devices)} × {devices[0].device_kind}."
    )
    fit = fit_and_save(model, stations, saved)
    draw(fit, grid, write_predictions(fit, grid, table), figures)
