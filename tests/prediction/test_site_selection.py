from itertools import combinations

import numpy as np
import pytest
from scipy import stats
from support.stand_ins import lattice

import covreg_jax as cr
from covreg_jax.prediction.site_selection import SiteSelection, ThresholdDoubt, Variance

CELLS = lattice(x=np.linspace(0, 9, 8), y=np.linspace(0, 9, 8)).rename(index="cell {}".format)


def explained(covariance, sites, noise):
    sites = list(sites)
    inner = covariance[np.ix_(sites, sites)] + noise * np.eye(len(sites))
    return (covariance[sites] * np.linalg.solve(inner, covariance[sites])).sum(axis=0)


@pytest.mark.parametrize("solver", ["fit", "vecchia_fit"])
def test_the_pair_is_the_best_of_all_and_its_gains_are_right(request, posterior, solver):
    fit = request.getfixturevalue(solver)
    chosen, covariance = fit.suggest_sites(CELLS, n=2), posterior(CELLS)[1]
    sites, noise = CELLS.index.get_indexer(chosen.index), fit.params().tau2
    best = max(explained(covariance, pair, noise).mean() for pair in combinations(range(64), 2))
    assert chosen["gain"].sum() == pytest.approx(best)
    assert chosen["gain"].iloc[0] == pytest.approx(explained(covariance, sites[:1], noise).mean())
    assert chosen["remaining"].iloc[1] == pytest.approx(covariance.diagonal().mean() - best)


def test_exchanges_undo_a_greedy_first_choice():
    """One site on a line belongs in the middle, and of two neither does."""
    covariance = np.exp(-np.abs(np.subtract.outer(*[np.linspace(0, 1, 81)] * 2)))
    search = SiteSelection(
        covariance, covariance, np.full(81, 1e-6), np.ones(81), Variance(np.ones(81))
    )
    best = max(explained(covariance, pair, 1e-6).mean() for pair in combinations(range(81), 2))
    assert search.choose(1) == [40] and 1 - search.losses(search.choose(2))[-1] == pytest.approx(
        best, 1e-3
    )


def test_the_expected_doubt_agrees_with_simulated_observations():
    distance, share = np.array([0.0, 0.7, -2.0]), 0.6
    news = np.random.default_rng(0).normal(0, np.sqrt(share), (200_000, 1))
    chance = stats.norm.cdf((distance + news) / np.sqrt(1 - share))
    found = ThresholdDoubt(np.full(3, 4.0), distance)(np.full(3, 4 * share))
    np.testing.assert_allclose(found, (chance * (1 - chance)).mean(axis=0), atol=1e-3)


def test_a_threshold_and_another_map_change_the_choice(fit, posterior):
    mean, covariance = posterior(CELLS)
    variance, noise = covariance.diagonal(), fit.params().tau2
    doubt = ThresholdDoubt(variance, (mean - 1.0) / np.sqrt(variance))
    left = [doubt(explained(covariance, [site], noise)).mean() for site in range(64)]
    chosen = fit.suggest_sites(CELLS, 1, threshold=1.0)
    assert chosen.index[0] == CELLS.index[np.argmin(left)]
    assert chosen["remaining"].iloc[0] == pytest.approx(min(left))
    corner = CELLS[(CELLS["x"] < 2) & (CELLS["y"] < 2)]
    assert fit.suggest_sites(CELLS[:60], 2, over=corner).index.isin(corner.index).all()


def test_mistakes_name_their_remedy(fit):
    for message, options in {
        "Ask for fewer": {"n": 65},
        "n must be a whole number": {"n": 0},
        "finite number": {"threshold": "high"},
        "No cell is in doubt": {"threshold": 1e6},
    }.items():
        with pytest.raises(cr.CovregError, match=message):
            fit.suggest_sites(CELLS, **options)


@pytest.mark.parametrize("noise", [1e-6, 0.3])
def test_after_many_updates_no_single_exchange_is_better(noise, monkeypatch):
    monkeypatch.setattr("covreg_jax.prediction.site_selection._LEAST_GAIN", 1e-12)
    points = np.random.default_rng(0).random((60, 2))
    distances = 3 * np.linalg.norm(points[:, None] - points, axis=-1)
    covariance = (1 + distances) * np.exp(-distances)
    search = SiteSelection(
        covariance, covariance, np.full(60, noise), np.ones(60), Variance(np.ones(60))
    )
    chosen = search.choose(12)
    found = explained(covariance, chosen, noise).mean()
    assert len(set(chosen)) == 12 and 1 - search.losses(chosen)[-1] == pytest.approx(found)
    for place in range(12):
        rest = chosen[:place] + chosen[place + 1 :]
        others = [
            explained(covariance, [*rest, k], noise).mean() for k in range(60) if k not in rest
        ]
        assert max(others) <= found + 1e-9
