"""Fitting, predicting and storing one model. The tests share its compiled programs."""

import errno
import json
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import covreg_jax as cr

SHORT = cr.Adaptive(draws=40, warmup=200, chains=2)


def some_draws(fit, count):
    """The draws that a prediction from `count` of them mixes."""
    places = (2 * np.arange(count) + 1) * fit.size // (2 * count)
    return [fit.params(*divmod(int(k), fit.posterior.sizes["draw"])) for k in places]


def test_the_default_fit_converges_and_says_what_it_chose(fit):
    table = fit.summary()
    assert list(table.columns) == ["mean", "sd", "lower", "upper", "ess", "r_hat"]
    assert table["ess"].min() >= 400
    assert table["r_hat"].max() <= 1.01
    assert {"beta[Intercept]", "psi[longitude,latitude]", "gamma[latitude,Intercept]"} < {
        *table.index
    }
    assert "smoothness 0.5" in fit.notes[0]
    assert "dense" in fit.notes[1]
    assert "adaptive" in fit.notes[2]
    assert not fit.doubts


def test_short_chains_warn_and_repeat_with_their_seed(model, stations):
    with pytest.warns(cr.CovregWarning, match="have not converged for '"):
        first, again, other = (model.fit(stations, seed=s, sampler=SHORT) for s in (3, 3, 4))
    assert first.posterior.sizes["chain"] == 2
    assert first.posterior.sizes["draw"] == 40
    assert first.posterior.identical(again.posterior)
    assert not first.posterior.equals(other.posterior)


def test_the_limit_on_draws_names_what_has_not_converged(model, stations):
    with pytest.warns(cr.CovregWarning, match="have not converged for '"):
        stopped = model.fit(stations, sampler=cr.Adaptive(max_draws=30))
    assert stopped.posterior.sizes["draw"] == 30


def test_predictions_are_the_exact_mixture(fit, cells, kriged):
    found = fit.predict(cells, draws=8, exceed=[400])
    parts = [kriged(params, cells) for params in some_draws(fit, 8)]
    means = np.array([mean for mean, _ in parts])
    sds = np.sqrt([np.diag(spread) for _, spread in parts])

    def quantile(k, share):
        return optimize.brentq(
            lambda x: stats.norm.cdf(x, means[:, k], sds[:, k]).mean() - share, 0, 20
        )

    assert found.index.equals(cells.index)
    expected = {
        "mean": means.mean(0),
        "sd": np.sqrt((sds**2).mean(0) + means.var(0)),
        "lower": [quantile(k, 0.025) for k in range(len(cells))],
        "upper": [quantile(k, 0.975) for k in range(len(cells))],
        "response_mean": np.exp(means + sds**2 / 2).mean(0),
        "response_median": np.exp([quantile(k, 0.5) for k in range(len(cells))]),
        "exceeds_400": stats.norm.sf(np.log(400), means, sds).mean(0),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-8, atol=1e-12, err_msg=name)
    latent = fit.predict(cells, draws=8, exceed=[400], nugget=False)
    nugget = np.mean([params.tau2 for params in some_draws(fit, 8)])
    np.testing.assert_allclose(found["sd"] ** 2 - latent["sd"] ** 2, nugget, rtol=1e-8)


def test_the_default_s_few_draws_predict_as_all_do(fit, cells):
    found, whole = fit.predict(cells), fit.predict(cells, draws=fit.size)
    errors = (found - whole)[["mean", "sd"]].div(whole["sd"], axis=0)
    assert fit.prediction_draws < fit.size and np.sqrt((errors**2).mean()).between(1e-6, 0.03).all()


def test_joint_draws_and_averages_follow_the_conditional_law(fit, cells, kriged):
    near = cells.iloc[[5] * 4].assign(longitude=lambda t: t["longitude"] + [0, 0, 0.05, 1.0])
    near = near.reset_index(drop=True)
    parts = [(kriged(params, near), params.tau2) for params in some_draws(fit, 100)]
    means = np.array([mean for (mean, _), _ in parts])
    spread = np.mean([s - tau2 * np.eye(4) for (_, s), tau2 in parts], axis=0) + np.cov(means.T)
    draws = fit.simulate(near, 4000, seed=2).to_numpy()
    np.testing.assert_allclose(draws[0], draws[1], atol=1e-6)
    np.testing.assert_allclose(draws.mean(axis=1), means.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(np.cov(draws), spread, atol=0.15 * spread.max())
    regions = near.assign(side=["a", "a", "a", "b"], area=[1, 1, 2, 5])
    averages = fit.average(regions, "side", weights="area", draws=4000, seed=2)
    first = np.array([0.25, 0.25, 0.5, 0]) @ draws
    assert averages["rows"].tolist() == [3, 1]
    assert averages.loc["a", ["mean", "sd"]].tolist() == pytest.approx([first.mean(), first.std()])


def test_rows_without_a_covariate_keep_their_place(fit, cells):
    holes = cells.copy()
    holes.iloc[3:20, holes.columns.get_loc("slope")] = np.nan
    with pytest.warns(cr.CovregWarning, match="No prediction in 17 rows"):
        found = fit.predict(holes, draws=8, exceed=[400])
    whole = fit.predict(cells, draws=8, exceed=[400])
    assert found.iloc[3:20].isna().all(axis=None)
    pd.testing.assert_frame_equal(found.dropna(), whole.drop(holes.index[3:20]), rtol=1e-9)
    with pytest.warns(cr.CovregWarning, match="No prediction"):
        assert fit.predict(holes.iloc[3:20], draws=8, exceed=[400]).isna().all(axis=None)
    assert fit.predict(cells.iloc[:0]).shape == (0, 8)


def test_a_large_grid_goes_in_blocks_with_progress(fit, cells):
    grid, reports = cells.iloc[np.arange(70_000) % len(cells)], []
    found = fit.predict(grid, draws=2, progress=lambda *report: reports.append(report))
    assert {done for _, done, _ in reports} == {0, 65_536}
    np.testing.assert_allclose(found.iloc[-len(cells) :].sort_index(), found.iloc[: len(cells)])


def test_units_and_origins_change_only_the_units_of_the_answer(model, stations, cells):
    def converted(table):
        return table.assign(
            longitude=85_000 * table["longitude"] + 9e6,
            latitude=85_000 * table["latitude"],
            elevation_m=3.28 * table["elevation_m"] - 1e5,
            slope=40 - table["slope"] / 1000,
        )

    sampler = cr.Adaptive(draws=1500)
    plain = model.fit(stations, sampler=sampler).predict(cells, draws=2000)
    other = converted(stations).assign(precip_mm=stations["precip_mm"] / 25.4)
    found = model.fit(other, sampler=sampler, seed=5).predict(converted(cells), draws=2000)
    assert (np.abs(found["mean"] + np.log(25.4) - plain["mean"]) < 0.06 * plain["sd"]).all()
    np.testing.assert_allclose(found["sd"], plain["sd"], rtol=0.05)


@pytest.mark.parametrize("gap", [0.0, 1e-8])
def test_repeated_stations_give_a_sensible_map(model, stations, cells, fit, gap):
    twice = stations.iloc[[0]].assign(
        longitude=lambda t: t["longitude"] + gap, precip_mm=lambda t: 1.05 * t["precip_mm"]
    )
    repeated = model.fit(pd.concat([stations, twice], ignore_index=True))
    found, before = repeated.predict(cells), fit.predict(cells)
    assert repeated.statistics["failed_factorisations"] == 0
    assert (np.abs(found["mean"] - before["mean"]) < 0.3 * before["sd"]).all()


def test_rows_with_no_response_are_left_out_and_can_be_predicted(model, stations):
    gaps = stations.assign(precip_mm=stations["precip_mm"].mask(stations.index < 3))
    with pytest.warns(cr.CovregWarning) as caught:
        partial = model.fit(gaps, sampler=SHORT)
    assert "Left out 3 rows" in str(caught[0].message)
    assert len(partial.data) == len(stations) - 3
    assert partial.predict(gaps.iloc[:3], draws=8, exceed=[400]).notna().all(axis=None)


def test_an_interrupted_fit_goes_on_from_its_checkpoint(model, stations, fit, tmp_path):
    def interrupt(stage, *_):
        if stage == "Sampling":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        model.fit(stations, seed=1, checkpoint=tmp_path, progress=interrupt)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("calls-0/*")}
    resumed = model.fit(stations, seed=1, checkpoint=tmp_path)
    assert resumed.posterior.identical(fit.posterior)
    assert len(before) > 3
    assert before == {path: path.stat().st_mtime_ns for path in before}

    (tmp_path / "calls-0" / "2.npz").write_bytes(b"PK")
    with pytest.warns(cr.CovregWarning, match="damaged"):
        assert model.fit(stations, seed=1, checkpoint=tmp_path).posterior.identical(fit.posterior)
    with pytest.raises(cr.CovregError, match=r"other seed \(1, not 2\)"):
        model.fit(stations, seed=2, checkpoint=tmp_path)
    with pytest.raises(cr.CovregError, match="other data"):
        model.fit(stations.iloc[1:], seed=1, checkpoint=tmp_path)
    with pytest.raises(cr.CovregError, match=r"other model\.kernel"):
        model.replace(kernel="~ slope").fit(stations, seed=1, checkpoint=tmp_path)
    with pytest.raises(cr.CovregError, match="holds other files"):
        model.fit(stations, checkpoint=tmp_path / "calls-0")


def test_a_loaded_fit_is_the_saved_one(fit, cells, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = cr.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(cells), fit.predict(cells), check_exact=True)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary(), check_exact=True)
    pd.testing.assert_frame_equal(loaded.data, fit.data, check_index_type=False)
    assert (loaded.model, loaded.notes, loaded.sampler) == (fit.model, fit.notes, fit.sampler)


def test_a_saved_fit_is_laid_out_as_arviz_expects(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        assert {"posterior", "observed_data", "constant_data"} < set(tree.children)
        assert tree["posterior/gamma"].dims[:2] == ("chain", "draw")
        assert tree["posterior"].to_dataset().equals(fit.posterior)


def test_damaged_and_foreign_files_are_refused(fit, tmp_path):
    path = tmp_path / "fit.nc"
    fit.save(path)
    content = path.read_bytes()
    with h5py.File(path) as file:
        place = file["scaled_posterior/tau2"].id.get_chunk_info(0).byte_offset + 9
    changed = content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]
    for damaged in (b"", b"x,y\n1,2\n", content[: len(content) // 2], changed):
        path.write_bytes(damaged)
        with pytest.raises(cr.CovregError, match="cut short or damaged"):
            cr.load(path)
    xr.Dataset({"a": ("x", [1.0])}).to_netcdf(path)
    with pytest.raises(cr.CovregError, match="not a fit that covreg-jax saved"):
        cr.load(path)
    path.write_bytes(content)
    with h5py.File(path, "r+") as file:
        file.attrs["covreg_format"] = 99
    with pytest.raises(cr.CovregError, match="format 99"):
        cr.load(path)


@pytest.mark.parametrize("part", ["fit", "encoder"])
def test_a_saved_formula_cannot_run_code(fit, tmp_path, part):
    path, mark = tmp_path / "fit.nc", tmp_path / "ran"
    fit.save(path)
    with h5py.File(path, "r+") as file:
        file.attrs[part] = file.attrs[part].replace("~ elevation_m", f"~ open('{mark}', 'w')")
    with pytest.raises(cr.CovregError, match="open"):
        cr.load(path)
    assert not mark.exists()


def test_a_full_disk_leaves_the_earlier_fit(fit, tmp_path, monkeypatch):
    def fill(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "full")

    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr(Path, "write_bytes", fill)
    with pytest.raises(cr.CovregError, match="No space left"):
        fit.save(tmp_path / "fit.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]
    assert cr.load(tmp_path / "fit.nc").size == fit.size


def test_results_are_float64_and_no_setting_changes(fit, cells, tmp_path):
    fit.save(tmp_path / "fit.nc")
    script = """if True:
        import json, sys, jax, covreg_jax as cr
        before = dict(jax.config.values)
        fit = cr.load(sys.argv[1])
        mean = fit.predict(cr.datasets.colorado()[1].iloc[::700])["mean"]
        assert dict(jax.config.values) == before and not jax.config.jax_enable_x64
        try:
            fit.model.bind(fit.data)
        except cr.CovregError as error:
            print(json.dumps([str(error), mean.tolist()]))
    """
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "fit.nc"])
    message, means = json.loads(output)
    assert "jax_enable_x64" in message
    np.testing.assert_allclose(means, fit.predict(cells)["mean"], rtol=1e-13)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": "metropolis"}, "Choose from adaptive"),
        ({"sampler": {"name": "nuts", "drws": 5}}, "The options are: draws"),
        ({"solver": "sparse"}, "Choose from dense"),
        ({"seed": -1}, "whole number"),
        ({"seed": 0.5}, "whole number"),
    ],
)
def test_bad_options_are_refused(model, stations, options, message):
    with pytest.raises(cr.CovregError, match=message):
        model.fit(stations, **options)
