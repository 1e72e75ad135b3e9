import jax.numpy as jnp
import numpy as np
import pytest
from support import cases

import covreg_jax as cr

FRAME = cases.rows()
MODEL = cr.Model("z ~ a", ["x", "y"])
cr.register_kernel_form("scalar", lambda psi, eta: eta[0], ["size"])


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"correlation": "spherical"}, "no correlation 'spherical'"),
        ({"correlation": "gaussian", "smoothness": 1}, "has no smoothness"),
        ({"correlation": "rational_quadratic", "smoothness": "~ a"}, "Only the Matérn"),
        ({"correlation": "powered_exponential", "smoothness": 2.1}, "from 0 to 2"),
        ({"smoothness": 0}, "positive number"),
        ({"smoothness": 1e3}, "positive number"),
        ({"taper": "wendland"}, "both a name and a positive range"),
        ({"taper_range": 3}, "both a name and a positive range"),
        ({"taper": "box", "taper_range": 3}, "no taper 'box'"),
        ({"kernel_form": "cubic"}, "no kernel form"),
        ({"kernel_form": "spectral", "coords": ["x", "y", "h"]}, "two coordinates only"),
        ({"kernel_form": "scalar", "kernel": "~ a"}, "must give a 2×2 matrix"),
        ({"kernel": "~ a", "rank": 3}, "from 1 to the 2 coordinates"),
        ({"rank": 2}, "kernel formula with covariates"),
        ({"kernel": "~ a", "kernel_form": "range", "rank": 2}, "quadratic kernel form"),
        ({"coords": ["x", "y", "h"], "lonlat": True}, "lonlat"),
        ({"priors": "flat"}, '"auto", "paper"'),
        ({"priors": {"beta": "cauchy(0, 1)"}}, "must be normal"),
        ({"priors": {"tau2": "normal(0, 1)"}}, "no prior for tau2"),
        ({"priors": {"alpha": "normal(0, -1)"}}, "no prior for alpha"),
        ({"kernel": "~ a", "priors": {"gamma": "student_t(3, 1, 2)"}}, "the mean 0"),
        ({"priors": {"shrink": {"a": 0.2}}}, "shrink names 'a'"),
        ({"priors": {"base": "paper", "shrink": 0.2}}, "automatic priors"),
        ({"priors": {"anisotropy": 0}}, "anisotropy must be a positive number"),
        ({"priors": {"anisotropy": True}}, "anisotropy must be a positive number"),
        ({"priors": {"base": "paper", "anisotropy": 0.1}}, "no prior for psi"),
        ({"priors": {"anisotropy": 0.1}, "kernel_form": "isotropic"}, "form does not have"),
    ],
)
def test_invalid_options(options, reason):
    with pytest.raises(cr.CovregError, match=reason):
        MODEL.replace(**options)


def test_a_correlation_of_ones_own_is_checked():
    with pytest.raises(cr.CovregError, match="1 at distance 0"):
        cr.register_correlation("half", lambda r: jnp.exp(-r) / 2)
    with pytest.raises(cr.CovregError, match="built in"):
        cr.register_correlation("matern", lambda r: jnp.exp(-r))


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"psi": None}, "psi is missing"),
        ({"alpha": np.ones(1)}, "alpha has the shape"),
        ({"psi": np.array([[1.0, 2.0], [2.0, 1.0]])}, "no valid covariance"),
        ({"psi": np.array([[1.0, 0.5], [0.0, 1.0]])}, "symmetric"),
        ({"tau2": -0.1}, "no valid covariance"),
        ({"sigma2": -1.0}, "no valid covariance"),
    ],
)
def test_invalid_parameters(changes, reason):
    params = cr.Params(beta=np.zeros(2), sigma2=1.0, tau2=0.1, psi=np.eye(2))
    with pytest.raises(cr.CovregError, match=reason):
        MODEL.simulate(FRAME, params.replace(**changes))


def test_automatic_priors_need_a_response_to_simulate_from():
    with pytest.raises(cr.CovregError, match="no column 'z'"):
        MODEL.simulate(FRAME.drop(columns="z"))
