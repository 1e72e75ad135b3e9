"""Totals on a log scale are tied to the rows that were left out, where the model is clearly off."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import covreg_jax as cr
from covreg_jax.diagnostics.calibration import totals
from covreg_jax.prediction.recalibration import recalibration


def left_out(a, b, rows=4000, seed=0):
    random = np.random.default_rng(seed)
    trend, mean = random.normal(size=(2, rows)) / 2
    variance = random.uniform(0.5, 1.5, rows)
    field = mean + np.sqrt(variance) * random.normal(size=rows)
    return random.poisson(np.exp(2 + trend + a + b * field)), 2 + trend, mean, variance


def test_the_estimates_and_their_errors_are_right():
    found = [recalibration(*left_out(0.3, 0.6, seed=seed)) for seed in range(60)]
    estimates = np.array([each.estimate for each in found])
    np.testing.assert_allclose(estimates.mean(axis=0), [0.3, 0.6], atol=0.01)
    errors = np.mean([np.sqrt(np.diag(each.covariance)) for each in found], axis=0)
    np.testing.assert_allclose(estimates.std(axis=0), errors, rtol=0.3)


@pytest.mark.slow
def test_a_model_that_holds_is_left_alone():
    for rows, most in ((500, 0.14), (2000, 0.1)):  # skewed scores reach the nominal 5% slowly
        assert np.mean([bool(recalibration(*left_out(0, 1, rows, s))) for s in range(300)]) < most
    assert recalibration(*left_out(0.03, 1, rows=400_000)) is None  # clear, but too small to matter
    assert recalibration(*left_out(0.08, 1, rows=400_000))
    response, trend, mean, variance = left_out(0.5, 0)
    assert recalibration(response, trend, 0 * mean, 0 * variance) is None


def test_a_cell_that_the_data_pin_down_stays_as_it_is():
    tie, random = recalibration(*left_out(0.3, 0.6)), np.random.default_rng(0)
    fields = 2 + random.normal(size=(4000, 2)) * [0.01, 1.0]
    np.testing.assert_allclose(tie.applied(fields, random).mean(axis=0), [2, 1.5], atol=0.06)


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize("left", ["log(z)", "log10(z)"])
def test_the_total_of_a_density_that_levels_off(left):
    random = np.random.default_rng(0)
    cells = pd.DataFrame(np.indices((16, 16)).reshape(2, -1).T / 16 + 1 / 32, columns=["x", "y"])
    places = pd.concat([pd.DataFrame(random.random((300, 2)), columns=["x", "y"]), cells])
    waves = np.cos(places.to_numpy() @ random.normal(0, 22, (2, 60)) + random.uniform(0, 7, 60))
    density = 100 * expit(waves.sum(axis=1))
    rows, truth = places[:300].assign(z=density[:300]), density[300:].sum()
    fit = cr.Model(f"{left} ~ 1", ["x", "y"], smoothness=0.5).fit(rows, sampler=cr.MAP())
    found = fit.average(cells, total=True, draws=60)
    assert fit.predict(cells)["response_mean"].sum() > 1.5 * truth
    assert found["mean"].iloc[0] == pytest.approx(truth, rel=0.15)
    assert found["lower"].iloc[0] < truth < found["upper"].iloc[0]
    assert "corrected" in found.attrs["notes"][0]
    checked = totals(fit, fit.loo(draws=16))
    assert checked.observed == pytest.approx(rows["z"].sum())
    assert checked.predicted / checked.observed == pytest.approx(fit.tie.ratio, rel=0.05)
