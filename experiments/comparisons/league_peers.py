"""Stationary kriging by GPBoost, and a boosted forest, as normal predictions of new rows."""

from typing import NamedTuple

import numpy as np


class Rows(NamedTuple):
    points: np.ndarray  # with any time as one more axis
    design: np.ndarray
    response: np.ndarray

    def take(self, chosen: np.ndarray) -> "Rows":
        return Rows(*(values[chosen] for values in self))


def gpboost(train: Rows, test: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Maximum likelihood for an exponential covariance with a range for each axis."""
    from gpboost import GPModel

    large = len(train.response) > 1000
    model = GPModel(
        gp_coords=train.points,
        cov_function="matern_ard",
        cov_fct_shape=0.5,
        **({"gp_approx": "vecchia"} if large else {}),
    )
    model.fit(y=train.response, X=train.design)
    found = model.predict(
        gp_coords_pred=test.points,
        X_pred=test.design,
        predict_var=True,
        predict_response=True,
    )
    return found["mu"], np.sqrt(found["var"])


def forest(train: Rows, test: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Boosted trees on the covariates and coordinates. The sd is their error on a random tenth."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    old, new = (np.c_[rows.points, rows.design] for rows in (train, test))
    trees = HistGradientBoostingRegressor(max_iter=500, early_stopping=True, random_state=0)
    aside = np.random.default_rng(0).permutation(len(old)) % 10 == 0
    errors = (
        trees.fit(old[~aside], train.response[~aside]).predict(old[aside]) - train.response[aside]
    )
    return trees.fit(old, train.response).predict(new), np.full(
        len(new), np.sqrt(np.mean(errors**2))
    )


PEERS = {"gpboost": gpboost, "forest": forest}
