"""The defaults beside kriging with the true parameters, on surveys that are not evenly spread."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import covreg_jax as cr

Random = np.random.Generator
RANGE, TIME_RANGE, NUGGET = 0.25, 6.0, 0.09


@dataclass
class Settings:
    designs: list[str]
    sets: int = 10
    rows: int = 120
    new_rows: int = 300
    seed: int = 0


def turned(points: np.ndarray, random: Random) -> np.ndarray:
    angle = random.uniform(0, np.pi)
    return points @ np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def clusters(count: int, random: Random) -> np.ndarray:
    """Two to five unit squares, up to 100 apart."""
    centres = random.uniform(0, 100, (random.integers(2, 6), 2))
    return random.random((count, 2)) + random.choice(centres, count)


def transect(count: int, random: Random) -> np.ndarray:
    """Along the first axis, a thousand times as long as it is wide."""
    return random.random((count, 2)) * [10, 0.01]


def line(count: int, random: Random) -> np.ndarray:
    """Exactly straight, at any angle."""
    return turned(random.random((count, 2)) * [10, 0], random)


def nested_grids(count: int, random: Random) -> np.ndarray:
    """A fine grid within a middling one within a coarse one, each ten times the last."""
    cells = np.indices((13, 13)).reshape(2, -1).T - 6.25
    return random.permutation(np.vstack([step * cells for step in (0.06, 0.6, 6)]))[:count]


def stray_site(count: int, random: Random) -> np.ndarray:
    points = random.random((count, 2))
    points[0] = turned(np.array([10 ** random.uniform(2, 5), 0]), random)
    return points


def campaigns(count: int, random: Random) -> np.ndarray:
    """Three of five days each, years apart."""
    days = random.choice([0, 400, 9000], count) + random.uniform(0, 5, count)
    return np.column_stack([random.random((count, 2)), days])


def section(count: int, random: Random) -> np.ndarray:
    """An even square, whose axes are then written in very different units."""
    return random.random((count, 2))


DESIGNS: dict[str, Callable[[int, Random], np.ndarray]] = {
    design.__name__: design
    for design in (clusters, transect, line, nested_grids, stray_site, campaigns, section)
}


def data_set(name: str, settings: Settings, random: Random) -> pd.DataFrame:
    """With the prediction from the true parameters as `oracle`, in the new rows."""
    points, n = DESIGNS[name](settings.rows + settings.new_rows, random), settings.rows
    scaled = points / [RANGE, RANGE, TIME_RANGE][: points.shape[1]]
    matrix = np.exp(-cdist(scaled, scaled)) + NUGGET * np.eye(len(points))
    z = np.linalg.cholesky(matrix) @ random.normal(size=len(points))
    points = points * [5000, 2] if name == "section" else points
    frame = pd.DataFrame(points, columns=["x", "y", "t"][: points.shape[1]])
    return frame.assign(z=z, oracle=matrix[:, :n] @ np.linalg.solve(matrix[:n, :n], z[:n]))


def study(settings: Settings, folder: Path) -> pd.DataFrame:
    rows, n = [], settings.rows
    for name in settings.designs:
        random = np.random.default_rng([settings.seed, list(DESIGNS).index(name)])
        frames = [data_set(name, settings, random) for _ in range(settings.sets)]
        model = cr.Model("z ~ 1", ["x", "y"], time="t" if "t" in frames[0] else None)
        fits = model.fit_many([frame[:n] for frame in frames], seed=settings.seed)
        for fit, frame in zip(fits, frames, strict=True):
            new, found = frame[n:], fit.predict(frame[n:])
            rows.append(
                {
                    "design": name,
                    "rmse": np.sqrt(np.mean((found["mean"] - new["z"]) ** 2)),
                    "oracle": np.sqrt(np.mean((new["oracle"] - new["z"]) ** 2)),
                    "coverage": new["z"].between(found["lower"], found["upper"]).mean(),
                }
            )
    cr.write_table(table := pd.DataFrame(rows), folder / "data_sets.csv")
    means = table.groupby("design", sort=False).mean().eval("ratio = rmse / oracle")
    cr.write_table(means.reset_index(), folder / "designs.csv")
    print(means.round(3).to_string())
    return means


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
