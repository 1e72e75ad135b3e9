"""A binomial fit from end to end, against importance sampling of its whole field in NumPy."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, softmax

import covreg_jax as cr

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("ignore:The range"),
]
PRIORS = cr.Priors(beta="normal(0, 1)", sigma2="log_normal(0, 0.2)")
MODEL = cr.Model("k ~ w + offset(shift)", ["x", "y"], family="binomial", trials="n", priors=PRIORS)


@pytest.fixture(scope="module")
def tables():
    random = np.random.default_rng(3)
    frame = pd.DataFrame(random.random((24, 4)), columns=["x", "y", "w", "shift"])
    frame["n"] = random.integers(1, 4, 24)
    truth = cr.Params(beta=[-1.0, 1.0], sigma2=1.5, psi=0.1 * np.eye(2))
    frame["k"] = MODEL.simulate(frame, truth, seed=1)
    return frame[:16], frame[16:]


@pytest.fixture(scope="module")
def fit(tables):
    return MODEL.fit(tables[0], sampler=cr.MAP())


@pytest.fixture(scope="module")
def weighted(fit, tables):
    """Draws of η at the new rows given the mode's parameters, with their weights."""
    frame, mode = pd.concat(tables), fit.mode
    gaps = frame[["x", "y"]].to_numpy()[:, None] - frame[["x", "y"]].to_numpy()
    matrix = mode.sigma2 * np.exp(-np.sqrt((gaps @ np.linalg.inv(mode.psi) * gaps).sum(axis=2)))
    mean = mode.beta[0] + mode.beta[1] * frame["w"] + frame["shift"]
    k, n = (tables[0][name].to_numpy() for name in "kn")
    prior = proposal = stats.multivariate_normal(mean, matrix)
    for _ in range(2):  # the second time from a normal that is fitted to the first
        eta = proposal.rvs(100_000, random_state=0)
        likelihood = (k * eta[:, :16] - n * np.logaddexp(0, eta[:, :16])).sum(axis=1)
        weights = softmax(likelihood + prior.logpdf(eta) - proposal.logpdf(eta))
        proposal = stats.multivariate_normal(weights @ eta, 1.1 * np.cov(eta.T, aweights=weights))
    return eta[:, 16:], weights


def test_predictions(fit, tables, weighted):
    (eta, weights), new = weighted, tables[1]
    found = fit.predict(new, draws=1, exceed=0.4, observation=True)
    mean = weights @ eta
    assert 1 / (weights @ weights) > 5000
    np.testing.assert_allclose(found["mean"], mean, atol=0.03)
    np.testing.assert_allclose(found["sd"], np.sqrt(weights @ (eta - mean) ** 2), rtol=0.03)
    np.testing.assert_allclose(found["response_mean"], weights @ expit(eta), atol=0.01)
    np.testing.assert_allclose(found["response_upper"], expit(found["upper"]))
    np.testing.assert_allclose(found["exceeds_0.4"], weights @ (expit(eta) > 0.4), atol=0.02)
    np.testing.assert_allclose(found["observation_mean"], new["n"] * found["response_mean"])
    mass = weights @ stats.binom.pmf(new["k"], new["n"], expit(eta))
    np.testing.assert_allclose(fit.log_density(new, draws=1), np.log(mass), atol=0.03)
    without_trials = fit.predict(new.drop(columns=["n", "k"]), draws=1)
    pd.testing.assert_frame_equal(without_trials, found[without_trials.columns])


def test_vecchia_predicts_the_same(fit, tables):
    approximate, new = replace(fit, solver=cr.Vecchia(15)), tables[1]
    exact, found = (each.predict(new) for each in (fit, approximate))
    np.testing.assert_allclose(found["mean"], exact["mean"], atol=0.01)
    np.testing.assert_allclose(found["sd"], exact["sd"], rtol=0.04)
    for each in (fit, approximate):
        total = each.average(new, weights="n", total=True, draws=400).iloc[0]
        expected = exact["response_mean"] @ new["n"]
        assert abs(total["response_mean"] - expected) < 0.25 * total["response_sd"]
        assert (total["mean"], total["upper"]) == (total["response_mean"], total["response_upper"])
    with pytest.raises(cr.CovregError, match=r"probability of a success.*write 0\.2"):
        fit.predict(new, exceed=20)


def test_new_observations_and_saving(fit, tables, tmp_path):
    fit.save(tmp_path / "fit.nc")
    drawn, again = (
        each.simulate(tables[1], 50, observation=True)
        for each in (fit, cr.load(tmp_path / "fit.nc"))
    )
    pd.testing.assert_frame_equal(drawn, again)
    assert (drawn.max(axis=1) == tables[1]["n"]).all() and (drawn % 1 == 0).all(axis=None)
    assert "tau2" not in fit.posterior and any("expectation propagation" in n for n in fit.notes)


def test_a_row_that_leaves_is_predicted_as_a_block_of_its_own(fit):
    rows, blocks = fit.loo(draws=16), fit.loo(np.arange(16), draws=16)
    np.testing.assert_allclose(rows["log_density"], blocks["log_density"], atol=0.02)
    np.testing.assert_allclose(stats.norm.cdf(rows["residual"]), rows["pit"])


@pytest.mark.slow
def test_the_exact_sampler_finds_the_posterior(tables):
    """Of the variance and the intercept, which the prior's own draws give when weighted."""
    priors = cr.Priors(beta="normal(0, 1)", sigma2="log_normal(0, 1)", psi="log_normal(-9, 0.1)")
    frame = tables[0][:8].assign(x=np.arange(8.0), n=4, k=[0, 0, 0, 4, 0, 3, 0, 0])  # independent
    model = MODEL.replace(formula="k ~ 1", priors=priors)
    found = model.fit(frame, sampler=cr.Exact(draws=500, warmup=50)).posterior
    random = np.random.default_rng(0)
    (beta, log_sigma2), normal = (
        random.normal(size=(2, 20_000)),
        stats.norm.ppf(np.arange(0.5, 50) / 50),
    )
    chance = expit(beta + np.exp(log_sigma2 / 2) * normal[:, None])
    weights = softmax(sum(np.log(stats.binom.pmf(k, 4, chance).mean(axis=0)) for k in frame["k"]))
    assert np.log(found["sigma2"]).mean() == pytest.approx(weights @ log_sigma2, abs=0.12)
    assert found["beta"].mean() == pytest.approx(weights @ beta, abs=0.08)


def test_samplers_that_do_not_suit_are_refused(tables):
    with pytest.raises(cr.CovregError, match=r"Sampler 4.*only a normal response"):
        MODEL.fit(tables[0], sampler=cr.Gibbs())
    with pytest.raises(cr.CovregError, match="exact already"):
        cr.Model("w ~ 1", ["x", "y"]).fit(tables[0], sampler=cr.Exact())


def test_a_normal_response_has_offsets_and_jacobians(tables):
    frame, new = (table.assign(z=np.exp(table["w"] + table["shift"])) for table in tables)
    fit = cr.Model("log(z) ~ offset(shift)", ["x", "y"]).fit(frame, sampler=cr.MAP())
    plain = cr.Model("w ~ 1", ["x", "y"]).fit(frame, sampler=cr.MAP()).predict(new, draws=1)
    expected = stats.lognorm.logpdf(
        new["z"], plain["sd"], scale=np.exp(plain["mean"] + new["shift"])
    )
    np.testing.assert_allclose(fit.log_density(new, draws=1), expected, atol=1e-5)


def test_a_family_of_ones_own():
    cr.register_family(
        "laplace", lambda z, eta, width: -abs(z - eta) / width, parameters={"width": 2}
    )
    assert cr.Model("z ~ 1", ["x"], family="laplace").structure.family.names == ("width",)
    with pytest.raises(cr.CovregError, match="elementwise"):
        cr.register_family("summed", lambda z, eta: (z * eta).sum())
    with pytest.raises(cr.CovregError, match="built in"):
        cr.register_family("poisson", lambda z, eta: z * eta)


def test_cross_validation_scores_the_mass(fit, tables):
    frame = pd.concat(tables).assign(held=lambda table: table.index >= 16)
    scores = cr.cross_validate(MODEL, frame, cr.Holdout(columns=["held"]), sampler=cr.MAP()).iloc[0]
    assert scores["log_density"] == pytest.approx(fit.log_density(tables[1]).mean(), abs=0.03)
    assert scores["log_score"] == pytest.approx(8 * scores["log_density"], abs=2)
    errors = tables[1]["k"] - tables[1]["n"] * fit.predict(tables[1])["response_mean"]
    assert scores["mspe"] == pytest.approx((errors**2).mean(), rel=0.05)
