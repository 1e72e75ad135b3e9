"""Simulated data with a known covariance, for the studies of `cr.Select`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import covreg_jax as cr


@dataclass
class Truth:
    """Keywords of the model and of its parameters that differ from a stationary baseline."""

    model: dict[str, Any] = field(default_factory=dict)
    params: dict[str, Any] = field(default_factory=dict)
    noise_df: float | None = None  # Student's t for the nugget, in place of the normal


def simulate(truth: Truth, rows: int, seed: int) -> pd.DataFrame:
    """Sites in the unit square, with standardised covariates `a` and `b` that vary like terrain."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.random((rows, 2)), columns=["x", "y"])
    for name in ("a", "b"):
        waves = frame[["x", "y"]].to_numpy() @ random.normal(0, 5, (2, 30))
        values = np.cos(waves + random.uniform(0, 2 * np.pi, 30)).sum(axis=1)
        frame[name] = (values - values.mean()) / values.std()
    given = {"beta": [1.0, 0.5], "sigma2": 1.0, "tau2": 0.05, "psi": [[0.04, 0], [0, 0.04]]}
    params = cr.Params(**{name: np.array(v) for name, v in (given | truth.params).items()})
    model = cr.Model("z ~ a", ["x", "y"], **truth.model)
    frame["z"] = model.simulate(frame, params, seed=seed + 1, nugget=truth.noise_df is None)
    if (df := truth.noise_df) is not None:
        frame["z"] += np.sqrt(params.tau2 * (df - 2) / df) * random.standard_t(df, rows)
    return frame
