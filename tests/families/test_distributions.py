"""Each family's density, moments, distribution function and draws, against SciPy."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import covreg_jax as cr
from covreg_jax.families import FAMILIES
from covreg_jax.families.family import Moments
from covreg_jax.runtime.scheduler import run
from covreg_jax.solvers.latent.quadrature import Observations


class Compound:
    """Tweedie's distribution by its definition."""

    def __init__(self, eta, phi=0.7, p=1.4):
        self.rate = np.exp((2 - p) * eta) / (phi * (2 - p))
        self.count = np.arange(1, 400).reshape(-1, *[1] * np.ndim(eta))
        shape, scale = self.count * (2 - p) / (p - 1), phi * (p - 1) * np.exp((p - 1) * eta)
        self.amounts, self.chances = stats.gamma(shape, scale=scale), stats.poisson(self.rate)

    def logpdf(self, z):
        series = logsumexp(self.chances.logpmf(self.count) + self.amounts.logpdf(z), axis=0)
        return np.where(z > 0, series, -self.rate)

    def cdf(self, z):
        return np.exp(-self.rate) + (self.chances.pmf(self.count) * self.amounts.cdf(z)).sum(0)


class Inflated:
    """A count that is set to zero with the chance 0.3."""

    def __init__(self, counts):
        self.counts = counts

    def logpmf(self, z):
        return np.logaddexp(
            np.where(z == 0, np.log(0.3), -np.inf), np.log(0.7) + self.counts.logpmf(z)
        )

    def cdf(self, z):
        return 0.3 + 0.7 * self.counts.cdf(z)


CASES = {  # own parameters, responses, and the distribution given η
    "binomial": ({}, [0, 4, 9], lambda eta: stats.binom(9, expit(eta))),
    "poisson": ({}, [0, 3, 5000], lambda eta: stats.poisson(np.exp(eta))),
    "negative_binomial": (
        {"dispersion": 0.5},
        [0, 3, 80],
        lambda eta: stats.nbinom(2, 2 / (2 + np.exp(eta))),
    ),
    "zero_inflated_poisson": (
        {"zero_inflation": 0.3},
        [0, 3, 80],
        lambda eta: Inflated(stats.poisson(np.exp(eta))),
    ),
    "zero_inflated_negative_binomial": (
        {"dispersion": 0.5, "zero_inflation": 0.3},
        [0, 3, 80],
        lambda eta: Inflated(stats.nbinom(2, 2 / (2 + np.exp(eta)))),
    ),
    "gamma": ({"dispersion": 0.25}, [0.01, 2, 90], lambda eta: stats.gamma(4, 0, np.exp(eta) / 4)),
    "beta": (
        {"dispersion": 0.1},
        [0.001, 0.4, 0.97],
        lambda eta: stats.beta(10 * expit(eta), 10 * expit(-eta)),
    ),
    "tweedie": ({"dispersion": 0.7, "power": 1.4}, [0, 0.3, 400], Compound),
    "student_t": ({"scale": 0.3, "df": 3.0}, [-9, 0.4, 4], lambda eta: stats.t(3, eta, 0.3)),
}
ETA, MEAN, VARIANCE = np.linspace(-10, 11, 3001)[:, None], 0.3, 1.5
LOG_PRIOR = stats.norm.logpdf(ETA, MEAN, VARIANCE**0.5) + np.log(ETA[1] - ETA[0])


def tilted(family, given):
    def found(mean):
        return family.tilted(given, mean, VARIANCE + 0 * mean, mean), family.constant(given)

    (log_total, mean, variance), constant = jax.jit(found)(np.full(3, MEAN))
    return np.array([log_total + constant, mean, variance])


def on_a_grid(log_likelihood):
    log_total = logsumexp(log_likelihood + LOG_PRIOR, axis=0)
    shares = np.exp(log_likelihood + LOG_PRIOR - log_total)
    mean = (shares * ETA).sum(axis=0)
    return np.array([log_total, mean, (shares * (ETA - mean) ** 2).sum(axis=0)])


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize("name", CASES)
def test_a_row_under_a_normal(name):
    """Even a count in the thousands, far from the normal's mean."""
    own, z, law = CASES[name]
    family, z, law = FAMILIES[name](), np.array(z, float), law(ETA)
    log_likelihood = law.logpmf(z) if hasattr(law, "logpmf") else law.logpdf(z)
    found = tilted(family, Observations(z, {"trials": 9.0}, own))
    np.testing.assert_allclose(found, on_a_grid(log_likelihood), rtol=3e-4, atol=1e-5)


@pytest.mark.usefixtures("quick_compilation")
def test_censored_rows():
    own, _, law = CASES["student_t"]
    z, law = np.array([-1.0, 2.0, 0.5]), law(ETA[:, 0])
    expected = np.column_stack([law.logcdf(z[0]), law.logsf(z[1]), law.logpdf(z[2])])
    given = Observations(z, {"censoring": np.array([1, 2, 0])}, own)
    found = tilted(FAMILIES["student_t"](censored=True), given)
    np.testing.assert_allclose(found, on_a_grid(expected), rtol=3e-4)


def mixture(own, sites):
    ones = np.ones((8, sites))
    own = {name: np.full(8, value) for name, value in own.items()}
    return Moments(np.full(8, 1 / 8), MEAN * ones, VARIANCE * ones, own, {"trials": 9 * ones[0]})


@pytest.mark.parametrize("name", CASES)
def test_new_observations(name):
    own, z, law = CASES[name]
    family, z, random = FAMILIES[name](), np.array(z, float), np.random.default_rng(0)
    expected = 5 * (np.exp(LOG_PRIOR[::5]) * law(ETA[::5]).cdf(z)).sum(axis=0)
    np.testing.assert_allclose(family.mixture_cdf(mixture(own, 3), z), expected, atol=2e-3)

    eta = random.normal(MEAN, VARIANCE**0.5, 300)
    drawn = family.drawn(Observations(None, {"trials": 9.0}, own), eta, random)
    pit = family.residuals(mixture(own, 300), drawn[::-1].copy())["pit"]
    assert stats.kstest(pit, "uniform").pvalue > 0.005


@pytest.mark.parametrize("name", CASES)
def test_the_working_variance_where_eta_is_known_is_one_over_the_information(name):
    own, _, law = CASES[name]
    family, random = FAMILIES[name](), np.random.default_rng(0)
    given = Observations(None, {"trials": 9.0}, own)
    z = family.drawn(given, np.full(4000, MEAN), random)
    near = [law(np.array([MEAN + step])) for step in (-1e-4, 1e-4)]
    low, high = (x.logpmf(z) if hasattr(x, "logpmf") else x.logpdf(z) for x in near)
    known = mixture(own, 1)._replace(variances=np.full((8, 1), 1e-9))
    information = np.mean(((high - low) / 2e-4) ** 2)
    assert family.working_variance(known) == pytest.approx(1 / information, rel=0.08)


def test_the_working_variance_leaves_the_posterior_variance_of_a_count():
    counts = np.arange(300)
    log_total, _, variances = on_a_grid(stats.poisson.logpmf(counts, np.exp(ETA)))
    exact = 1 / (1 / (np.exp(log_total) @ variances) - 1 / VARIANCE)
    moments = mixture({}, 1)
    assert FAMILIES["poisson"]().working_variance(moments) == pytest.approx(exact, rel=0.15)
    assert np.exp(-MEAN - VARIANCE / 2) < exact / 2  # which is 1/E I(η)
    normal = FAMILIES["gaussian"](nugget=True, boxcox=False, censored=False)
    assert normal.working_variance(moments) == 0


def test_an_own_family_s_working_variance_comes_from_its_sampler():
    def exponential(z, eta):
        return -eta - z * jax.numpy.exp(-eta)

    cr.register_family("waiting", exponential, sample=lambda r, eta: r.exponential(np.exp(eta)))
    found = FAMILIES["waiting"]().working_variance(mixture({}, 50))
    assert found.mean() == pytest.approx(1, rel=0.05)
    cr.register_family("waiting", exponential)
    with pytest.raises(cr.CovregError, match="needs register_family's `sample`"):
        FAMILIES["waiting"]().working_variance(mixture({}, 1))


def test_scores_of_counts_are_those_of_the_mass_function():
    counts, z = np.arange(600), np.tile([0.0, 2.0, 11.0], 100)
    mass = 5 * (np.exp(LOG_PRIOR[::5]) * stats.poisson.pmf(counts, np.exp(ETA[::5]))).sum(axis=0)
    crps = ((mass.cumsum() - (counts >= z[:3, None])) ** 2).sum(axis=1)
    family = FAMILIES["poisson"]()
    scores, _ = run(family.scores(mixture({}, 300)._replace(extras={}), z))
    for name, error in (("crps", 0.003), ("crps_per_draw", 0.011)):  # Monte Carlo's
        np.testing.assert_allclose(scores[name].reshape(-1, 3).mean(axis=0), crps, atol=4 * error)
    np.testing.assert_allclose(scores["mean"], np.exp(MEAN + VARIANCE / 2))


def test_box_cox_quantiles_mix_the_powers():
    family, powers = FAMILIES["gaussian"](nugget=True, boxcox=True, censored=False), [-0.1, 0.6]
    extras = {"log_centre": np.array([1.0]), "ceiling": np.array([1e4])}
    means, variances = np.array([[1.5], [1.7]]), np.full((2, 1), 0.2)
    moments = Moments(np.full(2, 0.5), means, variances, {"boxcox": np.array(powers)}, extras)
    (z,) = family.response_quantiles(moments, [0.9], np.array([[2.2]]))[0]
    eta = np.array([1 + stats.boxcox([z / np.e], power)[0] for power in powers])
    assert stats.norm.cdf(eta, means[:, 0], 0.2**0.5).mean() == pytest.approx(0.9, abs=1e-8)
    assert family.exceedance(moments, z, observation=True) == pytest.approx(0.1)
