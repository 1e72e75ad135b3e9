"""Every kind of public job, with an answer that another device must reproduce."""

import pickle
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import covreg_jax as cr
from covreg_jax import datasets
from covreg_jax.bench import cases
from covreg_jax.inference import evaluation
from covreg_jax.model.training import Training
from covreg_jax.runtime.machine import is_batched
from covreg_jax.runtime.scheduler import run

ROUNDING = 1e-7  # of a quantity's size; an ill-conditioned factor loses half the digits
LARGEST_GAP = 5.0  # in errors of the two answers together
_OPTIMISER_ERROR = 0.05  # in posterior sds, from the tolerance of a large fit

DEMO = cr.Model(
    "log(precip_mm) ~ elevation_m * slope",
    coords=["longitude", "latitude"],
    variance="~ elevation_m",
    kernel="~ elevation_m",
)
_PLAIN = cr.Model("log(rain) ~ a", ["x", "y"], smoothness=0.5)
_WIDTHS = (1, 4, 16)


class Answer(NamedTuple):
    values: np.ndarray
    errors: np.ndarray  # from rounding, or Monte Carlo standard errors
    remark: str = ""

    @classmethod
    def exact(cls, table: Any) -> "Answer":
        values = np.asarray(table, float)
        sizes = np.broadcast_to(np.abs(values).max(axis=0), values.shape)
        return cls(values.ravel(), ROUNDING * sizes.ravel())

    def gap(self, other: "Answer") -> float:
        """The largest difference, in errors. Infinite if either answer is not whole."""
        if self.values.shape != other.values.shape:
            return np.inf
        gaps = np.abs(self.values - other.values) / np.hypot(self.errors, other.errors).clip(1e-300)
        return float(np.nan_to_num(gaps.max(), nan=np.inf, posinf=np.inf))


@dataclass(frozen=True)
class Sizes:
    every: int = 1  # of the shipped stations and cells, take one in so many
    likelihood_rows: int = 1000
    likelihoods: int = 256
    holdouts: int = 20
    simulated: tuple[int, ...] = (10_000, 100_000)
    large: int = 100_000
    middling: int = 1000
    wide_rows: int = 2300
    draws: int = 250  # of each chain, after as many steps of warm-up


SMALL = Sizes(
    every=5,
    likelihood_rows=60,
    likelihoods=16,
    holdouts=12,
    simulated=(300,),
    large=600,
    middling=100,
    wide_rows=60,
    draws=20,
)


def likelihood(sizes: Sizes, folder: Path) -> Answer:
    frame = cases.simulated(sizes.likelihood_rows, 0)
    problem = Training.learn(cases.full_model(priors="auto"), frame).problem("dense")
    shape = (sizes.likelihoods, problem.posterior.prior.size)
    thetas = np.random.default_rng(0).normal(scale=0.3, size=shape)
    values = run(evaluation.densities(problem, thetas, "")).value
    slopes = run(evaluation.points(problem, thetas[: len(thetas) // 4], "")).gradient
    return _joined(Answer.exact(values), Answer.exact(slopes))


def fit(sizes: Sizes, folder: Path) -> Answer:
    fitted = DEMO.fit(_colorado(sizes)[0])
    _keep(fitted, folder / "fit.pickle")
    return _of_fit(fitted)


def prediction(sizes: Sizes, folder: Path) -> Answer:
    return Answer.exact(_saved(folder).predict(_colorado(sizes)[1], exceed=500))


def joint_draws(sizes: Sizes, folder: Path) -> Answer:
    cells = _colorado(sizes)[1].iloc[::40]
    return Answer.exact(_saved(folder).simulate(cells, 32, nugget=True))


def leave_one_out(sizes: Sizes, folder: Path) -> Answer:
    return Answer.exact(_saved(folder).loo()[["mean", "sd", "log_density", "crps"]])


def selection(sizes: Sizes, folder: Path) -> Answer:
    stations, grid = _colorado(sizes)
    chosen = cr.Select(DEMO).fit(stations)
    table, support = chosen.predict(grid.iloc[::100]), chosen.terms["support"].to_numpy()
    # Each evidence rests on at least 100 effective draws, and so has a relative error of 0.1.
    terms = Answer(support, 0.1 * support * (1 - support) + 1e-3)
    return _joined(terms, Answer(table["mean"].to_numpy(), 0.03 * table["sd"].to_numpy()))


def sweep(sizes: Sizes, folder: Path) -> Answer:
    scores = cr.cross_validate(DEMO, _colorado(sizes)[0], cr.Holdout(sizes.holdouts))
    return Answer(*(scores[[f"mspe{x}", f"crps{x}"]].to_numpy().ravel() for x in ("", "_mcse")))


def simulation(sizes: Sizes, folder: Path) -> Answer:
    return _joined(*(Answer.exact(cases.landscape(rows)["z"]) for rows in sizes.simulated))


def vecchia_fit(sizes: Sizes, folder: Path) -> Answer:
    if not (data := folder / "large.pickle").exists():
        cases.landscape(sizes.large).to_pickle(data)
    fitted = cases.LANDSCAPE.fit(pd.read_pickle(data), solver="vecchia", sampler="map")
    _keep(fitted, folder / "vecchia.pickle")
    return _of_fit(fitted)


def vecchia_prediction(sizes: Sizes, folder: Path) -> Answer:
    fitted = _saved(folder, "vecchia.pickle")
    new = fitted.data.iloc[::10].assign(x=lambda rows: rows["x"] + 0.5)
    left_out = fitted.loo(draws=4)[["mean", "sd"]]
    return _joined(Answer.exact(fitted.predict(new)), Answer.exact(left_out))


def dense_family(sizes: Sizes, folder: Path) -> Answer:
    frame = _survey(sizes.middling // 2)
    return _of_whole_job(_PLAIN.replace(formula="present ~ a", family="binomial"), frame, "dense")


def vecchia_family(sizes: Sizes, folder: Path) -> Answer:
    frame = _survey(sizes.large // 5)
    return _of_whole_job(
        _PLAIN.replace(formula="count ~ a", family="poisson"), frame, cr.Vecchia(15)
    )


def sum_of_terms(sizes: Sizes, folder: Path) -> Answer:
    model = _PLAIN.replace(formula="log(rain) ~ a + (1 | observer)", fields={"b": cr.Field(by="b")})
    return _of_whole_job(model, _survey(sizes.large // 5), cr.Vecchia(15))


def corrected(sizes: Sizes, folder: Path) -> Answer:
    return _of_fit(_PLAIN.fit(_survey(sizes.middling), sampler=cr.Corrected()))


def nuts(sizes: Sizes, folder: Path) -> Answer:
    sampler = cr.NUTS(warmup=sizes.draws, draws=sizes.draws)
    return _of_fit(_PLAIN.fit(_survey(sizes.middling // 5), sampler=sampler))


def gibbs(sizes: Sizes, folder: Path) -> Answer:
    sampler = cr.Gibbs(warmup=4 * sizes.draws, draws=4 * sizes.draws)
    model = cases.full_model(variance="~ 1", kernel="~ a")
    return _of_fit(model.fit(cases.shipped()[0].iloc[:: sizes.every], sampler=sampler))


def learned(sizes: Sizes, folder: Path) -> Answer:
    """The devices share each minibatch, and rounding grows a little with every step."""
    frame, terms = _survey(sizes.large // 2), "~ s(a) + surface()"
    model = _PLAIN.replace(formula="log(rain) ~ s(a)", variance=terms, kernel="~ surface()")
    fitted = model.fit(
        frame, sampler=cr.Variational(batch=min(384, len(frame) // 10), max_steps=5 * sizes.draws)
    )
    table = fitted.predict(frame.iloc[::10].assign(x=lambda rows: rows["x"] + 0.1), draws=4)
    return Answer(
        table[["mean", "sd"]].to_numpy().ravel(),
        _OPTIMISER_ERROR * table["sd"].repeat(2).to_numpy(),
    )


def widths(sizes: Sizes, folder: Path) -> Answer:
    """Batched factorisations are meant for small matrices. This shows whether large ones gain."""
    problem = Training.learn(_PLAIN, _survey(sizes.wide_rows)).problem("dense")
    shape = (max(_WIDTHS), problem.posterior.prior.size)
    thetas, times = np.random.default_rng(0).normal(scale=0.3, size=shape), []
    for width in _WIDTHS:
        lanes = np.tile(thetas[:width], (jax.local_device_count() if is_batched() else 1, 1))
        for _ in range(2):  # the first compiles
            start, values = time.perf_counter(), run(evaluation.densities(problem, lanes, "")).value
        times.append(f"{1000 * (time.perf_counter() - start) / width:.3g} ms, {width} at a time")
    remark = f"On each device, a likelihood of {sizes.wide_rows:,} rows takes {'; '.join(times)}."
    return Answer.exact(values[: len(thetas)])._replace(remark=remark)


def _survey(rows: int) -> pd.DataFrame:
    frame, random = cases.simulated(rows, 0), np.random.default_rng(0)
    counts, observer = random.poisson(frame["rain"] / 500), random.integers(20, size=rows)
    return frame.assign(count=counts, present=counts > 0, observer=observer)


def _of_fit(fitted: Any) -> Answer:
    table = fitted.summary().dropna(subset="ess" if fitted.mode is None else [])
    shares = table["ess"] ** -0.5 if fitted.mode is None else _OPTIMISER_ERROR
    return Answer(table["mean"].to_numpy(), (shares * table["sd"]).to_numpy())


def _of_whole_job(model: cr.Model, frame: pd.DataFrame, solver: Any) -> Answer:
    """A mode, and predictions, joint draws and leave-one-out from it."""
    fitted = model.fit(frame, solver=solver, sampler=cr.MAP())
    new = frame.iloc[::10].assign(x=lambda rows: rows["x"] + 0.1)
    predicted, left_out = fitted.predict(new, draws=4), fitted.loo(draws=4)
    pairs = [(table["mean"], table["sd"]) for table in (predicted, left_out)]
    pairs += [(draw, predicted["sd"]) for _, draw in fitted.simulate(new, 2).items()]
    parts = (Answer(mean.to_numpy(), _OPTIMISER_ERROR * sd.to_numpy()) for mean, sd in pairs)
    return _joined(_of_fit(fitted), *parts)


def _colorado(sizes: Sizes) -> list[pd.DataFrame]:
    return [table.iloc[:: sizes.every] for table in datasets.colorado()]


def _keep(fitted: Any, path: Path) -> None:
    """The first side's fit, so that later jobs have the same draws on both."""
    if not path.exists():
        path.write_bytes(pickle.dumps(fitted))


def _saved(folder: Path, name: str = "fit.pickle") -> Any:
    if not (folder / name).exists():
        raise cr.CovregError("The fit that this job needs has failed.")
    return pickle.loads((folder / name).read_bytes())


def _joined(*answers: Answer) -> Answer:
    values, errors, _ = zip(*answers, strict=True)
    return Answer(np.concatenate(values), np.concatenate(errors))


# In an order in which each finds the fit that it needs.
JOBS: dict[str, Callable[[Sizes, Path], Answer]] = {
    job.__name__: job
    for job in (
        sweep,
        likelihood,
        fit,
        prediction,
        joint_draws,
        leave_one_out,
        dense_family,
        vecchia_family,
        sum_of_terms,
        corrected,
        nuts,
        gibbs,
        learned,
        widths,
        selection,
        simulation,
        vecchia_fit,
        vecchia_prediction,
    )
}
