"""The dense solver changes its way of working with the matrix's size."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import covreg_jax as cr

MODEL = cr.Model(
    "z ~ 1",
    ["x", "y"],
    variance="~ x",
    kernel="~ y",
    correlation="rational_quadratic",
    smoothness="~ 1",
)
POINT, UNRAVEL = ravel_pytree(
    cr.Params(
        beta=np.array([0.2]),
        sigma2=1.3,
        tau2=0.2,
        psi=np.diag([0.02, 0.05]),
        alpha=np.array([0.4]),
        gamma=np.array([[0.1, -0.2], [0.05, 0.3]]),
        delta=np.array([0.1]),
    )
)


@pytest.fixture(scope="module")
def bound():
    return MODEL.bind(pd.DataFrame(np.random.default_rng(0).random((411, 3)), columns=list("xyz")))


def test_strips_give_the_density_of_the_whole_matrix(bound):
    likelihood = jax.jit(lambda point: bound.log_likelihood(UNRAVEL(point)))
    stated = stats.multivariate_normal(np.full(411, 0.2), bound.covariance(UNRAVEL(POINT)))
    assert likelihood(POINT) == pytest.approx(stated.logpdf(bound.response), rel=1e-11)
    assert np.isnan(likelihood(ravel_pytree(UNRAVEL(POINT).replace(tau2=-0.5))[0]))


def test_tiles_give_the_gradient_also_in_a_batch(bound):
    likelihood = jax.jit(lambda point: bound.log_likelihood(UNRAVEL(point)))
    points = np.stack([POINT, 1.1 * POINT])
    gradients = jax.jit(jax.vmap(jax.grad(likelihood)))(points)
    for point, gradient in zip(points, gradients, strict=True):
        steps = 1e-6 * np.eye(len(point))
        differences = [(likelihood(point + h) - likelihood(point - h)) / 2e-6 for h in steps]
        np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=1e-5)
