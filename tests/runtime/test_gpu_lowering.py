"""What can be known of the GPU path without a GPU. Programs are taken from real jobs."""

import contextlib
import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import covreg_jax as cr
from covreg_jax.bench import cases
from covreg_jax.inference.adaptive import kernel
from covreg_jax.inference.gibbs import kernel as gibbs
from covreg_jax.inference.mcmc import nuts
from covreg_jax.inference.optimize import lbfgs
from covreg_jax.prediction.conditioning import Conditioning
from covreg_jax.runtime import devices, jobs
from covreg_jax.runtime.devices import Call, Workers

pytestmark = pytest.mark.filterwarnings("ignore::covreg_jax.errors.CovregWarning")

ROWS, LANES = 40, 3
FRAME = cases.simulated(ROWS + 4, seed=0)
STATIONS, NEW = FRAME[:ROWS], FRAME[ROWS:]
MODEL = cases.full_model(variance="~ a", kernel="~ a", priors="auto")
VECCHIA = {"name": "vecchia", "neighbors": 5}
SHORT = {"warmup": 0, "draws": 8, "chains": LANES}
# Custom calls that stay on the device: its solvers' libraries, and hints to the compiler.
ON_DEVICE = re.compile(r"cu(solver|blas|sparse|_)\w*|Sharding|SPMD\w+|xla\.sdy\.\w+")


def lowered(function, *arguments, platform="cuda"):
    return jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()


def host_work(text):
    targets = set(re.findall(r"stablehlo\.custom_call @([\w.]+)", text))
    transfers = set(re.findall(r"stablehlo\.(?:send|recv|infeed|outfeed)\b", text))
    return {target for target in targets if not ON_DEVICE.fullmatch(target)} | transfers


def factored_shapes(text):
    found = re.findall(r"(?:stablehlo\.cholesky|@cusolver_potrf\w*).*?tensor<([\dx]+)xf64>", text)
    return {tuple(map(int, shape.split("x"))) for shape in found}


def lowered_in_lanes(call):
    lanes = jax.tree.map(lambda x: np.stack([x] * LANES), (call.data, *call.arguments))
    return lowered(devices.over_lanes(call.program, jax.devices()[:1], batched=True), *lanes)


class Reached(BaseException):
    pass


def calls_of(task, until=None):
    """A task's result, and its calls by program. It is stopped short of compiling `until`."""
    seen, submit, result = {}, Workers.submit, None

    def recording(workers, calls):
        seen.setdefault(calls[0].program, []).extend(calls)
        if until and until(calls[0].program):
            raise Reached
        return submit(workers, calls)

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Reached):
        patch.setattr(Workers, "submit", recording)
        patch.setattr(Workers, "prepare", lambda *_: None)
        result = task()
    return result, seen


def first_call(task, program=None):
    _, seen = calls_of(task, until=lambda found: program in (None, found))
    return seen[program or next(iter(seen))][0]


@pytest.fixture(scope="module", autouse=True)
def quick_compilation():
    """These programs run for a few steps at most, so optimising them would waste time."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="module")
def sweep():
    split, sampler = cr.Holdout(1, fraction=len(NEW) / len(FRAME)), cr.Adaptive(**SHORT)
    scores, seen = calls_of(lambda: cr.cross_validate({"m": MODEL}, FRAME, split, sampler=sampler))
    assert scores["error"].isna().all()
    return seen


@pytest.fixture
def fake_gpus(monkeypatch):
    """Take the GPU's branch of `placement`, with these memories, and run it on one CPU device."""
    over_lanes, real = devices.over_lanes, jax.devices()[:1]
    monkeypatch.setattr(devices, "over_lanes", lambda f, _, **how: over_lanes(f, real, **how))

    class Gpu(SimpleNamespace):
        platform = "gpu"
        __hash__ = object.__hash__

    def install(*memories):
        statistics = [size and {"bytes_limit": size} for size in memories]
        devices = [Gpu(memory_stats=lambda found=found: found) for found in statistics]
        monkeypatch.setattr(jax, "local_devices", lambda: devices)

    return install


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


def test_every_program_of_a_sweep_lowers_with_batched_factorisations(sweep):
    factoring = set()
    for program, calls in sweep.items():
        text = lowered_in_lanes(calls[0])
        assert not host_work(text), program
        shapes = factored_shapes(text)
        assert all(shape[0] == LANES for shape in shapes), program
        if (LANES, ROWS, ROWS) in shapes:
            factoring.add(program)
    assert factoring > {lbfgs.climb, kernel.run_chunk}  # and those that predict


@pytest.mark.parametrize(
    ("sampler", "program"),
    [(cr.NUTS(**SHORT), nuts.run_chunk), (cr.Gibbs(**SHORT, prefetch=4), gibbs.run_chunk)],
    ids=["nuts", "gibbs"],
)
def test_the_other_samplers_lower(sampler, program):
    text = lowered_in_lanes(first_call(lambda: MODEL.fit(STATIONS, sampler=sampler), program))
    assert not host_work(text)
    shapes = factored_shapes(text)
    assert any(shape[-1] == ROWS for shape in shapes)
    assert all(shape[0] == LANES for shape in shapes)


@pytest.mark.parametrize("solver", ["dense", VECCHIA], ids=["dense", "vecchia"])
def test_joint_draws_lower(solver):
    params = cases.typical_params()
    call = first_call(lambda: cases.full_model().simulate(STATIONS, params, solver=solver))
    assert not host_work(lowered_in_lanes(call))


def test_vecchia_predictions_lower():
    bound, params = cases.full_model().bind(STATIONS, solver=VECCHIA), cases.typical_params()
    given = Conditioning(bound.structure, bound.sites, bound.response, bound.solver, params)
    job = given.moments(params.select(None), bound.sites.take(np.arange(4)), nugget=True)
    assert not host_work(lowered_in_lanes(first_call(lambda: jobs.run(job))))


def test_batched_chains_match_those_run_alone(sweep, fake_gpus):
    # Lanes may stop at different steps, and there are fewer calls than lanes.
    calls = [
        call._replace(arguments=(*call.arguments[:-1], np.int64(20 + 5 * lane)))
        for lane, call in enumerate(sweep[kernel.run_chunk][:LANES])
    ]
    alone = jobs.run(asking(calls))
    fake_gpus(2**28)
    assert Workers().width(calls[0]) > LANES
    batched = jobs.run(asking(calls))
    assert len({state.theta.tobytes() for state, *_ in alone}) == LANES
    for (state, _, params), (other_state, _, other_params) in zip(alone, batched, strict=True):
        jax.tree.map(
            lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-10),
            (state.theta, state.value, params),
            (other_state.theta, other_state.value, other_params),
        )


def asking(calls):
    return (yield jobs.Step(calls, "Testing"))


def doubled(x):
    return 2 * x


def broken(x):
    raise cr.CovregError("This cannot be traced.")


@pytest.mark.parametrize(
    ("memories", "width"),
    [
        ([2**20], 1),  # too small even for one
        ([2**26], 8),  # a quarter of it, over 2 MiB for the argument and the result
        ([2**27 - 1], 8),
        ([2**27], 16),
        ([2**40], 64),
        ([2**27, 2**26], 16),  # each takes what the smaller holds
        ([None], 64),  # an allocator that keeps no statistics
    ],
)
def test_a_batch_follows_the_memory_of_the_devices(fake_gpus, memories, width):
    fake_gpus(*memories)
    assert Workers().width(Call(doubled, np.zeros(2**17))) == width


def test_on_a_gpu_a_program_that_does_not_compile_fails_its_own_job_alone(fake_gpus):
    fake_gpus(2**30)
    work = {0: asking([Call(broken, np.ones(2))]), 1: asking([Call(doubled, np.ones(2))])}
    results = dict(jobs.run_all(work))
    assert isinstance(results[0], cr.CovregError)
    np.testing.assert_array_equal(results[1], [[2, 2]])
