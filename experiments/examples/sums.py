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
from covreg_jax.validation.stand_ins import read_data

XY = ["x", "y"]
PLAIN = cr.Model("z ~ w", XY)


@dataclass
class Settings:
    data: str
    studies: list[str]
    sets: int = 10  # of simulated data, for `coefficient`; `needless` has half as many
    cost_rows: tuple[int, int, int] = (200, 2000, 15_000)  # the last is by Vecchia's approximation
    large_rows: int = 100_000
    seed: int = 0

    def __post_init__(self) -> None:
        known = [*sums_real.STUDIES, *SIMULATED]
        if not (self.studies and set(self.studies) <= set(known)):
            raise ValueError(f"studies are one or more of {', '.join(known)}")

    @property
    def first_seed(self) -> int:
        """Of the many that the simulations take, so that no two runs share one."""
        return 1000 * self.seed


def table(rows: int, seed: int) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.uniform(size=(rows, 2)), columns=XY)
    return frame.assign(w=random.normal(size=rows), noise=random.normal(size=rows))


def field(frame: pd.DataFrame, sd: float, reach: float, seed: int) -> pd.Series:
    truth = cr.Params(beta=[0.0], sigma2=sd**2, tau2=1.0, psi=reach**2 * np.eye(2))
    return cr.Model("z ~ 1", XY).simulate(frame, truth, nugget=False, seed=seed)


def coefficient(config: Settings) -> pd.DataFrame:
    """Data sets of 200 rows, whose slope is 1 plus a field."""
    frames = []
    for seed in range(config.first_seed, config.first_seed + config.sets):
        frame = table(200, seed)
        slope = 1 + field(frame, 0.7, 0.3, 100 + seed)
        z = field(frame, 1.0, 0.15, 200 + seed) + slope * frame["w"] + 0.3 * frame["noise"]
        frames.append(frame.assign(slope=slope, z=z))
    model, rows = PLAIN.replace(fields={"slope": cr.Field(by="w")}), []
    fits = model.fit_many(frames, seed=config.seed)
    for frame, fit in zip(frames, fits, strict=True):
        found, truth = fit.predict(frame, part="slope"), frame["slope"]
        whole = truth.between(found["coefficient_lower"], found["coefficient_upper"])
        own = (truth - 1).between(found["lower"], found["upper"])
        rows.append({"coefficient": whole.mean(), "field": own.mean(), "doubts": len(fit.doubts)})
    return pd.DataFrame(rows).agg(["mean", "min", "max"]).reset_index()


def needless(config: Settings) -> pd.DataFrame:
    """Data of one field, fitted with three components more."""
    frames = []
    for seed in range(config.first_seed, config.first_seed + max(config.sets // 2, 1)):
        frame = table(200, seed).assign(g=np.arange(200) % 20)
        frames.append(frame.assign(z=field(frame, 1.0, 0.15, seed) + 0.3 * frame["noise"]))
    fields = {"broad": cr.Field(), "slope": cr.Field(by="w")}
    fits = cr.Model("z ~ w + (1 | g)", XY, fields=fields).fit_many(frames, seed=config.seed)
    shares = pd.DataFrame([fit.summary()["mean"].filter(like="share") for fit in fits])
    return shares.assign(doubts=[len(fit.doubts) for fit in fits])


def neighbors(config: Settings) -> pd.DataFrame:
    """Vecchia's predictions beside exact ones, at the same parameters: 100 sites on 20 days."""
    seed = config.first_seed
    sites, random = table(100, seed).assign(site=np.arange(100)), np.random.default_rng(seed + 1)
    days = [sites.assign(day=day, daily=field(sites, 1.0, 0.3, seed + day)) for day in range(20)]
    frame = pd.concat(days, ignore_index=True)
    lasting = np.tile(field(sites, 0.7, 0.1, seed + 99), 20)
    z, other = frame["daily"] + lasting, frame["daily"] + 0.5 * random.normal(size=2000)
    frame = frame.assign(z=z + 0.3 * random.normal(size=2000), other=other)
    frame["present"] = 1.0 * (random.random(2000) < expit(z))
    options = {"coords": XY, "time": "day", "smoothness": 0.5}
    models = {
        "grouping": cr.Model("z ~ 1 + (1 | site)", **options),
        "lasting": cr.Model("z ~ 1", **options, fields={"lasting": cr.Field(time=False)}),
        "two responses": cr.Model(["z ~ 1", "other ~ 1"], **options),
        "binomial grouping": cr.Model("present ~ 1 + (1 | site)", **options, family="binomial"),
    }
    held, rows = random.random(2000) < 0.1, []
    for name, model in models.items():
        fit = model.fit(frame[~held], solver=cr.Vecchia(), sampler=cr.MAP(), seed=config.seed)
        ours, dense = (
            each.predict(frame[held].drop(columns="other"), nugget=False, draws=1)
            for each in (fit, replace(fit, solver=cr.Dense()))
        )
        moved = np.sqrt(np.mean(((ours["mean"] - dense["mean"]) / dense["sd"]) ** 2))
        rows.append({"model": name, "means": moved, "sds": (ours["sd"] / dense["sd"]).mean()})
    return pd.DataFrame(rows)


def cost(config: Settings) -> pd.DataFrame:
    """The least time of a likelihood with two fields, over that with one."""
    jax.config.update("jax_enable_x64", True)
    rows = []
    for count, solver in zip(config.cost_rows, [cr.Dense(), cr.Dense(), cr.Vecchia()], strict=True):
        for kernel in ("~ 1", "~ w"):
            frame, calls = table(count, config.seed).eval("z = noise"), []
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


def large(config: Settings) -> pd.DataFrame:
    seed, groups = config.first_seed, config.large_rows // 100
    random, frame = np.random.default_rng(seed), table(config.large_rows, seed)
    frame["g"] = random.integers(groups, size=len(frame))
    effects = 0.7 * random.normal(size=groups)[frame["g"]]
    grouped = frame.assign(z=field(frame, 1.0, 0.1, seed) + effects + 0.3 * frame["noise"])
    several = frame[: 3 * len(frame) // 10].copy()
    own = np.column_stack([field(several, 1.0, 0.1, seed + k) for k in range(3)])
    mixed = own @ np.linalg.cholesky(0.7 + 0.3 * np.eye(3)).T
    several[["a", "b", "c"]] = mixed + 0.3 * random.normal(size=mixed.shape)
    jobs = [
        (f"{groups:,} groups", cr.Model("z ~ w + (1 | g)", XY), grouped),
        ("three responses", cr.Model(["a ~ 1", "b ~ 1", "c ~ 1"], XY), several),
    ]
    rows = []
    for job in jobs:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append(pool.submit(timed, *job).result())
    return pd.DataFrame(rows)


SIMULATED = {each.__name__: each for each in (coefficient, needless, neighbors, cost, large)}


def study(config: Settings, folder: Path) -> pd.DataFrame:
    warnings.simplefilter("ignore", cr.CovregWarning)
    studies, tables = {name: partial(each, config) for name, each in SIMULATED.items()}, {}
    for name, (each, file) in sums_real.STUDIES.items():
        if name in config.studies:
            studies[name] = partial(each, read_data(Path(config.data, file)), config.seed)
    for name in config.studies:
        start, found = time.perf_counter(), studies[name]()
        print(f"{name}, {time.perf_counter() - start:.0f} s\n{found.to_string()}\n", flush=True)
        cr.write_table(found, folder / f"{name}.csv")
        tables[name] = found
    return pd.concat(tables, names=["study", "row"])


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
