"""Read Parquet, and GeoParquet that holds points."""

from pathlib import Path

import pandas as pd

from covreg_jax.io.crs import as_wkt
from covreg_jax.io.options import Options
from covreg_jax.io.points import from_points
from covreg_jax.io.source import check_size, require


def read_parquet(path: Path, options: Options, notes: list[str]) -> pd.DataFrame:
    """The table, with a stored index that has a name as a column."""
    import pyarrow.parquet as pq  # Slow to import, and seldom needed.

    about = pq.read_metadata(path)
    size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    check_size(rows=about.num_rows, columns=about.num_columns, size=size)
    if b"geo" in (about.metadata or {}):
        frame = from_points(require("geopandas", "Reading GeoParquet").read_parquet(path), notes)
    else:
        frame = pd.read_parquet(path)
        crs = as_wkt(frame.attrs.get("crs"))
        frame.attrs = {"crs": crs} if crs else {}
    named = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(named) if named else frame
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
    return frame
