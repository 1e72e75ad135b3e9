"""Write the data sets of configs/league_other.toml, from the R packages fields and gstat.

    apt-get download r-cran-fields r-cran-gstat
    for package in r-cran-*.deb; do dpkg-deb -x $package packages; done
    pip install rdata
    python scripts/derive_other_data.py packages/usr/lib/R/site-library results/other_data

Each has 200 random rows, so all share their compiled programs. The columns are the coordinates x
and y, the response z, and the covariates a and b, which are the coordinates if it has no others.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rdata
from derive_colorado import nearest, slope

ROWS = 200
YEARS = (1958, 1961, 1964, 1967, 1970, 1973, 1984, 1988, 1992, 1994)
TEMPERATURE_YEAR, AUTUMN = 1986, slice(8, 11)
BORDER = 49.0  # between the United States and western Canada


def read(library: Path, package: str, name: str) -> dict[str, Any]:
    return rdata.read_rda(library / package / "data" / f"{name}.rda", default_encoding="latin1")


def table(sites: Any, response: Any, *covariates: Any) -> pd.DataFrame:
    x, y = np.asarray(sites, float).T
    columns = np.column_stack([x, y, response, *(covariates or (x, y))])
    return pd.DataFrame(columns, columns=list("xyzab")).dropna().sample(ROWS, random_state=0)


def colorado_records(library: Path) -> tuple[dict[str, Any], np.ndarray, tuple]:
    """The monthly records, the stations' places, and their elevations and slopes."""
    weather = read(library, "fields", "COmonthlyMet")
    terrain = read(library, "fields", "RMelevation")["RMelevation"]
    sites = weather["CO.loc"][["lon", "lat"]].to_numpy()
    cell = nearest(terrain["x"], sites[:, 0]), nearest(terrain["y"], sites[:, 1])
    return weather, sites, (weather["CO.elev"], slope(terrain, *cell))


def colorado(library: Path) -> Iterator[tuple[str, pd.DataFrame]]:
    weather, sites, covariates = colorado_records(library)
    years = list(weather["CO.years"])
    for year in YEARS:
        total = np.asarray(weather["CO.ppt"])[years.index(year)].sum(axis=0)
        yield f"precipitation_{year}", table(sites, np.log(total), *covariates)
    for name in ("tmax", "tmin"):
        months = np.asarray(weather[f"CO.{name}"])[years.index(TEMPERATURE_YEAR), AUTUMN]
        yield f"colorado_{name}", table(sites, months.mean(axis=0), *covariates)


def elsewhere(library: Path) -> Iterator[tuple[str, pd.DataFrame]]:
    rain = read(library, "fields", "NorthAmericanRainfall")["NorthAmericanRainfall"]
    north = rain["latitude"] > BORDER
    x, y, z, height = (rain[k][north] for k in ("longitude", "latitude", "precip", "elevation"))
    yield "canadian_rain", table(np.column_stack([x, y]), np.log(z), height, y)
    glacier = read(library, "fields", "glacier")["glacier"]
    yield "glacier", table(glacier["loc"], np.ravel(glacier["y"]))
    swiss = read(library, "gstat", "sic97")["sic_full"]
    yield "swiss_rain", table(swiss.coords, np.sqrt(swiss.data["rainfall"]))
    walker = read(library, "gstat", "walker")["walker"]
    yield "walker_lake", table(walker.coords, walker.data["V"])
    coal = read(library, "gstat", "coalash")["coalash"]
    yield "coal_ash", table(coal[["x", "y"]], coal["coalash"])
    dose = read(library, "gstat", "sic2004")["sic.test"]
    yield "german_radiation", table(dose[["x", "y"]], dose["dayx"])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("library", type=Path, help="the folder that holds the R packages")
    parser.add_argument("out", type=Path, help="a folder for the tables")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for name, frame in (*colorado(options.library), *elsewhere(options.library)):
        frame.to_csv(options.out / f"{name}.csv", index=False)


if __name__ == "__main__":
    main()
