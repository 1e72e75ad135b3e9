"""Read Parquet, and GeoParquet that holds points."""

from pathlib import Path
from typing import Any

import pandas as pd

from covreg_jax.io.crs import as_wkt
from covreg_jax.io.points import from_points
from covreg_jax.io.source import Options, require
from covreg_jax.util import limits


def read_parquet(path: Path, options: Options, notes: list[str]) -> pd.DataFrame:
    """The table, with a stored index that has a name as a column."""
    if has_geometry(path):
        frame = from_points(require("geopandas", "Reading GeoParquet").read_parquet(path), notes)
    else:
        frame = pd.read_parquet(path)
        crs = as_wkt(frame.attrs.get("crs"))
        frame.attrs = {"crs": crs} if crs else {}
    named = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(named) if named else frame
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
    return frame


def has_geometry(path: Path) -> bool:
    """Whether it is GeoParquet. A file that is too large to load is refused."""
    import pyarrow.parquet as pq

    with pq.ParquetFile(path) as file:
        about = file.metadata
        limits.check_size(rows=about.num_rows, columns=about.num_columns)
        _check_unpacked_size(file)
    return b"geo" in (about.metadata or {})


def _check_unpacked_size(file: Any) -> None:
    """Parquet stores a repeated value once, so text is measured by unpacking a little at a time."""
    groups = [file.metadata.row_group(k) for k in range(file.num_row_groups)]
    limits.check_size(size=sum(group.total_byte_size for group in groups))
    size = 0
    for place, column in enumerate(file.schema):
        chunks = [group.column(place) for group in groups]
        size += sum(chunk.num_values for chunk in chunks) * max(column.length, 8)
        limits.check_size(size=size)
        if column.physical_type == "BYTE_ARRAY":
            longest = max([1, *(chunk.total_uncompressed_size for chunk in chunks)])
            rows = min(limits.MAX_BYTES // longest + 1, 2**16)
            for batch in file.iter_batches(rows, columns=[column.path], use_threads=False):
                size += sum(getattr(part, "indices", part).nbytes for part in batch.columns)
                limits.check_size(size=size)
