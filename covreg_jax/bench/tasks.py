"""The sections that time whole tasks through the public interface."""

import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

from covreg_jax.bench import cases
from covreg_jax.bench.children import in_child
from covreg_jax.bench.figures import Figure, ratio
from covreg_jax.bench.settings import Settings
from covreg_jax.design.splits import Holdout
from covreg_jax.errors import CovregError
from covreg_jax.inference.adaptive import Adaptive
from covreg_jax.runtime.environment import peak_memory_mb
from covreg_jax.runtime.machine import cores
from covreg_jax.validation.cross_validation import cross_validate

_PAPER_WARMUP_SHARE = 0.05


def gibbs(settings: Settings) -> Iterator[Figure | str]:
    case = cases.colorado(settings.data)
    yield f"{case.source} FNS-M2, one chain. The time includes compilation."
    yield in_child(_measure_gibbs, case.frame, settings, on_cores=1)


def prediction(settings: Settings) -> Iterator[Figure | str]:
    yield "FNS-M2 on the 251 shipped stations, on all devices, with exact 95% intervals."
    yield from in_child(_measure_prediction, settings)


def sweep(settings: Settings) -> Iterator[Figure | str]:
    case = cases.colorado(settings.data)
    yield (
        f"{case.source} FNS-M2 on {settings.holdouts} holdouts, each with 4 chains of "
        f"{settings.sweep_warmup:,} warm-up steps and {settings.sweep_draws:,} draws. A sweep of "
        "one holdout with no warm-up goes first, to compile the programs."
    )
    places: dict[str, int | None] = {"one core": 1}
    if cores() > 1:
        places["two CPU devices"] = 2
    else:
        yield "There is only one core, so two CPU devices were skipped."
    if cores() > 2 or in_child(jax.default_backend) != "cpu":
        places["all devices"] = None
    rounds = [
        {p: in_child(_measure_sweep, case.frame, settings, on_cores=n) for p, n in places.items()}
        for _ in range(settings.sweep_repeats)
    ]
    for way in ("once compiled", "with the first sweep"):
        times = {p: Figure(f"{p}, {way}", "s", [r[p][way] for r in rounds]) for p in places}
        yield from times.values()
        for place in list(places)[1:]:
            yield ratio(f"speed-up on {place}, {way}", times["one core"], times[place])
    for place in list(places)[1:]:
        changes = [np.abs(r[place]["crps"] - r["one core"]["crps"]).max() for r in rounds]
        yield Figure(f"largest change in a CRPS on {place}", "", changes)


def memory(settings: Settings) -> Iterator[Figure | str]:
    case = cases.large(settings.data, settings.large_size, settings.seed)
    yield (
        f"{case.source} Variance and kernel follow one covariate. The default sampler finds the "
        "mode, and runs 4 short chains on all devices. This is the host's memory, not a GPU's."
    )
    yield from in_child(_measure_memory, case.frame, settings)


def cache(settings: Settings) -> Iterator[Figure | str]:
    case = cases.colorado(settings.data)
    yield (
        f"{case.source} A fit of FNS-M2 with chains so short that it is nearly all start-up, in "
        "two processes that share a cache, which starts empty. Importing the package is left out."
    )
    with tempfile.TemporaryDirectory(prefix="covreg-cache-") as folder:
        for run in ("first run", "second run"):
            yield from in_child(_measure_start, case.frame, settings, run, cache=folder)


def _measure_gibbs(frame: pd.DataFrame, settings: Settings) -> Figure:
    total = settings.gibbs_iterations
    warmup = int(_PAPER_WARMUP_SHARE * total)
    sampler = {"name": "gibbs", "chains": 1, "warmup": warmup, "draws": total - warmup}
    seconds, _ = _timed(cases.full_model().fit, frame, seed=settings.seed, sampler=sampler)
    return Figure(f"{total:,} iterations", "s", [seconds], len(frame), memory_mb=peak_memory_mb())


def _measure_prediction(settings: Settings) -> list[Figure]:
    (stations, grid), draws = cases.shipped(), settings.prediction_draws
    sampler = Adaptive(warmup=0, draws=-(-draws // 4))
    fit, figures = cases.full_model().fit(stations, seed=settings.seed, sampler=sampler), []
    for state in ("with compilation", "once compiled"):
        seconds, table = _timed(fit.predict, grid, draws=draws)
        if not np.isfinite(table.to_numpy()).all():
            raise CovregError("Some predictions are not finite, so their time means nothing.")
        name = f"{len(table):,} cells from {draws:,} draws, {state}"
        figures.append(Figure(name, "s", [seconds], memory_mb=peak_memory_mb()))
    return figures


def _measure_sweep(frame: pd.DataFrame, settings: Settings) -> dict[str, Any]:
    def validate(holdouts: int, warmup: int) -> np.ndarray:
        sampler = Adaptive(warmup=warmup, draws=settings.sweep_draws)
        models, split = {"FNS-M2": cases.full_model()}, Holdout(holdouts)
        scores = cross_validate(models, frame, split, sampler=sampler, seed=settings.seed)
        if len(errors := scores["error"].dropna()):
            raise CovregError(f"A fit of the sweep failed: {errors.iloc[0]}")
        return scores["crps"].to_numpy()

    first, _ = _timed(validate, 1, 0)
    seconds, scores = _timed(validate, settings.holdouts, settings.sweep_warmup)
    return {"once compiled": seconds, "with the first sweep": first + seconds, "crps": scores}


def _measure_memory(frame: pd.DataFrame, settings: Settings) -> list[Figure]:
    model = cases.full_model(variance="~ a", kernel="~ a", priors="auto")
    sampler = Adaptive(warmup=0, draws=3)
    seconds, _ = _timed(model.fit, frame, seed=settings.seed, sampler=sampler, solver="dense")
    return [
        Figure("peak memory", "MB", [peak_memory_mb()], len(frame)),
        Figure("time", "s", [seconds], len(frame)),
    ]


def _measure_start(frame: pd.DataFrame, settings: Settings, run: str) -> list[Figure]:
    events: Counter[str] = Counter()
    jax.monitoring.register_event_listener(lambda event, **_: events.update([event]))
    sampler = Adaptive(warmup=0, draws=10)
    seconds, _ = _timed(cases.full_model().fit, frame, seed=settings.seed, sampler=sampler)
    hits = events["/jax/compilation_cache/cache_hits"]
    return [Figure(run, "s", [seconds]), Figure(f"{run}, found in the cache", "programs", [hits])]


def _timed(function: Callable, *arguments: Any, **options: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result
