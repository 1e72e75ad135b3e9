"""The benchmark's data, all with the columns x, y, a, b and rain, and its model."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from covreg_jax import datasets
from covreg_jax.covariances.params import Params
from covreg_jax.errors import CovregError
from covreg_jax.io.read import read_table
from covreg_jax.model.model import Model

_COLUMNS = ("x", "y", "a", "b", "rain")
_WAVES = 200

LANDSCAPE = Model("z ~ relief + cover", coords=["x", "y"], variance="~ cover", kernel="~ relief")
WAVES = Model("z ~ w", ["x", "y"], variance="~ w", kernel="~ w")
LANDSCAPE_TRUTH = Params(
    beta=np.array([10.0, 1.0, -0.5]),
    sigma2=1.0,
    tau2=0.1,
    psi=np.array([[60.0, 10.0], [10.0, 40.0]]),
    alpha=np.array([0.6]),
    gamma=np.array([[6.0, 4.0], [-2.0, 3.0]]),
)


class Case(NamedTuple):
    frame: pd.DataFrame
    source: str


def full_model(**changes: Any) -> Model:
    """The paper's FNS-M2, with its priors."""
    model = Model("log(rain) ~ a*b", ["x", "y"], variance="~ a*b", kernel="~ a*b", priors="paper")
    return model.replace(**changes)


def typical_params() -> Params:
    """Round numbers within the posterior of FNS-M2 on the Colorado data."""
    return Params(
        beta=np.array([6.3, 0.5, 0.0, 0.05]),
        sigma2=np.float64(0.3),
        tau2=np.float64(0.012),
        psi=np.array([[2.3, 0.2], [0.2, 14.0]]),
        alpha=np.array([0.1, 0.1, -0.1]),
        gamma=np.array([[-0.7, 2.9, -0.2, 0.1], [0.9, -0.5, -0.7, 0.8]]),
    )


def colorado(folder: str | None) -> Case:
    name = "COprecip1981.csv"
    table = _read(folder, name, ["Longitude", "Latitude", "Zelevation", "Zslope10", "Precip"])
    if table is None:
        return Case(shipped()[0], f"The 251 shipped Colorado stations, for want of {name}.")
    source = f"The paper's {len(table)} Colorado stations, from {name} (BayesNSGP)."
    return Case(table.set_axis(_COLUMNS, axis=1), source)


def large(folder: str | None, size: int, seed: int) -> Case:
    name = "conus_precip_2018.csv"
    table = _read(folder, name, ["longitude", "latitude", "elevation", "PR"])
    if table is None:
        return Case(simulated(size, seed), f"{size:,} simulated sites, for want of {name}.")
    table.insert(3, "b", table["longitude"])
    frame = table.set_axis(_COLUMNS, axis=1)
    source = (
        f"{len(table):,} US stations, from {name} (BayesNSGP), with degrees taken as planar and "
        "longitude in the place of slope."
    )
    return Case(_standardised(frame, frame), source)


def shipped() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The stations and the grid."""
    names = ("longitude", "latitude", "elevation_m", "slope", "precip_mm")
    stations, grid = (
        table.rename(columns=dict(zip(names, _COLUMNS, strict=True)))
        for table in datasets.colorado()
    )
    return _standardised(stations, stations), _standardised(grid, stations)


def simulated(size: int, seed: int) -> pd.DataFrame:
    """Sites as dense as Colorado's stations, with three rough fields made of random waves."""
    random = np.random.default_rng([seed, size])
    position = random.uniform(0, np.sqrt(size / 6), (size, 2))
    frequencies = random.standard_t(2, (3, 2, _WAVES)) / 2
    phases = random.uniform(0, 2 * np.pi, (3, 1, _WAVES))
    a, b, field = np.cos(position @ frequencies + phases).sum(axis=-1) * np.sqrt(2 / _WAVES)
    rain = np.exp(6.3 + 0.5 * a + 0.5 * field + random.normal(0, 0.1, size))
    return pd.DataFrame(np.column_stack([position, a, b, rain]), columns=list(_COLUMNS))


def landscape(size: int, seed: int = 0, solver: Any = "vecchia") -> pd.DataFrame:
    """One site to a unit of area, two smooth covariates, and a response from `LANDSCAPE`."""
    x, y = np.random.default_rng(seed).uniform(0, np.sqrt(size), (2, size))
    relief, cover = np.sin(x / 17) + np.cos(y / 23), np.sin((x + y) / 29) * np.cos((x - y) / 13)
    frame = pd.DataFrame({"x": x, "y": y, "relief": relief, "cover": cover})
    return frame.assign(z=LANDSCAPE.simulate(frame, LANDSCAPE_TRUTH, seed=seed, solver=solver))


def waves(size: int, seed: int = 0) -> pd.DataFrame:
    """Rows that `WAVES` does not describe: a sum of waves with very heavy-tailed frequencies."""
    random = np.random.default_rng(seed)
    position, frequencies = random.random((size, 2)), 4 * random.standard_cauchy((2, 150))
    phases, w = random.uniform(0, 2 * np.pi, 150), np.sin(5 * position[:, 0])
    field = sum(
        np.cos(position @ k + phase) for k, phase in zip(frequencies.T, phases, strict=True)
    )
    frame = pd.DataFrame(position, columns=["x", "y"]).assign(w=w)
    return frame.assign(z=np.exp(w / 2) * field / 9 + random.normal(0, 0.2, size))


def _standardised(frame: pd.DataFrame, like: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(**{c: (frame[c] - like[c].mean()) / like[c].std() for c in "ab"})


def _read(folder: str | None, name: str, columns: list[str]) -> pd.DataFrame | None:
    if folder is None or not (path := Path(folder, name).expanduser()).is_file():
        return None
    table = read_table(path)
    if missing := [column for column in columns if column not in table]:
        raise CovregError(
            f"{path} lacks the columns {', '.join(missing)}. Use the file from BayesNSGP, or "
            "leave `data` out."
        )
    return table[columns].copy()
