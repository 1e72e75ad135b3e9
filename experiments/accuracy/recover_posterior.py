"""Compare samplers with a reference posterior of the Colorado models, in Monte Carlo errors."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import covreg_jax as cr
from covreg_jax.inference.convergence import ess
from covreg_jax.model.saving import scalars
from covreg_jax.runtime.environment import has_peer
from covreg_jax.validation.stand_ins import read_data

TAILS = {"lower": 0.025, "upper": 0.975}


@dataclass
class Settings:
    data: str
    reference: str | dict[str, Any]  # a table of posteriors, or a sampler whose run serves as one
    shared: dict[str, Any]  # the options that the models have in common
    models: dict[str, dict[str, Any]]
    samplers: dict[str, dict[str, Any]]
    # Run on `model.target` under our own scan and vmap, by name in KERNELS: the model and draws.
    on_target: dict[str, dict[str, Any]] = field(default_factory=dict)
    reference_ess: float = 1000  # a table is from a chain too, with an error of its own
    seed: int = 0

    def __post_init__(self) -> None:
        for label, given in self.on_target.items():
            if label not in KERNELS or given.get("model") not in self.models:
                raise ValueError(f"on_target takes {' or '.join(KERNELS)}, with one of the models")


def by_name(fit: cr.Fit, reference: pd.DataFrame) -> dict[str, np.ndarray]:
    """Each number's draws by chain, with Γ signed as in the reference."""
    if "gamma" in fit.posterior:
        names = [name for name in fit.summary().index if name.startswith("gamma[")]
        gamma = reference.loc[names, "mean"].to_numpy().reshape(fit.params().gamma.shape)
        fit = fit.aligned(cr.Params(gamma=gamma))
    return dict(scalars(fit.posterior))


def compare(draws: np.ndarray, reference: pd.Series) -> dict[str, float]:
    """A tail is judged by the share of the draws that lie below the reference's quantile."""

    def error_in_sds(values: np.ndarray) -> float:
        return np.sqrt(1 / ess(values[..., None], "mean")[0] + 1 / reference["ess"])

    error = reference["sd"] * error_in_sds(draws)
    row = {"mean": draws.mean(), "reference_mean": reference["mean"]}
    row["z_mean"] = (draws.mean() - reference["mean"]) / error
    for tail, share in TAILS.items():
        error = np.sqrt(share * (1 - share)) * error_in_sds(
            1.0 * (draws <= np.quantile(draws, share))
        )
        row |= {tail: np.quantile(draws, share), f"reference_{tail}": reference[tail]}
        row[f"z_{tail}"] = (share - np.mean(draws < reference[tail])) / error
    return row


def gibbs_kernel(target: Any, key: jax.Array) -> tuple[Any, Any]:
    kernel, (first, second) = cr.Gibbs().kernel(target), jax.random.split(key)
    return kernel.step, kernel.warmup(second, kernel.init(first), 1000)


def blackjax_nuts(target: Any, key: jax.Array) -> tuple[Any, Any]:
    import blackjax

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


def runs(
    settings: Settings, models: dict[str, cr.Model], stations: pd.DataFrame
) -> Iterator[tuple[str, str, Callable[[], cr.Fit]]]:
    for label, sampler in settings.samplers.items():
        for name, model in models.items():
            yield label, name, partial(model.fit, stations, seed=settings.seed, sampler=sampler)
    for label, given in settings.on_target.items():
        if label != "blackjax_nuts" or has_peer("blackjax"):
            arguments = (models[given["model"]], stations, label, given["draws"], settings.seed)
            yield label, given["model"], partial(fit_on_target, *arguments)


def reference_of(
    settings: Settings, models: dict[str, cr.Model], stations: pd.DataFrame
) -> pd.DataFrame:
    if isinstance(settings.reference, str):
        table = read_data(settings.reference).set_index(["model", "parameter"])
        if lacking := [name for name in models if name not in table.index]:
            raise cr.CovregError(f"{settings.reference} lacks the model {lacking[0]!r}.")
        return table.assign(ess=settings.reference_ess)
    options = {"sampler": settings.reference, "seed": settings.seed + 1}
    return pd.concat({n: model.fit(stations, **options).summary() for n, model in models.items()})


def study(settings: Settings, folder: Path) -> pd.DataFrame:
    stations, rows = read_data(settings.data), []
    models = {n: cr.Model.from_dict(settings.shared | own) for n, own in settings.models.items()}
    reference = reference_of(settings, models, stations)
    for label, name, make in runs(settings, models, stations):
        start, fit = time.process_time(), make()
        run = {"sampler": label, "model": name, "cpu_seconds": time.process_time() - start}
        diagnostics = fit.summary()[["ess", "r_hat"]].to_dict("index")
        for parameter, draws in by_name(fit, reference.loc[name]).items():
            found = compare(draws, reference.loc[name].loc[parameter])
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
    return worst


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
