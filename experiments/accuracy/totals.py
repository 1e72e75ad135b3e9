"""How often the interval for a survey's total holds it, with the model right and with it wrong."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

import covreg_jax as cr

MODEL = cr.Model("density ~ depth", ["x", "y"], family="tweedie")
SIDE = 100.0

Field = Callable[[float], np.ndarray]  # a draw with unit variance, from its range
Survey = tuple[np.ndarray, np.ndarray]  # the expected density, and a tow, at each place


@dataclass
class Settings:
    kinds: list[str]
    surveys: int  # of each kind
    tows: list[int]  # in turn
    cells: int = 24  # along each side
    seed: int = 0


def tweedie(mean: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """With the power 1.5 and the dispersion 5."""
    return random.gamma(random.poisson(np.sqrt(mean) / 2.5), 2.5 * np.sqrt(mean))


def mild(field: Field, depth: np.ndarray, random: np.random.Generator) -> Survey:
    mean = np.exp(3 - 0.5 * depth + field(15))
    return mean, tweedie(mean, random)


def strong(field: Field, depth: np.ndarray, random: np.random.Generator) -> Survey:
    mean = np.exp(2 - 0.5 * depth + 1.7 * field(8))
    return mean, tweedie(mean, random)


def patchy(field: Field, depth: np.ndarray, random: np.random.Generator) -> Survey:
    """Presence in patches, with log-normal catches that hardly follow them."""
    chance, usual = expit(4 * field(10) - depth), np.exp(3.5 + 0.5 * field(20))
    catch = (random.random(len(depth)) < chance) * usual * random.lognormal(0, 1.1, len(depth))
    return chance * usual * np.exp(1.1**2 / 2), catch


def saturating(field: Field, depth: np.ndarray, random: np.random.Generator) -> Survey:
    """A density that levels off, and schools that make a few catches large."""
    mean = 150 * expit(3 * field(6) - depth - 1.5)
    return mean, tweedie(mean * random.gamma(1.5, 1 / 1.5, len(mean)), random)


KINDS = {each.__name__: each for each in (mild, strong, patchy, saturating)}


def survey(
    kind: str, tows: int, cells: int, random: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame, float]:
    """The tows, the cells, and the total of the cells' expected densities."""
    centres = (np.indices((cells, cells)).reshape(2, -1).T + 0.5) * SIDE / cells
    places = np.vstack([random.uniform(0, SIDE, (tows, 2)), centres])
    apart, depth = cdist(places, places), np.sin(places[:, 0] / 25) + np.cos(places[:, 1] / 30)

    def field(reach: float) -> np.ndarray:
        return np.linalg.cholesky(np.exp(-apart / reach)) @ random.normal(size=len(places))

    mean, density = KINDS[kind](field, depth, random)
    frame = pd.DataFrame(places, columns=["x", "y"]).assign(depth=depth, density=density)
    return frame[:tows], frame[tows:].drop(columns="density"), mean[tows:].sum()


def study(settings: Settings, folder: Path) -> pd.DataFrame:
    if unknown := set(settings.kinds) - set(KINDS):
        raise cr.CovregError(f"{min(unknown)!r} is none of the kinds {', '.join(KINDS)}.")
    rows = []
    for number in range(settings.surveys):
        for kind in settings.kinds:
            random = np.random.default_rng([settings.seed, number, list(KINDS).index(kind)])
            count = settings.tows[number % len(settings.tows)]
            tows, cells, truth = survey(kind, count, settings.cells, random)
            found = MODEL.fit(tows).average(cells, total=True)
            ratios = found[["mean", "lower", "upper"]].iloc[0] / truth
            rows.append({"kind": kind, "tows": count, **ratios, "tied": "notes" in found.attrs})
            cr.write_table(table := pd.DataFrame(rows), folder / "surveys.csv")
    table = table.assign(held=table.eval("lower < 1 < upper"), width=table.eval("upper - lower"))
    columns = {"held": "sum", "tied": "sum", "mean": "median", "width": "median"}
    summary = table.groupby("kind", sort=False).agg(columns).reset_index()
    print(summary.round(2).to_string(index=False))
    return summary


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
