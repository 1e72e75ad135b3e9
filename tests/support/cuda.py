"""Lowering programs for CUDA, which needs no GPU."""

import re
from functools import cache

import jax

from covreg_jax.bench import gpu_check
from covreg_jax.runtime.machine import float64
from covreg_jax.runtime.programs import Program
from covreg_jax.solvers.vecchia import system

# Custom calls that stay on the device: its solvers' libraries, and hints to the compiler.
ON_DEVICE = re.compile(r"cu(solver|blas|sparse|_)\w*|Sharding|SPMD\w+|xla\.sdy\.\w+")


def lowered(function, *arguments, platform="cuda"):
    return jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()


def host_work(text):
    targets = set(re.findall(r"stablehlo\.custom_call @([\w.]+)", text))
    transfers = set(re.findall(r"stablehlo\.(?:send|recv|infeed|outfeed)\b", text))
    return {target for target in targets if not ON_DEVICE.fullmatch(target)} | transfers


def measured_and_lowered(sizes, folder):
    """For a process of its own: the GPU check's jobs, and the host's work in each program."""
    found, compiled = {}, Program.compiled
    system.SHARDED_FROM = sizes.large  # as in the check at its full size

    def also_lowered(self, variant, build):
        build = cache(build)  # so that both lowerings share one trace
        if (key := (self, variant)) not in found:
            found[key] = {"not lowered"}
            with float64():
                function, arguments = build()
                found[key] = host_work(lowered(function, *arguments))
        return compiled(self, variant, build)

    Program.compiled = also_lowered
    return gpu_check.measure_all(sizes, folder), list(found.values())
