"""Groupings, further fields and several responses: their gains, their honesty and their cost.

Every fit has the defaults. Large ones have processes of their own, so times include compiling.
"""

import multiprocessing
import time
import timeit
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import sums_real
from scipy.special import expit

import covreg_jax as cr
from covreg_jax.runtime.environment import peak_memory_mb

XY = ["x", "y"]
PLAIN = cr.Model("z ~ w", XY)


@dataclass
class Settings:
    data: str
    studies: list[str]


def table(rows: int, seed: int) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.uniform(size=(rows, 2)), columns=XY)
    return frame.assign(w=random.normal(size=rows), noise=random.normal(size=rows))


def field(frame: pd.DataFrame, sd: float, reach: float, seed: int) -> pd.Series:
    truth = cr.Params(beta=[0.0], sigma2=sd**2, tau2=1.0, psi=reach**2 * np.eye(2))
    return cr.Model("z ~ 1", XY).simulate(frame, truth, nugget=False, seed=seed)


def coefficient() -> pd.DataFrame:
    """Ten data sets of 200 rows, whose slope is 1 plus a field."""
    frames = []
    for seed in range(10):
        frame = table(200, seed)
        slope = 1 + field(frame, 0.7, 0.3, 100 + seed)
        z = field(frame, 1.0, 0.15, 200 + seed) + slope * frame["w"] + 0.3 * frame["noise"]
        frames.append(frame.assign(slope=slope, z=z))
    fits, rows = PLAIN.replace(fields={"slope": cr.Field(by="w")}).fit_many(frames), []
    for frame, fit in zip(frames, fits, strict=True):
        found, truth = fit.predict(frame, part="slope"), frame["slope"]
        whole = truth.between(found["coefficient_lower"], found["coefficient_upper"])
        own = (truth - 1).between(found["lower"], found["upper"])
        rows.append({"coefficient": whole.mean(), "field": own.mean(), "doubts": len(fit.doubts)})
    return pd.DataFrame(rows).agg(["mean", "min", "max"]).reset_index()


def needless() -> pd.DataFrame:
    """Data of one field, fitted with three components more."""
    frames = [table(200, seed).assign(g=np.arange(200) % 20) for seed in range(5)]
    frames = [f.assign(z=field(f, 1.0, 0.15, k) + 0.3 * f["noise"]) for k, f in enumerate(frames)]
    fields = {"broad": cr.Field(), "slope": cr.Field(by="w")}
    fits = cr.Model("z ~ w + (1 | g)", XY, fields=fields).fit_many(frames)
    shares = pd.DataFrame([fit.summary()["mean"].filter(like="share") for fit in fits])
    return shares.assign(doubts=[len(fit.doubts) for fit in fits])


def neighbors() -> pd.DataFrame:
    """Vecchia's predictions beside exact ones, at the same parameters: 100 sites on 20 days."""
    sites = table(100, 0).assign(site=np.arange(100))
    random = np.random.default_rng(1)
    days = [sites.assign(day=day, daily=field(sites, 1.0, 0.3, day)) for day in range(20)]
    frame = pd.concat(days, ignore_index=True)
    lasting = np.tile(field(sites, 0.7, 0.1, 99), 20)
    z, other = frame["daily"] + lasting, frame["daily"] + 0.5 * random.normal(size=2000)
    frame = frame.assign(z=z + 0.3 * random.normal(size=2000), other=other)
    frame["present"] = 1.0 * (random.random(2000) < expit(z))
    options = {"coords": XY, "time": "day"}
    models = {
        "grouping": cr.Model("z ~ 1 + (1 | site)", **options),
        "lasting": cr.Model("z ~ 1", **options, fields={"lasting": cr.Field(time=False)}),
        "two responses": cr.Model(["z ~ 1", "other ~ 1"], **options),
        "binomial grouping": cr.Model("present ~ 1 + (1 | site)", **options, family="binomial"),
    }
    held, rows = random.random(2000) < 0.1, []
    for name, model in models.items():
        fit = model.fit(frame[~held], solver=cr.Vecchia(), sampler=cr.MAP())
        ours, dense = (
            each.predict(frame[held], nugget=False, draws=1)
            for each in (fit, replace(fit, solver=cr.Dense()))
        )
        moved = np.sqrt(np.mean(((ours["mean"] - dense["mean"]) / dense["sd"]) ** 2))
        rows.append({"model": name, "means": moved, "sds": (ours["sd"] / dense["sd"]).mean()})
    return pd.DataFrame(rows)


def cost() -> pd.DataFrame:
    """The least time of a likelihood with two fields, over that with one."""
    jax.config.update("jax_enable_x64", True)
    rows = []
    for count, solver in [(200, cr.Dense()), (2000, cr.Dense()), (15_000, cr.Vecchia())]:
        for kernel in ("~ 1", "~ w"):
            frame, calls = table(count, 0).eval("z = noise"), []
            one = PLAIN.replace(kernel=kernel)
            for model in (one, one.replace(fields={"second": cr.Field(kernel=kernel)})):
                params = jax.device_put(model.sample_prior(frame).select(0))
                function = jax.jit(model.bind(frame, solver=solver).log_likelihood)
                calls.append(partial(lambda f, p: f(p).block_until_ready(), function, params))
            first, second = np.min(
                [[timeit.timeit(c, number=1) for c in calls] for _ in range(30)], 0
            )
            rows.append({"rows": count, "kernel": kernel, "one": first, "ratio": second / first})
    return pd.DataFrame(rows)


def timed(name: str, model: cr.Model, frame: pd.DataFrame) -> dict:
    warnings.simplefilter("ignore", cr.CovregWarning)
    start = time.perf_counter()
    fit = model.fit(frame)
    fitted = time.perf_counter()
    fit.predict(frame[:10_000])
    seconds = {"fit": fitted - start, "predict_10000": time.perf_counter() - fitted}
    print(fit, flush=True)
    return {"job": name, **seconds, "peak_mb": peak_memory_mb()}


def large() -> pd.DataFrame:
    random, frame = np.random.default_rng(0), table(100_000, 0)
    frame["g"] = random.integers(1000, size=len(frame))
    effects = 0.7 * random.normal(size=1000)[frame["g"]]
    grouped = frame.assign(z=field(frame, 1.0, 0.1, 0) + effects + 0.3 * frame["noise"])
    several = frame[:30_000].copy()
    own = np.column_stack([field(several, 1.0, 0.1, seed) for seed in range(3)])
    mixed = own @ np.linalg.cholesky(0.7 + 0.3 * np.eye(3)).T
    several[["a", "b", "c"]] = mixed + 0.3 * random.normal(size=mixed.shape)
    jobs = [
        ("1,000 groups", cr.Model("z ~ w + (1 | g)", XY), grouped),
        ("three responses", cr.Model(["a ~ 1", "b ~ 1", "c ~ 1"], XY), several),
    ]
    rows = []
    for job in jobs:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append(pool.submit(timed, *job).result())
    return pd.DataFrame(rows)


def study(config: Settings, folder: Path) -> None:
    warnings.simplefilter("ignore", cr.CovregWarning)
    real = (sums_real.ozone, sums_real.meuse, sums_real.pm10)
    studies = {each.__name__: partial(each, Path(config.data)) for each in real}
    studies |= {
        each.__name__: partial(each) for each in (coefficient, needless, neighbors, cost, large)
    }
    for name in config.studies:
        start, found = time.perf_counter(), studies[name]()
        print(f"{name}, {time.perf_counter() - start:.0f} s\n{found.to_string()}\n", flush=True)
        cr.write_table(found, folder / f"{name}.csv")


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
