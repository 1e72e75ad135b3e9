"""The sections on the likelihood: its cost beside the baselines, and its throughput by size."""

from collections.abc import Iterator
from importlib import metadata, util

import jax
import numpy as np
import pandas as pd

from covreg_jax.bench import cases, plain
from covreg_jax.bench.children import in_child
from covreg_jax.bench.contest import hold
from covreg_jax.bench.contestants import Likelihood
from covreg_jax.bench.figures import Figure, ratio
from covreg_jax.bench.settings import Settings
from covreg_jax.runtime.environment import peak_memory_mb

_LARGEST_FOR_RIVALS = 2500  # above this they would take most of the time and memory
_SMOOTHNESSES = {"estimated ν": ("~ 1", [-0.2]), "varying ν": ("~ a", [-0.2, 0.2])}
_WAYS = (
    '"Single" is one call from Python, with its dispatch. "In a loop" is the cost of each '
    'evaluation inside a compiled loop, as samplers pay it. "Gradient" includes the value.'
)


def ratios(settings: Settings) -> Iterator[Figure | str]:
    yield from _on_one_core(cases.colorado(settings.data), settings)


def ratios_large(settings: Settings) -> Iterator[Figure | str]:
    case = cases.large(settings.data, settings.large_size, settings.seed)
    yield from _on_one_core(case, settings)


def throughput(settings: Settings) -> Iterator[Figure | str]:
    yield (
        f'FNS-M2 on simulated sites. {_WAYS} Both use one device, and "batched" uses all, with '
        "`vmap` on a GPU and a loop on a CPU; its memory is that of one device. dpotrf and NumPy "
        f"use one CPU core. NumPy and plain JAX are timed up to n = {_LARGEST_FOR_RIVALS:,}."
    )
    for size in sorted(set(settings.sizes)):
        yield from in_child(measure_throughput, cases.simulated(size, settings.seed), settings)


def measure_throughput(frame: pd.DataFrame, settings: Settings) -> list[Figure]:
    full = Likelihood(cases.full_model(), cases.typical_params(), frame)
    contestants = {"dpotrf": full.dpotrf()}
    if len(frame) <= _LARGEST_FOR_RIVALS:
        contestants |= {"NumPy": full.numpy(), "plain JAX": full.rival(plain.jax_log_likelihood)}
    contestants |= {
        "covreg, single": full.single(),
        "covreg, in a loop": full.looped(),
        "covreg, batched": full.batched(),
        "covreg gradient, single": full.single(gradient=True),
        "covreg gradient, batched": full.batched(gradient=True),
    }
    figures = hold(contestants, settings, len(frame)).values()
    peak = Figure("the whole process, at its peak", "MB", [peak_memory_mb()], len(frame))
    return [*figures, peak]


def measure_ratios(frame: pd.DataFrame, settings: Settings) -> list[Figure | str]:
    model, params = cases.full_model(), cases.typical_params()
    full = Likelihood(model, params, frame)
    contestants = {
        "dpotrf": full.dpotrf(),
        "NumPy": full.numpy(),
        "plain JAX": full.rival(plain.jax_log_likelihood),
        "plain JAX gradient": full.rival(plain.jax_log_likelihood, gradient=True),
        "covreg, under a user's jax.jit": full.single(jit=jax.jit),
        "covreg, single": full.single(),
        "covreg, in a loop": full.looped(),
        "covreg gradient, single": full.single(gradient=True),
        "covreg gradient, in a loop": full.looped(gradient=True),
    }
    for name, (formula, delta) in _SMOOTHNESSES.items():
        free = params.replace(delta=np.array(delta))
        smooth = Likelihood(model.replace(smoothness=formula), free, frame)
        contestants[f"covreg {name}, single"] = smooth.single()
        contestants[f"covreg {name}, in a loop"] = smooth.looped()
    stationary = Likelihood(model.stationary(), params.replace(alpha=None, gamma=None), frame)
    contestants["covreg stationary, single"] = stationary.single()
    note = "tinygp is not installed, so it was skipped. The extra `peers` has it."
    if util.find_spec("tinygp"):
        import tinygp  # noqa: F401  (now, so that it does not count as compilation)

        contestants["tinygp stationary"] = stationary.rival(plain.tinygp_log_likelihood)
        note = f"tinygp is version {metadata.version('tinygp')}."
    times = hold(contestants, settings, len(frame))
    return [note, *times.values(), *_ratios_of(times)]


def _on_one_core(case: cases.Case, settings: Settings) -> Iterator[Figure | str]:
    yield f"{case.source} FNS-M2, with ν = 1/2 unless stated. {_WAYS} Baselines are single."
    yield from in_child(measure_ratios, case.frame, settings, on_cores=1)


def _ratios_of(times: dict[str, Figure]) -> Iterator[Figure]:
    for way in ("single", "in a loop"):
        base = times[f"covreg, {way}"]
        yield ratio(f"likelihood ÷ dpotrf, {way}", base, times["dpotrf"])
        yield ratio(f"gradient ÷ likelihood, {way}", times[f"covreg gradient, {way}"], base)
        for name in _SMOOTHNESSES:
            yield ratio(f"{name} ÷ ν = 1/2, {way}", times[f"covreg {name}, {way}"], base)
    for name, above, below in (
        ("likelihood ÷ dpotrf, a user's jax.jit", "covreg, under a user's jax.jit", "dpotrf"),
        ("NumPy ÷ covreg", "NumPy", "covreg, single"),
        ("plain JAX ÷ covreg", "plain JAX", "covreg, single"),
        ("plain JAX ÷ covreg, gradient", "plain JAX gradient", "covreg gradient, single"),
        ("tinygp ÷ covreg, stationary", "tinygp stationary", "covreg stationary, single"),
    ):
        if above in times:
            yield ratio(name, times[above], times[below])
