"""Ranges with units, the difference between neighbours, and ranges that the data leave open."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import covreg_jax as cr

GRID = pd.DataFrame(10.0 * np.indices((11, 11)).reshape(2, -1).T, columns=["x", "y"])
MODEL = cr.Model("z ~ 1", ["x", "y"], variance="~ x", kernel_form="isotropic")


def fitted(length):
    matrix = np.exp(-cdist(GRID, GRID) / length) * length / 20 + 0.02 * np.eye(len(GRID))
    z = np.linalg.cholesky(matrix) @ np.random.default_rng(0).normal(size=len(GRID))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = MODEL.fit(GRID.assign(z=z), sampler=cr.MAP())
    return fit, [str(each.message) for each in caught]


def test_a_short_range_is_reported_without_a_warning():
    fit, said = fitted(15)
    lower, upper, unit = fit.ranges().loc["range", ["lower", "upper", "unit"]]
    assert "for 121 rows" in fit.notes[0]  # which are padded to 128
    assert not said and lower < 15 < upper and unit == "units of x, y"


def test_a_range_beyond_the_extent_is_doubted_and_the_difference_is_still_right():
    fit, said = fitted(5000)
    (doubt,) = (text for text in said if "ratio of the variance to the range" in text)
    table = fit.ranges()
    assert doubt in fit.notes and table.loc["spacing", "median"] == 10
    truth = np.sqrt(2 * (250 * (1 - np.exp(-10 / 5000)) + 0.02))
    lower, upper = table.loc["difference", ["lower", "upper"]]
    assert lower < truth < upper
    assert upper / lower < table.loc["range", "upper"] / table.loc["range", "lower"] / 3


def test_a_covariate_s_effect_on_the_difference_is_the_semivariogram_s():
    fit, _ = fitted(15)
    row = cr.covariate_effects(fit, difference=True).query("quantity == 'difference'").iloc[0]
    p = {name: fit.posterior[name].values.ravel() for name in ("sigma2", "alpha", "gamma", "tau2")}

    def semivariance(x):
        share = 1 - np.exp(-10 / np.exp(p["gamma"]))
        return p["sigma2"] * np.exp(p["alpha"] * x) * share + p["tau2"]

    ratios = np.sqrt(semivariance(row["value"]) / semivariance(row["reference"]))
    assert row["median"] == pytest.approx(np.median(ratios))
