import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from support.bessel import bessel_k, log_bessel_k

ORDERS = [0.05, 0.3, 0.5, 1.0, 1.0001, 2.7, 8.0, 20.0]
ARGUMENTS = [1e-8, 1e-5, 0.01, 0.7, 2.0, 11.0, 90.0, 700.0]
ORDER, X = (grid.ravel() for grid in np.meshgrid(ORDERS, ARGUMENTS))


@pytest.fixture(scope="module")
def exact():
    """K, and the derivatives of log K in order and in argument."""
    rows = []
    with mpmath.workdps(35):
        for order, x in zip(map(mpmath.mpf, ORDER), map(mpmath.mpf, X), strict=True):
            value, step = mpmath.besselk(order, x), mpmath.mpf("1e-10")
            by_order = (mpmath.besselk(order + step, x) - mpmath.besselk(order - step, x)) / step
            by_x = order / x - mpmath.besselk(order + 1, x) / value
            rows.append([value, by_order / (2 * value), by_x])
    return np.array(rows, float).T


def test_values_match_mpmath(exact):
    assert_allclose(bessel_k(ORDER, X), exact[0], rtol=1e-12)
    assert_allclose(log_bessel_k(ORDER, X), np.log(exact[0]), rtol=0, atol=1e-12)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_both_derivatives_match_mpmath(exact, mode):
    of_log = jax.jit(jax.vmap(mode(log_bessel_k, (0, 1))))(ORDER, X)
    assert_allclose(of_log, exact[1:], rtol=1e-10)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_of_k_itself_match_mpmath_until_they_underflow(exact, mode):
    found = jax.jit(jax.vmap(mode(bessel_k, (0, 1))))(ORDER, X)
    assert_allclose(found, exact[0] * exact[1:], rtol=1e-10, atol=1e-306)


def test_a_dense_grid_broadcasts_and_matches_scipy():
    order, x = np.linspace(-20, 20, 81)[:, None], np.geomspace(1e-8, 700, 150)
    assert_allclose(log_bessel_k(order, x), np.log(special.kve(order, x)) - x, rtol=0, atol=1e-11)


def test_beyond_the_stated_range_a_result_is_right_or_nan():
    order, x = np.array([0, 0.05, 1, 20, 300])[:, None], np.geomspace(1e-60, 1e6, 56)
    found = np.asarray(log_bessel_k(order, x))
    given = np.isfinite(found)
    exact = np.vectorize(lambda order, x: float(mpmath.log(mpmath.besselk(order, x))))
    order, x = np.broadcast_arrays(order, x)
    assert_allclose(found[given], exact(order[given], x[given]), rtol=1e-14, atol=1e-10)
    assert given[:, -1].all()
    assert np.isnan(found[:, 0]).all()
    assert np.isnan(bessel_k(1.0, np.array([0.0, -1.0]))).all()
