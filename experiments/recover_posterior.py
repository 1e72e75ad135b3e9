"""Compare samplers with a reference posterior of the Colorado models, in Monte Carlo errors."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import blackjax
import jax
import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from threadpoolctl import threadpool_limits

import covreg_jax as cr

TAILS = {"lower": 0.025, "upper": 0.975}
SIGNED = "gamma[Longitude,Zelevation]"  # positive in the reference


@dataclass
class Settings:
    data: str
    reference: str
    shared: dict[str, Any]  # the options that the models have in common
    models: dict[str, dict[str, Any]]
    samplers: dict[str, dict[str, Any]]
    # Run on `model.target` under our own scan and vmap, by name in KERNELS: the model and draws.
    on_target: dict[str, dict[str, Any]] = field(default_factory=dict)
    reference_ess: float = 1000  # the reference is a chain too, with an error of its own
    seed: int = 0


def by_name(fit: cr.Fit) -> dict[str, np.ndarray]:
    """Each number's draws by chain, with Γ signed as in the reference."""
    draws = {}
    for name in fit.summary().index:
        variable, _, labels = name.removesuffix("]").partition("[")
        values = fit.posterior[variable]
        draws[name] = values.sel(dict(zip(values.dims[2:], labels.split(","), strict=False))).values
    sign = np.sign(draws[SIGNED].mean()) if SIGNED in draws else 1
    return {name: sign * x if name.startswith("gamma") else x for name, x in draws.items()}


def compare(draws: np.ndarray, reference: pd.Series, reference_ess: float) -> dict[str, float]:
    """A tail is judged by the share of the draws that lie below the reference's quantile."""

    def ess(method: str, prob: float | None = None) -> float:
        return float(array_stats.ess(draws, chain_axis=0, draw_axis=1, method=method, prob=prob))

    error = reference["sd"] * np.sqrt(1 / ess("mean") + 1 / reference_ess)
    row = {"mean": draws.mean(), "reference_mean": reference["mean"]}
    row["z_mean"] = (draws.mean() - reference["mean"]) / error
    for tail, share in TAILS.items():
        error = np.sqrt(share * (1 - share) * (1 / ess("quantile", share) + 1 / reference_ess))
        row |= {tail: np.quantile(draws, share), f"reference_{tail}": reference[tail]}
        row[f"z_{tail}"] = (share - np.mean(draws < reference[tail])) / error
    return row


def gibbs_kernel(target: Any, key: jax.Array) -> tuple[Any, Any]:
    kernel, (first, second) = cr.Gibbs().kernel(target), jax.random.split(key)
    return kernel.step, kernel.warmup(second, kernel.init(first), 1000)


def blackjax_nuts(target: Any, key: jax.Array) -> tuple[Any, Any]:
    first, second = jax.random.split(key)
    adaptation = blackjax.window_adaptation(blackjax.nuts, target.log_density)
    (state, tuned), _ = adaptation.run(first, target.init(second), num_steps=400)
    return blackjax.nuts(target.log_density, **tuned).step, state


KERNELS = {"gibbs_kernel": gibbs_kernel, "blackjax_nuts": blackjax_nuts}


def fit_on_target(model: cr.Model, stations: Any, name: str, draws: int, seed: int) -> cr.Fit:
    def chain(key: jax.Array) -> jax.Array:
        first, second = jax.random.split(key)
        step, start = KERNELS[name](target, first)

        def advance(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
            state, _ = step(key, state)
            return state, state.position

        return jax.lax.scan(advance, start, jax.random.split(second, draws))[1]

    with jax.enable_x64(True), threadpool_limits(1):
        target = model.target(stations)
        thetas = np.asarray(jax.lax.map(chain, jax.random.split(jax.random.key(seed), 4)))
    return target.fit(thetas, seed=seed)


def runs(settings: Settings) -> Iterator[tuple[str, str, Callable[[], cr.Fit]]]:
    stations, seed = cr.read_table(settings.data), settings.seed
    models = {n: cr.Model.from_dict(settings.shared | own) for n, own in settings.models.items()}
    for label, sampler in settings.samplers.items():
        for name, model in models.items():
            yield label, name, partial(model.fit, stations, seed=seed, sampler=sampler)
    for label, given in settings.on_target.items():
        arguments = (models[given["model"]], stations, label, given["draws"], seed)
        yield label, given["model"], partial(fit_on_target, *arguments)


def study(settings: Settings, folder: Path) -> None:
    reference = pd.read_csv(settings.reference, index_col=["model", "parameter"])
    rows = []
    for label, name, make in runs(settings):
        start, fit = time.process_time(), make()
        run = {"sampler": label, "model": name, "cpu_seconds": time.process_time() - start}
        diagnostics = fit.summary()[["ess", "r_hat"]].to_dict("index")
        for parameter, draws in by_name(fit).items():
            found = compare(draws, reference.loc[name, parameter], settings.reference_ess)
            rows.append(run | {"parameter": parameter} | diagnostics[parameter] | found)
    table = pd.DataFrame(rows)
    sizes = table.assign(
        z_mean=table["z_mean"].abs(), z_tail=table[["z_lower", "z_upper"]].abs().max(axis=1)
    )
    worst = sizes.groupby(["sampler", "model"], sort=False).agg(
        {"z_mean": "max", "z_tail": "max", "ess": "min", "r_hat": "max", "cpu_seconds": "first"}
    )
    cr.write_table(table, folder / "parameters.csv")
    cr.write_table(worst.reset_index(), folder / "worst.csv")
    print(worst.round(3).to_string())


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
