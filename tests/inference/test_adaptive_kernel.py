"""Every kind of move keeps a distribution that is known exactly, however poor the proposal."""

import numpy as np
import pytest
from scipy import stats

from covreg_jax.inference import adaptive as kernel
from covreg_jax.inference.importance import TMixture

WALKERS = 40_000
CENTRES, SCALES = (
    np.array([[0.8, 0.5], [-0.5, 1.0]]),
    np.array([[[0.3, 0.1], [0.1, 0.2]], np.eye(2)]),
)
POOR = TMixture(6.0, np.array([1.0, -1.0]), np.array([0.8, 0.2]), CENTRES, SCALES)


def after_steps(moves):
    """Standard normal walkers after some steps, and the share of those that were random walks."""
    random = np.random.default_rng(0)
    theta, walks = random.standard_normal((WALKERS, 2)), []
    for _ in range(12):
        value = -(theta**2).sum(axis=1) / 2
        proposals = kernel.propose(moves, theta, value, random)
        chances = kernel.acceptance(moves, proposals, value, -(proposals.theta**2).sum(axis=1) / 2)
        theta = np.where((random.random(WALKERS) < chances)[:, None], proposals.theta, theta)
        walks.append(proposals.walked.mean())
    return theta, np.mean(walks)


def least_p(theta):
    tests = [(x, "norm") for x in theta.T] + [((theta**2).sum(axis=1), stats.chi2(2).cdf)]
    return min(stats.kstest(*test).pvalue for test in tests)


@pytest.mark.parametrize(("threshold", "short_share"), [(np.inf, 0), (0.0, 0), (0.0, 0.6), (3, 1)])
def test_the_target_is_invariant(threshold, short_share):
    theta, walks = after_steps(kernel.Moves(POOR.components(), threshold, short_share))
    assert least_p(theta) > 1e-3
    assert threshold != 0 or 0.3 < walks < 0.8


def test_without_the_chance_of_the_move_it_is_not(monkeypatch):
    choosing = kernel._log_choosing
    monkeypatch.setattr(kernel, "_log_choosing", lambda w, _, *rest: choosing(w, 0.5, *rest))
    assert least_p(after_steps(kernel.Moves(POOR.components(), 0.0))[0]) < 1e-6


def test_the_mixture_s_density_is_scipy_s():
    points = np.random.default_rng(0).normal(size=(5, 2))
    terms = zip(POOR.weights, POOR.centres, POOR.scales, strict=True)
    expected = sum(
        w / 2 * stats.multivariate_t(centre, scale, POOR.df).pdf(points * sign)
        for w, centre, scale in terms
        for sign in (1, POOR.sign_flip)
    )
    np.testing.assert_allclose(np.exp(POOR.log_density(points) + POOR.log_constant), expected)
