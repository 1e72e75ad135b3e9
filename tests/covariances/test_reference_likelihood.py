import numpy as np
import pytest
from support import colorado_reference as reference
from support.colorado_reference import COORDS, STATIONS, TABLE_1, X

import covreg_jax as cr

CASES = {float(nu): case for nu, case in reference.stored()["likelihood"].items()}
PARAMS = cr.Params(**TABLE_1)


def full_model(nu):
    options = {"variance": "~ a * b", "kernel": "~ a * b", "smoothness": nu}
    return cr.Model("log(precip_mm) ~ a * b", COORDS, **options)


@pytest.mark.parametrize("nu", CASES)
def test_the_full_colorado_model_matches_the_reference(nu):
    bound = full_model(nu).bind(STATIONS)
    assert bound.log_likelihood(PARAMS) == pytest.approx(CASES[nu]["log_likelihood"], rel=1e-9)
    corner = bound.covariance(PARAMS)[:3, :3]
    np.testing.assert_allclose(corner, CASES[nu]["covariance_of_first_three"], rtol=1e-9)


@pytest.mark.parametrize("nu", [0.5, 0.8])
def test_every_covariance_matches_the_paper_s_equation(nu):
    p, sites = PARAMS, STATIONS[COORDS].to_numpy()
    eta, variance = X @ p.gamma.T, p.sigma2 * np.exp(X[:, 1:] @ p.alpha)
    found = cr.covariance(sites, variance, p.psi + eta[:, :, None] * eta[:, None, :], nu)
    lower = reference.lower_covariance(p.sigma2, 0.0, p.psi, p.alpha, p.gamma, nu)
    np.testing.assert_allclose(found, lower + np.tril(lower, -1).T, atol=1e-11)


@pytest.mark.parametrize("nu", CASES)
def test_three_stations_given_the_rest_match_the_reference(nu):
    mean, variance = full_model(nu).bind(STATIONS[3:]).predictor(STATIONS[:3])(PARAMS)
    expected = CASES[nu]["first_three_given_the_rest"]
    np.testing.assert_allclose(mean, expected["mean"], rtol=1e-9)
    np.testing.assert_allclose(variance, expected["variance"], rtol=1e-9)
