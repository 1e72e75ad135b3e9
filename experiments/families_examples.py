"""Three worked examples, each with a map: Loa loa's prevalence, cod's density, and dioxin."""

from dataclasses import dataclass
from pathlib import Path

import covreg_jax as cr


@dataclass
class Settings:
    data: str  # a folder


def loaloa(data: Path, folder: Path) -> cr.Fit:
    villages, coords = cr.read_table(data / "loaloa.csv"), ["longitude", "latitude"]
    model = cr.Model("npos ~ 1", coords, family="binomial", trials="ntot", lonlat=True)
    fit, cells = (
        model.fit(villages, sampler=cr.MAP()),
        cr.grid(villages, coords, cell=8, within=50, lonlat=True),
    )
    cr.plot.save(cr.plot.exceedance(fit, cells, threshold=0.2), folder / "loaloa.png", dpi=90)
    return fit


def cod(data: Path, folder: Path) -> cr.Fit:
    hauls = cr.read_table(data / "pcod.csv")
    model = cr.Model("density ~ depth_scaled + depth_scaled2", ["X", "Y"], family="tweedie")
    fit = model.fit(hauls)
    cr.plot.save(cr.plot.mean(fit, hauls, transformed=True), folder / "cod.png", dpi=90)
    return fit


def dioxin(data: Path, folder: Path) -> cr.Fit:
    soil = cr.read_table(data / "missouri_tcdd.csv")
    soil = soil.assign(along=soil["x"] / 30, across=soil["y"])  # the road is long and narrow
    fit = cr.Model("log(tcdd) ~ 1", ["along", "across"], censored="censored").fit(
        soil, sampler=cr.MAP()
    )
    cells = cr.grid(soil, ["along", "across"], cell=1)
    cr.plot.save(cr.plot.exceedance(fit, cells, threshold=1), folder / "dioxin.png", dpi=90)
    return fit


def study(config: Settings, folder: Path) -> None:
    for example in (loaloa, cod, dioxin):
        fit = example(Path(config.data), folder)
        fit.save(folder / f"{example.__name__}.nc")
        print(fit, flush=True)


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
