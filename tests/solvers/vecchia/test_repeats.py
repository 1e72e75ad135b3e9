import numpy as np
import pandas as pd
import pytest

import covreg_jax as cr
from covreg_jax.prediction.conditioning import Conditioning
from covreg_jax.runtime.scheduler import run


@pytest.mark.parametrize("errors", [None, "error"])
def test_many_rows_at_few_sites_are_all_used_in_a_prediction(errors):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(np.tile(random.random((5, 2)), (60, 1)), columns=["x", "y"])
    frame["w"], frame["z"], frame["error"] = random.random((3, 300))
    bound = cr.Model("z ~ w", ["x", "y"], error_sd=errors).bind(frame)
    params = cr.Params(
        beta=np.array([0.1, 0.3]), sigma2=np.array(1.0), tau2=np.array(0.5), psi=np.eye(2)
    )

    def moments(solver):
        given = Conditioning(bound.structure, bound.sites, bound.response, solver, params, 3000)
        return run(given.moments(params.select(None), bound.sites.take(np.arange(5)), False))

    np.testing.assert_allclose(moments(cr.Vecchia(3)), moments(cr.Dense()), atol=1e-10)
