"""The likelihood as users' machines compile it. scripts/test gives other tests a quicker way."""

import jax
import pytest
from support import cases
from support.differences import check_value_and_gradient

import covreg_jax as cr
from covreg_jax.runtime import compilation

FRAME = cases.rows()
EVERY_NEIGHBOR = cr.Vecchia(neighbors=len(FRAME) - 1)


@pytest.fixture(autouse=True)
def _default_code_generator(monkeypatch):
    monkeypatch.setitem(compilation._CPU_OPTIONS, "xla_cpu_use_fusion_emitters", True)
    compilation._accepted_cpu_options.cache_clear()
    yield
    compilation._accepted_cpu_options.cache_clear()


@pytest.mark.parametrize(
    ("case", "solver"),
    [
        (("plane", "exponential", "quadratic", "variance"), cr.Dense()),
        (("date line", "varying", "range"), cr.Dense()),
        (("plane", "3/2", "quadratic", "nugget"), EVERY_NEIGHBOR),
    ],
    ids=["paper", "globe", "vecchia"],
)
def test_the_value_and_gradient_are_numpys(case, solver):
    model = cases.model_of(*case)
    bound = model.bind(FRAME, solver=solver)
    params = cases.parameters(model, bound.shapes)
    value, gradient = compilation.tuned_jit(jax.value_and_grad(bound.log_likelihood))(params)
    check_value_and_gradient(model, params, FRAME, value, gradient)
