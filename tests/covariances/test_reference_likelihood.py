import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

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
    given = Conditioning(bound.structure, rest, bound.response[3:], cr.Dense(), params, 3000)
    (mean,), (variance,) = run(given.moments(params.select(None), first, nugget=True))
    expected = case["first_three_rows_given_the_rest"]
    np.testing.assert_allclose(mean, expected["mean"], rtol=1e-9)
    np.testing.assert_allclose(np.sqrt(variance), expected["sd"], rtol=1e-9)


# The posterior means of the paper's Table 1, for FNS-M2.
TABLE_1 = cr.Params(
    beta=np.array([6.308, 0.477, 0.053, 0.074]),
    sigma2=0.163,
    tau2=0.01,
    alpha=np.array([0.147, 0.101, -0.124]),
    psi=np.array([[0.602, -0.153], [-0.153, 1.24]]),
    gamma=np.array([[-0.292, 1.77, -0.752, 0.571], [-0.312, -0.869, 0.876, 0.134]]),
)


@pytest.mark.parametrize("nu", [0.5, 0.8])
def test_the_same_model_on_the_shipped_stations_matches_the_paper_s_equation(nu):
    stations, p = cr.datasets.colorado()[0], TABLE_1
    a, b = stats.zscore(stations[["elevation_m", "slope"]].to_numpy()).T
    design, s = np.column_stack([a**0, a, b, a * b]), stations[["longitude", "latitude"]].to_numpy()
    eta, variance = design @ p.gamma.T, p.sigma2 * np.exp(design[:, 1:] @ p.alpha)
    kernels = p.psi + eta[:, :, None] * eta[:, None, :]
    mean_kernel, h = (kernels[:, None] + kernels) / 2, s[:, None] - s
    r = np.sqrt(np.einsum("ijk,ijkl,ijl->ij", h, np.linalg.inv(mean_kernel), h)).clip(1e-100)
    amplitude = np.sqrt(variance) * np.linalg.det(kernels) ** 0.25
    matrix = np.outer(amplitude, amplitude) / np.sqrt(np.linalg.det(mean_kernel))
    matrix *= 2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r)
    np.testing.assert_allclose(cr.covariance(s, variance, kernels, nu), matrix, atol=1e-11)

    normal = stats.multivariate_normal(design @ p.beta, matrix + p.tau2 * np.eye(len(s)))
    options = {"variance": "~ a * b", "kernel": "~ a * b", "smoothness": nu}
    model = cr.Model("log(precip_mm) ~ a * b", ["longitude", "latitude"], **options)
    found = model.bind(stations.assign(a=a, b=b)).log_likelihood(p)
    assert found == pytest.approx(normal.logpdf(np.log(stations["precip_mm"])), rel=1e-9)
