"""Simulation-based calibration: parameters drawn from the prior must rank uniformly among the
posterior draws from the data that they generate."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import covreg_jax as cr
from covreg_jax.util.names import file_names


@dataclass
class Settings:
    models: dict[str, dict[str, Any]]  # of z, over the coordinates x and y and the covariate w
    sampler: dict[str, Any]
    rows: int = 32
    fits: int = 100
    kept: int = 49  # of each fit's draws, evenly spaced so that they are nearly independent
    level: float = 0.01  # for all of a model's tests together
    seed: int = 0


def quantities(params: cr.Params) -> pd.DataFrame:
    """A column for each number in a batch of parameters. Γ has no sign: its products stand in."""
    values = params.as_dict()
    if "gamma" in values:
        flat = values.pop("gamma").reshape(len(params.sigma2), -1)
        values["gamma_product"] = flat[:, :, None] * flat[:, None, :]
    return pd.DataFrame(
        {
            f"{name}{list(place) or ''}": value[(slice(None), *place)]
            for name, value in values.items()
            for place in np.ndindex(value.shape[1:])
            if list(place) == sorted(place)
        }
    )


def simulate_and_fit(model: cr.Model, settings: Settings) -> tuple[pd.DataFrame, np.ndarray]:
    """The true quantities by fit, and the posterior's by fit, draw and quantity."""
    random = np.random.default_rng(settings.seed)
    sites = pd.DataFrame(random.uniform(-2, 2, (settings.rows, 3)), columns=["x", "y", "w"])
    truths = model.sample_prior(sites, settings.fits, seed=settings.seed)
    frames = [
        sites.assign(z=model.simulate(sites, truths.select(k), seed=int(seed)))
        for k, seed in enumerate(random.integers(2**32, size=settings.fits))
    ]
    draws = []
    for fit in model.fit_many(frames, seed=settings.seed, sampler=settings.sampler):
        pooled = fit.posterior.stack(each=("chain", "draw")).transpose("each", ...)
        kept = pooled.isel(each=np.linspace(0, fit.size - 1, settings.kept).astype(int))
        draws.append(quantities(cr.Params(**{n: kept[n].values for n in truths.as_dict()})))
    return quantities(truths), np.stack(draws)


def ranks_of(truths: pd.DataFrame, draws: np.ndarray, seed: int) -> pd.DataFrame:
    """Ranks as shares, spread at random within their step so that they are uniform on (0, 1)."""
    below = (draws < truths.to_numpy()[:, None]).sum(axis=1)
    shares = (below + np.random.default_rng(seed).random(below.shape)) / (draws.shape[1] + 1)
    return pd.DataFrame(shares, columns=truths.columns)


def uniformity(ranks: pd.DataFrame) -> pd.DataFrame:
    """Kolmogorov-Smirnov p-values. Folding the ranks shows a posterior of the wrong width."""
    versions = {"p_ranks": ranks, "p_folded": 2 * (ranks - 0.5).abs()}
    tests = {
        name: stats.ks_1samp(x.values, stats.uniform.cdf).pvalue for name, x in versions.items()
    }
    return pd.DataFrame(tests, ranks.columns.rename("quantity"))


def draw(ranks: dict[str, pd.DataFrame], level: float) -> Figure:
    figure = Figure(figsize=(4 * len(ranks), 3), layout="constrained")
    panels = figure.subplots(1, len(ranks), sharey=True, squeeze=False)[0]
    for panel, (name, table) in zip(panels, ranks.items(), strict=True):
        ordered, (fits, count) = np.sort(table, axis=0), table.shape
        limit = stats.kstwo(fits).isf(level / count)
        panel.axhspan(-limit, limit, color="0.92")
        panel.plot(ordered, (np.arange(fits)[:, None] + 0.5) / fits - ordered, "C0", linewidth=0.6)
        panel.set(title=f"{name}: {count} quantities", xlabel="Rank, as a share", xlim=(0, 1))
    panels[0].set_ylabel("Excess over the uniform CDF")
    return figure


def study(settings: Settings, folder: Path) -> pd.DataFrame:
    ranks, verdicts, stems = {}, [], file_names(settings.models)
    for name, options in settings.models.items():
        truths, draws = simulate_and_fit(cr.Model.from_dict(options), settings)
        ranks[name] = ranks_of(truths, draws, settings.seed)
        found = uniformity(ranks[name])
        cr.write_table(ranks[name], folder / f"{stems[name]}_ranks.csv")
        cr.write_table(found.reset_index(), folder / f"{stems[name]}_tests.csv")
        smallest, limit = found.min(axis=None), settings.level / found.size
        verdict = "uniform" if smallest > limit else "NOT uniform"
        print(f"{name}: {verdict}; the least of {found.size} p-values is {smallest:.2g}")
        verdicts.append({"model": name, "tests": found.size, "least_p": smallest, "ranks": verdict})
    cr.plot.save(draw(ranks, settings.level), folder / "ranks.png", dpi=100)
    return pd.DataFrame(verdicts)


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
