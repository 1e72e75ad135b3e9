"""`Model.from_draws` and `cr.scores`, against kriging in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

import covreg_jax as cr
from covreg_jax.validation.folds import scores

pytestmark = pytest.mark.usefixtures("quick_compilation")

RANDOM = np.random.default_rng(0)
ROWS = pd.DataFrame(RANDOM.uniform(size=(30, 2)), columns=["x", "y"])
ROWS["w"] = 5 + 2 * RANDOM.normal(size=30)
ROWS["z"] = 1 + 0.3 * ROWS["w"] + RANDOM.normal(size=30)
TRAIN, TEST = ROWS[:24], ROWS[24:]
MODEL = cr.Model("z ~ w", ["x", "y"], variance="~ w")
DRAWS = cr.Params(
    beta=np.array([1.0, 0.3]) + 0.2 * RANDOM.normal(size=(6, 2)),
    sigma2=RANDOM.uniform(0.2, 0.5, 6),
    tau2=RANDOM.uniform(0.2, 0.5, 6),
    psi=RANDOM.uniform(0.02, 0.1, (6, 1, 1)) * np.eye(2),
    alpha=RANDOM.uniform(0.05, 0.2, (6, 1)),
)


def kriged(draw):
    """The mean and covariance of the test rows' observations."""
    sd, n = np.sqrt(draw.sigma2 * np.exp(draw.alpha * ROWS["w"].to_numpy())), len(TRAIN)
    distance = cdist(ROWS[["x", "y"]], ROWS[["x", "y"]]) / np.sqrt(draw.psi[0, 0])
    whole = np.outer(sd, sd) * np.exp(-distance) + draw.tau2 * np.eye(len(ROWS))
    trend = draw.beta[0] + draw.beta[1] * ROWS["w"].to_numpy()
    weights = np.linalg.solve(whole[:n, :n], whole[:n, n:]).T
    mean = trend[n:] + weights @ (TRAIN["z"].to_numpy() - trend[:n])
    return mean, whole[n:, n:] - weights @ whole[:n, n:]


MEANS, COVARIANCES = map(np.array, zip(*(kriged(DRAWS.select(k)) for k in range(6)), strict=True))
SDS = np.sqrt(np.diagonal(COVARIANCES, axis1=1, axis2=2))


@pytest.mark.parametrize("index", [np.arange(6), np.arange(6).reshape(2, 3), 4])
def test_it_predicts_from_the_draws_with_their_own_beta(index, tmp_path):
    fit, used = MODEL.from_draws(TRAIN, DRAWS.select(index)), np.ravel(index)
    fit.save(tmp_path / "fit.nc")
    for each in (fit, cr.load(tmp_path / "fit.nc")):
        found = each.predict(TEST)
        np.testing.assert_allclose(found["mean"], MEANS[used].mean(axis=0))
        variance = (SDS[used] ** 2).mean(axis=0) + MEANS[used].var(axis=0)
        np.testing.assert_allclose(found["sd"] ** 2, variance)
        means = each.summary()["mean"]
        assert means["beta[w]"] == pytest.approx(DRAWS.beta[used, 1].mean())
        assert means["sigma2"] == pytest.approx(DRAWS.sigma2[used].mean())
    assert fit.posterior.sizes["chain"] == len(np.atleast_2d(index))


@pytest.mark.parametrize("sign", [1, -1])
def test_gamma_takes_the_sign_of_the_first_draw(sign):
    gamma = sign * np.array([[0.1, 0.02], [-0.2, 0.01]])
    draws = DRAWS.select(np.s_[:2]).replace(gamma=np.stack([gamma, -gamma]))
    fit = MODEL.replace(kernel="~ w").from_draws(TRAIN, draws, solver="vecchia")
    np.testing.assert_allclose(fit.posterior["gamma"][0], [gamma, gamma])
    assert fit.solver == cr.Vecchia()


def test_the_draws_state_an_open_smoothness():
    assert MODEL.from_draws(TRAIN, DRAWS.replace(smoothness=1.5)).model.smoothness == 1.5


@pytest.mark.parametrize(
    ("params", "message"),
    [
        (DRAWS.as_dict(), "must be a cr.Params, not dict"),
        (DRAWS.replace(beta=None), "beta is missing"),
        (DRAWS.replace(tau2=0.1), r"tau2 has the shape \(\)"),
        (DRAWS.replace(zeta=DRAWS.alpha), "zeta has the shape"),
        (DRAWS.select((None, None)), r"beta has the shape \(1, 1, 6, 2\)"),
        (DRAWS.select(np.s_[:0]), "no draws"),
        (DRAWS.replace(tau2="large"), "tau2 must be an array of numbers"),
        (DRAWS.replace(tau2=np.r_[1, 1, np.nan, 1, 1, 1]), "NaN or infinite in 1 .* draw 2"),
        (DRAWS.replace(sigma2=np.log(DRAWS.sigma2)), "sigma2 is out of its range.* in 6"),
        (DRAWS.replace(psi=DRAWS.psi + 1 - np.eye(2)), "psi is not symmetric and positive"),
        (DRAWS.replace(psi=DRAWS.psi + 0.01 * np.eye(2, k=1)), "psi is not symmetric"),
    ],
)
def test_draws_that_are_not_the_model_s_are_refused(params, message):
    with pytest.raises(cr.CovregError, match=message):
        MODEL.from_draws(TRAIN, params)


def test_the_scores_are_those_of_the_mixture():
    found, z = scores(MODEL.from_draws(TRAIN, DRAWS), TEST), TEST["z"].to_numpy()
    steps = np.linspace(0, 15, 3001)[:, None, None]
    below = stats.norm.cdf(z - steps, MEANS, SDS).mean(axis=1)
    above = stats.norm.sf(z + steps, MEANS, SDS).mean(axis=1)
    joint = [stats.multivariate_normal.logpdf(z, *x) for x in zip(MEANS, COVARIANCES, strict=True)]
    expected = {
        "mspe": np.mean((z - MEANS.mean(axis=0)) ** 2),
        "mae": np.mean(np.abs(z - MEANS.mean(axis=0))),
        "crps": np.trapezoid(below**2 + above**2, steps.ravel(), axis=0).mean(),
        "log_score": special.logsumexp(joint, b=1 / 6),
        "log_density": np.log(stats.norm.pdf(z, MEANS, SDS).mean(axis=0)).mean(),
        "coverage": np.mean(np.minimum(below[0], above[0]) > 0.025),
    }
    assert found[list(expected)].to_dict() == pytest.approx(expected, rel=1e-4)


def test_the_scores_of_counts_with_no_field_are_poisson_s():
    rows = ROWS.assign(z=np.random.default_rng(1).poisson(3, len(ROWS)))
    draw = cr.Params(beta=[0.5, 0.1], sigma2=1e-10, psi=0.05 * np.eye(2))
    fit = cr.Model("z ~ w", ["x", "y"], family="poisson").from_draws(rows[:24], draw)
    found, z, rate = scores(fit, rows[24:]), rows["z"][24:], np.exp(0.5 + 0.1 * TEST["w"])
    assert found["mspe"] == pytest.approx(np.mean((z - rate) ** 2), rel=1e-4)
    assert found["log_density"] == pytest.approx(stats.poisson.logpmf(z, rate).mean(), rel=1e-4)


def test_what_cannot_be_scored_is_refused():
    fit = MODEL.from_draws(TRAIN, DRAWS)
    for arguments, message in [
        ((MODEL, TEST), "fit it first"),
        ((fit, TEST[:0]), "no rows"),
        ((fit, TEST.drop(columns="z")), "'z'"),
        ((fit, TEST.assign(z=TEST["z"].where(TEST.index != 26))), "row 26"),
    ]:
        with pytest.raises(cr.CovregError, match=message):
            scores(*arguments)
