"""Geweke's test: from a draw of parameters and data, an iteration must give another such draw.

Many short chains start from the prior, so that their ends are independent and the tests exact.
"""

from dataclasses import replace
from functools import cache, partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import covreg_jax as cr
from covreg_jax.covariances import matrices, site_terms
from covreg_jax.inference.gibbs import kernel
from covreg_jax.model.training import Training

pytestmark = pytest.mark.usefixtures("quick_compilation")

CHAINS, ITERATIONS, LEVEL = 2000, 5, 1e-4
SIGMA_HAT = np.array([[2.0, 0.5], [0.5, 3.0]])
STATED = {"beta": "normal(1, 2)", "alpha": "normal(0, 0.5)", "gamma": "normal(0, 0.6)"}
STATED["psi"] = "gamma(4, 4)"
VARIANCES = {
    "inverse_wishart": {
        "tau2": ("inverse_gamma(5, 1)", stats.invgamma(5, scale=1)),
        "sigma2": ("inverse_gamma(6, 5)", stats.invgamma(6, scale=5)),
    },
    "random_walk": {
        "tau2": ("gamma(4, 12)", stats.gamma(4, scale=1 / 12)),
        "sigma2": ("log_normal(0, 0.4)", stats.lognorm(0.4)),
    },
}


def small_posterior(proposal):
    """Two replicates of 6 and 5 rows, each padded to 8."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(11, 4)), columns=["x", "y", "w", "z"])
    texts = {name: text for name, (text, _) in VARIANCES[proposal].items()}
    model = cr.Model(
        "z ~ w",
        ["x", "y"],
        variance="~ w",
        kernel="~ w",
        replicate="day",
        priors=cr.Priors(**STATED, **texts),
    )
    return Training.learn(model, frame.assign(day=np.arange(11) % 2)).problem(cr.Dense()).posterior


def chain(posterior, tuning, hastings_share, theta, beta, normals, key):
    """Draw data and take an iteration, in turns. Give the end, and its last data's distance."""
    system, prior, propose = posterior.system, posterior.prior, kernel.propose

    def with_share(*arguments):
        proposed, hastings = propose(*arguments)
        return proposed, hastings_share * hastings

    def moments(state):
        params = prior.params(state.theta).replace(beta=state.beta)
        matrix = matrices.covariance(system.structure, params, system.sites)
        return site_terms.mean(params, system.sites), jnp.linalg.cholesky(matrix)

    def turn(carry, inputs):
        (state, earlier), (normal, key) = carry, inputs
        mean, root = moments(state)
        data = mean + root @ normal
        white = jax.scipy.linalg.solve_triangular(root, earlier - mean, lower=True)
        given = replace(posterior, system=replace(system, response=data))
        with mock.patch.object(kernel, "propose", with_share):
            state, info = kernel.step(given, tuning, state, key)
        return (state, data), (jnp.sum(white**2 * system.sites.mask), info.acceptance)

    start = (kernel.State(theta, beta, ~tuning.conjugate), normals[0])
    inputs = (normals, jax.random.split(key, ITERATIONS))
    (state, _), (distances, acceptance) = jax.lax.scan(turn, start, inputs)
    return prior.params(state.theta).replace(beta=state.beta), distances[-1], acceptance


@cache
def prepared(proposal):
    """The compiled chains, and starts that SciPy draws from the stated laws."""
    posterior, random = small_posterior(proposal), np.random.default_rng(1)
    blocks, laws = posterior.prior.blocks, laws_of(proposal)
    draw = {name: partial(stated.rvs, random_state=random) for name, stated in laws.items()}
    parts = {
        name: draw[name]((CHAINS, blocks[name].size)) / blocks[name].scale.ravel()
        for name in ("alpha", "gamma")
    }
    for name in ("sigma2", "tau2"):
        parts[name] = np.log(draw[name]((CHAINS, 1)) / blocks[name].typical) / blocks[name].spread
    diagonal = np.log(draw["diagonal"]((CHAINS, 2)) / blocks["psi"].ranges ** 2)
    parts["psi"] = np.column_stack([diagonal, np.arctanh(draw["rho"](CHAINS))])
    starts = (
        np.hstack([parts[name] for name in posterior.prior.slices]),
        draw["beta"]((CHAINS, 2)),
        random.normal(size=(CHAINS, ITERATIONS, 16)),
        jax.random.split(jax.random.key(0), CHAINS),
    )

    @jax.jit
    def chains(tuning, share, starts):
        return jax.lax.map(lambda start: chain(posterior, tuning, share, *start), starts)

    return posterior.prior.size, starts, chains


def laws_of(proposal):
    return {name: stated for name, (_, stated) in VARIANCES[proposal].items()} | {
        "beta": stats.norm(1, 2),
        "alpha": stats.norm(0, 0.5),
        "gamma": stats.norm(0, 0.6),
        "diagonal": stats.gamma(4, scale=1 / 4),
        "rho": stats.uniform(-1, 2),
        "distance": stats.chi2(11),
    }


def p_values(proposal, *, conjugate=True, hastings_share=1.0):
    size, starts, chains = prepared(proposal)
    sigma_hat = SIGMA_HAT if proposal == "inverse_wishart" else None
    tuning = kernel.Tuning(0.4 * np.eye(size), sigma_hat, np.bool_(conjugate))
    params, distance, acceptance = jax.device_get(chains(tuning, hastings_share, starts))
    # A sampler that stood still, or skipped a step, would keep the prior too.
    assert (acceptance[..., 2:].mean(axis=(0, 1)) > 0.1).all()
    assert np.isnan(acceptance[..., :2]).all() == conjugate
    assert (params.beta != starts[1]).all()
    for name in ("sigma2", "tau2"):
        start = starts[0][:, {"sigma2": -2, "tau2": -1}[name]]
        assert stats.spearmanr(start, getattr(params, name)).statistic < 0.5

    diagonal = np.diagonal(params.psi, axis1=1, axis2=2)
    rho = params.psi[:, 0, 1] / np.sqrt(diagonal.prod(axis=1))
    found = params.as_dict() | {"diagonal": diagonal, "rho": rho, "distance": distance}
    return {
        name: stats.ks_1samp(found[name].reshape(CHAINS, -1), stated.cdf).pvalue.min()
        for name, stated in laws_of(proposal).items()
    }


@pytest.mark.parametrize("proposal", VARIANCES)
@pytest.mark.parametrize("conjugate", [True, False])
@pytest.mark.slow
def test_an_iteration_keeps_the_joint_distribution(proposal, conjugate):
    found = p_values(proposal, conjugate=conjugate)
    assert min(found.values()) > LEVEL, found


@pytest.mark.parametrize("proposal", VARIANCES)
def test_it_does_not_without_the_hastings_ratio(proposal):
    found = p_values(proposal, hastings_share=0.0)
    assert min(found["diagonal"], found["rho"]) < LEVEL**2, found
