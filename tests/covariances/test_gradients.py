"""Derivatives of the likelihood against differences of the plain one, with repeated sites."""

import jax
import numpy as np
import pytest
from support import cases
from support.differences import along, check_value_and_gradient, direction, inner

FRAME = cases.rows(16)
CASES = [
    ("line", "powered", "range", "spherical", "errors", "nugget"),
    ("plane", "3/2", "rank 2", "periods", "replicates", "time", "variance"),
    ("space", "rational", "logarithm", "wendland"),
    ("date line", "varying", "spectral", "time"),
    ("pole", "gaussian", "isotropic", "variance"),
    ("plane", "own", "variance_correlation"),
    ("space", "estimated", "constant", "time", "wendland"),
    ("from 0 to 360", "5/2", "stretched"),
]


def prepared(case):
    model = cases.model_of(*case)
    bound = model.bind(FRAME)
    return model, bound, cases.parameters(model, bound.shapes)


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_reverse_mode(case):
    model, bound, params = prepared(case)
    value, gradient = jax.jit(jax.value_and_grad(bound.log_likelihood))(params)
    check_value_and_gradient(model, params, FRAME, value, gradient)


def test_forward_mode_and_the_hessian():
    model, bound, params = prepared(("plane", "exponential", "quadratic", "variance"))
    change = direction(params, bound.shapes, np.random.default_rng(0))
    both = jax.value_and_grad(bound.log_likelihood)
    slope, hessian_times_change = jax.jit(lambda *at: jax.jvp(both, *at)[1])((params,), (change,))
    f = along(model, params, change, FRAME)
    assert slope == pytest.approx((f(1e-5) - f(-1e-5)) / 2e-5, rel=1e-6)
    curvature = (f(1e-4) - 2 * f(0) + f(-1e-4)) / 1e-8
    assert inner(hessian_times_change, change) == pytest.approx(curvature, rel=1e-4)
