"""The baselines compute the paper's model, and plain NUTS is given the same posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import stats
from support import colorado_reference as reference

import covreg_jax as cr
from covreg_jax.bench import cases, plain, sampling
from covreg_jax.bench.contestants import Likelihood
from covreg_jax.model import policy

FRAME = cases.simulated(24, seed=1)
DATA, PARAMS = plain.Arrays.of(FRAME), cases.typical_params()


def test_numpy_gives_the_reference_likelihoods():
    stations = reference.STATIONS
    frame = stations.assign(x=stations.longitude, y=stations.latitude, rain=stations.precip_mm)
    params, data = cr.Params(**reference.TABLE_1), plain.Arrays.of(frame)
    for nu, case in reference.stored()["likelihood"].items():
        given = params if nu == "0.5" else params.replace(delta=np.log([float(nu)]))
        found = plain.numpy_log_likelihood(given, data)
        assert found == pytest.approx(case["log_likelihood"], rel=1e-9)


def test_the_numpyro_model_has_the_papers_priors():
    diagonal = np.diag(PARAMS.psi)
    values = PARAMS.replace(psi=None).as_dict()
    values |= {"diagonal": diagonal, "rho": PARAMS.psi[0, 1] / np.sqrt(diagonal.prod())}
    found = jax.jit(lambda values: log_density(plain.numpyro_model, (DATA,), {}, values)[0])(values)
    matrix = plain.covariance(np, PARAMS, DATA)
    terms = [
        stats.multivariate_normal(DATA.design @ PARAMS.beta, matrix).logpdf(DATA.response),
        stats.norm(0, 100).logpdf(PARAMS.beta),
        stats.invgamma(2, scale=0.5).logpdf(PARAMS.sigma2),
        stats.invgamma(2, scale=0.05).logpdf(PARAMS.tau2),
        stats.norm(0, 10).logpdf(PARAMS.alpha),
        stats.norm(0, np.sqrt(5)).logpdf(PARAMS.gamma),
        stats.halfcauchy().logpdf(diagonal),
        np.log(0.5),
    ]
    assert found == pytest.approx(sum(map(np.sum, terms)), rel=1e-10)


def test_tinygp_is_given_the_stationary_model():
    pytest.importorskip("tinygp", reason="tinygp is in the extra `peers`")
    flat = PARAMS.replace(alpha=np.zeros(3), gamma=np.zeros((2, 4)))
    found = jax.jit(plain.tinygp_log_likelihood)(flat, jax.tree.map(jnp.asarray, DATA))
    assert found == pytest.approx(plain.numpy_log_likelihood(flat, DATA), rel=1e-10)


def independent_draws(seed):
    random = np.random.default_rng(seed)
    return jax.tree.map(lambda x: x + 0.1 * random.normal(size=(2, 500, *x.shape)), PARAMS)


def test_chains_on_opposite_signs_lose_no_effective_draws():
    draws = independent_draws(0)
    draws.gamma[1] *= -1
    rate, _, smallest, excess = sampling.figures_of("x", [sampling.Run(4.0, draws, {})], FRAME)
    assert 700 < smallest.median < 1100
    assert rate.median == smallest.median / 4
    assert excess.median < 0.01


def test_the_gap_between_samplers_shows_a_different_posterior():
    one, other = independent_draws(0), independent_draws(1)
    assert sampling.largest_gap(one, other.replace(gamma=-other.gamma), FRAME) < 3.5
    assert sampling.largest_gap(one, other.replace(tau2=other.tau2 + 0.05), FRAME) > 7


def test_stand_ins_are_named_when_the_files_are_absent(tmp_path):
    small, large = cases.colorado(str(tmp_path)), cases.large(None, 30, 0)
    assert (len(small.frame), len(large.frame)) == (251, 30)
    assert "shipped" in small.source
    assert "simulated" in large.source


def test_another_file_of_the_same_name_is_refused(tmp_path):
    (tmp_path / "conus_precip_2018.csv").write_text("longitude,latitude\n1,2\n3,4\n")
    with pytest.raises(cr.CovregError, match="lacks the columns elevation, PR"):
        cases.large(str(tmp_path), 30, 0)


def test_the_likelihood_stays_dense_at_any_size(monkeypatch):
    monkeypatch.setattr(policy, "DENSE_ROWS", 10)
    frame = cases.simulated(300, 0)
    contestant = Likelihood(cases.full_model(), cases.typical_params(), frame).single()
    contestant.check(contestant.call())
