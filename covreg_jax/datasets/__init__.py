"""The data set that comes with the package. NOTICE.md in this folder gives credit and licence."""

from importlib.resources import files

import pandas as pd

__all__ = ["colorado"]


def colorado() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Precipitation in 1981 at 251 stations in and around Colorado, and a grid of 19,140 cells.

    Both tables have `longitude`, `latitude`, `elevation_m` and `slope`: the rise in metres from
    10 cells west to 10 cells east, on cells of 1/24 degree. The stations add `precip_mm`.
    From the R package fields (Nychka, Furrer, Paige and Sain), GPL version 2 or later.

    Returns:
        The stations and the grid.

    Example:
        >>> stations, grid = cr.datasets.colorado()
        >>> len(stations)
        251
    """
    return _read("colorado_stations.csv"), _read("colorado_grid.csv")


def _read(name: str) -> pd.DataFrame:
    with files(__name__).joinpath(name).open("rb") as stream:
        return pd.read_csv(stream, dtype=float)
