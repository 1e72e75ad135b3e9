"""Where no smoothness is stated, the data choose."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import covreg_jax as cr
from covreg_jax.model.fitting import with_smoothness
from covreg_jax.model.training import Training
from covreg_jax.runtime.scheduler import run

MODEL = cr.Model("z ~ 1", ["x", "y"])
MATERN = {
    0.5: lambda r: np.exp(-r),
    1.5: lambda r: (1 + r) * np.exp(-r),
    2.5: lambda r: (1 + r + r * r / 3) * np.exp(-r),
}


def field(nu, rows, noise=0.01, reach=0.15):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.random((rows, 3)), columns=["x", "y", "w"])
    matrix = MATERN[nu](cdist(frame[["x", "y"]], frame[["x", "y"]]) / reach)
    chol = np.linalg.cholesky(matrix + noise**2 * np.eye(rows))
    return frame.assign(z=chol @ random.normal(size=rows))


def chosen(model, frame, **options):
    return run(with_smoothness(Training.learn(model, frame, **options))).model.structure.smoothness


@pytest.mark.parametrize("rows", [384, 900], ids=["all rows", "some rows"])
@pytest.mark.parametrize("nu", MATERN)
def test_the_true_smoothness_is_chosen(nu, rows):
    assert chosen(MODEL.replace(variance="~ w"), field(nu, rows)) == nu


def test_rows_that_cannot_tell_keep_a_half():
    assert chosen(MODEL, field(2.5, 384, noise=3.0)) == 0.5


def test_what_keeps_its_smoothness():
    frame = field(2.5, 60)
    assert chosen(MODEL, frame) > 1
    assert chosen(MODEL.replace(smoothness=0.5), frame) == 0.5
    assert chosen(MODEL.replace(priors="paper"), frame) == 0.5
    assert chosen(MODEL.replace(correlation="powered_exponential"), frame) == 1.0
    assert chosen(MODEL, frame, prior_version=2) == 0.5
    with pytest.warns(cr.CovregWarning, match="not converged"):
        fit = MODEL.fit(frame, sampler=cr.Gibbs(draws=4, warmup=4, chains=1))
    assert fit.local()["smoothness"].eq(0.5).all()


def test_the_choice_goes_with_the_fit_its_file_and_its_parameters(tmp_path):
    frame = field(2.5, 60)
    MODEL.fit(frame, sampler=cr.MAP()).save(tmp_path / "fit.nc")
    fit = cr.load(tmp_path / "fit.nc")
    nu, params = fit.local()["smoothness"].iloc[0], fit.params()
    assert fit.model == MODEL and nu == params.smoothness == fit.mode.smoothness > 1
    assert f"The data chose the smoothness {nu}" in str(fit)
    stated = MODEL.replace(smoothness=nu).fit(frame, sampler=cr.MAP())
    pd.testing.assert_frame_equal(fit.predict(frame[:3]), stated.predict(frame[:3]))

    scaled = frame[["x", "y"]] @ np.linalg.inv(np.linalg.cholesky(params.psi)).T
    for model, given, expected in [
        (MODEL, params, nu),
        (MODEL, params.replace(smoothness=None), 0.5),
        (MODEL.replace(smoothness=0.5), params, 0.5),
    ]:
        matrix = params.sigma2 * MATERN[expected](cdist(scaled, scaled)) + params.tau2 * np.eye(60)
        np.testing.assert_allclose(jax.jit(model.bind(frame).covariance)(given), matrix, atol=1e-9)
    smooth = MODEL.replace(smoothness=nu)
    assert MODEL.bind(frame).log_likelihood(params) == smooth.bind(frame).log_likelihood(params)
    pd.testing.assert_series_equal(MODEL.simulate(frame, params), smooth.simulate(frame, params))
