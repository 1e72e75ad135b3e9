"""Tying expected values on a log scale to the rows that were left out, as a survey's estimator is.

Under a log, an expected value exp(μ + v/2) rests on the upper tail of a normal field. Real fields
often level off, while empty areas set their variance. Totals are then far too high, though each
prediction's quantiles look right. So the response is regressed on its leave-one-out predictions,
which is model calibration (Wu and Sitter, 2001). With f a row's trend, and N(m, v) its field:

    E z = E exp(f + a + bY) = exp(f + a + bm + b²v/2)

The model itself has a = 0 and b = 1.
"""

from typing import NamedTuple

import numpy as np

FEWEST_ROWS = 200  # for the sandwich estimate to be trusted
_AS_MODELLED = np.array([0.0, 1.0])
_CRITICAL = 5.99  # of χ² with two degrees of freedom at 5%, or about 10% for 500 skewed rows
_LEAST_CHANGE = 0.05  # of the rows' expected values together
_NEWTON_STEPS, _LONGEST_STEP = 50, 0.3
_WELL_KNOWN = 0.1  # the quantile of v below which a cell is known better than a row left out
_FEWEST_DRAWS = 8  # that show a cell's variance


class Recalibration(NamedTuple):
    estimate: np.ndarray  # a and b
    covariance: np.ndarray
    least_variance: float
    ratio: float  # of the rows' total as the model predicts it, to that observed

    def applied(self, fields: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """a + bY for draws of Y by cell. A cell that the data pin down stays nearer to its Y."""
        a, b = random.multivariate_normal(self.estimate, self.covariance, len(fields)).T[..., None]
        share = np.minimum(fields.var(axis=0) / self.least_variance, 1.0)
        return fields + (share if len(fields) >= _FEWEST_DRAWS else 1.0) * (a + (b - 1) * fields)


def recalibration(
    response: np.ndarray, trend: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> Recalibration | None:
    """By quasi-Poisson scoring, with a sandwich covariance. None unless clearly needed."""

    def expected(a: float, b: float) -> np.ndarray:
        return np.exp(trend + a + b * mean + b * b * variance / 2)

    estimate = _AS_MODELLED
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            fitted = expected(*estimate)
            design = np.column_stack([np.ones(len(mean)), mean + estimate[1] * variance])
            information, scores = (
                (design.T * fitted) @ design,
                design * (response - fitted)[:, None],
            )
            if not np.isfinite(information).all() or np.linalg.cond(information) > 1e12:
                return None  # as where there is no field to speak of
            step = np.linalg.solve(information, scores.sum(axis=0))
            estimate = estimate + step / max(np.abs(step).max() / _LONGEST_STEP, 1.0)
    influences = np.linalg.solve(information, scores.T)
    covariance, gap, modelled = influences @ influences.T, estimate - _AS_MODELLED, expected(0, 1)
    is_clear = gap @ np.linalg.pinv(covariance) @ gap > _CRITICAL
    if not (is_clear and np.abs(modelled - fitted).sum() > _LEAST_CHANGE * fitted.sum()):
        return None
    least = max(float(np.quantile(variance, _WELL_KNOWN)), 1e-300)
    return Recalibration(estimate, covariance, least, float(modelled.sum() / response.sum()))
