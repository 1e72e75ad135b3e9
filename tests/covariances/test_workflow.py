"""Rich models from simulation to a loaded fit's predictions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import cases, plain

import covreg_jax as cr

FRAME = cases.rows(48)
RICH = [
    ("plane", "powered", "rank 2", "periods", "replicates", "errors", "nugget", "wendland"),
    ("date line", "varying", "logarithm", "time", "variance"),
]
pytestmark = pytest.mark.filterwarnings("ignore:.*(clear peak|beyond|`doubts`)")


@pytest.mark.parametrize("case", RICH, ids="-".join)
def test_fit_predict_save_and_load(case, tmp_path):
    model, known, new = cases.model_of(*case), FRAME[:40], FRAME[40:]
    fit = model.fit(known, sampler=cr.MAP(draws=20, starts=1))
    assert np.isfinite(fit.summary()[["mean", "sd"]]).all(axis=None)

    predicted, mode = fit.predict(new, draws=1), fit.mode
    matrix, mean = plain.covariance(model, mode, FRAME), plain.design("~ a", FRAME) @ mode.beta
    weights = np.linalg.solve(matrix[:40, :40], matrix[:40, 40:])
    np.testing.assert_allclose(predicted["mean"], mean[40:] + (known.z - mean[:40]) @ weights, 1e-7)
    variances = np.diag(matrix[40:, 40:] - matrix[40:, :40] @ weights)
    np.testing.assert_allclose(predicted["sd"] ** 2, variances, 1e-7)

    fit.save(tmp_path / "fit.nc")
    loaded = cr.load(tmp_path / "fit.nc")
    assert loaded.model == model
    pd.testing.assert_frame_equal(loaded.predict(new, draws=1), predicted, check_exact=True)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary(), check_exact=True)


@pytest.mark.parametrize("nugget", [True, False])
def test_simulated_data_have_the_models_mean_and_covariance(nugget):
    model = cases.model_of("plane", "3/2", "quadratic", "variance", "errors", "replicates", "time")
    sites = FRAME[4:10].assign(group=0)
    frame = pd.concat([sites.assign(group=k) for k in range(400)], ignore_index=True)
    params = cases.parameters(model, model.bind(sites).shapes)
    values = model.simulate(frame.drop(columns="z"), params, nugget=nugget).to_numpy()
    residuals = values.reshape(400, 6) - plain.design("~ a", sites) @ params.beta
    matrix = (plain.covariance if nugget else plain.process_covariance)(model, params, sites)
    white = np.linalg.solve(np.linalg.cholesky(matrix), residuals.T)
    np.testing.assert_allclose(white @ white.T / 400, np.eye(6), atol=0.25)
    assert 1e-4 < stats.chi2(white.size).cdf(np.sum(white**2)) < 1 - 1e-4


def test_many_tables_of_different_sizes_get_the_fits_that_each_would_get_alone():
    model, frames = cases.model_of("line", "exponential", "constant"), [FRAME[:18], FRAME[20:44]]
    for fit, frame in zip(model.fit_many(frames, sampler="map"), frames, strict=True):
        alone = model.fit(frame, sampler="map").statistics["log_posterior"]
        assert fit.statistics["log_posterior"] == pytest.approx(alone, abs=1e-3)
    with pytest.raises(cr.CovregError, match=r"In table 1: .*'a'"):
        model.fit_many([FRAME, FRAME.drop(columns="a")])
    with pytest.raises(cr.CovregError, match="a list"):
        model.fit_many(FRAME)


def test_many_tables_go_on_from_a_checkpoint_of_the_same_work(tmp_path):
    model, frames = cases.model_of("line", "exponential", "constant"), [FRAME[:18], FRAME[20:44]]
    steps, options = [], {"sampler": "map", "checkpoint": tmp_path}
    unbroken = model.fit_many(frames, sampler="map", progress=lambda *step: steps.append(step))
    left = iter(range(len(steps) - 1, -1, -1))

    def stop_before_the_end(*_):
        if not next(left):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        model.fit_many(frames, progress=stop_before_the_end, **options)
    resumed = model.fit_many(frames, **options)
    for fit, expected in zip(resumed, unbroken, strict=True):
        assert fit.posterior.identical(expected.posterior)
        assert fit.statistics["device_calls"] < expected.statistics["device_calls"]
    for cause, other, tables, seed in [
        ("data", model, frames[::-1], 0),
        ("data", model, frames[:1], 0),
        ("data", model, [frames[0], frames[1].eval("z = z + 1")], 0),
        ("model.variance", model.replace(variance="~ a"), frames, 0),
        ("seed", model, frames, 1),
    ]:
        with pytest.raises(cr.CovregError, match=f"made with other .*{cause}"):
            other.fit_many(tables, seed=seed, **options)
