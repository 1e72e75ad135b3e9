"""What can be known of the GPU path without a GPU. `test_gpu_check.py` lowers its jobs too."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.cuda import host_work, lowered

import covreg_jax as cr
from covreg_jax.bench import cases
from covreg_jax.inference.problem import Draws
from covreg_jax.inference.reparameterisation import _from_plain, along_ridge
from covreg_jax.model.training import Training
from covreg_jax.runtime import batches, machine, scheduler, threads
from covreg_jax.runtime.launches import Launch
from covreg_jax.solvers.vecchia.geometry import _kernels

pytestmark = pytest.mark.filterwarnings("ignore::covreg_jax.errors.CovregWarning")

ROWS, LANES = 40, 3
FRAME = cases.simulated(ROWS + 4, seed=0)
STATIONS, NEW = FRAME[:ROWS], FRAME[ROWS:]
MODEL = cases.full_model(variance="~ a", kernel="~ a", priors="auto")
VECCHIA = {"name": "vecchia", "neighbors": 5}
SHORT = {"warmup": 0, "draws": 8, "chains": LANES}


def factored_shapes(text):
    found = re.findall(r"(?:stablehlo\.cholesky|@cusolver_potrf\w*).*?tensor<([\dx]+)xf64>", text)
    return {tuple(map(int, shape.split("x"))) for shape in found}


def lowered_in_lanes(request):
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("lanes",))
    function, arguments = batches.in_batches(request.program, batches.Shape(LANES, 2, 2), mesh)
    return lowered(function, *arguments)


def requests_of(task):
    """Each program that a task asks for. Nothing is compiled: every result is a made-up number."""
    seen = {}

    def launches(self, requests):
        for request in requests:
            seen.setdefault(request.call.program, request)
            request.results[:] = 1.0
        return [Launch(requests, lambda: None, lambda _: None)]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threads.Threads, "launches", launches)
        patch.setattr(scheduler._Scheduler, "_prepare", lambda *_: None)
        task()
    return list(seen.values())


def stand_in(solver):
    """A fit whose draws are not from the posterior."""
    training = Training.learn(MODEL, STATIONS)
    params = cases.typical_params()
    params = params.replace(alpha=params.alpha[:1], gamma=params.gamma[:, :2])
    draws = Draws(jax.tree.map(lambda x: np.stack([x] * 4)[None], params), {})
    return cr.Fit.of(training, training.problem(solver), draws, seed=0)


def test_the_checks_notice_lapack_and_callbacks():
    assert "lapack" in str(host_work(lowered(jnp.linalg.cholesky, np.eye(3), platform="cpu")))
    with pytest.raises((ValueError, NotImplementedError), match=r"lowering platform|callback"):
        lowered(lambda x: jax.pure_callback(np.sin, x, x), np.ones(3))


@pytest.mark.parametrize("gradient", [False, True], ids=["value", "gradient"])
@pytest.mark.parametrize(
    ("solver", "delta"),
    [("dense", None), ("dense", [-0.2, 0.2]), (VECCHIA, None)],
    ids=["dense", "varying smoothness", "vecchia"],
)
def test_the_likelihood_lowers(solver, delta, gradient):
    model = cases.full_model(smoothness=delta and "~ a")
    function = model.bind(STATIONS, solver=solver).log_likelihood
    params = cases.typical_params().replace(delta=delta and np.array(delta))
    text = lowered(jax.grad(function) if gradient else function, params)
    assert not host_work(text)
    assert solver != "dense" or (ROWS, ROWS) in factored_shapes(text)


@pytest.mark.parametrize(
    "task",
    [
        lambda: MODEL.fit(STATIONS, sampler=cr.Adaptive(**SHORT)),
        lambda: MODEL.fit(STATIONS, sampler=cr.NUTS(**SHORT)),
        lambda: MODEL.fit(STATIONS, sampler=cr.Gibbs(**SHORT, prefetch=4)),
        lambda: stand_in("dense").predict(NEW),
        lambda: stand_in("dense").simulate(NEW, 2),
        lambda: stand_in("dense").loo(),
        lambda: stand_in("dense").predict(NEW, block=0.1),
        lambda: stand_in(VECCHIA).predict(NEW),
        lambda: stand_in(VECCHIA).simulate(NEW, 2),
        lambda: stand_in(VECCHIA).loo(),
    ],
    ids=[
        "adaptive",
        "nuts",
        "gibbs",
        "predict",
        "joint",
        "loo",
        "blocks",
        "v predict",
        "v joint",
        "v loo",
    ],
)
def test_every_program_of_a_job_lowers_with_batched_factorisations(task):
    texts = [lowered_in_lanes(request) for request in requests_of(task)]
    assert not set().union(*map(host_work, texts))
    shapes = set().union(*map(factored_shapes, texts))
    assert shapes
    assert all(shape[0] == LANES for shape in shapes)


def test_the_gradient_of_a_sum_lowers():
    frame = STATIONS.assign(g=np.arange(ROWS) % 3, other=np.arange(ROWS) % 7)
    model = MODEL.stationary().replace(
        formula=[f"{MODEL.formula} + (1 | g)", "other ~ (1 | g)"], fields={"b": cr.Field(by="a")}
    )
    bound = model.bind(frame, solver=VECCHIA)
    params = cr.Params.from_dict({name: np.ones(shape) for name, shape in bound.shapes.items()})
    assert not host_work(lowered(jax.grad(bound.log_likelihood), params))


def test_the_programs_that_prepare_a_fit_lower():
    problem = along_ridge(Training.learn(MODEL, STATIONS).problem())
    prior, params = problem.posterior.prior, stand_in("dense").params()
    assert not host_work(lowered(_from_plain, prior, np.zeros(prior.size)))
    assert not host_work(lowered(partial(_kernels, MODEL.structure), params, problem.sites))


@pytest.mark.parametrize("batched", [False, True])
def test_a_gpu_s_sparse_passes_have_a_fixed_length_and_skip_the_padding(batched, monkeypatch):
    monkeypatch.setattr(machine, "_batched", batched)
    model = MODEL.stationary().replace(formula="count ~ 1", family="poisson")
    problem = Training.learn(model, STATIONS.assign(count=np.arange(ROWS) % 4)).problem(VECCHIA)

    def solve(system, params):
        prepared, work = system.begin(system.field(params), 1)
        return system.solve(prepared, system.response, system.response[:, None], work)

    params = cr.Params(sigma2=1.0, psi=np.eye(2))
    text = str(jax.make_jaxpr(solve)(problem.posterior.system, params))
    assert text.count("while[") == (0 if batched else 2) and "FILL_OR_DROP" in text
