import subprocess
import sys

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from support.bessel import log_bessel_k

from covreg_jax.covariances.matern import SMOOTHNESS_RANGE, matern, matern_varying
from covreg_jax.errors import CovregError

RANDOM = np.random.default_rng(0)
NU = np.r_[SMOOTHNESS_RANGE, 0.5, 1, 2, 4, 8, 16, np.geomspace(*SMOOTHNESS_RANGE, 7992)]
R = np.exp(np.r_[RANDOM.uniform(-2, 4, 5000), RANDOM.uniform(-22, 6, 3000)])
RANDOM.shuffle(R)


def by_bessel(r, nu_i, nu_j):
    nu = (nu_i + nu_j) / 2
    gammas = (jax.lax.lgamma(nu_i) + jax.lax.lgamma(nu_j)) / 2
    return 2 * jnp.exp(nu * jnp.log(r / 2) + log_bessel_k(nu, r) - gammas)


def equal_ends(r, nu):
    return matern_varying(r, nu, nu)


both_forms = pytest.mark.parametrize("correlation", [matern, equal_ends])


def value_and_log_slopes(function, *arrays):
    value, slopes = jax.jit(jax.vmap(jax.value_and_grad(function, range(len(arrays)))))(*arrays)
    return value, np.multiply(slopes, arrays)


def test_one_smoothness_matches_the_bessel_function():
    nu = NU[np.r_[:8, 8 : len(NU) : 16]]
    r = R[: len(nu)]
    value, slopes = value_and_log_slopes(matern, r, nu)
    exact, exact_slopes = value_and_log_slopes(lambda r, nu: by_bessel(r, nu, nu), r, nu)
    assert_allclose(value, exact, rtol=0, atol=1e-12)
    assert_allclose(slopes, exact_slopes, rtol=0, atol=1e-9)


def test_varying_smoothness_matches_the_bessel_function():
    other = np.clip(NU * np.exp(np.random.default_rng(1).normal(0, 0.2, len(NU))), 0.04, 25)
    value, slopes = value_and_log_slopes(matern_varying, R, NU, other)
    exact, exact_slopes = value_and_log_slopes(by_bessel, R, NU, other)
    assert_allclose(value, exact, rtol=0, atol=3e-11)
    assert_allclose(slopes, exact_slopes, rtol=0, atol=1e-8)


@both_forms
def test_half_integers_match_their_closed_forms(correlation):
    for nu, factor in [(0.5, 1), (1.5, 1 + R), (2.5, 1 + R + R**2 / 3)]:
        assert_allclose(correlation(R, nu), factor * np.exp(-R), rtol=1e-8)


@both_forms
@pytest.mark.parametrize("nu", [0.04, 0.05, 0.3, 0.94, 0.96, 1.0, 20.0])
def test_tiny_distances_match_mpmath(correlation, nu):
    r = np.array([1e-300, 1e-150, 1e-40, 1e-16, 9e-9, 2e-8])
    exact = [2 * mpmath.mpf(x / 2) ** nu * mpmath.besselk(nu, x) / mpmath.gamma(nu) for x in r]
    assert_allclose(correlation(r, nu), np.array(exact, float), rtol=0, atol=1e-12)


@both_forms
def test_both_ends_are_exact_with_flat_derivatives(correlation):
    r = np.array([0, 1000, 1e300, np.inf])
    total = lambda r, nu: correlation(r, nu).sum()  # noqa: E731
    derivatives = jax.jit(lambda *a: (jax.grad(total, (0, 1))(*a), jax.hessian(total, (0, 1))(*a)))
    for nu in [*SMOOTHNESS_RANGE, 0.5, 1.3]:
        assert_array_equal(correlation(r, nu), [1, 0, 0, 0])
        for leaf in jax.tree.leaves(derivatives(r, nu)):
            assert_allclose(leaf, 0, atol=1e-4)


def test_a_repeated_site_with_two_smoothnesses_has_the_ratio_of_gammas():
    ratio = special.gamma(1.5) / np.sqrt(special.gamma(0.5) * special.gamma(2.5))
    assert_allclose(matern_varying(0.0, 0.5, 2.5), ratio, rtol=1e-12)


@pytest.mark.parametrize("nu", [-1.0, 0.0, 0.039, 25.1, np.inf, np.nan])
def test_unsupported_smoothness_gives_nan(nu):
    r = np.array([0.0, 1.0, 1e9])
    for value in matern(r, nu), equal_ends(r, nu), matern_varying(r, 1.0, nu):
        assert np.isnan(value).all()


@both_forms
def test_a_nan_distance_stays_nan(correlation):
    assert np.isnan(correlation(np.nan, 0.8))


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_derivatives_to_second_order_match_finite_differences():
    random = np.random.default_rng(2)
    r, nu = random.uniform(0.2, 3, (2, 3, 3)), random.uniform(0.4, 3, (2, 3))
    varying = jax.jit(lambda r, nu: matern_varying(r, nu[:, :, None], nu[:, None]))
    check_grads(jax.jit(matern), (r, 0.8), order=2, eps=1e-5)
    check_grads(varying, (r, nu), order=2, eps=1e-5)


def test_a_step_in_smoothness_is_positive_definite():
    sites = np.linspace(0, 4, 120)
    nu, r = np.where(sites < 2, 0.5, 2.5), np.abs(sites[:, None] - sites)
    matrix = np.asarray(matern_varying(r, nu[:, None], nu))
    assert_array_equal(matrix, matrix.T)
    assert np.linalg.eigvalsh(matrix)[0] > 0
    without_gammas = equal_ends(r, (nu[:, None] + nu) / 2)
    assert np.linalg.eigvalsh(without_gammas)[0] < -0.1


@both_forms
def test_it_lowers_for_cuda_and_runs_sharded(correlation):
    gradient = jax.jit(jax.grad(lambda nu, r: correlation(r, nu).sum()))
    assert jax.export.export(gradient, platforms=["cuda"])(0.8, R).platforms == ("cuda",)
    sharded = jax.shard_map(
        correlation,
        mesh=Mesh(jax.devices()[:1], "rows"),
        in_specs=(PartitionSpec("rows"), PartitionSpec()),
        out_specs=PartitionSpec("rows"),
    )
    assert_allclose(jax.jit(jax.grad(lambda nu: sharded(R, nu).sum()))(0.8), gradient(0.8, R))


def test_float32_is_refused_with_the_remedy():
    with jax.enable_x64(False), pytest.raises(CovregError, match="jax_enable_x64"):
        matern(1.0, 0.8)


def test_float64_may_be_on_in_a_context_alone():
    script = (
        "import jax; from covreg_jax.covariances.matern import matern\n"
        "assert not jax.live_arrays() and not jax.config.jax_enable_x64\n"
        "with jax.enable_x64(True): print(float(matern(1.0, 0.5)))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script])
    assert float(printed) == pytest.approx(np.exp(-1), abs=1e-12)
