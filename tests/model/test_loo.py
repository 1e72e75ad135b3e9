"""Leaving rows out, against kriging that is done again in NumPy without them."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.spatial.distance import cdist
from scipy.special import softmax

import covreg_jax as cr
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.model.loo import _smoothed
from covreg_jax.priors.joint import BetaPrior
from covreg_jax.solvers.dense.loo import ExactLoo
from covreg_jax.solvers.vecchia.loo import NeighborLoo
from covreg_jax.solvers.vecchia.neighbors import View

ROWS = 40
MODEL = cr.Model("z ~ w", ["x", "y"], replicate="day")
PARAMS = Params(beta=np.array([1.0, 0.5]), sigma2=1.3, tau2=0.2, psi=np.diag([0.09, 0.04]))
BETA_PRIOR = BetaPrior(np.array([0.5, 0.0]), np.array([3.0, 2.0]))
pytestmark = pytest.mark.filterwarnings("ignore::covreg_jax.errors.CovregWarning")


def covariance(frame, params):
    points = frame[["x", "y"]].to_numpy()
    distance = cdist(points, points, "mahalanobis", VI=np.linalg.inv(params.psi))
    same = np.equal.outer(frame["day"].to_numpy(), frame["day"].to_numpy())
    return params.sigma2 * np.exp(-distance) * same + params.tau2 * np.eye(len(frame))


def kriged(matrix, mean, values, leaving):
    weights = np.linalg.solve(matrix[~leaving][:, ~leaving], matrix[~leaving][:, leaving]).T
    spread = matrix[leaving][:, leaving] - weights @ matrix[~leaving][:, leaving]
    return mean[leaving] + weights @ (values - mean)[~leaving], spread


@pytest.fixture(scope="module")
def frame():
    random = np.random.default_rng(1)
    frame = pd.DataFrame(random.random((ROWS, 3)), 100 + np.arange(ROWS), ["x", "y", "w"])
    frame["day"] = random.integers(2, size=ROWS)
    frame.iloc[1] = frame.iloc[0]  # a repeated site
    root = np.linalg.cholesky(covariance(frame, PARAMS))
    return frame.assign(z=1 + frame["w"] / 2 + root @ random.normal(size=ROWS))


@pytest.fixture(scope="module")
def sites(frame):
    designs = dict.fromkeys(("variance", "kernel", "nugget", "loading_main"), np.ones((ROWS, 1)))
    designs["mean"] = np.column_stack([np.ones(ROWS), frame["w"]])
    rest = (frame["day"].to_numpy(), np.zeros(ROWS, int), np.zeros(ROWS), np.ones(ROWS, bool))
    return Sites(frame[["x", "y"]].to_numpy(), None, None, *rest, designs)


@pytest.fixture(scope="module")
def fit(frame):
    return MODEL.fit(frame, sampler=cr.MAP())


@pytest.mark.parametrize("block", [None, np.arange(ROWS) % 3], ids=["rows", "blocks"])
def test_closed_form_is_kriging_with_beta_integrated_out(frame, sites, block):
    values, design = frame["z"].to_numpy(), sites.designs["mean"]
    found = jax.jit(ExactLoo.omit)(
        ExactLoo.of(MODEL.structure, sites, values, block, BETA_PRIOR), PARAMS
    )
    matrix = covariance(frame, PARAMS) + (design * BETA_PRIOR[1] ** 2) @ design.T
    labels = np.arange(ROWS) if block is None else block
    for leaving in np.unique(labels)[:, None] == labels:
        mean, spread = kriged(matrix, design @ BETA_PRIOR[0], values, leaving)
        density = stats.multivariate_normal(mean, spread).logpdf(values[leaving])
        for got, wanted in zip(found, (mean, np.diag(spread), density), strict=True):
            np.testing.assert_allclose(np.asarray(got)[leaving], wanted, rtol=1e-9)


@pytest.mark.parametrize("block", [None, np.arange(ROWS) % 3], ids=["rows", "blocks"])
def test_neighbours_are_exact_when_they_are_all_the_rows(frame, sites, block):
    values = frame["z"].to_numpy()
    data = NeighborLoo.of(
        MODEL.structure, sites, values, [View(sites.position, sites.group)], block, 31
    )
    found = jax.tree.map(np.asarray, jax.jit(NeighborLoo.omit)(data, PARAMS))
    labels, trend = np.arange(ROWS) if block is None else block, sites.designs["mean"] @ PARAMS.beta
    for leaving in np.unique(labels)[:, None] == labels:
        mean, spread = kriged(covariance(frame, PARAMS), trend, values, leaving)
        np.testing.assert_allclose(found.mean[leaving], mean, rtol=1e-9)
        np.testing.assert_allclose(found.variance[leaving], np.diag(spread), rtol=1e-9)


def test_the_table_is_the_importance_weighted_mixture(frame, fit):
    table, values = fit.loo(), frame["z"].to_numpy()
    assert list(table) == ["observed", "mean", "sd", "log_density", "crps", "pit", "pareto_k"]
    assert table.index.equals(frame.index)
    design = np.column_stack(
        [np.ones(ROWS), (frame["w"] - frame["w"].mean()) / frame["w"].std(ddof=0)]
    )
    trend = 100 * values.var() * design @ design.T
    matrices = [covariance(frame, fit.thinned(400).select(k)) + trend for k in range(400)]
    for row in np.argsort(table["pareto_k"].to_numpy())[[0, 10, 20]]:
        level, leaving = np.full(ROWS, values.mean()), np.arange(ROWS) == row
        laws = [kriged(matrix, level, values, leaving) for matrix in matrices]
        stated = stats.norm([m[0] for m, _ in laws], [np.sqrt(v[0, 0]) for _, v in laws])
        weights, z = softmax(-stated.logpdf(values[row])), values[row]
        grid = np.linspace(0, 12, 600)[:, None]
        area = (stated.cdf(z - grid) @ weights) ** 2 + (stated.sf(z + grid) @ weights) ** 2
        mean = weights @ stated.mean()
        wanted = {
            "mean": mean,
            "sd": np.sqrt(weights @ (stated.var() + (stated.mean() - mean) ** 2)),
            "log_density": np.log(weights @ stated.pdf(z)),
            "crps": integrate.simpson(area, x=grid[:, 0]),
            "pit": weights @ stated.cdf(z),
        }
        np.testing.assert_allclose(table.iloc[row][list(wanted)], list(wanted.values()), atol=3e-3)


def test_a_vecchia_fit_predicts_from_neighbours_and_says_so(fit):
    table, exact = dataclasses.replace(fit, solver=cr.Vecchia(10)).loo(), fit.loo()
    assert "10 nearest rows" in table.attrs["notes"][0]
    assert (np.abs(table["mean"] - exact["mean"]) < 0.25 * exact["sd"]).all()


def test_a_row_that_moves_the_fit_is_named(frame):
    wild = frame.assign(z=frame["z"] + 15 * (frame.index == 107))
    with pytest.warns(cr.CovregWarning, match="Pareto's k is above 0.7.*107"):
        table = MODEL.fit(wild, sampler=cr.MAP()).loo()
    assert table["pareto_k"].idxmax() == 107


def test_a_stuck_chain_gives_an_infinite_k_and_no_error(fit):
    stuck = dataclasses.replace(fit, scaled=fit.scaled.select((slice(None), np.zeros(400, int))))
    table = stuck.loo()
    assert np.isinf(table["pareto_k"]).all()
    gaussian = stats.norm(table["mean"], table["sd"])
    np.testing.assert_allclose(table["log_density"], gaussian.logpdf(table["observed"]))


def test_blocks_are_counted_named_or_labelled(frame, fit):
    by_name, shuffled = fit.loo("day"), frame["day"].iloc[::-1]
    pd.testing.assert_frame_equal(by_name, fit.loo(shuffled))
    assert by_name["sd"].mean() > fit.loo()["sd"].mean()
    assert by_name.groupby("block")["pareto_k"].nunique().tolist() == [1, 1]


@pytest.mark.parametrize("blocks", [1, 2.5, [0, 1], np.zeros(ROWS), [None] * ROWS, "absent"])
def test_bad_blocks_are_refused(fit, blocks):
    with pytest.raises(cr.CovregError, match=r"two or more blocks|absent"):
        fit.loo(blocks)


def test_compare_ranks_fits_and_pairs_their_rows(fit):
    noisy = dataclasses.replace(fit, scaled=fit.scaled.replace(tau2=fit.scaled.tau2 + 20))
    table = cr.compare({"noisy": noisy, "fitted": fit})
    assert list(table.index) == ["fitted", "noisy"]
    gaps = noisy.loo() - fit.loo()
    wanted = [gaps["log_density"].sum(), ROWS * gaps["log_density"].sem(), gaps["crps"].sem()]
    columns = ["elpd_difference", "elpd_difference_se", "crps_difference_se"]
    np.testing.assert_allclose(table.loc["noisy", columns], wanted)
    assert not table.loc["fitted", columns].any()


def test_compare_refuses_what_does_not_compare(frame, fit):
    for other, cause in (
        (MODEL, "not fitted"),
        (MODEL.fit(frame.iloc[::-1], sampler=cr.MAP()), "different rows"),
        (MODEL.fit(frame.assign(z=frame["z"] * 2), sampler=cr.MAP()), "different responses"),
    ):
        with pytest.raises(cr.CovregError, match=cause):
            cr.compare([fit, other])


def test_repeated_draws_leave_finite_weights():
    """Resampled draws tie in the tail, where Pareto smoothing can divide by zero."""
    random = np.random.default_rng(0)
    densities = random.normal(size=(40, 300))[random.integers(40, size=100)]
    log_weights, _ = _smoothed(densities, None)
    np.testing.assert_allclose(np.exp(log_weights).sum(axis=0), 1)
