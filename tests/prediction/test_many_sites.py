"""The approximations that many rows or cells bring, against the dense solver and plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import covreg_jax as cr
from covreg_jax.prediction import conditioning

XY = ["x", "y"]


def test_an_average_of_many_cells_has_the_spread_of_every_draw(monkeypatch):
    monkeypatch.setattr(conditioning, "_JOINT_WORK", 0)
    monkeypatch.setattr(conditioning, "_REPORTED_ROWS", 20)
    random = np.random.default_rng(0)
    old, new = (pd.DataFrame(random.uniform(size=(n, 2)), columns=XY) for n in (24, 60))
    old["z"], sigma2, ranges = random.normal(size=24), *np.exp(0.3 * random.normal(size=(2, 64)))
    psi, beta = (0.2 * ranges[:, None, None]) ** 2 * np.eye(2), random.normal(size=(64, 1))
    params = cr.Params(beta=beta, sigma2=sigma2, tau2=np.full(64, 0.2), psi=psi)
    fit, steps = cr.Model("z ~ 1", XY, smoothness=0.5).from_draws(old, params), []
    drawn = fit.simulate(new, 6400, progress=lambda _, done, total: steps.append(done / total))

    means, covariances, points = [], [], pd.concat([old, new])[XY]
    for level, variance, reach in zip(beta, sigma2, ranges, strict=True):
        matrix = variance * np.exp(-cdist(points, points) / (0.2 * reach))
        weights = np.linalg.solve(matrix[:24, :24] + 0.2 * np.eye(24), matrix[:24, 24:])
        means.append(level + (old["z"] - level) @ weights)
        covariances.append(matrix[24:, 24:] - matrix[24:, :24] @ weights)
    whole = np.mean(covariances, axis=0) + np.cov(np.transpose(means), ddof=0)
    np.testing.assert_allclose(drawn.mean(axis=1), np.mean(means, axis=0), atol=0.05)
    np.testing.assert_allclose(drawn.std(axis=1), np.sqrt(np.diag(whole)), rtol=0.04)
    assert drawn.mean().std() == pytest.approx(np.sqrt(whole.mean()), rel=0.04)
    assert steps[:4] == [0, 0.25, 0.5, 0.75]


@pytest.mark.parametrize("family", ["gaussian", pytest.param("poisson", marks=pytest.mark.slow)])
def test_default_neighbours_keep_a_lasting_field_and_many_levels(family):
    """Each row has a site of its own, as in a trawl survey, and a level has three rows."""
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.uniform(size=(500, 2)), columns=XY)
    rows = rows.assign(year=rows.index % 5, g=random.integers(150, size=500))
    fields = {"lasting": cr.Field(replicate=False)}
    options = {"family": family, "replicate": "year", "fields": fields, "smoothness": 0.5}
    model = cr.Model("z ~ (1 | g)", XY, **options)
    values = {"beta": [0.5], "sigma2": 0.5, "psi": 0.04 * np.eye(2), "sigma2_g": 0.5}
    values |= {"sigma2_lasting": 1.0, "psi_lasting": 0.09 * np.eye(2)}
    params = cr.Params.from_dict(values | ({"tau2": 0.2} if family == "gaussian" else {}))
    rows["z"] = model.simulate(rows, params)
    exact, found = (
        model.from_draws(rows[:450], params, solver=solver).predict(rows[450:], nugget=False)
        for solver in (cr.Dense(), cr.Vecchia(15))
    )
    assert np.sqrt(np.mean(((found["mean"] - exact["mean"]) / exact["sd"]) ** 2)) < 0.05
    assert (found["sd"] / exact["sd"]).mean() == pytest.approx(1, abs=0.03)
