"""Properties of every kind of model. Run op by op, they share what is compiled."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from support import cases, plain

import covreg_jax as cr
from covreg_jax.covariances import matrices, site_terms
from covreg_jax.model.training import Training

FRAME = cases.rows()
COVERING = list(cases.covering())


@pytest.fixture(autouse=True)
def _op_by_op():
    with jax.disable_jit():
        yield


def without_slopes(model, params):
    zeroed = {name: 0 * getattr(params, name) for name in {"alpha", "zeta"} & {*params.as_dict()}}
    if params.delta is not None:
        zeroed["delta"] = params.delta * (np.arange(len(params.delta)) == 0)
    if params.gamma is not None:
        first = np.arange(params.gamma.shape[-1]) == 0
        zeroed["gamma"] = params.gamma * first * (model.kernel_form != "range")
    return params.replace(**zeroed)


@pytest.mark.parametrize("case", COVERING, ids="-".join)
def test_the_covariance_is_valid_and_as_stated(case):
    model = cases.model_of(*case)
    bound = model.bind(FRAME)
    params = cases.parameters(model, bound.shapes)
    matrix = np.asarray(bound.covariance(params))
    np.testing.assert_allclose(matrix, plain.covariance(model, params, FRAME), 1e-9, 1e-10)
    np.testing.assert_allclose(matrix, matrix.T, rtol=1e-13)
    process, noise = plain.variances(model, params, FRAME)
    np.testing.assert_allclose(np.diag(matrix), process + noise, rtol=1e-12)
    assert np.linalg.eigvalsh(matrix - np.diag(noise))[0] > -1e-9
    assert (matrix > 0.02).sum() > 2 * len(matrix), "the sites should be correlated"

    if model.lonlat and model.kernel_form != "isotropic":
        return  # east and north turn from site to site
    flat = without_slopes(model, params)
    position, (sigma, *_) = plain.in_space(model, FRAME, plain.kernels(model, flat, FRAME))
    offset = position[:, None] - position
    square = np.sum(offset @ np.linalg.inv(sigma) * offset, axis=-1)
    if model.time:
        square += (np.subtract.outer(*[FRAME.t.to_numpy()] * 2) / flat.time_range) ** 2
    nu = plain.smoothness(model, flat, FRAME)[0]
    stationary = flat.sigma2 * plain.CORRELATIONS[model.correlation](np.sqrt(square), nu)
    if model.taper:
        stationary *= plain.TAPERS[model.taper](np.linalg.norm(offset, axis=-1) / model.taper_range)
    alike = ((FRAME.group == 0) & (FRAME.era == 0)).to_numpy()
    pairs = np.triu(np.outer(alike, alike), 1)
    found = np.asarray(bound.covariance(flat))
    np.testing.assert_allclose(found[pairs], stationary[pairs], 1e-9, 1e-10)


@pytest.mark.parametrize("case", COVERING[::4], ids="-".join)
@pytest.mark.parametrize("stated", [(), ("alpha", "zeta", "gamma", "delta"), ("sigma2", "psi")])
def test_reported_parameters_mean_what_the_scaled_ones_do(case, stated):
    laws = {name: "gamma(2, 1)" if name in ("sigma2", "psi") else "normal(0, 1)" for name in stated}
    model = cases.model_of(*case).replace(priors=cr.Priors(**laws))
    training = Training.learn(model, FRAME)
    scaling, prior = training.prior()
    random, sites = np.random.default_rng(0), scaling.apply(training.sites)
    scaled = prior.params(jax.numpy.array(0.4 * random.normal(size=prior.size)))
    scaled = replace(scaled, beta=random.normal(size=2))
    reported, bound = scaling.report(scaled), model.bind(FRAME)
    np.testing.assert_allclose(bound.mean(reported), site_terms.mean(scaled, sites), atol=1e-12)
    expected = matrices.covariance(model.structure, scaled, sites)
    np.testing.assert_allclose(bound.covariance(reported), expected, 1e-9, 1e-12)


def test_a_step_in_smoothness_from_a_half_to_five_halves_is_positive_definite():
    x = np.linspace(-1, 1, cases.ROWS)
    frame, model = FRAME.assign(x=x, b=1.0 * (x > 0)), cases.model_of("line", "varying", "constant")
    params = cr.Params(beta=np.zeros(2), sigma2=1, tau2=0, psi=np.eye(1), delta=np.log([0.5, 5]))
    matrix = np.asarray(model.bind(frame).covariance(params))
    np.testing.assert_allclose(matrix, plain.covariance(model, params, frame), atol=1e-10)
    assert np.linalg.eigvalsh(matrix)[0] > 0
    nu = 0.5 + 2 * frame.b.to_numpy()
    without_ratio = plain.matern(np.abs(x[:, None] - x), np.add.outer(nu, nu) / 2)
    assert np.linalg.eigvalsh(without_ratio)[0] < -0.1


@pytest.mark.parametrize(("log_nu", "limit"), [(-5.0, 0.04), (4.0, 25.0), (1e3, 25.0)])
def test_an_estimated_smoothness_stays_within_the_materns_limits(log_nu, limit):
    model = cases.model_of("line", "estimated", "constant")
    params = cr.Params(beta=np.zeros(2), sigma2=1, tau2=0.1, psi=np.eye(1))
    found = model.bind(FRAME).covariance(params.replace(delta=[log_nu]))
    expected = plain.covariance(model.replace(smoothness=limit), params, FRAME)
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_longitudes_may_count_from_zero_or_from_the_date_line():
    model = cases.model_of("date line", "exponential", "quadratic")
    bound, turned = model.bind(FRAME), model.bind(FRAME.assign(across=FRAME.across % 360))
    params = cases.parameters(model, bound.shapes)
    assert FRAME.across.min() < -170 and FRAME.across.max() > 170
    np.testing.assert_allclose(bound.covariance(params), turned.covariance(params), rtol=1e-10)
