"""Stationary kriging by GPBoost and by PyKrige, as normal predictions of new observations."""

from typing import NamedTuple

import numpy as np


class Rows(NamedTuple):
    points: np.ndarray
    design: np.ndarray
    group: np.ndarray
    response: np.ndarray

    def take(self, chosen: np.ndarray) -> "Rows":
        return Rows(*(values[chosen] for values in self))


def gpboost(train: Rows, test: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Maximum likelihood for an exponential covariance with a range for each axis."""
    from gpboost import GPModel

    large = np.bincount(train.group).max() > 1000
    model = GPModel(
        gp_coords=train.points,
        cov_function="matern_ard",
        cov_fct_shape=0.5,
        cluster_ids=train.group,
        num_parallel_threads=1,
        **({"gp_approx": "vecchia", "num_neighbors": 30} if large else {}),
    )
    model.fit(y=train.response, X=train.design)
    found = model.predict(
        gp_coords_pred=test.points,
        X_pred=test.design,
        cluster_ids_pred=test.group,
        predict_var=True,
        predict_response=True,
    )
    return found["mu"], np.sqrt(found["var"])


def pykrige(train: Rows, test: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Least squares for the mean, then ordinary kriging with a fitted exponential variogram."""
    from pykrige.ok import OrdinaryKriging

    beta = np.linalg.lstsq(train.design, train.response)[0]
    residual = train.response - train.design @ beta
    mean, variance = test.design @ beta, np.zeros(len(test.design))
    for label in np.unique(test.group):
        old, new = train.group == label, test.group == label
        model = OrdinaryKriging(
            *train.points[old].T, residual[old], "exponential", nlags=20, weight=True
        )
        shift, variance[new] = model.execute("points", *test.points[new].T)
        mean[new] += shift
    return mean, np.sqrt(variance)


PEERS = {"gpboost": gpboost, "pykrige": pykrige}
