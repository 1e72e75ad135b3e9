"""A small table of stations, and short ways to describe a model of it."""

import numpy as np
import pandas as pd

from covreg_jax.design.encoder import Columns, Encoder

ROLES = ("variance", "kernel", "nugget", "smoothness")


def stations(rows=60, seed=0):
    """Numbers x, y, z, a and b between 1 and 2, and the categories g and h."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(1 + rng.random((rows, 5)), columns=list("xyzab"))
    return frame.assign(
        g=np.resize(["sand", "clay", "loam"], rows), h=np.resize(["wet", "dry"], rows)
    )


def with_value(frame, name, rows, value):
    column = frame[name].astype(object if isinstance(value, str) else frame[name].dtype)
    return frame.assign(**{name: column.mask(frame.index.isin(rows), value)})


def columns(mean="z ~ a", coords=("x", "y"), **options):
    formulas = {"mean": mean, "variance": "~ 1", "kernel": "~ 1", "nugget": "~ 1"}
    formulas |= {role: options.pop(role) for role in ROLES if role in options}
    return Columns(formulas, coords, **options)


def learn(frame, mean="z ~ a", **options):
    return Encoder.learn(columns(mean, **options), frame)[0]


def mean_design(frame, mean, new=None, **options):
    """The mean's design with its column names, on the new rows or else on the training rows."""
    encoder = learn(frame, mean, **options)
    matrix = encoder.encode(frame if new is None else new).designs["mean"]
    return pd.DataFrame(matrix, columns=encoder.designs["mean"].columns)


def assert_same_tables(one, other):
    for field in ("coords", "time", "group", "period", "error_variance", "complete"):
        np.testing.assert_array_equal(getattr(one, field), getattr(other, field))
    assert one.designs.keys() == other.designs.keys()
    for role, matrix in one.designs.items():
        np.testing.assert_array_equal(matrix, other.designs[role])


def assert_same_span(one, other):
    rank = np.linalg.matrix_rank
    assert one.shape == other.shape
    assert rank(one) == rank(other) == rank(np.hstack([one, other]), tol=1e-8) == one.shape[1]
