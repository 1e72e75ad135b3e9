"""Simulate sites with covariates in variance and kernel, fit them by MAP, and time both sizes."""

import time
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

import covreg_jax as cr
from covreg_jax.bench.cases import LANDSCAPE as MODEL
from covreg_jax.bench.cases import LANDSCAPE_TRUTH as TRUTH
from covreg_jax.bench.cases import landscape


@dataclass
class Settings:
    sizes: list[int]
    neighbors: int = 30
    seed: int = 0


def study(config: Settings, folder: Path) -> pd.DataFrame:
    solver, runs = cr.Vecchia(config.neighbors), []
    for size in config.sizes:
        start = time.perf_counter()
        frame = landscape(size, config.seed, solver)
        simulated = time.perf_counter()
        fit = MODEL.fit(frame, sampler=cr.MAP(), solver=solver, seed=config.seed)
        fitted, table = time.perf_counter(), recovery(fit)
        cr.write_table(table.reset_index(), folder / f"recovery_{size}.csv")
        print(table.round(3), *fit.notes, sep="\n", flush=True)
        runs.append(
            {
                "sites": size,
                "simulate_seconds": simulated - start,
                "fit_seconds": fitted - simulated,
                "passes": fit.statistics["gradients"],
                "largest_error_in_sds": table["error_in_sds"].abs().max(),
            }
        )
    summary = pd.DataFrame(runs)
    summary["times_the_first"] = summary["fit_seconds"] / summary["fit_seconds"].iloc[0]
    cr.write_table(summary, folder / "times.csv")
    print(summary.round(2).to_string(index=False))
    return summary


def recovery(fit: cr.Fit) -> pd.DataFrame:
    truth = {"sigma2": TRUTH.sigma2, "tau2": TRUTH.tau2, "alpha[cover]": TRUTH.alpha[0]}
    for name, value in zip(("Intercept", "relief", "cover"), TRUTH.beta, strict=True):
        truth[f"beta[{name}]"] = value
    for i, axis in enumerate(MODEL.coords):
        for j, (other, term) in enumerate(zip(MODEL.coords, ("Intercept", "relief"), strict=True)):
            truth[f"psi[{axis},{other}]"] = TRUTH.psi[i, j]
            truth[f"gamma[{axis},{term}]"] = TRUTH.gamma[i, j]
    table = fit.aligned(TRUTH).summary()[["mean", "sd"]].assign(truth=pd.Series(truth))
    return table.assign(error_in_sds=(table["mean"] - table["truth"]) / table["sd"])


if __name__ == "__main__":
    cr.run_experiment(Settings, study, cache=False)
