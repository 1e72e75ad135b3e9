import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import logsumexp, ndtr

import covreg_jax as cr
from covreg_jax.design.splits import block_labels
from covreg_jax.families.normal_mixture import Mixture
from covreg_jax.runtime import threads
from covreg_jax.runtime.scheduler import run

MODEL = cr.Model("log(precip_mm) ~ scale(elevation_m)", ["longitude", "latitude"])
SAMPLER = cr.MAP(draws=8)
SPLIT = cr.Holdout(columns=["few", "many", "some"])


@pytest.fixture(scope="module")
def stations():
    table = cr.datasets.colorado()[0].iloc[::3].reset_index(drop=True)
    rows = table.index
    return table.assign(few=rows % 20 == 0, many=rows % 2 == 0, some=rows % 7 == 1)


def sweep(stations, **options):
    return cr.cross_validate({"a": MODEL}, stations, SPLIT, sampler=SAMPLER, **options)


def test_folds_of_different_sizes_compile_each_program_once(stations, monkeypatch):
    programs, launches = set(), threads.Threads.launches

    def counted(self, requests):
        programs.update((request.call.program, request.program) for request in requests)
        return launches(self, requests)

    monkeypatch.setattr(threads.Threads, "launches", counted)
    assert sweep(stations)["held_out"].tolist() == [5, 42, 12]
    assert len(programs) == len(dict(programs)) > 2


def test_a_fold_stops_once_its_scores_are_accurate_and_knows_their_error(stations):
    same = stations.assign(**{f"copy{k}": stations["some"] for k in range(16)})
    split = cr.Holdout(columns=[f"copy{k}" for k in range(16)])  # which differ in their seeds alone
    with warnings.catch_warnings(action="error"):
        scores = cr.cross_validate(MODEL, same, split)
    assert scores["min_ess"].median() < 400
    assert (scores["crps_mcse"] < 0.02 * scores["crps"]).all()
    for name in ("mspe", "mae", "crps", "crps_per_draw", "log_score"):
        assert 0.5 < scores[name].std() / scores[f"{name}_mcse"].mean() < 1.7, name


def test_scores_are_those_of_a_fit_to_the_training_rows(stations):
    found = sweep(stations).iloc[2]
    train, test = stations[~stations["some"]], stations[stations["some"]]
    fit = run(MODEL.fit_job(train, seed=(0, 3), sampler=SAMPLER))
    both, n = pd.concat([train, test]), len(train)
    z, sites = np.log(both["precip_mm"].to_numpy()), both[["longitude", "latitude"]].to_numpy()
    height = (both["elevation_m"] - train["elevation_m"].mean()) / train["elevation_m"].std()
    offsets, means, densities = sites[:, None] - sites, [], []
    for draw in range(8):
        p = fit.params(0, draw)
        r = np.sqrt(np.einsum("ija,ab,ijb->ij", offsets, np.linalg.inv(p.psi), offsets))
        whole = p.sigma2 * np.exp(-r) + p.tau2 * np.eye(len(z))
        trend = p.beta[0] + p.beta[1] * height.to_numpy()
        weights = np.linalg.solve(whole[:n, :n], whole[:n, n:]).T
        means.append(trend[n:] + weights @ (z - trend)[:n])
        spread = whole[n:, n:] - weights @ whole[:n, n:]
        densities.append(stats.multivariate_normal.logpdf(z[n:], means[-1], spread))
    assert found["mspe"] == pytest.approx(np.mean((np.mean(means, axis=0) - z[n:]) ** 2), rel=1e-5)
    assert found["log_score"] == pytest.approx(logsumexp(densities) - np.log(8), rel=1e-5)


def test_a_held_out_response_changes_no_prediction_of_its_holdout(stations):
    changed = stations.assign(precip_mm=stations["precip_mm"].mask(stations["some"], 5000.0))
    before, after = (sweep(table, predictions=True)[1] for table in (stations, changed))
    own = before["holdout"] == 3
    pd.testing.assert_frame_equal(
        *(t[own][["mean", "sd"]] for t in (before, after)), check_exact=True
    )
    assert (before[own]["observed"] != after[own]["observed"]).all()
    assert (before[~own]["mean"] != after[~own]["mean"]).all()


def test_a_failed_fold_is_reported_and_the_others_are_kept(stations):
    flat = stations.assign(elevation_m=stations["elevation_m"].where(stations["few"], 1.0))
    with pytest.warns(cr.CovregWarning, match="2 of 3 fits failed"):
        scores = sweep(flat)
    assert scores["crps"].notna().tolist() == [False, False, True]
    assert "elevation_m" in scores["error"][0]


def test_a_prediction_that_is_undefined_fails_its_fold(stations):
    far = stations.assign(slope=stations["slope"].mask(stations.index == 0, 1e140))
    model, split = MODEL.replace(variance="~ slope", nugget="~ slope"), cr.Holdout(columns=["few"])
    with pytest.warns(cr.CovregWarning, match="1 of 1 fits failed"):
        scores = cr.cross_validate({"a": model}, far, split, sampler=SAMPLER)
    assert "no prediction in row 0" in scores["error"][0]
    assert scores["coverage"].isna().all()


def test_site_scores_match_their_definitions():
    weights, means, sds = np.array([0.2, 0.5, 0.3]), np.array([-4.0, 0, 9]), np.array([0.01, 1, 2])
    values = np.array([0.4, -4.3, 15.0])
    mixture = Mixture(weights, np.tile(means[:, None], 3), np.tile(sds[:, None] ** 2, 3))
    found, _ = mixture.scores(values)

    def cdf(x):
        return weights @ ndtr((x - means) / sds)

    def crps(cdf, y):
        return integrate.quad(
            lambda x: (cdf(x) - (x >= y)) ** 2, -30, 40, points=[y, *means, -4.1, -3.9]
        )[0]

    lower, upper = (float(mixture.quantile(share)[0]) for share in (0.025, 0.975))
    assert [cdf(lower), cdf(upper)] == pytest.approx([0.025, 0.975], abs=1e-9)
    each = [
        [crps(lambda x, m=m, s=s: ndtr((x - m) / s), y) for y in values]
        for m, s in zip(means, sds, strict=True)
    ]
    np.testing.assert_allclose(found["crps"], [crps(cdf, y) for y in values], rtol=1e-6)
    np.testing.assert_allclose(found["crps_per_draw"], weights @ np.array(each), rtol=1e-6)
    np.testing.assert_array_equal(found["coverage"], [1, 0, 0])
    misses = np.array([0, lower + 4.3, 15 - upper])
    np.testing.assert_allclose(found["interval"], upper - lower + 40 * misses)


def test_paired_differences():
    a, b = np.array([1.0, 2, 4, np.nan]), np.array([1.5, 2.1, 4.9, 3])
    scores = pd.DataFrame(
        {"model": list("aaaabbbb"), "holdout": [1, 2, 3, 4] * 2, "crps": [*a, *b]}
    )
    (row,) = cr.paired_differences(scores).itertuples()
    assert (row.model, row.other, row.holdouts) == ("b", "a", 3)
    assert (row.difference, row.se) == pytest.approx((0.5, stats.sem((b - a)[:3])))


def test_splits(stations):
    places, random = stations[["longitude", "latitude"]].to_numpy(), np.random.default_rng(0)
    masks = cr.Holdout(n=4, fraction=0.25).held_out(stations, places, random)
    assert masks.sum(axis=1).tolist() == [21] * 4
    assert len(np.unique(masks, axis=0)) == 4
    grouped = stations.assign(valley=stations.index // 9)
    for split, units in [
        (cr.KFold(5), stations.index),
        (cr.KFold(3, by="valley"), grouped["valley"]),
        (cr.Blocks(4, size=1.5), [*map(tuple, (places - places.min(axis=0)) // 1.5)]),
        (cr.Blocks(4), block_labels(places, 20)),
    ]:
        masks = split.held_out(grouped, places, random)
        assert (masks.sum(axis=0) == 1).all()
        assert masks.any(axis=1).all()
        assert len(set(zip(units, masks.argmax(axis=0), strict=True))) == len(set(units))


@pytest.mark.parametrize(
    ("split", "message"),
    [
        (cr.Holdout(columns=["slope"]), "must be 1 in held-out rows"),
        (cr.Holdout(columns=["nowhere"]), "no column 'nowhere'"),
        (cr.Holdout(fraction=0.999), "every usable row"),
        (cr.KFold(500), "only 84 rows"),
        ("bootstrap", "Choose from holdout, kfold, blocks"),
    ],
)
def test_bad_splits_are_refused(stations, split, message):
    with pytest.raises(cr.CovregError, match=message):
        cr.cross_validate({"a": MODEL}, stations, split)
