"""Smooths, surfaces, functions and the mixture, against plain NumPy and SciPy."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from scipy.interpolate import RegularGridInterpolator

import covreg_jax as cr
from covreg_jax.covariances.surfaces import level_sizes, surface
from covreg_jax.design.formula.parser import parse_formula
from covreg_jax.design.formula.smooths import Box, Smooth
from covreg_jax.model.training import Training

RANDOM = np.random.default_rng(0)
ROWS = pd.DataFrame(RANDOM.random((40, 5)), columns=["x", "y", "a", "b", "z"])
ROWS["count"], ROWS["soil"] = RANDOM.poisson(3, 40), RANDOM.choice(["clay", "sand"], 40)


def plain_surface(coefficients, points, levels):
    axes = points.shape[1]
    finest = np.array(list(product(np.linspace(0, 1, 2**levels + 1), repeat=axes)))
    total, ends = 0.0, np.cumsum(level_sizes(levels, axes))
    for level, part in enumerate(np.split(coefficients, ends[:-1]), 1):
        nodes = [np.linspace(0, 1, 2**level + 1)] * axes
        at = RegularGridInterpolator(nodes, part[:-1].reshape([2**level + 1] * axes))
        total += at(points) - at(finest).mean()
    return total


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_a_surface_is_the_sum_of_its_levels_and_fades_outside(axes):
    random, sizes = np.random.default_rng(axes), level_sizes(3, axes)
    coefficients = random.normal(size=(2, sizes.sum()))
    points = np.vstack([random.random((20, axes)), np.ones(axes), np.zeros(axes)])
    found = jax.jit(surface)(
        coefficients, np.vstack([points, np.full(axes, 1.25), 1 + 1e-9 * points[20]])
    )
    assert_allclose(found[:22].T, [plain_surface(c, points, 3) for c in coefficients], atol=1e-12)
    assert_allclose(found[22], coefficients[:, np.cumsum(sizes) - 1].sum(axis=1))
    assert_allclose(found[23], found[20], atol=1e-6)


def test_the_box_holds_sites_across_the_date_line_and_around_the_globe():
    across = np.c_[np.r_[170:180, -180:-170], np.arange(20.0)]
    assert_allclose(Box.learn(across, True)(across), np.tile(np.arange(20)[:, None] / 19, 2))
    for degrees in (ROWS[["x", "y"]] * [360, 160] - 80, ROWS[["x", "y"]] * [60, 8] + 80):
        found = Box.learn(degrees.to_numpy(), True)(degrees.to_numpy())
        assert found.shape[1] == 3 and (np.abs(found - 0.5) <= 0.5 + 1e-12).all()


@pytest.mark.parametrize("values", [ROWS["a"], np.exp(8 * ROWS["a"]), (3 * ROWS["a"]) // 1])
def test_a_smooth_has_no_line_no_units_and_no_trend_beyond_the_data(values):
    x = values.to_numpy()
    basis, moved = Smooth.learn(x, 10), 1e6 + 1e3 * x
    columns = basis(x[:, None])
    assert_allclose(np.c_[np.ones(40), x / x.max()].T @ columns, 0, atol=1e-9)
    assert columns.var(axis=0).sum() == pytest.approx(1)
    assert_allclose(Smooth.learn(moved, 10)(moved[:, None]), columns, atol=1e-6)
    assert_allclose(basis(np.array([[1e9]]))[0], columns[x.argmax()])


@pytest.mark.parametrize(
    ("formula", "plain", "learned"),
    [
        ("s(a)", "a", "s(a)"),
        ("a + s(a)", "a", "s(a)"),
        ("s(a, b)", "a b a:b", "s(a) s(b) a:s(b) s(a):b s(a):s(b)"),
        ("s(a):soil", "a:soil", "s(a):soil"),
        ("ridge(a, b) + s(a)", "", "ridge(a,b) s(a)"),
        ("s(a - b)", "I(a-b)", "s(a-b)"),
    ],
)
def test_a_smooth_brings_its_line(formula, plain, learned):
    parsed = parse_formula(f"z ~ {formula}", response=True)
    assert [t.replace(" ", "") for t in parsed.terms] == f"{plain} {learned}".split()
    assert [t.replace(" ", "") for t in parsed.learned] == learned.split()


def bend(weights, x):
    return weights["slope"] * jnp.tanh(x[0])


@pytest.mark.parametrize("solver", [cr.Dense(), cr.Vecchia(39)], ids=repr)
def test_the_likelihood_and_its_gradient_are_numpys(solver):
    every = dict.fromkeys(["variance", "kernel", "smoothness"], "~ surface()")
    function = cr.Function(bend, {"slope": 0.0}, "~ a")
    model = cr.Model("z ~ 1", ["x", "y"], correlation="matern_mixture", nugget=function, **every)
    bound, random = model.bind(ROWS, solver=solver), np.random.default_rng(1)
    values = {name: 0.3 * random.normal(size=shape) for name, shape in bound.shapes.items()}
    psi = np.array([[0.2, 0.05], [0.05, 0.1]])
    values |= {"sigma2": 1.3, "tau2": 0.2, "psi": psi, "range_ratio": 0.4}
    places = ROWS[["x", "y"]].to_numpy()
    unit = (places - places.min(axis=0)) / np.ptp(places, axis=0)

    def wanted(v):
        f = {role: [plain_surface(c, unit, 2) for c in v[f"surface_{role}"]] for role in every}
        root, share = (
            np.linalg.cholesky(v["psi"]),
            1 / (1 + np.exp(-v["delta"] - f["smoothness"][0])),
        )
        logs = [[[2 * a - c, b], [b, 2 * a + c]] for a, b, c in zip(*f["kernel"], strict=True)]
        kernels = root @ linalg.expm(np.array(logs)) @ root.T
        mean, h = (kernels[:, None] + kernels) / 2, places[:, None] - places
        r = np.sqrt(np.einsum("ijk,ijkl,ijl->ij", h, np.linalg.inv(mean), h))
        t = r / v["range_ratio"]
        correlation = np.sqrt(np.outer(1 - share, 1 - share)) * np.exp(-r)
        correlation += np.sqrt(np.outer(share, share)) * (1 + t + t**2 / 3) * np.exp(-t)
        a = np.sqrt(v["sigma2"] * np.exp(f["variance"][0])) * np.linalg.det(kernels) ** 0.25
        matrix = np.outer(a, a) / np.sqrt(np.linalg.det(mean)) * correlation
        matrix += np.diag(
            1e-8 * np.diag(matrix) + v["tau2"] * np.exp(v["weights_nugget"] * np.tanh(ROWS["a"]))
        )
        return stats.multivariate_normal(np.full(40, v["beta"]), matrix).logpdf(ROWS["z"])

    value, gradient = jax.value_and_grad(bound.log_likelihood)(cr.Params.from_dict(values))
    assert value == pytest.approx(wanted(values), rel=1e-10)
    for name in values.keys() - {"psi"}:
        step = 1e-6 * random.normal(size=np.shape(values[name]))
        ends = [wanted(values | {name: values[name] + sign * step}) for sign in (1, -1)]
        slope = np.sum(gradient.as_dict()[name] * step)
        assert slope == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-4), name


def test_a_smooth_in_the_mean_is_integrated_out_with_its_variance():
    model = cr.Model("z ~ s(a) + ridge(b, x)", ["x", "y"], smoothness=0.5)
    problem = Training.learn(model, ROWS).problem("dense")
    prior, theta = problem.posterior.prior, np.linspace(-1, 1, problem.posterior.prior.size)
    params, design = prior.params(theta), problem.sites.designs["mean"]
    curve, ridge = np.sqrt(params.others["smoothing_beta"])
    sds = prior.beta_sd * np.r_[1, 1, [curve] * 8, ridge, ridge]
    matrix = model.bind(ROWS).covariance(params) + design * sds**2 @ design.T
    value, conditional = jax.jit(problem.posterior.log_marginal)(params)
    residual = ROWS["z"] - design @ prior.beta_mean
    assert value == pytest.approx(stats.multivariate_normal(cov=matrix).logpdf(residual))
    beta = prior.beta_mean + sds**2 * (design.T @ np.linalg.solve(matrix, residual))
    assert_allclose(problem.posterior.beta(conditional, np.zeros(12)), beta, rtol=1e-7)
    assert_allclose(prior.locate(params), theta, atol=1e-9)


@pytest.mark.parametrize("solver", ["dense", pytest.param("vecchia", marks=pytest.mark.slow)])
def test_under_a_family_its_variance_has_the_gradient_of_the_evidence(solver):
    model = cr.Model("count ~ s(a, k=5)", ["x", "y"], family="poisson", smoothness=0.5)
    target = model.target(ROWS, solver=solver)
    both, theta = jax.jit(jax.value_and_grad(target.log_density)), np.full(target.size, 0.3)
    step = 1e-3 * np.eye(target.size)[target.slices["smoothing_beta"]][0]
    difference = float(both(theta + step)[0] - both(theta - step)[0]) / 2
    assert both(theta)[1] @ step == pytest.approx(difference, rel=2e-3)
    assert abs(difference + theta @ step) > 1e-5  # which is more than the prior's


def test_minibatches_are_unbiased():
    frame = pd.DataFrame(np.random.default_rng(2).random((600, 3)), columns=["x", "y", "z"])
    bound = cr.Model("z ~ 1", ["x", "y"]).bind(frame, solver=cr.Vecchia(4))
    params = cr.Params(beta=np.array([0.2]), sigma2=0.3, tau2=0.05, psi=0.1 * np.eye(2))
    keys = jax.random.split(jax.random.key(0), 2000)
    losses = jax.lax.map(lambda key: bound.minibatch_loss(params, key, 32), keys)
    error = losses.mean() + bound.log_likelihood(params) / 600
    assert abs(error) < 3 * losses.std() / np.sqrt(2000) < 0.01
    with pytest.raises(cr.CovregError, match=r"need solver=cr.Vecchia"):
        cr.Model("z ~ 1", ["x", "y"]).bind(frame).minibatch_loss(params, keys[0])


def function(apply):
    return cr.Function(apply, np.ones(2), "~ a + b")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "z ~ s(soil)"}, r"s\(soil\) needs numbers"),
        ({"variance": "~ s(one)"}, r"s\(one\) needs more than 2 distinct values, and one has 1"),
        ({"formula": "z ~ ridge(a, one)"}, r"In ridge\(a, one\), one is constant"),
        ({"formula": "z ~ s(a, b, x)"}, "wrong arguments"),
        ({"formula": "z ~ s(a, k=2)"}, "at least 3"),
        ({"formula": "z ~ surface()"}, "is for the formulas of the covariance"),
        ({"formula": "z ~ (s(a) | soil)"}, "Before a bar"),
        ({"kernel": "~ a:surface()"}, "not in an interaction"),
        ({"variance": function(lambda w, x: jnp.log(x[0] - 0.5))}, "variance's function .* NaN"),
        ({"nugget": function(lambda w, x: jnp.sqrt(w[0] - 1))}, "nugget's .* in its gradient"),
        (
            {"kernel": function(lambda w, x: w * x)},
            "gives 2 numbers for a row. It must give 1 or 3",
        ),
        ({"variance": function(lambda w, x: np.exp(x))}, "fails on a row of 2 inputs"),
    ],
)
def test_bad_terms_are_named(options, message):
    with pytest.raises(cr.CovregError, match=message):
        cr.Model(**{"formula": "z ~ 1", "coords": ["x", "y"]} | options).fit(ROWS.assign(one=1.0))


def test_samplers_that_cannot_serve_say_so():
    frame = pd.DataFrame(np.random.default_rng(3).random((300, 3)), columns=["x", "y", "z"])
    model = cr.Model("z ~ 1", ["x", "y"], kernel="~ surface()")
    for sampler, message in [("map", "365 parameters"), ("gibbs", "has no step for")]:
        with pytest.raises(cr.CovregError, match=message):
            model.fit(frame, sampler=sampler)
    with pytest.raises(cr.CovregError, match="Fit the model itself"):
        cr.Select(model)
