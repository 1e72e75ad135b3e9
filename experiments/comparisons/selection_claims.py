"""How often cr.Select claims nonstationarity that is not there, and finds a term that is."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from simulated import Truth, simulate

import covreg_jax as cr


@dataclass
class Scenario:
    name: str
    runs: int
    truth: Truth


@dataclass
class Settings:
    seed: int
    rows: int
    candidates: dict[str, Any]
    samplers: dict[str, str]  # for each method
    scenarios: list[Scenario]


def outcome(result: cr.Selection, truth: Truth) -> dict[str, bool]:
    true = {(role, text.lstrip("~ ")) for role, text in truth.model.items() if "~" in str(text)}
    terms = result.terms[result.terms["selected"] & result.nonstationary]
    found = set(zip(terms["role"], terms["term"], strict=True))
    return {
        "claims": result.nonstationary,
        "finds_term": bool(true) and true <= found,
        "adds_false_term": bool(found - true),
    }


def study(config: Settings, folder: Path) -> pd.DataFrame:
    model, rows = cr.Model("z ~ a", ["x", "y"], **config.candidates), []
    for number, scenario in enumerate(config.scenarios):
        for run in range(scenario.runs):
            seed = config.seed + 10_000 * number + 2 * run
            frame = simulate(scenario.truth, config.rows, seed)
            for method, sampler in config.samplers.items():
                result = cr.Select(model, method=method).fit(frame, seed=seed, sampler=sampler)
                row = {"truth": scenario.name, "method": method, "run": run}
                rows.append(row | outcome(result, scenario.truth) | result.statistics)
        cr.write_table(pd.DataFrame(rows), folder / "runs.csv")
    groups = pd.DataFrame(rows).groupby(["truth", "method"], sort=False)
    counts = groups[["claims", "finds_term", "adds_false_term"]].sum().assign(runs=groups.size())
    cr.write_table(counts.reset_index(), folder / "counts.csv")
    print(counts.to_string())
    return counts


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
