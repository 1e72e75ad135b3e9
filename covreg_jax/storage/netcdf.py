"""The NetCDF file of a saved fit: arrays and JSON, never code. docs/storage.md has the format."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from covreg_jax import __version__
from covreg_jax.errors import CovregError
from covreg_jax.util.atomic import replacing

FORMAT = 1


def write_groups(groups: dict[str, xr.Dataset], path: str | Path) -> None:
    tree = xr.DataTree.from_dict(groups)
    tree.attrs |= {"covreg_format": FORMAT, "inference_library": "covreg-jax"}
    tree.attrs["inference_library_version"] = __version__
    # Checksums, so that a changed byte is an error and not a different answer.
    encoding = {
        node.path: {
            n: {"fletcher32": True}
            for n, v in node.data_vars.items()
            if v.dtype.kind in "fi" and v.size
        }
        for node in tree.subtree
    }
    # HDF5 can crash the process when a disk fills under it, so it writes to memory.
    content = tree.to_netcdf(engine="h5netcdf", encoding=encoding)
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def read_groups(path: Path) -> xr.DataTree:
    if not path.is_file():
        raise CovregError(f"There is no file {path}. Give the path of a saved fit.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
            version = tree.attrs.get("covreg_format")
            loaded = tree.load() if isinstance(version, np.integer) and version == FORMAT else None
    except PermissionError:
        raise CovregError(f"Cannot read {path}: permission denied.") from None
    except Exception:  # HDF5 and xarray raise nearly every kind for a bad file
        raise CovregError(
            f"{path} is not a saved fit, or it is cut short or damaged. Restore it, or fit again."
        ) from None
    if version is None:
        raise CovregError(f"{path} is a NetCDF file, but not a fit that covreg-jax saved.")
    if loaded is None:
        raise CovregError(
            f"{path} has format {version}, and this release reads {FORMAT}. Upgrade covreg-jax."
        )
    return loaded


def from_table(frame: pd.DataFrame) -> xr.Dataset:
    variables = {f"column_{k}": _variable(frame[name]) for k, name in enumerate(frame.columns)}
    labels = frame.index.to_flat_index().to_series(name=frame.index.name)
    return xr.Dataset(variables | {"label": _variable(labels)})


def as_table(dataset: xr.Dataset) -> pd.DataFrame:
    columns = [_column(dataset[f"column_{k}"]) for k in range(len(dataset.data_vars) - 1)]
    name, labels = _column(dataset["label"])
    index = pd.Index(np.asarray(labels), name=name)
    return pd.DataFrame(dict(columns), index)


def _variable(column: pd.Series) -> xr.Variable:
    about: dict = {"name": None if column.name is None else str(column.name)}
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiM":
        values = column.to_numpy()
        if values.dtype.kind == "M":
            about["dates"], values = str(values.dtype), values.view(np.int64)
    else:
        categories = column.astype(str) if column.dtype != "category" else column
        categories = categories.astype("category")
        about["levels"] = [str(level) for level in categories.cat.categories]
        values = categories.cat.codes.to_numpy(np.int32)
    return xr.Variable("row", values, {"column": json.dumps(about)})


def _column(variable: xr.DataArray) -> tuple[str, np.ndarray | pd.Categorical]:
    about, values = json.loads(variable.attrs["column"]), variable.to_numpy()
    if "levels" in about:
        return about["name"], pd.Categorical.from_codes(values, about["levels"])
    return about["name"], values.view(about["dates"]) if "dates" in about else values
