"""`fit.aligned` undoes a known turn of Γ, in fits with made-up draws."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support.stand_ins import observed, scattered, stand_in

import covreg_jax as cr

FRAME = observed(scattered(40, x=(0, 9), y=(0, 9), w=(100, 103))).assign(era=["a", "b"] * 20)
MODEL = cr.Model("z ~ 1", ["x", "y"], kernel="~ w")


def mean(fit, name="gamma"):
    return fit.posterior[name].mean(["chain", "draw"]).to_numpy()


def test_the_sign_changes_everywhere_and_nothing_else_does(tmp_path):
    fit = stand_in(MODEL, FRAME, mode=True)
    before = fit.summary()
    flipped = fit.aligned(cr.Params(gamma=(-3 * mean(fit)).tolist()))
    np.testing.assert_array_equal(flipped.posterior["gamma"], -fit.posterior["gamma"])
    np.testing.assert_array_equal(flipped.mode.gamma, -fit.mode.gamma)
    signs = np.where(before.index.str.startswith("gamma"), -1, 1)
    np.testing.assert_allclose(flipped.summary()["mean"], signs * before["mean"])
    assert fit.summary().equals(before)
    assert fit.aligned(fit.params()).summary().equals(before)
    flipped.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(mean(cr.load(tmp_path / "fit.nc")), mean(flipped))


def test_draws_that_point_away_from_the_truth_are_not_folded_toward_it():
    fit = stand_in(MODEL, FRAME)
    signs = np.where(np.arange(8) < 2, -1, 1)[:, None, None]
    fit = replace(fit, scaled=fit.scaled.replace(gamma=signs * fit.scaled.gamma))
    aligned = fit.aligned(cr.Params(gamma=-mean(fit)))
    np.testing.assert_array_equal(aligned.posterior["gamma"], -fit.posterior["gamma"])


def test_the_covariates_origin_has_no_say():
    """Both give η near 5 at the sites, although their coefficients have opposite signs."""
    fit = stand_in(MODEL, FRAME, wobble=0, gamma=np.array([[5.0, 0.5], [0.0, 0.0]]))
    truth = np.array([[5 + 0.5 * 101.5, -0.5], [0, 0]])
    assert np.sum(mean(fit) * truth) < 0
    np.testing.assert_array_equal(mean(fit.aligned(cr.Params(gamma=truth))), mean(fit))


def test_an_axis_in_small_units_does_not_outvote_the_other():
    gamma, psi = np.array([[100.0, 0], [2.0, 0]]), np.diag([1000.0**2, 1])
    fit = stand_in(MODEL, FRAME.eval("x = 1000 * x"), wobble=0, gamma=gamma, psi=psi)
    np.testing.assert_array_equal(mean(fit.aligned(cr.Params(gamma=gamma * [[-1], [1]]))), gamma)


def test_each_period_is_rotated_on_its_own():
    fit = stand_in(MODEL.replace(rank=2, period="era"), FRAME)
    turns = stats.ortho_group(2, seed=1).rvs(2)
    truth = (turns @ mean(fit).reshape(2, 2, -1)).reshape(2, 4, 2)
    assert not np.allclose(truth, mean(fit), rtol=0.1)
    np.testing.assert_allclose(mean(fit.aligned(cr.Params(gamma=truth))), truth, rtol=1e-6)


def test_a_further_field_has_a_sign_of_its_own():
    model = MODEL.replace(fields={"broad": cr.Field(kernel="~ w + x")})
    fit = stand_in(model, FRAME, psi_broad=np.eye(2))
    truth = {"gamma_broad": -mean(fit, "gamma_broad")}
    for given in (truth, truth | {"gamma": mean(fit)}):
        aligned = fit.aligned(cr.Params.from_dict(given))
        np.testing.assert_array_equal(mean(aligned, "gamma_broad"), truth["gamma_broad"])
        np.testing.assert_array_equal(mean(aligned), mean(fit))


def test_a_form_in_which_the_sign_matters_is_left_alone():
    fit = stand_in(MODEL.replace(kernel_form="range"), FRAME)
    np.testing.assert_array_equal(mean(fit.aligned(cr.Params(gamma=-mean(fit)))), mean(fit))


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        (np.ones((2, 2)), "must be a cr.Params"),
        (cr.Params(sigma2=1.0), "has no Γ"),
        (cr.Params(gamma=np.ones((2, 2)), others={"gamma_b": 1.0}), "'gamma_b'"),
        (cr.Params(gamma=np.ones((2, 3))), r"shape \(2, 2\)"),
        (cr.Params(gamma=[[1.0, 2.0], [3.0]]), r"shape \(2, 2\)"),
        (cr.Params(gamma=np.full((2, 2), np.nan)), "finite"),
    ],
)
def test_a_truth_that_does_not_fit_is_refused(truth, message):
    with pytest.raises(cr.CovregError, match=message):
        stand_in(MODEL, FRAME).aligned(truth)
