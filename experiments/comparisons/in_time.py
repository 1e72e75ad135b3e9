"""Forecasts: a simulated season, Hungary's chickenpox, and Gneiting's covariance beside GPBoost."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import covreg_jax as cr
from covreg_jax.runtime.environment import has_peer
from covreg_jax.validation.stand_ins import read_data

XY = ["x", "y"]


@dataclass
class Settings:
    seed: int
    data: str
    studies: list[str]
    stations: int  # of the simulated season
    share: float  # of KAUST's sites

    def __post_init__(self) -> None:
        if not set(self.studies) <= set(STUDIES):
            raise ValueError(f"studies are chosen from {', '.join(STUDIES)}")


def season(config: Settings) -> pd.DataFrame:
    """Five years of months are fitted, and the sixth is forecast. The season varies in space."""
    sites = pd.DataFrame(np.random.default_rng(config.seed).random((config.stations, 2)), None, XY)
    months = pd.DataFrame({"date": pd.date_range("2015-01-01", periods=72, freq="MS")})
    frame, plain = sites.merge(months, how="cross"), cr.Model("z ~ 1", XY, time="date")
    weather = cr.Params(beta=[0.0], sigma2=0.3, tau2=0.1, psi=0.1 * np.eye(2), time_range=40.0)
    phase = frame["date"].dt.day_of_year / 365.25 + 0.2 * frame["y"]
    frame["z"] = plain.simulate(frame, weather, seed=config.seed)
    frame["z"] += frame["y"] + (1 + 2 * frame["x"]) * np.sin(2 * np.pi * phase)
    models = {
        "plain": plain,
        "season": plain.replace(fields={"year": cr.Field(season=365.25)}),
        "auto": cr.auto("z ~ 1", frame, XY, time="date"),
    }
    scores = cr.cross_validate(models, frame, cr.Forecast(365, n=1), seed=config.seed)
    return scores[["model", "mspe", "crps", "coverage"]]


def chickenpox(config: Settings) -> pd.DataFrame:
    """The error of the expected number of cases, in each published split."""
    frame, rows = read_data(Path(config.data, "bnf_chickenpox.csv")), []
    model = cr.auto("sqrt(cases) ~ 1", frame, ["lon", "lat"], time="date")
    for split in range(5, 10):
        test = frame[frame["test_in"] == split]
        found = model.fit(frame.drop(test.index), seed=config.seed).predict(test)
        rmse = np.sqrt(np.mean((found["response_mean"] - test["cases"]) ** 2))
        inside = test["cases"].between(found["response_lower"], found["response_upper"])
        rows.append({"split": str(split), "rmse": rmse, "coverage": inside.mean()})
    table = pd.DataFrame(rows).set_index("split")
    return pd.concat([table, table.mean().to_frame("mean").T]).reset_index(names="split")


def _ours(train: pd.DataFrame, test: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    found = cr.Model("z ~ 1", XY, time="t", gneiting=True).fit(train).predict(test)
    return found["mean"].to_numpy(), found["sd"].to_numpy()


def _gpboost(train: pd.DataFrame, test: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    from gpboost import GPModel

    # Its default search by correlation is far slower. A step in time is here one between sites.
    units = [train.groupby(XY).ngroups ** 0.5, 1, 1]
    old, new = (rows[["t", *XY]].to_numpy(float) / units for rows in (train, test))
    options = {"cov_function": "space_time_gneiting", "gp_approx": "vecchia_euclidean"}
    model = GPModel(gp_coords=old, **options)
    free = {"estimate_cov_par_index": [1, 1, 1, 1, 1, 0, 1, 1]}  # ν stays at a closed form, 3/2
    model.fit(y=train["z"].to_numpy(), X=np.ones((len(old), 1)), params=free)
    found = model.predict(gp_coords_pred=new, X_pred=np.ones((len(new), 1)), predict_var=True)
    return found["mu"], np.sqrt(found["var"])


def kaust(config: Settings) -> pd.DataFrame:
    """The last ten times, at a random share of the sites."""
    frame, rows = read_data(Path(config.data, "kaust2022_2a_7.csv.gz")), []
    site = frame.groupby(XY).ngroup()
    rank = np.random.default_rng(config.seed).permutation(site.max() + 1)
    frame = frame[rank[site] < config.share * len(rank)]
    train, test = frame[frame["test"] == 0], frame[frame["test"] == 1]
    for name, forecast in [("covreg", _ours), *[("gpboost", _gpboost)] * has_peer("gpboost")]:
        start, cpu = time.perf_counter(), time.process_time()
        mean, sd = forecast(train, test)
        took = {"seconds": time.perf_counter() - start, "cpu_seconds": time.process_time() - cpu}
        error = test["z"].to_numpy() - mean
        scores = {"rmse": np.sqrt(np.mean(error**2)), "coverage": np.mean(abs(error) < 1.96 * sd)}
        rows.append({"package": name} | scores | took)
        print(rows[-1], flush=True)
    return pd.DataFrame(rows)


STUDIES = {each.__name__: each for each in (season, chickenpox, kaust)}


def study(config: Settings, folder: Path) -> pd.DataFrame:
    tables = {}
    for name in config.studies:
        tables[name] = found = STUDIES[name](config)
        print(f"{name}\n{found.round(4).to_string()}\n", flush=True)
        cr.write_table(found, folder / f"{name}.csv")
    return pd.concat(tables, names=["study", "row"])


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
