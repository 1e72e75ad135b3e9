"""Tables with the columns of the public data sets, for experiments in a clone that lacks those.

A config asks for one by a path such as "<stand-in>/meuse.csv". Colorado's are the shipped stations.
All others are simulated, the same in every run, and share only columns and rough scales with the
real ones.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from covreg_jax import datasets
from covreg_jax.errors import CovregError
from covreg_jax.io.read import read_table

FOLDER = Path("<stand-in>")
STANDARDISED = {"Zelevation": "Elevation", "Zslope10": "Slope10"}  # in the paper's file
_WAVES = 300

Random = np.random.Generator


def read_data(path: str | Path) -> pd.DataFrame:
    """A file, or the stand-in that the path names."""
    if Path(path).parent != FOLDER:
        return read_table(path)
    if (name := Path(path).name) not in _TABLES:
        raise CovregError(f"{name} has no stand-in. Give the real data with --data.")
    return _TABLES[name](np.random.default_rng(0)).reset_index(drop=True)


def colorado() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The shipped stations and grid, in the columns of the paper's file."""
    names = {
        "longitude": "Longitude",
        "latitude": "Latitude",
        "elevation_m": "Elevation",
        "slope": "Slope10",
    }
    stations, grid = (table.rename(columns=names) for table in datasets.colorado())
    # The grid sets the covariates' scale, so that no station, held out or not, has a say in it.
    for name, raw in STANDARDISED.items():
        for table in (stations, grid):
            table[name] = (table[raw] - grid[raw].mean()) / grid[raw].std()
    return stations.assign(logPrecip=np.log(stations["precip_mm"])), grid


def _sites(random: Random, rows: int, **ends: tuple[float, float]) -> pd.DataFrame:
    return pd.DataFrame({name: random.uniform(*pair, rows) for name, pair in ends.items()})


def _field(
    random: Random, frame: pd.DataFrame, *, smooth: bool = False, **ranges: float
) -> np.ndarray:
    """Random waves, of variance 1 and exponential or Gaussian correlation along these columns."""
    frequencies = random.normal(size=(len(ranges), _WAVES))
    if not smooth:
        frequencies /= np.abs(random.normal(size=_WAVES))
    points = frame[list(ranges)].to_numpy(float) / list(ranges.values())
    waves = np.cos(points @ frequencies + random.uniform(0, 2 * np.pi, _WAVES))
    return waves.sum(axis=1) * np.sqrt(2 / _WAVES)


def _noise(random: Random, frame: pd.DataFrame) -> np.ndarray:
    return random.normal(size=len(frame))


def _paper_stations(random: Random) -> pd.DataFrame:
    stations = colorado()[0]
    for number in range(1, 21):
        stations[f"holdout_ind.{number}"] = 1 * (random.permutation(len(stations)) < 25)
    return stations


def _other_data(_: Random) -> pd.DataFrame:
    """As scripts/derive_other_data.py writes its tables."""
    columns = ["Longitude", "Latitude", "logPrecip", "Elevation", "Slope10"]
    return colorado()[0][columns].set_axis(list("xyzab"), axis=1).sample(200, random_state=0)


def _precipitation(random: Random) -> pd.DataFrame:
    frame = _sites(random, 1000, longitude=(-124, -68), latitude=(26, 49))
    height = 3 * expit(1.5 * _field(random, frame, smooth=True, longitude=4, latitude=4) - 1)
    field = _field(random, frame, longitude=6, latitude=5) * np.exp(height / 4)
    rain = 1 - 0.3 * height + 0.4 * field + 0.1 * _noise(random, frame)
    return frame.assign(elevation=1000 * height, logPR=rain)


def _flood_plain(frame: pd.DataFrame) -> pd.DataFrame:
    """A river winds along its western side."""
    dist = (frame["x"] - 300 * np.sin(frame["y"] / 600)).abs() / 2000
    return frame.assign(dist=dist, ffreq=1 + np.digitize(dist, [0.2, 0.5]))


def _metals(random: Random) -> pd.DataFrame:
    frame = _flood_plain(_sites(random, 155, x=(0, 1600), y=(0, 3000)))
    shared = 0.4 * _field(random, frame, x=300, y=400) - 2 * np.sqrt(frame["dist"])
    for metal, level in {"zinc": 7.0, "lead": 5.8, "copper": 4.4}.items():
        frame[metal] = np.exp(level + shared + 0.15 * _noise(random, frame))
    return frame.assign(elev=7 + 2 * frame["dist"] + 0.7 * _field(random, frame, x=500, y=500))


def _metals_grid(_: Random) -> pd.DataFrame:
    x, y = np.meshgrid(np.arange(20.0, 1600, 40), np.arange(20.0, 3000, 40))
    return _flood_plain(pd.DataFrame({"x": x.ravel(), "y": y.ravel()}))


def _ozone(random: Random) -> pd.DataFrame:
    stations = _sites(random, 24, longitude=(-93, -83), latitude=(37, 44))
    frame = pd.DataFrame({"day": range(15)}).merge(stations, how="cross")
    lasting = _field(random, frame, longitude=0.5, latitude=0.4)
    daily = _field(random, frame, longitude=5, latitude=4, day=2)
    frame["ozone_ppb"] = 60 + 5 * lasting + 14 * daily + 4 * _noise(random, frame)
    return frame.assign(date=pd.Timestamp("2000-06-01") + pd.to_timedelta(frame.pop("day"), "D"))


def _pm10(random: Random) -> pd.DataFrame:
    frame = _sites(random, 256, x=(3000, 5500), y=(1800, 3800))
    modelled, slope, level = (_field(random, frame, x=600, y=600) for _ in range(3))
    measured = 5 + (0.5 + 0.3 * slope) * modelled + 0.5 * level + 0.4 * _noise(random, frame)
    return frame.add_suffix(".coord").assign(**{"pm10.obs": measured, "pm10.ctm": 5 + modelled})


def _land_temperature(random: Random) -> pd.DataFrame:
    """`test` marks the gaps under clouds."""
    frame = _sites(random, 16_000, longitude=(-96, -91), latitude=(34, 37))
    field = _field(random, frame, longitude=0.4, latitude=0.3) * (frame["latitude"] - 33)
    frame["temp_c"] = 45 + field + 0.3 * _noise(random, frame)
    return frame.assign(test=_field(random, frame, smooth=True, longitude=0.1, latitude=0.1) > 0.7)


def _canopy(random: Random) -> pd.DataFrame:
    """`test` marks every fourth flight line."""
    frame = _sites(random, 16_000, x=(0, 20), y=(0, 15))
    cover = expit(1 + _field(random, frame, x=1, y=1))
    height = 5 + cover * (15 + 4 * _field(random, frame, x=0.6, y=0.6)) + _noise(random, frame)
    return frame.assign(PTC=100 * cover, FCH=height, test=frame["x"] // 0.5 % 4 == 1)


def _ocean(random: Random) -> pd.DataFrame:
    frame = _sites(random, 15_000, lon=(20, 300), lat=(-60, 60), day=(0, 90))
    warmth = np.cos(np.radians(frame["lat"])) ** 2
    field = _field(random, frame, lon=20, lat=8, day=200) * (1 + warmth)
    return frame.assign(temp100=25 * warmth + field + 0.5 * _noise(random, frame))


def _infections(random: Random) -> pd.DataFrame:
    frame = _sites(random, 197, longitude=(8, 15), latitude=(3, 7))
    chance = expit(1.2 * _field(random, frame, longitude=0.8, latitude=0.8) - 2)
    for name in ("elev1", "elev2", "elev3", "elev4", "maxNDVI", "maxNDVI1", "seNDVI"):
        frame[name] = _field(random, frame, longitude=1, latitude=1)
    tested = random.integers(30, 300, len(frame))
    return frame.assign(ntot=tested, npos=random.binomial(tested, chance))


def _radiation(random: Random) -> pd.DataFrame:
    frame = _sites(random, 157, x=(0, 3000), y=(0, 1000), time=(200, 600))
    rate = np.exp(1.8 + 0.5 * _field(random, frame, x=200, y=200))
    return frame.assign(count=random.poisson(rate * frame["time"]))


def _moose(random: Random) -> pd.DataFrame:
    frame = _sites(random, 218, x=(0, 1e5), y=(0, 1e5), elev=(100, 500))
    frame["strat"] = random.choice(["L", "M"], len(frame))
    eta = _field(random, frame, x=2e4, y=2e4) + 0.8 * (frame["strat"] == "M") - 0.5
    count = random.poisson(np.exp(eta) * random.gamma(1.5, 1 / 1.5, len(frame)))
    return frame.assign(count=count, presence=1 * (count > 0))


def _trawls(random: Random) -> pd.DataFrame:
    frame = _sites(random, 300, X=(350, 550), Y=(5650, 5800))
    depth = _field(random, frame, smooth=True, X=20, Y=20)
    shoals = random.poisson(
        np.exp(0.3 - 0.5 * depth - 0.4 * depth**2 + _field(random, frame, X=15, Y=15))
    )
    frame = frame.assign(depth_scaled=depth, depth_scaled2=depth**2, present=1 * (shoals > 0))
    return frame.assign(density=random.gamma(1.5 * shoals, 20))


def _hemlock(random: Random) -> pd.DataFrame:
    frame = _sites(random, 12_500, long=(4700, 5300), lat=(200, 800))
    for name in ("MIN", "MAX", "SUP", "WIP", "AET", "DEF"):
        frame[name] = _field(random, frame, long=150, lat=150)
    chance = expit(1.3 * _field(random, frame, long=20, lat=20) + 0.4 * frame["MIN"] - 3)
    return frame.assign(TSCA=random.binomial(1, chance))


def _dioxin(random: Random) -> pd.DataFrame:
    frame = _sites(random, 127, x=(0, 3500), y=(0, 65))
    amount = np.exp(2 * _field(random, frame, x=500, y=15) + 0.5 * _noise(random, frame))
    limit = np.quantile(amount, 0.4)
    return frame.assign(tcdd=np.maximum(amount, limit), censored=1 * (amount < limit))


_TABLES: dict[str, Callable[[Random], pd.DataFrame]] = {
    "COprecip1981.csv": _paper_stations,
    "other_data.csv": _other_data,
    "conus_precip_2018.csv": _precipitation,
    "meuse.csv": _metals,
    "meuse_grid.csv": _metals_grid,
    "ozone_1987.csv": _ozone,
    "pm10_europe.csv": _pm10,
    "modis_train.csv.gz": lambda random: _land_temperature(random).query("not test"),
    "modis_test.csv.gz": lambda random: _land_temperature(random).query("test"),
    "bcef_train.csv.gz": lambda random: _canopy(random).query("not test"),
    "bcef_test.csv.gz": lambda random: _canopy(random).query("test"),
    "argo2016.csv.gz": _ocean,
    "loaloa.csv": _infections,
    "rongelap.csv": _radiation,
    "moose.csv": _moose,
    "pcod.csv": _trawls,
    "mi_tsca.csv.gz": _hemlock,
    "missouri_tcdd.csv": _dioxin,
}
