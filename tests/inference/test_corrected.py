"""Chains under a poor likelihood, corrected by exact ones, converge to the exact posterior."""

import numpy as np
import pytest
from scipy.special import digamma, polygamma, softmax

import covreg_jax as cr
from covreg_jax.inference.convergence import representatives
from covreg_jax.inference.importance import resampled, truncated
from covreg_jax.inference.weighing import matched

pytestmark = pytest.mark.filterwarnings("ignore::covreg_jax.CovregWarning")

STATIONS = cr.datasets.colorado()[0][::2]
MODEL = cr.Model("log(precip_mm) ~ elevation_m", ["longitude", "latitude"], smoothness=1.5)


def scalars(fit):
    p = {name: values.values for name, values in fit.posterior.items()}
    logs = np.log([p["sigma2"], p["tau2"], p["psi"][..., 0, 0], p["psi"][..., 1, 1]])
    return np.vstack([logs.reshape(4, -1), p["beta"].reshape(-1, 2).T])


def errors(fit, exact):
    found, sd = scalars(fit), exact.std(axis=1)
    return np.abs(
        [(found.mean(axis=1) - exact.mean(axis=1)) / sd, found.std(axis=1) / sd - 1]
    ).max()


@pytest.mark.slow
def test_the_correction_takes_out_the_error_of_one_neighbour(tmp_path):
    exact = scalars(MODEL.fit(STATIONS, sampler=cr.Adaptive(draws=1000)))
    plain = MODEL.fit(STATIONS, sampler=cr.Adaptive(draws=1000), solver=cr.Vecchia(1))
    fit = MODEL.fit(STATIONS, sampler=cr.Corrected(draws=1000, neighbors=1))
    assert errors(fit, exact) < 0.12 < 0.2 < errors(plain, exact), fit.notes
    assert fit.statistics["likelihood_error"] < 0.5 and "exact likelihoods" in " ".join(fit.notes)
    fit.save(tmp_path / "fit.nc")
    loaded = cr.load(tmp_path / "fit.nc")
    assert (loaded.sampler, loaded.solver) == (fit.sampler, cr.Dense())


def weighed(log_density, count, size=3):
    half = 1.1 * np.random.default_rng(0).standard_normal((count // 2, size))
    points = np.vstack([half, -half])
    return matched(points, log_density(points))[0]


def test_a_normal_posterior_is_left_as_it_is_by_few_points():
    mean, root = weighed(lambda x: 7 - (x**2).sum(axis=1) / 2, 30)
    np.testing.assert_allclose(np.c_[mean, root], np.c_[np.zeros(3), np.eye(3)], atol=1e-12)


def test_a_skewed_posterior_gets_its_mean_and_sd():
    """The log of a gamma variable with the shape 9, in the sds of its Laplace approximation."""
    mean, root = weighed(lambda x: (3 * x - 9 * np.exp(x / 3)).sum(axis=1), 20_000)
    np.testing.assert_allclose(mean, 3 * (digamma(9) - np.log(9)), atol=0.02)
    np.testing.assert_allclose(np.diag(root), 3 * polygamma(1, 9) ** 0.5, atol=0.02)


@pytest.mark.parametrize(
    "log_density",
    [
        lambda x: -(x[:, 0] ** 2) / 2 - 200 * (x[:, 1] - x[:, 0] ** 2) ** 2,
        lambda x: x[:, 0] - np.inf,
    ],
)
def test_points_that_miss_the_posterior_correct_nothing(log_density):
    assert weighed(log_density, 200) is None


def test_only_weights_far_above_the_rest_are_truncated():
    logs = np.append(np.random.default_rng(0).normal(size=1599), 30.0)
    found = truncated(logs)
    assert (found[:-1] == logs[:-1]).all() and softmax(found)[-1] == pytest.approx(1 / 40, rel=0.05)


def test_a_few_representative_draws_have_the_mean_of_all():
    draws = np.random.default_rng(0).standard_normal((1000, 8))
    chosen = representatives(np.c_[np.exp(draws), np.ones(1000)], np.arange(16))
    assert len(set(chosen)) == 16 and draws[chosen].std() == pytest.approx(1, abs=0.1)
    assert np.abs(draws[chosen].mean(axis=0)).max() < 0.1  # where random ones have the sd 0.25


def test_resampling_keeps_the_sd_of_a_long_tail():
    random = np.random.default_rng(0)
    logs = 2 * random.standard_normal(8000)  # weighted to a standard normal
    log_weights, values = -3 * logs**2 / 8, np.exp(logs)
    wanted = np.sqrt(np.cov(values, aweights=np.exp(log_weights)))
    for _ in range(10):
        kept = resampled(log_weights, logs, values[:, None], (4, 200), random)
        assert values[kept].std() == pytest.approx(wanted, rel=0.03)
        assert abs(logs[kept].mean()) < 0.02


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_it_serves_a_grouping_whose_modes_are_found_without_scoring():
    frame = STATIONS[:40].assign(g=np.arange(40) % 4)
    frame["z"] = np.log(frame["precip_mm"]) + 2 * frame["g"]
    fit = cr.Model("z ~ (1 | g)", MODEL.coords).fit(frame, sampler=cr.Corrected(draws=50))
    assert fit.summary().loc["share[g]", "lower"] > 0.5
