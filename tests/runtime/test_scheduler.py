"""Lanes, batches and their counts, with programs that take no time to compile."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import covreg_jax as cr
from covreg_jax.runtime import batches, distributed, machine, threads
from covreg_jax.runtime.jobs import Call, calling, together
from covreg_jax.runtime.launches import Usage
from covreg_jax.runtime.scheduler import run, run_all
from covreg_jax.storage.checkpoint import Checkpoint


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Data:
    values: Any


def scaled(data, item):
    return {"total": data.values.sum() * item[0], "odd": item[1] % 2 == 1, "same": item[1]}


def job(data, counts):
    for count in counts:
        x, k = np.linspace(1, 2, count), 2**40 + np.arange(count)
        found = yield from calling(Call(scaled, data, (x, k)), "Testing")
        np.testing.assert_allclose(found["total"], data.values.sum() * x)
        assert (found["odd"].dtype, found["same"].tolist()) == (bool, k.tolist())
    return len(counts)


@pytest.fixture(params=[False, True], ids=["threads", "batches"])
def batched(request, monkeypatch):
    monkeypatch.setattr(machine, "_batched", request.param)
    return request.param


@pytest.mark.parametrize("size", [3, 100_000], ids=["small data", "large data"])
def test_each_lane_gets_its_own_data_which_go_up_once(batched, size, monkeypatch):
    monkeypatch.setattr(batches, "_SMALL_LANE_BYTES", 0)  # small programs may be padded more
    counts = [[1, 70, 0, 5], [300], [2, 2], [33]]
    jobs = {k: job(Data(np.full(size, k + 1.0)), each) for k, each in enumerate(counts)}
    usages = {}
    assert dict(run_all(jobs, usages=usages)) == {k: len(each) for k, each in enumerate(counts)}
    for k, each in enumerate(counts):
        found = usages[k].statistics()
        assert found["device_calls"] == np.count_nonzero(each)
        assert found["lanes"] - found["padded_lanes"] == sum(each)
        assert found["uploaded_bytes"] == 8 * size + 16 * sum(each)
    total = Usage.side_by_side(usages.values()).statistics()
    assert total["padded_lanes"] <= (0.2 if batched else 0) * total["lanes"]


def test_a_batch_is_as_wide_as_the_work_and_the_memory_allow(monkeypatch):
    monkeypatch.setattr(machine, "_batched", True)
    shapes, build = [], batches.in_batches
    monkeypatch.setattr(batches, "in_batches", lambda *a: shapes.append(a[1]) or build(*a))
    for count in (1, 4, 250):
        run(job(Data(np.ones(7)), [count]))
    monkeypatch.setattr(batches, "batch_bytes", lambda: 2**11)
    run(job(Data(np.ones(7)), [250]))
    assert [shape.width for shape in shapes] == [1, 4, 256, 16]


def test_a_small_program_keeps_its_width_until_another_would_pay(monkeypatch):
    monkeypatch.setattr(machine, "_batched", True)
    monkeypatch.setattr(batches, "_COMPILING_BATCHES", 30)
    shapes, build = [], batches.in_batches
    monkeypatch.setattr(batches, "in_batches", lambda *a: shapes.append(a[1]) or build(*a))
    run(job(Data(np.ones(11)), [12, 1, 3, 200, 200]))
    assert [shape.width for shape in shapes] == [16]
    run(job(Data(np.ones(11)), [12, 1, 3, 200, 200, 200]))
    assert [shape.width for shape in shapes] == [16, 256]


def test_large_indices_keep_their_width_on_the_device(batched):
    usage = Usage()
    run(job(Data(np.arange(100_000, dtype=np.int32) % 7), [2]), usage=usage)
    assert usage.uploaded_bytes == 4 * 100_000 + 32


@pytest.mark.parametrize(
    "error",
    [
        ValueError("RESOURCE_EXHAUSTED: while running replica 0"),
        RuntimeError("gpusolverDnCreate(&handle) failed: cuSolver allocation failed"),
        RuntimeError("cuBLAS allocation failure"),
        MemoryError(),
    ],
)
def test_every_report_of_a_full_device_is_explained(error, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(threads, "_run", fail)
    with pytest.raises(cr.CovregError, match="ran out of memory"):
        run(job(Data(np.ones(3)), [2]))
    error = ValueError("Something else.")
    with pytest.raises(ValueError, match="Something else"):
        run(job(Data(np.ones(3)), [2]))


def test_lanes_are_dealt_evenly_and_none_is_lost():
    @dataclass(eq=False)
    class Request:
        lanes: int

    requests = [Request(count) for count in (1, 1, 9, 130)]
    hands = batches._dealt([requests[:1], requests[1:]], 4)
    assert sorted(map(batches._lanes, hands)) == [35, 35, 35, 36]
    pieces = [piece for hand in hands for piece in batches._cut(hand, 16)]
    assert max(map(batches._lanes, pieces)) == 16
    for request in requests:
        own = [lanes for piece in pieces for r, lanes in piece if r is request]
        assert sorted(np.concatenate(own)) == list(range(request.lanes))


def test_data_that_the_host_lets_go_leave_the_device():
    def many():
        for _ in range(5):
            yield from job(Data(np.ones(12_345)), [1])
        return sum(array.shape == (12_345,) for array in jax.live_arrays())

    assert run(many()) <= 2


def test_a_program_that_cannot_be_traced_fails_its_own_job_alone(batched):
    def broken(data, item):
        raise cr.CovregError("This cannot be traced.")

    jobs = {
        0: calling(Call(broken, None, np.ones(2)), ""),
        1: together([job(Data(np.ones(3)), [2])]),
    }
    results = dict(run_all(jobs))
    assert isinstance(results[0], cr.CovregError)
    assert results[1] == [1]


def test_a_device_out_of_memory_names_the_checkpoint(batched, tmp_path):
    def huge(_, item):
        return jnp.sort(item * jnp.arange(2**45, dtype=float))[7]

    with pytest.raises(cr.CovregError, match=f"ran out of memory.*checkpoint {tmp_path}"):
        run(calling(Call(huge, None, np.ones(1)), ""), journal=Checkpoint(tmp_path, {}))


def test_a_checkpoint_replays_its_steps_without_the_devices(tmp_path, monkeypatch):
    run(job(Data(np.ones(3)), [4, 40]), journal=Checkpoint(tmp_path, {}))
    monkeypatch.delattr(threads.Threads, "launches")
    assert run(job(Data(np.ones(3)), [4, 40]), journal=Checkpoint(tmp_path, {})) == 2


def test_overlapping_runs_leave_blas_as_it_was():
    def counts():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

    def work(k):
        run(job(Data(np.ones(3)), [1]), lambda *_: [inside[k].set(), resume[k].wait(60)])

    inside, resume = ([threading.Event() for _ in range(2)] for _ in range(2))
    libraries, seen = threadpoolctl.ThreadpoolController().lib_controllers, []
    before = [(library, library.num_threads) for library in libraries]
    machine._set_threads([(library, 2) for library in libraries])
    with ThreadPoolExecutor(2) as pool:  # whose threads outlive their runs
        runs = [(pool.submit(work, k), inside[k].wait(60))[0] for k in range(2)]
        for future, event in zip(runs, resume, strict=True):  # the first to start ends first
            seen.append(1 in counts())
            event.set()
            future.result()
        after = counts()
    machine._set_threads(before)
    assert (seen, after) == ([True, True], {2})


@pytest.mark.parametrize(("tasks", "expected"), [("4", []), ("16", None), (None, None)])
def test_a_node_s_only_slurm_task_has_all_its_gpus(monkeypatch, tasks, expected):
    monkeypatch.setenv("SLURM_STEP_NUM_NODES", "4")
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", tasks or "")
    assert distributed.local_device_ids() == expected
