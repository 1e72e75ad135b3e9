"""Write the data sets of configs/selection_floor.toml: Colorado's seasons, and local windows.

    python scripts/derive_floor_data.py packages/usr/lib/R/site-library ../shared/data \\
        results/floor_data

derive_other_data.py says how to get the R packages, and what the columns mean.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from derive_other_data import ROWS, colorado_records, table

SEED, SEASONS, WINDOWS = 7, 24, 12
YEARS = [year for year in range(1949, 1998) if year != 1981]  # the league's year stays out
# The file, its columns x, y, z, a and b, and the rows in a narrow and in a wide window.
SOURCES = {
    "modis": ("modis_train", "longitude latitude temp_c longitude latitude", (1000, 20_000)),
    "bcef": ("bcef_train", "x y FCH PTC y", (800, 10_000)),
    "argo": ("argo2016", "lon lat temp100 lon lat", (400, 2000)),
}


def seasons(library: Path, random: np.random.Generator) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each quarter in turn, of random years in which enough stations reported."""
    weather, sites, covariates = colorado_records(library)
    years, count = list(weather["CO.years"]), 0
    for year in random.permutation(YEARS):
        months = np.asarray(weather["CO.ppt"])[years.index(year)]
        total = months.reshape(4, 3, -1)[count % 4].sum(axis=0)
        if count < SEASONS and np.isfinite(total).sum() >= ROWS:
            yield f"colorado_{year}", table(sites, np.sqrt(total), *covariates)
            count += 1


def windows(folder: Path, random: np.random.Generator) -> Iterator[tuple[str, pd.DataFrame]]:
    """Random rows from among the nearest to a random one."""
    for name, (file, columns, sizes) in SOURCES.items():
        frame = pd.read_csv(folder / f"{file}.csv.gz")[columns.split()]
        frame = frame.set_axis(list("xyzab"), axis=1)
        sites = frame[["x", "y"]].to_numpy()
        for number in range(WINDOWS):
            apart = np.hypot(*(sites - sites[random.integers(len(sites))]).T)
            window = frame.iloc[np.argsort(apart)[: sizes[number % 2]]]
            yield f"{name}_{number + 1:02}", window.sample(ROWS, random_state=number)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("library", type=Path, help="the folder that holds the R packages")
    parser.add_argument("data", type=Path, help="the folder of the MODIS, BCEF and Argo files")
    parser.add_argument("out", type=Path, help="a folder for the tables")
    options, random = parser.parse_args(), np.random.default_rng(SEED)
    options.out.mkdir(parents=True, exist_ok=True)
    for name, frame in (*seasons(options.library, random), *windows(options.data, random)):
        frame.to_csv(options.out / f"{name}.csv", index=False)


if __name__ == "__main__":
    main()
