import jax
import numpy as np
import pytest
from scipy import stats

from covreg_jax.inference.gibbs import kernel
from covreg_jax.priors import blocks
from covreg_jax.priors.joint import Prior
from covreg_jax.priors.specification import Distribution

pytestmark = pytest.mark.usefixtures("quick_compilation")

DISTRIBUTION = Distribution("half_cauchy", (1.0,))
VARIANCE = blocks.Positive(1.0, 1.0, None)


def prior_of(periods=0, **blocks):
    return Prior(np.zeros(1), np.ones(1), {"sigma2": VARIANCE, "tau2": VARIANCE, **blocks}, periods)


def log_jacobian(function, u):
    slopes = [(function(u + h) - function(u - h)) / 2e-6 for h in 1e-6 * np.eye(len(u))]
    return np.linalg.slogdet(slopes)[1]


def test_moves_come_in_the_papers_order():
    def coefficients(*shape):
        return blocks.Coefficients(np.zeros(shape), np.ones(shape), (), None)

    psi = blocks.LogNormalPsi(np.ones(2))
    prior = prior_of(2, alpha=coefficients(2), gamma=coefficients(2, 1), psi=psi)
    block_index = kernel.block_index(prior)
    assert {name: block_index[part].tolist() for name, part in prior.slices.items()} == {
        "tau2": [0],
        "sigma2": [1],
        "gamma": [2, 3, 4, 5],
        "psi": [6, 6, 6, 7, 7, 7],
        "alpha": [8, 9],
    }


@pytest.mark.parametrize(
    ("block", "wishart"),
    [
        (blocks.SpectralPsi(np.array([0.5, 3.0]), DISTRIBUTION), True),
        (blocks.LogNormalPsi(np.array([2.0])), True),
        (blocks.LogNormalPsi(np.array([0.5, 3.0]), 0.3), False),
        (blocks.CorrelationPsi(np.array([0.5, 3.0, 1.0]), DISTRIBUTION), False),
    ],
)
def test_hastings_ratios_by_period_match_scipy_and_differences(block, wishart):
    prior, order, random = prior_of(2, psi=block), len(block.ranges), np.random.default_rng(0)
    theta, steps = 0.4 * random.normal(size=(2, prior.size))
    sigma_hat = np.eye(order) + 0.3 if wishart else None
    proposed, hastings = jax.jit(kernel.propose)(
        prior, theta, steps, sigma_hat, random.normal(size=(2, 3, 4))
    )
    value, lower = jax.jit(block.value), np.tril_indices(order)

    def log_cholesky(u):
        root = np.linalg.cholesky(value(u)) / block.ranges[:, None]
        root[np.diag_indices(order)] = np.log(np.diag(root))
        return root[lower]

    def log_proposal(u):
        if not wishart:
            return log_jacobian(log_cholesky, u)
        density = stats.invwishart(4, 0.65 * sigma_hat).logpdf(np.asarray(value(u)))
        return density + log_jacobian(lambda u: np.asarray(value(u))[lower], u)

    by_period = [np.reshape(x[prior.slices["psi"]], (2, -1)) for x in (theta, proposed, steps)]
    for ratio, old, new, step in zip(hastings[2:], *map(np.asarray, by_period), strict=True):
        assert ratio == pytest.approx(log_proposal(old) - log_proposal(new), abs=1e-6)
        if not wishart:
            np.testing.assert_allclose(log_cholesky(new) - log_cholesky(old), step, atol=1e-9)
