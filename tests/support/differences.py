"""Finite differences of the plain likelihood."""

import jax
import numpy as np
import pytest
from support import plain


def direction(params, names, random):
    """A change in these parameters that is in proportion to each element, and keeps Ψ symmetric."""
    change = {
        n: v * random.normal(size=np.shape(v)) * (n in names) for n, v in params.as_dict().items()
    }
    if "psi" in change:
        change["psi"] = change["psi"] + np.swapaxes(change["psi"], -1, -2)
    return params.replace(**change)


def along(model, params, change, frame):
    def value(step):
        moved = jax.tree.map(lambda x, dx: x + step * dx, params, change)
        return plain.log_likelihood(model, moved, frame)

    return value


def inner(gradient, change):
    return sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, change)))


def check_value_and_gradient(model, params, frame, value, gradient):
    random = np.random.default_rng(0)
    assert value == pytest.approx(plain.log_likelihood(model, params, frame), rel=1e-9)
    for name in params.as_dict():
        change = direction(params, [name], random)
        f = along(model, params, change, frame)
        difference = (f(1e-5) - f(-1e-5)) / 2e-5
        assert inner(gradient, change) == pytest.approx(difference, rel=1e-5, abs=1e-7), name
