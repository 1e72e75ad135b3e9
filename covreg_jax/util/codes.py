"""Numbering the distinct rows of a table."""

import numpy as np
import pandas as pd


def row_codes(rows: pd.DataFrame) -> np.ndarray:
    """From 0, in the order in which they first appear. A blank is a value like any other."""
    groups = rows.groupby(list(rows), sort=False, observed=True, dropna=False)
    return groups.ngroup().to_numpy(np.int32)
