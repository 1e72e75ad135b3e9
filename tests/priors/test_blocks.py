"""Each block's density and sampler against the law that it states, in SciPy's terms."""

import jax
import numpy as np
import pytest
from scipy import linalg, stats

from covreg_jax.priors import blocks as blocks
from covreg_jax.priors.joint import Prior
from covreg_jax.priors.specification import parse_distribution

pytestmark = pytest.mark.usefixtures("quick_compilation")

DRAWS, LEVEL = 4000, 1e-4
POSITIVE = {
    "log_normal(0.3, 0.7)": stats.lognorm(0.7, scale=np.exp(0.3)),
    "inverse_gamma(2, 0.05)": stats.invgamma(2, scale=0.05),
    "gamma(3, 2)": stats.gamma(3, scale=1 / 2),
    "half_normal(2)": stats.halfnorm(scale=2),
    "half_cauchy(1.5)": stats.halfcauchy(scale=1.5),
}
REAL = {
    "normal(1, 2)": stats.norm(1, 2),
    "student_t(4, -1, 2)": stats.t(4, -1, 2),
    "cauchy(0.5, 2)": stats.cauchy(0.5, 2),
}
HALF_CAUCHY = (
    parse_distribution("half_cauchy(1.5)", "psi", positive=True),
    POSITIVE["half_cauchy(1.5)"],
)
RANGES = np.array([0.5, 3.0, 1.2])


def check(block, chart, log_density, marginals):
    """`chart` turns a value into a vector, of which the joint and marginal laws are given."""
    u = 0.7 * np.random.default_rng(0).normal(size=block.size)
    steps = 1e-6 * np.eye(block.size)

    @jax.jit
    def evaluate(points):
        drawn = jax.vmap(block.sample)(jax.random.split(jax.random.key(0), DRAWS))
        values = jax.vmap(block.value)(jax.numpy.concatenate([points, drawn]))
        located = block.locate(values[0]) if hasattr(block, "locate") else points[0]
        return block.log_density(points[0]), located, values

    density, located, values = jax.device_get(evaluate(np.vstack([u, u + steps, u - steps])))
    charted = np.array([chart(value) for value in values])
    (here,), ahead, behind, drawn = np.split(charted, [1, 1 + block.size, 1 + 2 * block.size])
    log_jacobian = np.linalg.slogdet((ahead - behind) / 2e-6)[1]
    assert density == pytest.approx(log_density(here) + log_jacobian, abs=1e-6)
    np.testing.assert_allclose(located, u, atol=1e-9)
    for column, stated in zip(drawn.T, marginals, strict=True):
        assert stats.ks_1samp(column, stated.cdf).pvalue > LEVEL


def check_independent(block, chart, laws):
    check(block, chart, lambda x: sum(map(lambda stated, v: stated.logpdf(v), laws, x)), laws)


@pytest.mark.parametrize("text", [None, *POSITIVE])
def test_a_positive_number(text):
    block = blocks.Positive(0.4, 1.5, text and parse_distribution(text, "tau2", positive=True))
    check_independent(block, np.ravel, [POSITIVE.get(text, stats.lognorm(1.5, scale=0.4))])


@pytest.mark.parametrize("text", REAL)
def test_coefficients_with_a_law(text):
    stated = parse_distribution(text, "alpha", positive=False)
    block = blocks.Coefficients(np.array([0.0, 2.0]), np.array([0.3, 4.0]), (), stated)
    check_independent(block, np.ravel, [REAL[text]] * 2)


def test_coefficients_with_a_shrunken_term():
    centre, scale = np.array([[1.0, 0, 0], [2, 0, 0]]), np.arange(1.0, 7).reshape(2, 3)
    plain = stats.norm(centre[:, 0], scale[:, 0])
    joint = stats.multivariate_t(shape=np.diag(scale[:, 1:].ravel() ** 2), df=3)
    check(
        blocks.Coefficients(centre, scale, ((1, 2),), None),
        lambda value: np.append(value[:, 0], value[:, 1:]),
        lambda x: plain.logpdf(x[:2]).sum() + joint.logpdf(x[2:]),
        [
            *map(stats.norm, centre[:, 0], scale[:, 0]),
            *(stats.t(3, 0, s) for s in scale[:, 1:].flat),
        ],
    )


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_law_for_the_diagonal_with_uniform_correlations(order):
    def chart(psi):
        correlation = psi / np.sqrt(np.outer(np.diag(psi), np.diag(psi)))
        return np.append(np.diag(psi), correlation[np.tril_indices(order, -1)])

    volume = {1: 1, 2: 2, 3: np.pi**2 / 2}[order]  # of the set of correlation matrices
    stated, plain = HALF_CAUCHY
    check(
        blocks.CorrelationPsi(RANGES[:order], stated),
        chart,
        lambda x: plain.logpdf(x[:order]).sum() - np.log(volume),
        [plain] * order + [stats.beta(order / 2, order / 2, -1, 2)] * (order * (order - 1) // 2),
    )


def test_a_law_for_the_eigenvalues_with_a_uniform_angle():
    def chart(psi):
        values, vectors = np.linalg.eigh(psi)
        angles = np.arctan2(vectors[1], vectors[0]) % np.pi
        first = angles.argmin()
        return values[first], values[1 - first], angles[first]

    stated, plain = HALF_CAUCHY
    block = blocks.SpectralPsi(RANGES[:2], stated)
    check_independent(block, chart, [plain, plain, stats.uniform(0, np.pi / 2)])


@pytest.mark.parametrize(("order", "sd"), [(1, 1.0), (2, 1.0), (3, 0.2)])
def test_a_normal_law_for_the_logarithm(order, sd):
    """Its level has an sd of 3, and its traceless part the given sd along any axis of norm √2."""
    ranges, contrasts = RANGES[:order], linalg.null_space(np.ones((1, order)))

    def chart(psi):
        values, vectors = np.linalg.eigh(psi / np.outer(ranges, ranges))
        logarithm = vectors * np.log(values) @ vectors.T
        diagonal, below = np.diag(logarithm), logarithm[np.tril_indices(order, -1)]
        return np.concatenate([[diagonal.mean() / 3], diagonal @ contrasts / np.sqrt(2), below])

    block = blocks.LogNormalPsi(ranges, sd)
    check_independent(block, chart, [stats.norm(), *[stats.norm(0, sd)] * (block.size - 1)])


def test_the_joint_prior_repeats_the_kernel_by_period_and_scales_gamma_by_psi():
    variance = blocks.Positive(1.0, 1.0, None)
    gamma = blocks.Coefficients(np.zeros((2, 1)), np.ones((2, 1)), (), None)
    parts = {"psi": blocks.LogNormalPsi(RANGES[:2]), "gamma": gamma}
    prior = Prior(np.ones(1), np.full(1, 2.0), parts | {"tau2": variance}, 2, relative=("",))
    keys = jax.random.split(jax.random.key(0), DRAWS)
    thetas, betas = jax.device_get(jax.jit(jax.vmap(prior.sample))(keys))
    white = np.hstack([thetas, (betas - 1) / 2])
    np.testing.assert_allclose(np.cov(white.T), np.eye(2 * (3 + 2) + 2), atol=0.1)
    theta = thetas[0]
    assert jax.jit(prior.log_density)(theta) == pytest.approx(stats.norm.logpdf(theta).sum())
    params = jax.jit(prior.params)(theta)
    for psi, gamma, u in zip(params.psi, params.gamma, theta[:4].reshape(2, 2), strict=True):
        assert gamma[:, 0] @ np.linalg.solve(psi, gamma[:, 0]) == pytest.approx(u @ u)
