"""The default sampler against the same model written plainly for NumPyro's NUTS."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from numpyro.infer import MCMC, NUTS

from covreg_jax.bench import cases, plain
from covreg_jax.bench.children import in_child
from covreg_jax.bench.figures import Figure
from covreg_jax.bench.settings import Settings
from covreg_jax.covariances.params import Params
from covreg_jax.inference.convergence import ess, r_hat
from covreg_jax.inference.identifiability import align
from covreg_jax.model.saving import as_params
from covreg_jax.runtime.machine import cores


class Run(NamedTuple):
    seconds: float
    params: Params  # by chain and draw
    counts: dict[str, int]


def against_nuts(settings: Settings) -> Iterator[Figure | str]:
    case, chains = cases.colorado(settings.data), settings.nuts_chains or cores()
    yield (
        f"{case.source} FNS-M2 with the paper's priors. Each run is a fresh process on all cores, "
        "timed from the table to the draws, with compilation and warm-up. Plain NUTS has "
        f"NumPyro's defaults and {chains} parallel chains of {settings.nuts_warmup:,} + "
        f"{settings.nuts_draws:,} transitions. The ESS is the smallest bulk ESS of the same 20 "
        "parameters, with the sign of Γ aligned."
    )
    seeds = range(settings.seed, settings.seed + settings.sampler_seeds)
    ours = [in_child(run_default, case.frame, seed) for seed in seeds]
    our_figures = figures_of("covreg", ours, case.frame)
    yield from our_figures
    theirs = in_child(run_plain_nuts, case.frame, settings, chains, cpu_devices=chains)
    their_figures = figures_of("plain NUTS", [theirs], case.frame)
    yield from their_figures
    gains = [rate / their_figures[0].median for rate in our_figures[0].values]
    yield Figure("covreg ÷ plain NUTS, ESS per second", "×", gains)
    gaps = [largest_gap(run.params, theirs.params, case.frame) for run in ours]
    yield Figure("largest gap between their posterior means", "standard errors", gaps)


def run_default(frame: pd.DataFrame, seed: int) -> Run:
    start = time.perf_counter()
    fit = cases.full_model().fit(frame, seed=seed)
    params = as_params(fit.posterior)
    counts = {name: int(fit.statistics.get(name, 0)) for name in ("likelihoods", "gradients")}
    return Run(time.perf_counter() - start, params, counts)


def run_plain_nuts(frame: pd.DataFrame, settings: Settings, chains: int) -> Run:
    start = time.perf_counter()
    sampler = MCMC(
        NUTS(plain.numpyro_model),
        num_warmup=settings.nuts_warmup,
        num_samples=settings.nuts_draws,
        num_chains=chains,
        chain_method="parallel" if jax.local_device_count() >= chains else "vectorized",
        progress_bar=False,
    )
    key = jax.random.PRNGKey(settings.seed)
    sampler.run(key, plain.Arrays.of(frame), extra_fields=("num_steps",))
    draws = jax.device_get(sampler.get_samples(group_by_chain=True))
    seconds, extra = time.perf_counter() - start, sampler.get_extra_fields()
    params = Params(**{name: draws[name] for name in cases.typical_params().as_dict()})
    counts = {
        "gradients after warm-up": int(extra["num_steps"].sum()),
        "divergences": int(extra["diverging"].sum()),
    }
    return Run(seconds, params, counts)


def figures_of(who: str, runs: list[Run], frame: pd.DataFrame) -> list[Figure]:
    """The first is the smallest ESS per second."""
    draws, seconds = [_scalars(run.params, frame) for run in runs], [run.seconds for run in runs]
    smallest = [float(ess(values).min()) for values in draws]
    return [
        Figure(who, "ESS per second", np.divide(smallest, seconds).tolist()),
        Figure(f"{who}, time", "s", seconds),
        Figure(f"{who}, smallest ESS", "", smallest),
        Figure(f"{who}, largest R-hat − 1", "", [r_hat(values).max() - 1 for values in draws]),
        *(Figure(f"{who}, {k}", "", [run.counts[k] for run in runs]) for k in runs[0].counts),
    ]


def largest_gap(one: Params, other: Params, frame: pd.DataFrame) -> float:
    """In Monte Carlo standard errors. For one posterior it is seldom above 3.5."""
    both = [_scalars(params, frame) for params in (one, other)]
    variance = sum(draws.var(axis=(0, 1)) / ess(draws, "mean") for draws in both)
    gaps = both[0].mean(axis=(0, 1)) - both[1].mean(axis=(0, 1))
    return float(np.max(np.abs(gaps) / np.sqrt(variance)))


def _scalars(params: Params, frame: pd.DataFrame) -> np.ndarray:
    """The distinct parameters, as (chain, draw, parameter)."""
    sizes = np.sqrt(np.mean(plain.Arrays.of(frame).design ** 2, axis=0))
    gamma = align(params.gamma.reshape(-1, *params.gamma.shape[2:]), 1, np.tile(sizes, (2, 1)))
    distinct = params.replace(gamma=gamma, psi=params.psi[..., [0, 1, 0], [0, 1, 1]])
    shape = (*params.batch_shape, -1)
    return np.concatenate([x.reshape(shape) for x in distinct.as_dict().values()], axis=2)
