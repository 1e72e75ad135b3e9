"""From a table to a map with the defaults, in fresh processes, beside peers and an earlier commit.

A job's time is on the wall clock, from before its process starts. "Warm" follows a run on nine
tenths of the rows, with the same cache of compiled programs. All of ours state the smoothness ½, as
the peers' exponential covariance does, but for "default" and "auto".
"""

import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from scipy.linalg.lapack import dpotrf
from scipy.stats import norm
from threadpoolctl import threadpool_limits

import covreg_jax as cr
from covreg_jax.bench import cases
from covreg_jax.model.training import Training
from covreg_jax.runtime.environment import has_peer
from covreg_jax.validation.stand_ins import read_data

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
STATIONARY = cr.Model("z ~ relief", ["x", "y"])
ON_GLOBE = cr.Model("z ~ w", ["lon", "lat"], lonlat=True, variance="~ w", kernel="~ w")
NEW_ROWS = 1000


@dataclass
class Job:
    """Rows from `train` and `new` in the folder `data`, or else simulated for each of `sizes`."""

    name: str
    # The most rows for each of "cold", "warm", "default", "auto", "earlier", "earlier_warm",
    # "gpboost" and "gpgp".
    tools: dict[str, int]
    model: dict[str, Any] | None = None
    train: str | None = None
    new: str | None = None
    sizes: list[int] = field(default_factory=list)
    potrf: bool = False  # also count the time in Cholesky factors of that size, on one core


@dataclass
class Settings:
    jobs: list[Job]
    data: str = "."
    earlier: str | None = None  # a commit
    most_seconds: float = 1800  # a run is stopped there, and reported as at least so long
    seed: int = 0


def simulated(name: str, size: int, seed: int) -> tuple[cr.Model, pd.DataFrame]:
    if name == "waves":
        return cases.WAVES, cases.waves(size, seed)
    if name == "landscape":
        return cases.LANDSCAPE, cases.landscape(size, seed)
    x, y = np.random.default_rng(seed).random((2, size))
    if name == "stationary":
        frame = pd.DataFrame({"x": x, "y": y, "relief": np.sin(7 * x) * np.cos(5 * y)})
        truth = cr.Params(beta=[1.0, 0.5], sigma2=1.0, tau2=0.1, psi=0.01 * np.eye(2))
        return STATIONARY, frame.assign(
            z=STATIONARY.simulate(frame, truth, seed=seed, solver="vecchia")
        )
    frame = pd.DataFrame(
        {"lon": 55 * x - 125, "lat": 22 * y + 27, "w": np.sin(19 * x) + np.cos(13 * y)}
    )
    kernel = {"psi": np.diag([4e5, 2e5]), "gamma": [[300.0, 250.0], [0.0, -150.0]]}
    truth = cr.Params(beta=[1.0, 0.3], sigma2=0.5, tau2=0.02, alpha=[0.5], **kernel)
    return ON_GLOBE, frame.assign(z=ON_GLOBE.simulate(frame, truth, seed=seed, solver="vecchia"))


def tables(
    job: Job, size: int | None, config: Settings
) -> tuple[cr.Model, pd.DataFrame, pd.DataFrame]:
    if size is None:
        train, new = (read_data(Path(config.data, str(name))) for name in (job.train, job.new))
        return cr.Model.from_dict(job.model or {}), train, new
    model, frame = simulated(job.name, size + NEW_ROWS, config.seed)
    return model, frame[:size], frame[size:]


def write_inputs(folder: Path, model: cr.Model, train: pd.DataFrame, new: pd.DataFrame) -> None:
    """Peers get the response and the mean's design ready made."""
    given = {
        k: v for k, v in model.to_dict().items() if v != getattr(cr.Model, k, None) and v != []
    }
    (folder / "model.json").write_text(json.dumps(given))
    encoder = Training.learn(model, train).encoder
    for name, frame in (("train", train), ("new", new)):
        frame.to_parquet(folder / f"{name}.parquet")
        design = pd.DataFrame(encoder.encode(frame).designs["mean"], frame.index)
        response = encoder.response(frame) if name == "train" else 0.0
        table = pd.concat([frame[list(model.coords)], design.add_prefix("x_")], axis=1)
        table.assign(response=response).to_csv(folder / f"{name}.csv", index=False)


def timed(tool: str, folder: Path, tree: Path, limit: float, share: float = 1) -> dict[str, Any]:
    command = [sys.executable, "-P", str(HERE / "whole_job.py"), tool, str(share)]
    command = ["Rscript", str(HERE / "whole_job.R")] if tool == "gpgp" else command
    variables = os.environ | {"PYTHONPATH": str(tree), "XDG_CACHE_HOME": str(folder / "cache")}
    variables.pop("JAX_COMPILATION_CACHE_DIR", None)
    start = time.perf_counter()
    try:
        done = subprocess.run(
            command, cwd=folder, env=variables, capture_output=True, text=True, timeout=limit
        )
    except subprocess.TimeoutExpired:
        return {"seconds": limit, "remark": "stopped"}
    if done.returncode:
        return {"remark": f"failed: {done.stderr.strip().splitlines()[-1:]}"}
    return {"seconds": time.perf_counter() - start, **json.loads(done.stdout.splitlines()[-1])}


def crps(folder: Path, observed: np.ndarray) -> float:
    mean, sd = pd.read_csv(folder / "predicted.csv")[["mean", "sd"]].to_numpy().T
    z = (observed - mean) / sd
    return float(np.mean(sd * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)))


def potrf_seconds(size: int) -> float:
    times = []
    with threadpool_limits(1):
        for _ in range(5):
            matrix, start = np.asfortranarray(np.eye(size) + 1), time.perf_counter()
            dpotrf(matrix, overwrite_a=True, clean=False)
            times.append(time.perf_counter() - start)
    return float(np.median(times))


def measure(job: Job, size: int | None, config: Settings, earlier: Path) -> list[dict[str, Any]]:
    model, train, new = tables(job, size, config)
    rows = []
    with tempfile.TemporaryDirectory() as name:
        write_inputs(folder := Path(name), model, train, new)
        for tool in (tool for tool, most in job.tools.items() if len(train) <= most):
            tree = earlier if tool.startswith("earlier") else ROOT
            shutil.rmtree(folder / "cache", ignore_errors=True)
            if tool.endswith("warm"):
                timed(tool, folder, tree, config.most_seconds, share=0.9)
            row = {"job": job.name, "rows": len(train), "tool": tool}
            row |= timed(tool, folder, tree, config.most_seconds)
            if "remark" not in row and (response := model.formula.partition("~")[0].strip()) in new:
                row["crps"] = (
                    crps(folder, new[response].to_numpy())
                    if job.new != job.train or size
                    else np.nan
                )
            if job.potrf and "seconds" in row:
                row["potrf_calls"] = row["seconds"] / potrf_seconds(len(train))
            print(row, file=sys.stderr, flush=True)
            rows.append(row)
    return rows


def has_gpgp() -> bool:
    probe = ["Rscript", "-e", "library(GpGp)"]
    if shutil.which("Rscript") and not subprocess.run(probe, capture_output=True).returncode:
        return True
    print("GpGp is left out of this run: it needs R with that package.", file=sys.stderr)
    return False


LINES = {
    ("stationary", "cold"): ("covreg, stationary", "C0", "-"),
    ("globe", "cold"): ("covreg, nonstationary on the globe", "C2", "-"),
    ("waves", "cold"): ("covreg, rows that its model does not describe", "C4", "-"),
    ("waves", "auto"): ("cr.auto, on those rows", "C4", ":"),
    ("stationary", "gpboost"): ("GPBoost, stationary", "C1", "--"),
    ("stationary", "gpgp"): ("GpGp, stationary", "C3", "--"),
}


def draw(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for key, part in table.dropna(subset="seconds").groupby(["job", "tool"], sort=False):
        if key in LINES:
            label, colour, line = LINES[key]
            axes.plot(
                part["rows"], part["seconds"], line, color=colour, marker="o", ms=4, label=label
            )
    axes.set(
        xscale="log",
        yscale="log",
        xlabel="Rows",
        ylabel="Seconds, from import to 1,000 predictions",
    )
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    if axes.lines:
        axes.legend(frameon=False, fontsize=8)
    return figure


def unpack(commit: str, folder: str) -> bool:
    """False in a copy that lacks this commit, as a shallow clone does."""
    archive = Path(folder, "tree.tar")
    try:
        command = ["git", "archive", "-o", str(archive), commit]
        subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        print(f"The commit {commit} is left out of this run: git cannot find it.", file=sys.stderr)
        return False
    with tarfile.open(archive) as tree:
        tree.extractall(folder, filter="data")
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    return True


def study(config: Settings, folder: Path) -> pd.DataFrame:
    rows = []
    for job in (job for job in config.jobs if not job.sizes):
        tables(job, None, config)  # so that a file that is absent is found before any work
    with tempfile.TemporaryDirectory() as earlier:
        present = {
            "gpboost": has_peer("gpboost"),
            "gpgp": has_gpgp(),
            "earlier": bool(config.earlier and unpack(config.earlier, earlier)),
        }
        for job in config.jobs:
            tools = {
                tool: most
                for tool, most in job.tools.items()
                if present.get(tool.removesuffix("_warm"), True)
            }
            for size in job.sizes or [None]:
                rows += measure(replace(job, tools=tools), size, config, Path(earlier))
                cr.write_table(pd.DataFrame(rows), folder / "times.csv")
    if not any("seconds" in row for row in rows):
        raise cr.CovregError("No job was timed. See the remarks above, and each job's `tools`.")
    print(pd.DataFrame(rows).round(3).to_string(index=False))
    cr.plot.save(draw(pd.DataFrame(rows)), folder / "times.png", dpi=130)
    return pd.DataFrame(rows)


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
