"""The likelihood with every optimisation on, under both sets of options that fits compile with."""

import jax
import pytest
from support import cases
from support.differences import check_value_and_gradient

import covreg_jax as cr
from covreg_jax.runtime import compilation

FRAME = cases.rows()
EVERY_NEIGHBOR = cr.Vecchia(neighbors=len(FRAME) - 1)


@pytest.fixture
def quick_compilation():
    """Not here: this overrides the folder's own."""


@pytest.mark.parametrize(
    ("case", "solver"),
    [
        (("plane", "exponential", "quadratic", "variance"), cr.Dense()),
        (("date line", "varying", "range"), cr.Dense()),
        (("plane", "3/2", "quadratic", "nugget"), EVERY_NEIGHBOR),
    ],
    ids=["paper", "globe", "vecchia"],
)
@pytest.mark.parametrize("quick", [False, True])
def test_the_value_and_gradient_are_numpys(case, solver, quick):
    model = cases.model_of(*case)
    bound = model.bind(FRAME, solver=solver)
    params = cases.parameters(model, bound.shapes)
    options = compilation.compiler_options(quick=quick)
    value, gradient = jax.jit(jax.value_and_grad(bound.log_likelihood), compiler_options=options)(
        params
    )
    check_value_and_gradient(model, params, FRAME, value, gradient)
