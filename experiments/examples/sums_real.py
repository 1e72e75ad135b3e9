"""Sums on public data: station effects, cokriging and a varying coefficient."""

import time

import numpy as np
import pandas as pd

import covreg_jax as cr

SCORES = ["crps", "mspe", "coverage"]


def ozone(frame: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Every fifth row is held out, and then whole stations."""
    frame["station"] = frame.groupby(["longitude", "latitude"]).ngroup()
    frame["fifth"] = np.arange(len(frame)) % 5 == 0
    plain = cr.Model("ozone_ppb ~ 1", ["longitude", "latitude"], lonlat=True, time="date")
    stations = plain.replace(formula="ozone_ppb ~ 1 + (1 | station)")
    models = {
        "plain": plain,
        "stations": stations,
        "lasting": plain.replace(fields={"lasting": cr.Field(time=False)}),
        "stations, separable": stations.replace(separable=True),
    }
    rows = cr.cross_validate(models, frame, cr.Holdout(columns=["fifth"]), seed=seed)
    whole = cr.cross_validate(
        {name: models[name] for name in list(models)[:3]},
        frame,
        cr.KFold(5, by="station"),
        seed=seed,
    )
    scores = pd.concat([rows.assign(held="every fifth row"), whole.assign(held="stations")])
    return scores.groupby(["held", "model"], sort=False)[SCORES].mean().reset_index()


def meuse(frame: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Zinc is known in every third row from the first, and lead and copper in all."""
    frame["unknown"] = np.arange(len(frame)) % 3 > 0
    formulas = [f"log({metal}) ~ 1" for metal in ("zinc", "lead", "copper")]
    models = {"zinc": cr.Model(formulas[0], ["x", "y"]), "all": cr.Model(formulas, ["x", "y"])}
    scores = cr.cross_validate(
        models, frame, cr.Holdout(columns=["unknown"]), hide="response", seed=seed
    )
    return scores[["model", *SCORES]]


def pm10(frame: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Measurements against a transport model's output, whose slope may vary."""
    frame = frame.dropna()
    plain = cr.Model("pm10.obs ~ center(pm10.ctm)", ["x.coord", "y.coord"])
    varying = plain.replace(fields={"slope": cr.Field(by="center(pm10.ctm)")})
    start = time.perf_counter()
    fit = varying.fit(frame, seed=seed)
    seconds, slope = time.perf_counter() - start, fit.predict(frame, part="slope")
    print(fit, slope.describe(), f"{len(frame)} rows in {seconds:.0f} s", sep="\n")
    scores = cr.cross_validate({"plain": plain, "varying": varying}, frame, cr.KFold(5), seed=seed)
    print(cr.paired_differences(scores).query("score == 'crps'"))
    return scores.groupby("model")[SCORES].mean().reset_index()


STUDIES = {
    "ozone": (ozone, "ozone_1987.csv"),
    "meuse": (meuse, "meuse.csv"),
    "pm10": (pm10, "pm10_europe.csv"),
}
