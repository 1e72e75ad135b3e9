"""New rows that hold another response are as if they had been in the table, at the same draws."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support.stand_ins import observed, scattered, stand_in

import covreg_jax as cr
from covreg_jax.model.bound import shapes_of
from covreg_jax.model.training import Training

pytestmark = pytest.mark.filterwarnings("error::covreg_jax.CovregWarning")

ROWS = observed(scattered(20, x=(0, 9), y=(0, 9))).assign(
    sensor=lambda f: np.exp(f["z"] + np.sin(f["x"])), farm=list("bc") * 8 + list("abdd")
)
FITTED, NEW = ROWS[:16], ROWS[16:].drop(columns="z")


@pytest.fixture(scope="module")
def fit():
    model = cr.Model(["z ~ (1 | farm)", "log(sensor) ~ (1 | farm)"], ["x", "y"])
    usual = {
        name: np.full(shape, 0.8 if "correlation" in name else 0.5)
        for name, shape in shapes_of(Training.learn(model, FITTED)).items()
        if name != "psi"
    }
    return stand_in(model, FITTED, draws=1, wobble=0.0, **usual)


def test_they_condition_the_prediction(fit):
    whole = replace(fit, training=Training.learn(fit.model, pd.concat([FITTED, NEW])))
    found, without = fit.predict(NEW), fit.predict(NEW.drop(columns="sensor"))
    np.testing.assert_allclose(found, whole.predict(NEW.drop(columns="sensor")))
    assert (found["sd"] < 0.9 * without["sd"]).all()


def test_fitted_values_count_once_and_the_response_itself_is_not_used(fit):
    assert fit.given(FITTED) is fit and fit.given(NEW.assign(sensor=np.nan, z=1.0)) is fit
    assert fit.given(ROWS, ["z", "sensor"]) is fit
    assert len(fit.given(ROWS).training.observed.response) == 16 + 20
    with pytest.warns(cr.CovregWarning, match=r"log\(sensor\) is not used, since it needs 'farm'"):
        assert fit.given(NEW.drop(columns="farm")) is fit
