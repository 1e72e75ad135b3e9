"""Opening the FIT of a command."""

from pathlib import Path
from typing import Any

import covreg_jax as cr
from covreg_jax.errors import CovregError, collected_warnings
from covreg_jax.io.source import signature

_HDF5 = b"\x89HDF"


def load_fit(path: Path) -> Any:
    """Giving the data in the fit's place is a common slip, and must not look like damage."""
    try:
        return cr.load(path)
    except CovregError:
        if (kind := _kind_of_data(path)) is None:
            raise
    raise CovregError(
        f"{path} is a {kind}, not a saved fit. Give the file that covreg fit wrote, as in: "
        "covreg fit DATA --formula 'z ~ 1' --coords x,y --out fit.nc"
    )


def _kind_of_data(path: Path) -> str | None:
    try:
        with collected_warnings():
            frame = cr.read_table(path)
    except CovregError:
        return None
    if signature(path.expanduser()).startswith(_HDF5) or frame.shape[1] < 2:
        return None
    return "raster" if frame.index.name == "cell" else "table"
