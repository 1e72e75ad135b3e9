"""The evidence and its gradient, against closed forms, Monte Carlo and finite differences."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import covreg_jax as cr
from covreg_jax.runtime.machine import set_batched

pytestmark = pytest.mark.usefixtures("quick_compilation")
PSI = np.array([[0.09, 0.02], [0.02, 0.04]])


@pytest.fixture(scope="module")
def frame():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.random((40, 4)), columns=["x", "y", "w", "effort"])
    frame.loc[30:, ["x", "y", "w"]] = frame.loc[:9, ["x", "y", "w"]].to_numpy()  # visited twice
    z = random.gamma(3, np.exp(np.sin(5 * frame["x"])))
    return frame.assign(z=z, count=random.poisson(z * frame["effort"]), year=frame.index % 2)


def field(frame, sigma2):
    kernels = np.broadcast_to(PSI, (len(frame), 2, 2))
    matrix = cr.covariance(frame[["x", "y"]].to_numpy(), np.full(len(frame), sigma2), kernels)
    return np.asarray(matrix) * np.equal.outer(*[frame["year"].to_numpy()] * 2)


def test_box_cox_is_a_normal_density_with_its_jacobian(frame):
    model = cr.Model("boxcox(z) ~ w + offset(effort)", ["x", "y"], replicate="year")
    params = cr.Params(beta=[0.5, 0.2], sigma2=0.6, tau2=0.3, psi=PSI, others={"boxcox": 0.4})
    ratio = frame["z"] / stats.gmean(frame["z"])
    eta = np.log(stats.gmean(frame["z"])) + stats.boxcox(ratio, 0.4)
    law = stats.multivariate_normal(
        0.5 + 0.2 * frame["w"] + frame["effort"], field(frame, 0.6) + 0.3 * np.eye(40)
    )
    expected = law.logpdf(eta) + np.log(ratio**0.4 / frame["z"]).sum()
    assert model.bind(frame).log_likelihood(params) == pytest.approx(expected, abs=1e-4)


def test_vecchia_with_every_neighbour_is_the_integral_over_the_field(frame):
    frame = frame.iloc[np.r_[:10, 30:34]]
    model = cr.Model("count ~ offset(log(effort))", ["x", "y"], family="poisson", replicate="year")
    found = model.bind(frame, solver=cr.Vecchia(7)).log_likelihood(
        cr.Params(beta=[1.0], sigma2=0.4, psi=PSI)
    )
    eta = np.random.default_rng(1).multivariate_normal(np.ones(14), field(frame, 0.4), 400_000)
    rates = np.exp(eta) * frame["effort"].to_numpy()
    each = stats.poisson.logpmf(frame["count"].to_numpy(), rates).sum(axis=1)
    assert found == pytest.approx(logsumexp(each) - np.log(len(each)), abs=0.03)


@pytest.mark.parametrize("solver", [cr.Dense(), cr.Vecchia(3)], ids=repr)
def test_the_gradient_is_that_of_the_value(frame, solver):
    """With so few neighbours, most of the factor's fill is left out."""
    options = {"family": "negative_binomial", "variance": "~ w", "nugget": "~ 1"}
    target = cr.Model("count ~ w", ["x", "y"], **options).target(frame, solver=solver)
    both, theta = jax.jit(jax.value_and_grad(target.log_density)), np.linspace(-1, 1, target.size)
    steps = 1e-4 * np.eye(target.size)
    differences = [(both(theta + h)[0] - both(theta - h)[0]) / 2e-4 for h in steps]
    np.testing.assert_allclose(both(theta)[1], differences, atol=2e-3)


@pytest.mark.slow
def test_the_batched_path_has_the_same_evidence(frame):
    model = cr.Model("count ~ w", ["x", "y"], family="poisson", replicate="year")
    thetas = np.random.default_rng(0).normal(size=(3, 4))
    dense = model.target(frame)
    expected = [dense.log_density(theta) for theta in thetas]
    try:
        set_batched(True)
        found = jax.vmap(model.target(frame, solver=cr.Vecchia(15)).log_density)(thetas)
    finally:
        set_batched(None)
    np.testing.assert_allclose(found, expected, atol=1e-3)
