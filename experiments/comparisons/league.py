"""cr.auto beside the plain model, GPBoost and a boosted forest, on the same held-out rows."""

import hashlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from league_peers import PEERS, Rows
from scipy.stats import norm
from simulated import Truth, simulate

import covreg_jax as cr
from covreg_jax.model.training import Training
from covreg_jax.runtime.environment import has_peer
from covreg_jax.util.names import file_names
from covreg_jax.validation.stand_ins import read_data

PACKAGES = {"gpboost": "gpboost", "forest": "sklearn"}


@dataclass
class Entry:
    """A data set, from a `file` in the folder `data`, or else `rows` of a stationary simulation.

    A `file` with a * stands for a data set from each file that matches.
    """

    name: str
    model: dict[str, Any]  # the formula, the coordinates and any time
    split: dict[str, Any] | None = None  # or else:
    folds: str | None = None  # a column, each of whose values is held out in turn
    test: str | None = None  # a query for the one holdout
    test_file: str | None = None  # or a file of its rows
    file: str | None = None
    rows: int = 0
    peers: bool = True
    best: dict[str, float] = field(default_factory=dict)  # the best known score, by its name


@dataclass
class Settings:
    seed: int
    data: str
    peers: list[str]
    entries: list[Entry]
    only: list[str] | None = None  # the names of those to run

    def __post_init__(self) -> None:
        if not set(self.peers) <= set(PEERS):
            raise ValueError(f"peers are chosen from {', '.join(PEERS)}")


def expanded(entry: Entry, config: Settings) -> list[Entry]:
    if entry.file is None or "*" not in entry.file:
        return [entry]
    if not (paths := sorted(Path(config.data).glob(entry.file))):
        raise cr.CovregError(f"No file in {config.data} matches {entry.file}. See --data.")
    return [
        replace(entry, name=f"{entry.name}-{path.stem}", file=str(path.relative_to(config.data)))
        for path in paths
    ]


def read(entry: Entry, config: Settings) -> tuple[pd.DataFrame, Any]:
    """The complete rows, and their split."""
    if entry.file is None:
        frame = simulate(Truth(), entry.rows, config.seed)
    else:
        files = [
            read_data(Path(config.data) / name) for name in (entry.file, entry.test_file) if name
        ]
        frame = pd.concat(files, keys=[0, 1][: len(files)], names=["in_test_file"]).reset_index(0)
    needed = [*cr.Model.from_dict(entry.model).columns.names, *filter(None, [entry.folds])]
    frame = frame.dropna(subset=needed).reset_index(drop=True)
    if entry.split:
        return frame, entry.split
    held_out = (
        pd.get_dummies(frame[entry.folds])
        if entry.folds
        else frame.eval(entry.test or "in_test_file")
    )
    held_out = pd.DataFrame(held_out).astype(int).add_prefix("held out ")
    return frame.join(held_out), cr.Holdout(columns=list(held_out))


def arrays(model: cr.Model, frame: pd.DataFrame) -> Rows:
    training = Training.learn(model, frame)
    points, sites = frame[list(model.coords)].to_numpy(float, copy=True), training.sites
    if model.lonlat:
        points[:, 0] *= np.cos(np.radians(points[:, 1].mean()))
    points = points if sites.time is None else np.c_[points, sites.time]
    return Rows(points, sites.designs["mean"], training.response)


def peer_predictions(peer: str, rows: Rows, held_out: np.ndarray, folder: Path) -> pd.DataFrame:
    """They are kept under a name that the rows fix, so a rerun finds them."""
    digest = hashlib.sha256(b"".join(values.tobytes() for values in (*rows, held_out)))
    path = folder / f"{peer}-{digest.hexdigest()[:16]}.csv"
    if not path.exists():
        mean, sd = PEERS[peer](rows.take(~held_out), rows.take(held_out))
        cr.write_table(pd.DataFrame({"mean": mean, "sd": sd}), path)
    found = pd.read_csv(path).assign(observed=rows.response[held_out])
    z = (found["observed"] - found["mean"]) / found["sd"]
    crps = found["sd"] * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - 1 / np.sqrt(np.pi))
    return found.assign(crps=crps).set_axis(np.flatnonzero(held_out))


def play(entry: Entry, config: Settings, folder: Path) -> pd.DataFrame:
    """Each model's prediction of each held-out row."""
    frame, split = read(entry, config)
    plain = cr.Model.from_dict(entry.model | {"smoothness": 0.5})
    tables, options = [], {"seed": config.seed, "predictions": True}
    for name, model in (("plain", plain), ("auto", cr.auto(frame=frame, **entry.model))):
        scores, ours = cr.cross_validate(
            {name: model}, frame, split, checkpoint=folder / name, **options
        )
        if len(failures := scores["error"].dropna()):
            raise cr.CovregError(f"On {entry.name}, {name} failed. {failures.iloc[0]}")
        tables.append(ours)
    rows = arrays(plain, frame)
    tables += [
        peer_predictions(peer, rows, frame.index.isin(part.index), folder).assign(
            model=peer, holdout=k
        )
        for peer in config.peers * entry.peers
        for k, part in ours.groupby("holdout")
    ]
    return pd.concat(tables)


def standings(predictions: pd.DataFrame) -> pd.DataFrame:
    """`ratio` is the CRPS over plain's. Its standard error takes the rows as independent."""
    by_row = predictions.groupby(["model", predictions.index])["crps"].mean()

    def scores(part: pd.DataFrame) -> pd.Series:
        own, plain = by_row[part.name], by_row["plain"]
        squares = (part["observed"] - part["mean"]) ** 2
        covered = np.sqrt(squares) < norm.ppf(0.975) * part["sd"]
        fifths = covered.groupby(
            pd.qcut(part["sd"].rank(method="first"), 5, False).to_numpy()
        ).mean()
        found = {
            "crps": part["crps"].mean(),
            "ratio": part["crps"].mean() / predictions.query("model == 'plain'")["crps"].mean(),
            "ratio_se": (own - plain).sem() / plain.mean(),
            "rmse": np.sqrt(squares.mean()),
            "r2": 1 - squares.mean() / part["observed"].var(ddof=0),
            "coverage": covered.mean(),
        }
        return pd.Series(found | {"quietest": fifths.iloc[0], "noisiest": fifths.iloc[-1]})

    return predictions.groupby("model", sort=False).apply(scores, include_groups=False)


def study(config: Settings, folder: Path) -> pd.DataFrame:
    chosen = [entry for entry in config.entries if entry.name in (config.only or [entry.name])]
    entries = [each for entry in chosen for each in expanded(entry, config)]
    config = replace(config, peers=[peer for peer in config.peers if has_peer(PACKAGES[peer])])
    stems, tables = file_names(entry.name for entry in entries), {}
    for entry in entries:
        table = standings(play(entry, config, folder / "checkpoints" / stems[entry.name]))
        if entry.best:
            table.loc["best known"] = pd.Series(entry.best)
        print(f"{entry.name}\n{table.round(4).to_string(na_rep='')}", flush=True)
        tables[entry.name] = table
    league = pd.concat(tables, names=["data"])
    cr.write_table(league.reset_index(), folder / "league.csv")
    return league


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
