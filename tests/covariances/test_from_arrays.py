import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import special
from scipy.spatial.distance import cdist
from support import plain

import covreg_jax as cr

POINTS = np.random.default_rng(0).random((7, 3))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_one_kernel_gives_the_stationary_covariance(order):
    points = POINTS[:, :order]
    found = cr.covariance(points, 2.0, 0.25 * np.eye(order))
    np.testing.assert_allclose(found, 2 * np.exp(-cdist(points, points) / 0.5), rtol=1e-12)


def test_a_smoothness_by_site_has_stein_s_factor():
    nu = np.linspace(0.5, 2.5, 7)
    mean, gamma = (nu[:, None] + nu) / 2, special.gamma(nu)
    expected = plain.matern(cdist(POINTS, POINTS), mean) * special.gamma(mean)
    found = cr.covariance(POINTS, 1.0, np.eye(3), nu)
    np.testing.assert_allclose(found, expected / np.sqrt(np.outer(gamma, gamma)), atol=1e-9)


def test_every_argument_has_its_gradient():
    kernels = np.eye(2) + POINTS[:, :2, None] * POINTS[:, None, :2]
    arguments = (POINTS[:, 1:], 1 + POINTS[:, 0], kernels, np.array(1.2))
    check_grads(jax.jit(cr.covariance), arguments, order=1, modes=["rev"], eps=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((POINTS[:, 0], 1.0, np.eye(1)), "coords must have the shape"),
        ((POINTS, np.ones(6), np.eye(3)), r"variance must have the shape \(7,\)"),
        ((POINTS, 1.0, np.eye(2)), r"kernels must have the shape \(7, 3, 3\)"),
        ((POINTS, 1.0, np.eye(3), 0.0), "smoothness must be from"),
    ],
)
def test_wrong_shapes_are_named(arguments, message):
    with pytest.raises(cr.CovregError, match=message):
        cr.covariance(*arguments)
