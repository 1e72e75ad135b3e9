import json

import numpy as np
import pandas as pd
import pytest

import covreg_jax as cr
from covreg_jax.prediction.conditioning import Conditioning
from covreg_jax.runtime.scheduler import run

pytestmark = pytest.mark.usefixtures("quick_compilation")

TERMS = "~ Zelevation*Zslope10"


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5, 0.8])
def test_the_full_colorado_model_matches_the_reference(shared, smoothness):
    reference = json.loads((shared / "reference" / "likelihood.json").read_text())
    (case,) = [case for case in reference["cases"] if case["smoothness"] == smoothness]
    stations, params = pd.read_csv(shared / "data" / "COprecip1981.csv"), reference["params"]
    params = cr.Params(**{name: np.array(value) for name, value in params.items()})
    options = {"variance": TERMS, "kernel": TERMS, "smoothness": smoothness}
    bound = cr.Model(f"logPrecip {TERMS}", ["Longitude", "Latitude"], **options).bind(stations)

    assert bound.log_likelihood(params) == pytest.approx(case["log_likelihood"], rel=1e-9)
    corner = bound.covariance(params)[:3, :3]
    np.testing.assert_allclose(corner, case["covariance_of_first_three_rows"], rtol=1e-9)

    rest, first = bound.sites.take(np.arange(3, len(stations))), bound.sites.take(np.arange(3))
    given = Conditioning(bound.structure, rest, bound.response[3:], cr.Dense(), params)
    (mean,), (variance,) = run(given.moments(params.select(None), first, nugget=True))
    expected = case["first_three_rows_given_the_rest"]
    np.testing.assert_allclose(mean, expected["mean"], rtol=1e-9)
    np.testing.assert_allclose(np.sqrt(variance), expected["sd"], rtol=1e-9)
