"""Three worked examples, each with a map: Loa loa's prevalence, cod's density, and dioxin."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import covreg_jax as cr
from covreg_jax.validation.stand_ins import read_data


@dataclass
class Settings:
    data: str  # a folder
    seed: int = 0


def loaloa(villages: pd.DataFrame, seed: int) -> tuple[cr.Fit, Figure]:
    coords = ["longitude", "latitude"]
    model = cr.Model("npos ~ 1", coords, family="binomial", trials="ntot", lonlat=True)
    fit = model.fit(villages, sampler=cr.MAP(), seed=seed)
    cells = cr.grid(villages, coords, cell=8, within=50, lonlat=True)
    return fit, cr.plot.exceedance(fit, cells, threshold=0.2)


def cod(hauls: pd.DataFrame, seed: int) -> tuple[cr.Fit, Figure]:
    model = cr.Model("density ~ depth_scaled + depth_scaled2", ["X", "Y"], family="tweedie")
    fit = model.fit(hauls, seed=seed)
    return fit, cr.plot.mean(fit, hauls, transformed=True)


def dioxin(soil: pd.DataFrame, seed: int) -> tuple[cr.Fit, Figure]:
    soil = soil.assign(along=soil["x"] / 30, across=soil["y"])  # the road is long and narrow
    model = cr.Model("log(tcdd) ~ 1", ["along", "across"], censored="censored")
    fit = model.fit(soil, sampler=cr.MAP(), seed=seed)
    return fit, cr.plot.exceedance(fit, cr.grid(soil, ["along", "across"], cell=1), threshold=1)


def study(config: Settings, folder: Path) -> pd.DataFrame:
    files = {loaloa: "loaloa.csv", cod: "pcod.csv", dioxin: "missouri_tcdd.csv"}
    frames = {example: read_data(Path(config.data, name)) for example, name in files.items()}
    summaries = {}
    for example, frame in frames.items():
        (fit, figure), name = example(frame, config.seed), example.__name__
        cr.plot.save(figure, folder / f"{name}.png", dpi=90)
        fit.save(folder / f"{name}.nc")
        print(fit, flush=True)
        summaries[name] = fit.summary()
    return pd.concat(summaries, names=["example"])


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
