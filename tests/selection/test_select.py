"""cr.Select. The fits here share their shapes, so the search's programs are compiled once."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

import covreg_jax as cr

ROWS = 96
MODEL = cr.Model("z ~ 1", ["x"], variance="~ a + b")


def simulated(seed, slope):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.normal(size=(ROWS, 2)), columns=["a", "b"])
    frame["x"] = random.random(ROWS)
    sd = np.exp(slope * frame["b"].to_numpy() / 2)
    matrix = np.outer(sd, sd) * np.exp(-cdist(frame[["x"]], frame[["x"]]) / 0.05)
    root = np.linalg.cholesky(matrix + 0.05 * np.eye(ROWS))
    return frame.assign(z=root @ random.normal(size=ROWS))


@pytest.fixture(scope="module")
def frame():
    return simulated(3, 1.5)


@pytest.fixture(scope="module")
def selection(frame):
    return cr.Select(MODEL).fit(frame)


def test_it_finds_the_true_term_and_keeps_the_stationary_model(selection):
    assert selection.nonstationary
    assert "nonstationary, through b in the variance" in selection.verdict
    assert selection.terms.set_index("term")["selected"].to_dict() == {"a": False, "b": True}
    assert selection.best.model.variance == "~ b"
    assert "alpha[b]" in selection.summary().index
    weights = {fit.model: weight for weight, fit in selection.components}
    assert weights[MODEL.replace(variance="~ 1", smoothness=0.5)] >= 0.3
    mixed = selection.table.query("weight > 0 and terms > 0")
    tempered = np.exp(mixed["log_bayes_factor"] * 5 / np.sqrt(ROWS))
    np.testing.assert_allclose(mixed["weight"] / mixed["weight"].sum(), tempered / tempered.sum())
    np.testing.assert_allclose(selection.table[["weight", "probability"]].sum(), 1)
    assert selection.table["probability"].idxmax() == 0
    assert selection.table["weight"][: len(weights)].tolist() == list(weights.values())


def test_a_hopeless_stationary_model_keeps_its_floor():
    table = cr.Select(MODEL).fit(simulated(3, 3.0)).table
    assert table.query("terms == 0 and weight > 0")["weight"].tolist() == [0.3]


@pytest.mark.parametrize("floor", [0, 0.6])
def test_another_floor_moves_the_weights_and_nothing_else(frame, selection, floor):
    table = cr.Select(MODEL, stationary_floor=floor).fit(frame).table
    others = table.columns.drop("weight")
    pd.testing.assert_frame_equal(table[others], selection.table[others])
    mixed = table.query("weight > 0")
    wanted = softmax(mixed["log_bayes_factor"] * 5 / np.sqrt(ROWS))
    if floor:
        plain = mixed["log_bayes_factor"] == 0
        wanted = np.where(plain, floor, (1 - floor) * wanted / wanted[~plain].sum())
    np.testing.assert_allclose(mixed["weight"], wanted)


def test_a_checkpoint_refuses_another_floor(frame, tmp_path):
    def stop(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cr.Select(MODEL, stationary_floor=np.float32(0.5)).fit(
            frame, checkpoint=tmp_path, progress=stop
        )
    with pytest.raises(cr.CovregError, match=r"made with other .*stationary_floor"):
        cr.Select(MODEL).fit(frame, checkpoint=tmp_path)


def test_stationary_data_are_not_called_nonstationary():
    for seed in range(1, 4):
        result = cr.Select(MODEL).fit(simulated(seed, 0.0))
        assert not result.nonstationary
        assert "process is nonstationary, " not in result.verdict


@pytest.mark.parametrize(("ranges", "isotropic"), [((0.3, 0.3), True), ((1.5, 0.1), False)])
def test_it_keeps_a_direction_only_where_the_data_have_one(ranges, isotropic):
    random = np.random.default_rng(0)
    sites = random.random((ROWS, 2)) * [3, 1]
    matrix = np.exp(-cdist(sites / ranges, sites / ranges)) + 0.01 * np.eye(ROWS)
    frame = pd.DataFrame(sites, columns=["x", "y"])
    frame["z"] = np.linalg.cholesky(matrix) @ random.normal(size=ROWS)
    result = cr.Select(cr.Model("z ~ 1", ["x", "y"])).fit(frame)
    chance = result.table.groupby("isotropic")["probability"].sum()
    assert chance[isotropic] > 0.75
    assert (result.best.model.full_priors.anisotropy is not None) == isotropic


def test_the_evidence_and_the_draws_are_those_of_plain_numpy(frame, selection):
    """Importance sampling from a wide t, with the automatic priors written out."""
    best, z, spread = selection.best, frame["z"].to_numpy(), frame["z"].var(ddof=0)
    b, apart = stats.zscore(frame["b"].to_numpy()), cdist(frame[["x"]], frame[["x"]])
    centre = np.log([spread, 0.1 * spread, frame["x"].var(ddof=0), 1])
    draws = best.scaled.select(0)
    logs = np.column_stack([*np.log([draws.sigma2, draws.tau2, draws.psi[:, 0, 0]]), draws.alpha])
    proposal = stats.multivariate_t(logs.mean(axis=0), 1.5 * np.cov(logs.T), df=5, seed=0)
    points = proposal.rvs(3000)
    ratios = stats.norm(centre, [1.5, 2, 3, 0.5]).logpdf(points).sum(1) - proposal.logpdf(points)
    for k, (*levels, alpha) in enumerate(points):
        (sigma2, tau2, psi), sd = np.exp(levels), np.exp(alpha * b / 2)
        r = apart / np.sqrt(psi)
        shape = {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r * r / 3}[best.model.smoothness] * np.exp(-r)
        matrix = sigma2 * np.outer(sd, sd) * shape + tau2 * np.eye(ROWS) + 100 * spread
        root = stats.Covariance.from_cholesky(np.linalg.cholesky(matrix))
        ratios[k] += stats.multivariate_normal.logpdf(z, np.full(ROWS, z.mean()), root)
    evidence = logsumexp(ratios) - np.log(len(points))
    assert best.statistics["log_evidence"] == pytest.approx(evidence, abs=0.2)
    mean = np.exp(ratios - logsumexp(ratios)) @ points
    assert (np.abs(logs.mean(axis=0) - mean) < 0.3 * logs.std(axis=0)).all()


def test_predictions_are_the_weighted_mixture_and_survive_a_file(frame, selection, tmp_path):
    new = frame[:5].assign(x=frame["x"][:5] + 0.004)
    mixed = selection.predict(new, draws=1)
    weights = np.array([weight for weight, _ in selection.components])
    parts = [fit.predict(new, draws=1) for _, fit in selection.components]
    means, sds = np.array([part[["mean", "sd"]].T for part in parts]).swapaxes(0, 1)
    np.testing.assert_allclose(mixed["mean"], weights @ means)
    np.testing.assert_allclose(weights @ stats.norm(means, sds).cdf(mixed["upper"]), 0.975)

    selection.save(path := tmp_path / "selection.nc")
    loaded = cr.load(path)
    pd.testing.assert_frame_equal(loaded.predict(new, draws=1), mixed)
    pd.testing.assert_frame_equal(loaded.table, selection.table)
    pd.testing.assert_frame_equal(loaded.terms, selection.terms)
    assert (loaded.verdict, loaded.model) == (selection.verdict, MODEL)
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        np.testing.assert_array_equal(tree["posterior"]["alpha"], selection.best.posterior["alpha"])


def test_leaving_out_mixes_the_models_own_densities(selection):
    (_, first), *_, (_, second) = selection.components
    pair = dataclasses.replace(selection, mixture=[(0.5, first), (0.5, second)])
    own = [fit.loo(draws=50)["log_density"] for fit in (first, second)]
    wanted = logsumexp(own, axis=0, b=0.5)
    np.testing.assert_allclose(pair.loo(draws=100)["log_density"], wanted, rtol=1e-9)


def test_a_stopped_selection_goes_on_to_the_same_result(frame, selection, tmp_path):
    def stop(stage, *_):
        if stage == "Weighing models":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cr.Select(MODEL).fit(frame, checkpoint=tmp_path, progress=stop)
    with warnings.catch_warnings():
        warnings.simplefilter("error", cr.CovregWarning)  # as of a step that had to be done again
        resumed = cr.Select(MODEL).fit(frame, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(resumed.table, selection.table)


def test_the_papers_rule_drops_terms_whose_intervals_cover_zero(frame):
    result = cr.Select(MODEL, method="intervals").fit(frame, sampler=cr.MAP())
    rows = MODEL.fit(frame, sampler=cr.MAP()).summary().loc[["alpha[a]", "alpha[b]"]]
    assert result.terms["selected"].tolist() == (rows["lower"] * rows["upper"] > 0).tolist()
    assert result.table["weight"].tolist() == [1, 0]
    assert result.best.model.variance == "~ b"


def test_bad_options_are_refused():
    with pytest.raises(cr.CovregError, match=r"takes a cr\.Model"):
        cr.Select("z ~ 1")
    with pytest.raises(cr.CovregError, match="evidence, intervals"):
        cr.Select(MODEL, method="best")
    for floor in (-0.1, 1, 30, np.nan, "0.3", None, False):
        with pytest.raises(cr.CovregError, match="from 0 to below 1"):
            cr.Select(MODEL, stationary_floor=floor)
    with pytest.raises(cr.CovregError, match="has no stationary_floor"):
        cr.Select(MODEL, method="intervals", stationary_floor=0.1)
