"""One class and one entry in the registry give a component every solver and every step."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal, zscore

import covreg_jax as cr
from covreg_jax.components import COMPONENTS
from covreg_jax.covariances.component import Component
from covreg_jax.priors.blocks import Positive
from covreg_jax.solvers.protocol import solve

ROWS = 24


@dataclass(frozen=True)
class RandomSlope(Component):
    """C(s, s') = v w(s) w(s'), for the mean's last column w."""

    @classmethod
    def of(cls, model):
        return [cls()]

    def parameters(self, structure, labels):
        return {"slope_variance": {}}

    def prior_blocks(self, inputs):
        return {"slope_variance": Positive(np.float64(inputs.variance), 1.0, None)}

    def site_terms(self, structure, params, sites):
        sd = jnp.sqrt(params.others["slope_variance"])
        return jnp.where(sites.mask, sd * sites.designs["mean"][:, -1], 0.0)

    def variance(self, structure, params, sites):
        return self.site_terms(structure, params, sites) ** 2

    def between(self, structure, left, right, offset):
        return left * right


@pytest.fixture
def model():
    COMPONENTS.append(RandomSlope)
    yield cr.Model("z ~ w", ["x", "y"])
    COMPONENTS.remove(RandomSlope)


@pytest.fixture
def frame():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(ROWS, 4)), columns=list("xywz"))
    frame.loc[:2, "w"] = 0.0  # where the component vanishes
    return frame


def matrix_of(frame, sigma2, slope_variance):
    field = sigma2 * np.exp(-cdist(frame[["x", "y"]], frame[["x", "y"]]))
    return field + slope_variance * np.outer(frame["w"], frame["w"]) + 0.3 * np.eye(ROWS)


@pytest.mark.parametrize("solver", [cr.Dense(), cr.Vecchia(ROWS - 1)], ids=repr)
def test_the_likelihood_gradient_and_solve_are_those_of_the_sum(model, frame, solver):
    def exact(*variances):
        return multivariate_normal(cov=matrix_of(frame, *variances)).logpdf(frame["z"])

    given = {"beta": np.zeros(2), "sigma2": 1.5, "tau2": 0.3, "psi": np.eye(2)}
    params, bound = (
        cr.Params(**given, others={"slope_variance": 0.7}),
        model.bind(frame, solver=solver),
    )
    value, gradient = jax.jit(jax.value_and_grad(bound.log_likelihood))(params)
    assert value == pytest.approx(exact(1.5, 0.7), abs=1e-9)
    slopes = [exact(1.50001, 0.7) - exact(1.49999, 0.7), exact(1.5, 0.70001) - exact(1.5, 0.69999)]
    found = [gradient.sigma2, gradient.others["slope_variance"]]
    np.testing.assert_allclose(found, np.array(slopes) / 2e-5, rtol=1e-6)

    system = bound.system
    solved = jax.jit(solve)(system, params, system.response[:, None])[system.sites.mask, 0]
    expected = np.linalg.solve(matrix_of(frame, 1.5, 0.7), frame["z"])
    np.testing.assert_allclose(np.sort(solved), np.sort(expected), atol=1e-9)


def test_it_is_fitted_summarised_saved_and_predicted(model, frame, tmp_path):
    model.fit(frame, sampler=cr.MAP(draws=8)).save(tmp_path / "fit.nc")
    fit = cr.load(tmp_path / "fit.nc")
    assert fit.summary().loc["slope_variance", "lower"] > 0
    p, w = fit.mode, zscore(frame["w"].to_numpy())  # a fit standardises its covariates
    white = frame[["x", "y"]].to_numpy() @ np.linalg.cholesky(np.linalg.inv(p.psi))
    matrix = p.sigma2 * np.exp(-cdist(white, white)) + p.others["slope_variance"] * np.outer(w, w)
    left = matrix - matrix @ np.linalg.solve(matrix + p.tau2 * np.eye(ROWS), matrix)
    found = fit.predict(frame, nugget=False, draws=1)["sd"]
    np.testing.assert_allclose(found**2, np.diag(left), rtol=1e-8)
