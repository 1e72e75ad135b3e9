"""Models and fits as Python objects: pickled, printed and completed."""

import pickle
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest

import covreg_jax as cr

STORED = Path(__file__).parents[1] / "storage" / "stored" / "1"


@pytest.fixture(scope="module", params=["fit.nc", "selection.nc"])
def result(request):
    return cr.load(STORED / request.param)


def test_a_result_that_has_been_used_pickles(result):
    rows = result.data[:3]
    expected, copy = result.predict(rows), pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(copy.predict(rows), expected)
    assert copy.model == result.model and str(copy) == str(result)


def test_a_worker_process_gets_the_same_likelihood_in_float64():
    model = cr.Model(
        "log(precip_mm) ~ 1", ["longitude", "latitude"], kernel="~ slope", kernel_form="range"
    )
    bound = model.bind(cr.datasets.colorado()[0][:20])
    params = cr.Params(beta=[6.0], sigma2=0.2, tau2=0.01, psi=np.eye(2), gamma=[[1e-3]])
    calls = [joblib.delayed(bound.log_likelihood)(params), joblib.delayed(model.stationary)()]
    value, stationary = joblib.Parallel(2)(calls)
    assert float(value) == pytest.approx(float(bound.log_likelihood(params)), rel=1e-12)
    assert stationary == model.stationary()


def test_it_prints_its_parameters_and_ranges_with_units(result):
    for text in (str(result), result._repr_html_()):
        assert "sigma2" in text and "range_major" in text and "degrees" in text


def test_a_notebook_gets_users_text_as_text():
    fit = cr.load(STORED / "fit.nc")
    fit.notes += ("<script>",)
    assert "&lt;script&gt;" in fit._repr_html_() and "<script>" not in fit._repr_html_()


def test_a_model_s_repr_makes_it_again():
    model = cr.Model("z ~ w", ["x"], nugget="~ w", priors=cr.Priors(shrink=0.2), missing_codes=[-9])
    assert eval(repr(model), {"Model": cr.Model, "Priors": cr.Priors}) == model


def test_completion_shows_members_that_exist_and_no_machinery(result):
    for each in (result, result.model, cr.Select(result.model), result.model.bind(result.data)):
        assert all(hasattr(each, name) for name in dir(each))
        assert not {"training", "fit_job", "mixture_job", "structure", "scaled"} & set(dir(each))
    assert {"predict", "summary", "save"} < set(dir(result)) and "kernel" in dir(result.model)
