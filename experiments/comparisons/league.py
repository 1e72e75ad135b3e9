"""cr.Select beside the stationary model, GPBoost and PyKrige, on the same held-out rows."""

import hashlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from league_peers import PEERS, Rows
from scipy.stats import norm
from simulated import Truth, simulate

import covreg_jax as cr
from covreg_jax.runtime.environment import has_peer
from covreg_jax.util.names import file_names
from covreg_jax.validation.stand_ins import read_data

SCORES = ["crps", "mspe", "coverage"]


@dataclass
class Entry:
    """A data set, from a `file` in the folder `data` or simulated from a `truth`.

    A `file` with a * stands for a data set from each file that matches.
    """

    name: str
    model: dict[str, Any]  # whose formulas are the candidates
    split: dict[str, Any]
    file: str | None = None
    truth: Truth | None = None
    rows: int = 0  # to simulate
    every: int = 1  # keep one replicate in so many
    methods: dict[str, Any] = field(default_factory=dict)  # sampler and solver, for both of ours


@dataclass
class Settings:
    seed: int
    data: str
    peers: list[str]
    entries: list[Entry]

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


def read(entry: Entry, config: Settings) -> pd.DataFrame:
    if entry.truth is not None:
        return simulate(entry.truth, entry.rows, config.seed)
    frame = read_data(Path(config.data) / str(entry.file))
    if replicate := entry.model.get("replicate"):
        frame = frame.astype({replicate: str})
        frame = frame[pd.factorize(frame[replicate], sort=True)[0] % entry.every == 0]
    return frame.reset_index(drop=True)


def arrays(model: cr.Model, frame: pd.DataFrame) -> Rows:
    with jax.enable_x64(True):
        bound = model.bind(frame, solver=cr.Dense())
    points = frame[list(model.coords)].to_numpy(float, copy=True)
    if model.lonlat:
        points[:, 0] *= np.cos(np.radians(points[:, 1].mean()))
    return Rows(points, bound.sites.designs["mean"], bound.sites.group, bound.response)


def peer_scores(peer: str, rows: Rows, held_out: np.ndarray, folder: Path) -> dict[str, float]:
    """The predictions are kept under a name that the rows fix, so a rerun finds them."""
    digest = hashlib.sha256(b"".join(values.tobytes() for values in (*rows, held_out)))
    path = folder / f"{peer}-{digest.hexdigest()[:16]}.csv"
    if not path.exists():
        mean, sd = PEERS[peer](rows.take(~held_out), rows.take(held_out))
        cr.write_table(pd.DataFrame({"mean": mean, "sd": sd}), path)
    mean, sd = pd.read_csv(path)[["mean", "sd"]].to_numpy().T
    z = (rows.response[held_out] - mean) / sd
    crps = sd * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - 1 / np.sqrt(np.pi))
    covered = np.abs(z) < norm.ppf(0.975)
    return {"crps": crps.mean(), "mspe": np.mean((z * sd) ** 2), "coverage": covered.mean()}


def play(entry: Entry, frame: pd.DataFrame, config: Settings, folder: Path) -> pd.DataFrame:
    model = cr.Model.from_dict(entry.model)
    tables, options = [], {"seed": config.seed, "predictions": True, **entry.methods}
    for name, player in (("stationary", model.stationary()), ("select", cr.Select(model))):
        scores, predictions = cr.cross_validate(
            {name: player}, frame, entry.split, checkpoint=folder / name, **options
        )
        tables.append(scores[["model", "holdout", *SCORES]])
    rows = arrays(model.stationary(), frame)
    others = [
        {"model": peer, "holdout": holdout}
        | peer_scores(peer, rows, frame.index.isin(part.index), folder)
        for peer in config.peers
        for holdout, part in predictions.groupby("holdout")
    ]
    return pd.concat([*tables, pd.DataFrame(others)]).assign(data=entry.name)


def standings(scores: pd.DataFrame) -> pd.DataFrame:
    """Mean scores, and the change in CRPS from the stationary model's, in per cent."""
    keys = ["data", "holdout"]
    baseline = scores[scores["model"] == "stationary"].set_index(keys)["crps"].rename("baseline")
    scores = scores.join(baseline, on=keys)
    level = scores.groupby("data")["baseline"].transform("mean")
    scores["change"] = 100 * (scores["crps"] - scores["baseline"]) / level
    groups = scores.groupby(["data", "model"], sort=False)
    table = groups[[*SCORES, "change"]].mean()
    return table.assign(change_se=groups["change"].sem(), holdouts=groups["crps"].count())


def study(config: Settings, folder: Path) -> pd.DataFrame:
    entries = [each for entry in config.entries for each in expanded(entry, config)]
    frames, stems = [read(entry, config) for entry in entries], file_names(e.name for e in entries)
    config = replace(config, peers=list(filter(has_peer, config.peers)))
    played = [
        play(entry, frame, config, folder / "checkpoints" / stems[entry.name])
        for entry, frame in zip(entries, frames, strict=True)
    ]
    scores = pd.concat(played, ignore_index=True)
    cr.write_table(scores, folder / "scores.csv")
    cr.write_table(standings(scores).reset_index(), folder / "league.csv")
    print(standings(scores).round(4).to_string())
    return standings(scores)


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
