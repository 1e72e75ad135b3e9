"""With every earlier row as a neighbour, Vecchia's approximation is exact."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from jax.test_util import check_grads
from scipy.stats import multivariate_normal

import covreg_jax as cr
from covreg_jax.prediction.conditioning import Conditioning
from covreg_jax.runtime.scheduler import run
from covreg_jax.solvers.protocol import log_likelihood

ROWS = 30
MODELS = {
    "stationary": {"smoothness": 1.5},
    "taper, periods, errors": {
        "variance": "~ w",
        "kernel": "~ w",
        "nugget": "~ w",
        "period": "season",
        "error_sd": "error",
        "taper": "wendland",
        "taper_range": 25.0,
    },
    "globe, time, replicates": {"lonlat": True, "time": "day", "replicate": "season"},
    "varying smoothness": {"smoothness": "~ w"},
}


@pytest.fixture(scope="module")
def frame():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.uniform(0, 20, (ROWS, 3)), columns=["x", "y", "day"])
    frame.loc[:2, ["x", "y"]] = 7.0  # one site, three times
    frame["w"], frame["z"] = random.normal(size=(2, ROWS))
    return frame.assign(season=np.where(np.arange(ROWS) % 3, "wet", "dry"), error=frame["day"] / 99)


def some_params(bound):
    random = np.random.default_rng(1)
    values = {name: random.uniform(0.2, 0.6, shape) for name, shape in bound.shapes.items()}
    scale = 1.0 if bound.sites.east is None else 1e4
    values["psi"] = 0 * values["psi"] + scale * np.array([[30.0, 8.0], [8.0, 14.0]])
    return cr.Params(**values).replace(**{"time_range": 9.0} if "time_range" in values else {})


def exact(bound, params):
    normal = multivariate_normal(np.asarray(bound.mean(params)), bound.covariance(params))
    return normal.logpdf(bound.response)


@pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
def test_likelihood_and_gradient_are_those_of_the_whole_matrix(frame, options):
    bound = cr.Model("z ~ w", coords=["x", "y"], **options).bind(frame, solver=cr.Vecchia(ROWS - 1))
    params = some_params(bound)
    value, gradient = jax.jit(jax.value_and_grad(bound.log_likelihood))(params)
    assert value == pytest.approx(exact(bound, params), abs=1e-8)
    for name, at in params.as_dict().items():
        step = 1e-5 * np.random.default_rng(2).uniform(0.5, 1, np.shape(at)) * at
        step = (step + step.swapaxes(-1, -2)) / 2 if name == "psi" else step
        up, down = (exact(bound, params.replace(**{name: at + s})) for s in (step, -step))
        assert np.sum(getattr(gradient, name) * step) == pytest.approx((up - down) / 2, rel=1e-4)


@pytest.fixture(scope="module")
def bound(frame):
    model = cr.Model("z ~ w", coords=["x", "y"], variance="~ w", replicate="season")
    return model.bind(frame, solver=cr.Vecchia(3))


def test_few_neighbors_give_the_product_of_their_conditionals(bound):
    params, system = some_params(bound), bound.system
    rows = [np.flatnonzero(bound.response == z)[0] for z in system.response[:ROWS]]
    matrix = np.asarray(bound.covariance(params))[np.ix_(rows, rows)]
    residual = np.asarray(bound.response - bound.mean(params))[rows]

    def joint(members):
        if not len(members):
            return 0.0
        return multivariate_normal(cov=matrix[np.ix_(members, members)]).logpdf(residual[members])

    blocks = zip(system.blocks.members, system.blocks.targets, strict=True)
    sets = [members[: place + 1] for members, own in blocks for place in own[own >= 0]]
    assert sorted(members[-1] for members in sets) == list(range(ROWS))
    expected = sum(joint(members) - joint(members[:-1]) for members in sets)
    assert abs(expected - exact(bound, params)) > 1e-3
    batch = jax.tree.map(lambda a: np.stack([a, a]), params.replace(beta=params.beta))
    batch.tau2[1] = -5.0
    valid, invalid = jax.vmap(bound.log_likelihood)(batch)
    assert valid == pytest.approx(expected, abs=1e-9) and np.isnan(invalid)


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_the_gradient_of_a_weighted_subsample_matches_differences(frame, backend, monkeypatch):
    """A GPU's layout visits its blocks in batches."""
    model = cr.Model("z ~ w", ["x", "y"], variance="~ w", kernel="~ w", replicate="season")
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    bound = model.bind(frame, solver=cr.Vecchia(1))
    monkeypatch.undo()
    system, params = bound.system, some_params(bound)
    visits = system.layout.visiting(np.array([1.0, 0.0, 2.5, 2.5]))
    system = dataclasses.replace(system, blocks=system.blocks._replace(**visits))
    assert (system.layout.batch > 1) == (backend == "gpu")
    function = jax.jit(lambda params: log_likelihood(system, params))
    check_grads(function, (params,), order=1, modes=["rev"], rtol=1e-6, eps=1e-5)
    assert "cusolver" in jax.export.export(function, platforms=["cuda"])(params).mlir_module()


def test_padded_folds_share_shapes_and_keep_their_likelihood(bound):
    params, group_sizes = some_params(bound), np.array([40, 40, 5])
    systems = [
        cr.Vecchia(3).prepare(
            bound.structure, bound.sites.take(rows), bound.response[rows], group_sizes
        )
        for rows in (np.arange(ROWS), np.arange(11))
    ]
    assert jax.tree.map(np.shape, systems[0]) == jax.tree.map(np.shape, systems[1])
    padded = jax.jit(log_likelihood)(systems[0], params)
    assert padded == pytest.approx(float(bound.log_likelihood(params)), abs=1e-10)


@pytest.fixture(scope="module")
def split(bound):
    """Ten new rows and a padding row given the other twenty, with the answer from NumPy."""
    params, old, new = some_params(bound), np.arange(10, ROWS), np.arange(10)
    matrix, mean = np.asarray(bound.covariance(params)), np.asarray(bound.mean(params))
    weights = np.linalg.solve(matrix[10:, 10:], matrix[10:, :10]).T
    centre = mean[new] + weights @ (bound.response - mean)[old]
    spread = matrix[:10, :10] - weights @ matrix[10:, :10]
    given = bound.sites.take(old), bound.response[old]
    conditioning = Conditioning(bound.structure, *given, cr.Vecchia(ROWS), params, 3000)
    return conditioning, params.select(None), bound.sites.take(np.append(new, -1)), centre, spread


def test_predictions_and_their_joint_density_are_exact(bound, split):
    conditioning, params, new, centre, spread = split
    (means,), (variances,) = run(conditioning.moments(params, new, True))
    np.testing.assert_allclose([means[:10], variances[:10]], [centre, np.diag(spread)], atol=1e-10)
    (density,) = run(conditioning.scored(params, new, bound.response[:11]))[2]
    assert density == pytest.approx(multivariate_normal(centre, spread).logpdf(bound.response[:10]))


def test_joint_draws_have_the_exact_moments_and_agree_at_repeated_sites(split):
    conditioning, params, new, centre, spread = split
    count, random = 4000, np.random.default_rng(0)
    draws = run(
        conditioning.surfaces(params.select(np.zeros(count, int)), new, False, random, count)
    )
    draws, spread = draws[:, :10], spread - params.tau2 * np.eye(10)
    sd = np.sqrt(np.diag(spread))
    assert np.abs((draws.mean(axis=0) - centre) / sd).max() < 4 / np.sqrt(count)
    assert np.abs((np.cov(draws.T) - spread) / np.outer(sd, sd)).max() < 5 / np.sqrt(count)
    assert np.corrcoef(draws[:, 1], draws[:, 2])[0, 1] == pytest.approx(1, abs=1e-9)
