"""Delta families, against SciPy and against their two parts fitted alone; zero-inflated means."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit

import covreg_jax as cr
from covreg_jax.families import FAMILIES
from covreg_jax.families.family import Moments
from covreg_jax.model.training import Training
from covreg_jax.runtime.scheduler import run

pytestmark = pytest.mark.usefixtures("quick_compilation")

XY, PHI = ["x", "y"], 0.4
AMOUNTS = {
    "delta_gamma": lambda eta: stats.gamma(1 / PHI, 0, PHI * np.exp(eta)),
    "delta_lognormal": lambda eta: stats.lognorm(PHI**0.5, 0, np.exp(eta - PHI / 2)),
}
MODEL = cr.Model("z ~ w", XY, family="delta_gamma", presence="~ v", smoothness=0.5)
AMOUNT = cr.Params(
    beta=np.array([1.0, 0.5]), sigma2=0.6, psi=0.09 * np.eye(2), others={"dispersion": PHI}
)
PRESENCE = cr.Params(beta=np.array([0.3, -0.8]), sigma2=1.5, psi=0.36 * np.eye(2))
BOTH = AMOUNT.replace(
    beta=np.append(AMOUNT.beta, PRESENCE.beta),
    others={"dispersion": PHI, "variance_ratio": np.array([2.5]), "presence_range_ratio": 2.0},
)


def table(rows=24, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.random((rows, 4)), columns=[*XY, "w", "v"])
    return frame.assign(z=random.gamma(2, 2, rows) * (random.random(rows) < 0.6))


@pytest.mark.parametrize(("name", "correlation"), [("delta_gamma", 0.0), ("delta_lognormal", 0.6)])
def test_a_new_row_against_a_grid_over_both_predictors(name, correlation):
    u = np.linspace(-7, 7, 401)
    weights = np.outer(*[stats.norm.pdf(u) * (u[1] - u[0])] * 2)[..., None]
    eta = (0.5 + 0.8 * u)[:, None, None]
    p = expit(-0.4 + 1.3 * (correlation * u[:, None] + np.sqrt(1 - correlation**2) * u))[..., None]
    z, law = np.array([0.0, 0.7, 9.0]), AMOUNTS[name](eta)
    means, variances = (np.tile(np.repeat(x, 3), (4, 1)) for x in ([0.5, -0.4], [0.64, 1.69]))
    moments = Moments(np.full(4, 0.25), means, variances, {"dispersion": np.full(4, PHI)})
    family, moments = FAMILIES[name](), moments.paired(correlation)

    def mean(values):
        return (weights * values).sum(axis=(0, 1))

    densities = np.exp(run(family.log_densities(moments, z)))
    np.testing.assert_allclose(densities, mean(np.where(z > 0, p * law.pdf(z), 1 - p)), 1e-4)
    np.testing.assert_allclose(family.expected(moments)[0, :1], mean(p * np.exp(eta)), 1e-5)
    np.testing.assert_allclose(family.mixture_cdf(moments, z), 1 - mean(p * law.sf(z)), atol=2e-3)
    logs = eta + np.log(p)
    ends = family.log_expected(moments, np.array([0.025, 0.975]))[2:, 0]
    np.testing.assert_allclose(mean(logs < ends), [0.025, 0.975], atol=4e-3)
    above = family.exceedance(moments, 1.0, observation=False)
    assert above[0] == pytest.approx(mean(logs > 0)[0], abs=0.01)
    drawn_sd = family.summaries(moments, 0.9)[1].mean()
    square = mean(p * (law.var() + np.exp(2 * eta)))[0]
    assert drawn_sd == pytest.approx(np.sqrt(square - mean(p * np.exp(eta))[0] ** 2), rel=0.2)


def test_the_expected_count_is_less_the_added_zeros():
    ones, shares = np.ones((2, 1)), np.array([0.1, 0.5])
    moments = Moments(np.full(2, 0.5), 0.3 * ones, 0.5 * ones, {"zero_inflation": shares})
    family = FAMILIES["zero_inflated_poisson"]()
    np.testing.assert_allclose(family.expected(moments)[:, 0], (1 - shares) * np.exp(0.55))
    (end,) = family.response_quantiles(moments, np.array([0.9]), None)[0]
    below = stats.norm.cdf(np.log(end / (1 - shares)), 0.3, 0.5**0.5).mean()
    assert below == pytest.approx(0.9, abs=3e-3)
    assert family.exceedance(moments, end, observation=False) == pytest.approx(0.1, abs=3e-3)


def test_each_part_has_fields_of_its_own():
    frame = table(8).assign(t=np.arange(8.0) % 3)
    model = MODEL.replace(time="t", fields={"lasting": cr.Field(time=False)})
    more = {
        "sigma2_lasting": 0.2,
        "psi_lasting": np.eye(2),
        "variance_ratio_lasting": np.array([3.0]),
    }
    more |= {"time_range": 2.0, "presence_time_ratio": 0.5, "presence_range_ratio_lasting": 0.25}
    found = model.bind(frame).covariance(cr.Params.from_dict(BOTH.as_dict() | more))
    space, time = cdist(frame[XY], frame[XY]), cdist(frame[["t"]], frame[["t"]])
    amount = 0.6 * np.exp(-np.hypot(space / 0.3, time / 2)) + 0.2 * np.exp(-space)
    presence = 1.5 * np.exp(-np.hypot(space / 0.6, time)) + 0.6 * np.exp(-space / 0.25)
    np.testing.assert_allclose(found, np.block([[amount, 0 * space], [0 * space, presence]]))


@pytest.mark.parametrize(
    "solver", [cr.Dense(), pytest.param(cr.Vecchia(30), marks=pytest.mark.slow)]
)
def test_a_fit_is_the_product_of_its_parts(solver, tmp_path):
    frame, new = table(), table(6, seed=1).clip(lower=table().min(), axis=1)
    MODEL.from_draws(frame, BOTH, solver=solver).save(tmp_path / "fit.nc")
    fit = cr.load(tmp_path / "fit.nc")
    amount = cr.Model("z ~ w", XY, family="gamma", smoothness=0.5)
    amount = amount.from_draws(frame[frame["z"] > 0], AMOUNT)
    presence = cr.Model("z ~ v", XY, family="binomial", smoothness=0.5)
    presence = presence.from_draws(frame.assign(z=np.sign(frame["z"])), PRESENCE)

    found, close = fit.predict(new, exceed=0), 1e-2 if solver.exact else 0.1
    p, mu = (each.predict(new)["response_mean"] for each in (presence, amount))
    expected = np.column_stack([p * mu, mu, p, p])
    np.testing.assert_allclose(
        found[["response_mean", "amount", "presence", "exceeds_0"]], expected, close
    )
    of_amounts = amount.log_density(new.assign(z=new["z"].mask(new["z"] == 0))).fillna(0)
    densities = presence.log_density(new.assign(z=np.sign(new["z"]))) + of_amounts
    np.testing.assert_allclose(fit.log_density(new), densities, atol=close)

    np.testing.assert_allclose(np.exp(fit.simulate(new, 4000)).mean(axis=1), p * mu, 0.1)
    np.testing.assert_allclose(
        (fit.simulate(new, 4000, observation=True) > 0).mean(axis=1), p, atol=0.04
    )
    total = fit.average(new, total=True, draws=4000)["mean"].item()
    assert total == pytest.approx((p * mu).sum(), rel=0.05)


@pytest.mark.slow
def test_rows_that_are_left_out_take_both_parts_with_them():
    frame, priors = table(), cr.Priors(beta="normal(0.3, 0.00001)")
    model, params = MODEL.replace(priors=priors), BOTH.replace(beta=np.full(4, 0.3))
    left_out = model.from_draws(frame, params).loo()
    for row in (frame["z"].idxmin(), frame["z"].idxmax()):
        scores = cr.scores(model.from_draws(frame.drop(row), params), frame.loc[[row]])
        assert left_out["log_density"][row] == pytest.approx(scores["log_density"], abs=0.02)
        assert scores["log_score"] == pytest.approx(scores["log_density"], abs=0.02)


@pytest.mark.slow
def test_among_several_responses_the_parts_are_correlated():
    frame, new = table().assign(depth=np.sin(np.arange(24.0))), table(1, seed=1).assign(x=40.0)
    model = cr.Model(["z ~ 1", "depth ~ 1"], XY, family=["delta_gamma", "gaussian"], smoothness=0.5)
    values = {"beta": np.array([1.0, 0, 0]), "sigma2": 1.0, "psi": 0.1 * np.eye(2), "tau2": 0.2}
    values |= {"variance_ratio": np.array([1.0, 4.0]), "correlation": np.array([0.3, 0.8, 0.2])}
    fit = model.from_draws(frame, cr.Params.from_dict(values | {"dispersion_z": PHI}))
    eta, logit = (
        np.random.default_rng(0).multivariate_normal([1, 0], [[1, 1.6], [1.6, 4]], 400_000).T
    )
    with pytest.warns(cr.CovregWarning, match="outside"):  # so far out that the prior holds
        found = fit.predict(new)["response_mean"].item()
    assert found == pytest.approx(np.mean(np.exp(eta) * expit(logit)), rel=0.01)


def test_the_presence_has_the_amount_s_terms_less_the_offset():
    model = cr.Model("z ~ offset(log(v)) - 1 + w + (1 | g)", XY, family="delta_lognormal")
    training = Training.learn(model, table().assign(g=np.arange(24) % 3))
    assert training.design_columns["mean"] == ["z:w", "presence:w"]
    assert not training.about("presence").sites.offset.any()
    assert training.sites.offset.all()
    assert cr.Model.from_dict(MODEL.to_dict()) == MODEL


@pytest.mark.parametrize(
    ("z", "message"),
    [
        (0.0, "has only zeros"),
        (np.arange(1.0, 25), 'has no zeros.*family="gamma"'),
        (np.arange(24.0) % 2, 'is 1 wherever it is above zero.*family="binomial"'),
        (np.arange(24.0) - 1, "is negative in row 0.*delta_gamma"),
    ],
)
def test_responses_that_have_no_hurdle(z, message):
    with pytest.raises(cr.CovregError, match=message):
        MODEL.fit(table().assign(z=z))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "tweedie"}, "presence is a formula for the zeros"),
        ({"presence": "z ~ v"}, "no left side"),
        ({"censored": True}, "Censoring is for"),
    ],
)
def test_options_that_are_refused(options, message):
    with pytest.raises(cr.CovregError, match=message):
        MODEL.replace(**options)
