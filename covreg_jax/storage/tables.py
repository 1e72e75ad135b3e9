"""A table of training rows as NetCDF variables, whose names cannot be just any text."""

import json

import numpy as np
import pandas as pd
import xarray as xr


def as_dataset(frame: pd.DataFrame) -> xr.Dataset:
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
