"""The ways to compute a likelihood or its gradient, each with a check against NumPy."""

import tracemalloc
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.sharding import Mesh, PartitionSpec
from scipy.linalg import lapack

from covreg_jax.bench import plain
from covreg_jax.bench.contest import Contestant, compiled, require_equal
from covreg_jax.covariances.params import Params
from covreg_jax.model.model import Model
from covreg_jax.runtime.batches import WIDTHS
from covreg_jax.runtime.compilation import tuned_jit
from covreg_jax.runtime.machine import batch_bytes, is_batched

_STEP = 1e-5
_VALUE_TOLERANCE, _SLOPE_TOLERANCE = 1e-8, 1e-5  # for each site
_LONGEST_LOOP, _LARGEST_CPU_BATCH = 64, 16
_CPU_BATCH_ENTRIES = 4_000_000
_MATRICES_PER_LANE = 12  # more than a gradient holds


class Likelihood:
    """One model at one value of its parameters, on one table."""

    def __init__(self, model: Model, params: Params, frame: pd.DataFrame) -> None:
        self._bound, self._params = model.bind(frame, solver="dense"), params
        self._data, self._size = plain.Arrays.of(frame), len(frame)

    def single(self, *, gradient: bool = False, jit: Callable = tuned_jit) -> Contestant:
        """One call from Python, with its dispatch."""
        return compiled(jit(self._function(gradient)), (self._params,), self._check)

    def looped(self, *, gradient: bool = False) -> Contestant:
        """One after another within a program, as a sampler runs them."""
        count = int(
            np.clip(0.05 / self._bound.solver.seconds(np.array([self._size])), 2, _LONGEST_LOOP)
        )
        return self._many(partial(jax.lax.map, self._function(gradient)), count)

    def batched(self, *, gradient: bool = False) -> Contestant:
        """Divided among all the devices: under `vmap` on the batched path, and else in a loop."""
        devices, entries, function = jax.local_devices(), self._size**2, self._function(gradient)
        if is_batched():
            lanes = int(np.clip(batch_bytes() // (8 * _MATRICES_PER_LANE * entries), 1, WIDTHS[-1]))
            each = jax.vmap(function)
        else:
            lanes = int(np.clip(_CPU_BATCH_ENTRIES // entries, 1, _LARGEST_CPU_BATCH))
            each = partial(jax.lax.map, function)
        mesh, split = Mesh(np.array(devices), ("lanes",)), PartitionSpec("lanes")
        program = jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
        return self._many(program, lanes * len(devices))

    def rival(self, function: Callable, *, gradient: bool = False) -> Contestant:
        """Another JAX function of the parameters and the arrays."""
        jitted = jax.jit(jax.value_and_grad(function) if gradient else function)
        return compiled(jitted, (self._params, self._data), self._check)

    def numpy(self) -> Contestant:
        call = partial(plain.numpy_log_likelihood, self._params, self._data)
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return Contestant(call, self._check, memory_mb=peak / 1e6)

    def dpotrf(self) -> Contestant:
        """In place, on a copy that is made before the clock starts."""
        matrix = plain.covariance(np, self._params, self._data).T
        work = matrix.copy(order="F")
        return Contestant(
            lambda: lapack.dpotrf(work, lower=1, clean=0, overwrite_a=1)[0],
            lambda root: self._check(plain.log_likelihood_from(root, self._params, self._data)),
            prepare=partial(np.copyto, work, matrix),
            memory_mb=work.nbytes / 1e6,
        )

    def _function(self, gradient: bool) -> Callable:
        function = self._bound.log_likelihood
        return jax.value_and_grad(function) if gradient else function

    def _many(self, program: Callable, count: int) -> Contestant:
        """Every parameter differs between evaluations, so that none can share another's work."""
        factors = np.linspace(1.01, 1, count) if count > 1 else np.ones(1)
        batch = jax.tree.map(lambda x: np.multiply.outer(factors, x), self._params)

        def check(results: Any) -> None:
            self._check(jax.tree.map(lambda x: np.asarray(x)[-1], results))

        return compiled(tuned_jit(program), (batch,), check, count)

    def _check(self, result: Any) -> None:
        value, gradient = result if isinstance(result, tuple) else (result, None)
        require_equal(value, self._value, _VALUE_TOLERANCE * self._size)
        if gradient is not None:
            slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, self._params)))
            require_equal(slope, self._slope, _SLOPE_TOLERANCE * self._size)

    @cached_property
    def _value(self) -> float:
        return self._reference(1.0)

    @cached_property
    def _slope(self) -> float:
        """Along the parameters' own direction."""
        return (self._reference(1 + _STEP) - self._reference(1 - _STEP)) / (2 * _STEP)

    def _reference(self, factor: float) -> float:
        params = jax.tree.map(lambda x: factor * x, self._params)
        if params.gamma is None:
            params = params.replace(alpha=np.zeros(3), gamma=np.zeros((2, 4)))
        return plain.numpy_log_likelihood(params, self._data)
