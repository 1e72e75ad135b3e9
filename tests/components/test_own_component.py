"""Covariances of one's own, beside the main field and alone."""

import pickle
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal, norm

import covreg_jax as cr
from covreg_jax.covariances.component import Component
from covreg_jax.priors.blocks import Positive

pytestmark = pytest.mark.usefixtures("quick_compilation")
ROWS, XY = 24, ["x", "y"]
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(ROWS, 5)), columns=list("xywtz")) + 3
FRAME = FRAME.assign(count=np.arange(ROWS) % 5, day=np.arange(ROWS) % 2, site=np.arange(ROWS) % 3)
STORED = Path(__file__).parents[1] / "storage" / "stored" / "3" / "unrecorded_component.nc"
MAIN = {"sigma2": 1.5, "psi": np.eye(2)}


@dataclass(frozen=True)
class Slope(cr.Component):
    """A coefficient of w that varies in space, with a length along each axis."""

    power: float = 1.0
    covariates = ("w",)

    def priors(self, scales):
        lengths = cr.Parameter([scales.distance] * 2)
        return {"height": cr.Parameter(scales.variance), "lengths": lengths}

    def covariance(self, params, a, b):
        near = (1 + a.distance(b, params["lengths"])) ** -self.power
        return params["height"] * a.covariates["w"] * b.covariates["w"] * near


def slope_matrix(a, b, height, lengths):
    return height * np.outer(a["w"], b["w"]) / (1 + cdist(a[XY] / lengths, b[XY] / lengths))


@dataclass(frozen=True)
class Bump(Component):
    """By terms of a site. `side` is where it reads its length, of which rows may hold copies."""

    side: str = "both"

    def parameters(self, structure, labels):
        return {"length": {}}

    def prior_blocks(self, inputs):
        return {"length": Positive(np.float64(1.0), 1.0, None)}

    def site_terms(self, structure, params, sites):
        length = params.others["length"]
        return sites.mask * 1.0, jnp.full(len(sites.mask), length) if self.side == "row" else length

    def variance(self, structure, params, sites):
        return sites.mask * 1.0

    def between(self, structure, left, right, offset):
        a, b = left[1], right[1]
        square = {"left": a * a, "row": a * a, "right": b * b, "both": a * b}[self.side]
        return left[0] * right[0] * jnp.exp(-sum(h * h for h in offset) / square)


def custom(covariance, priors=None, **attributes):
    priors = {"size": cr.Parameter(1.0)} if priors is None else priors
    members = {"priors": lambda *_: priors, "covariance": lambda _, *pair: covariance(*pair)}
    return type("Custom", (cr.Component,), members | attributes)()


def alone(*components, formula="z ~ 1", **options):
    return cr.Model(formula, XY, components=components, main_field=False, **options)


def differences(function, at, step=1e-5):
    return [(function(at + h) - function(at - h)) / (2 * step) for h in step * np.eye(len(at))]


@pytest.mark.parametrize("solver", [cr.Dense(), cr.Vecchia(ROWS - 1)], ids=repr)
def test_the_likelihood_and_its_gradient_are_those_of_the_sum(solver):
    sides = ("left", "right", "both", "row")

    class Named(Bump):
        name = property(lambda self: self.side)

        def parameters(self, structure, labels):
            return {self.side: {}}

        def site_terms(self, structure, params, sites):
            own = cr.Params(others={"length": params.others[self.side]})
            return super().site_terms(structure, own, sites)

    def exact(v):
        r = cdist(FRAME[XY], FRAME[XY])
        matrix = 1.5 * np.exp(-r) + 0.3 * np.eye(ROWS) + slope_matrix(FRAME, FRAME, v[4], v[5:])
        matrix += sum(np.exp(-((r / length) ** 2)) for length in v[:4])
        return multivariate_normal(cov=matrix).logpdf(FRAME["z"])

    def found(v):
        others = dict(zip(sides, v, strict=False)) | {"height": v[4], "lengths": v[5:]}
        return bound.log_likelihood(cr.Params(beta=[0.0], tau2=0.3, others=others, **MAIN))

    model = cr.Model("z ~ 1", XY, components=[*map(Named, sides), Slope()])
    bound, at = model.bind(FRAME, solver=solver), np.array([0.7, 0.5, 1.2, 0.9, 0.2, 0.6, 1.4])
    value, gradient = jax.value_and_grad(found)(at)
    assert value == pytest.approx(exact(at), abs=1e-9)
    np.testing.assert_allclose(gradient, differences(exact, at), rtol=1e-6)


@pytest.mark.parametrize("solver", [cr.Dense(), cr.Vecchia(6)], ids=repr)
def test_the_gradient_with_a_family(solver):
    bound = alone(Bump("left"), Slope(), formula="count ~ 1", family="poisson").bind(
        FRAME, solver=solver
    )

    @jax.jit
    @jax.value_and_grad
    def found(v):
        others = {"length": v[0], "height": v[1], "lengths": v[2:]}
        return bound.log_likelihood(cr.Params(beta=[0.5], others=others))

    at = np.array([0.7, 0.05, 0.6, 1.4])
    expected = differences(lambda v: found(v)[0], at, 1e-3)
    np.testing.assert_allclose(found(at)[1], expected, rtol=5e-3)


def test_a_plain_norm_of_the_coordinates_leaves_the_gradient_finite():
    plain = custom(lambda p, a, b: jnp.exp(-jnp.linalg.norm(a.coords - b.coords) / p["size"]))
    bound = alone(plain).bind(FRAME)

    def found(v):
        return bound.log_likelihood(cr.Params(beta=[3.0], tau2=0.3, others={"size": v[0]}))

    at = np.array([0.7])
    np.testing.assert_allclose(jax.grad(found)(at), differences(found, at), rtol=1e-6)


def test_time_replicates_and_several_responses():
    timed = custom(lambda p, a, b: p["size"] * jnp.exp(-jnp.abs(a.time - b.time)))
    model = alone(timed, formula=["z ~ (1 | site)", "w ~ 1"], time="t", replicate="day")
    sharing = {"variance_ratio_custom": [4.0], "correlation_custom": [0.5]}
    others = {"size": 2.0, "sigma2_site": 0.0, "nugget_ratio": [1.0], "nugget_correlation": [0.0]}
    found = model.bind(FRAME).covariance(cr.Params(tau2=0.3, others=others | sharing))
    same_day = cdist(FRAME[["day"]], FRAME[["day"]]) == 0
    one = 2.0 * np.exp(-cdist(FRAME[["t"]], FRAME[["t"]])) * same_day
    expected = np.kron([[1, 1], [1, 4]], one) + 0.3 * np.eye(2 * ROWS)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("low", "high", "link"),
    [
        (None, None, lambda x: x),
        (-1, None, lambda x: np.log(x + 1)),
        (None, 2, lambda x: -np.log(2 - x)),
        (-1, 2, lambda x: np.log((x + 1) / (2 - x))),
    ],
)
def test_a_parameter_is_normal_on_the_scale_of_its_bounds(low, high, link):
    prior, u = cr.Parameter(np.array([0.5, -0.2]), 0.7, low, high), jnp.array([1.3, -0.4])
    np.testing.assert_allclose(link(prior.value(u)), link(prior.median) + 0.7 * u)
    np.testing.assert_allclose(prior.locate(prior.value(u)), u)
    assert prior.log_density(u) == pytest.approx(norm.logpdf(u).sum())


@pytest.fixture(scope="module")
def fit():
    return alone(Slope()).fit(FRAME, sampler=cr.MAP(draws=4))


def test_alone_it_predicts_and_has_no_main_field(fit):
    p, new = fit.mode, FRAME[:3] + 0.1
    assert set(p.as_dict()) == {"beta", "tau2", "height", "lengths"}
    matrix = slope_matrix(FRAME, FRAME, **p.others) + p.tau2 * np.eye(ROWS)
    weights = np.linalg.solve(matrix, slope_matrix(FRAME, new, **p.others))
    found = fit.predict(new, draws=1)["mean"]
    np.testing.assert_allclose(found, p.beta + (FRAME["z"] - p.beta[0]) @ weights, rtol=1e-8)
    assert list(fit.ranges().index) == ["spacing", "difference"]
    assert fit.parts == ["slope"]
    assert "lengths[1]" in str(fit)
    assert not {"ellipses", "cone", "ranges", "variance"} & set(cr.plot.suitable(fit))
    for refused in (cr.Fit.local, cr.plot.ellipses, cr.plot.cone, cr.plot.ranges, cr.plot.variance):
        with pytest.raises(cr.CovregError, match="main_field=False"):
            refused(fit)
    with pytest.raises(cr.CovregError, match="main_field=False"):
        cr.Select(fit.model)
    with pytest.raises(cr.CovregError, match=r"cr\.Gibbs"):
        fit.model.fit(FRAME, sampler=cr.Gibbs())


def test_a_saved_fit_opens_only_with_the_same_component(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    again = cr.load(path, components=[Slope(1)])
    pd.testing.assert_frame_equal(again.predict(FRAME, draws=1), fit.predict(FRAME, draws=1))
    for given in ([], [Slope(2)], [Bump()], [Slope(), Bump()]):
        with pytest.raises(cr.CovregError, match=r"components=\[Slope\(power=1\)\]"):
            cr.load(path, components=given)
    changed = type("Slope", (Slope,), {"covariance": lambda *x: 1.01 * Slope.covariance(*x)})
    with pytest.raises(cr.CovregError, match="other covariances"):
        cr.load(path, components=[changed()])


def test_a_checkpoint_needs_the_same_component(fit, tmp_path):
    options = {"sampler": cr.MAP(draws=4), "checkpoint": tmp_path}
    fit.model.fit(FRAME, **options)
    for other in (alone(Slope(2)), cr.Model("z ~ 1", XY)):
        with pytest.raises(cr.CovregError, match=r"components \(Slope\(power=1\), not"):
            other.fit(FRAME, **options)


def test_an_earlier_file_with_an_unrecorded_component_opens_only_with_it():
    with pytest.raises(cr.CovregError, match=r"'length'.*components="):
        cr.load(STORED)
    with pytest.raises(cr.CovregError, match="'length'"):
        cr.load(STORED, components=[custom(lambda p, a, b: p["size"])])
    fit = cr.load(STORED, components=[Bump()])
    new = fit.data[:2] + 0.1
    then = [[0.3775995422688162, 0.743648442390641], [0.3477999342544888, 0.7448008663436341]]
    np.testing.assert_allclose(fit.predict(new)[["mean", "sd"]], then, rtol=1e-8)

    parts = [fit.predict(new, part=name, draws=1)["mean"] for name in ("main", "bump")]
    np.testing.assert_allclose(fit.mode.beta + sum(parts), fit.predict(new, draws=1)["mean"])
    assert fit.summary().filter(like="share", axis=0)["mean"].sum() == pytest.approx(1)


def test_other_forms_of_a_model_keep_it_or_refuse():
    model = alone(Slope(2), nugget="~ w")
    for kept in (
        model.replace(nugget="~ 1"),
        model.stationary(),
        pickle.loads(pickle.dumps(model)),
    ):
        assert (kept.components, kept.main_field) == ((Slope(2),), False)
    assert cr.Model.from_dict(model.to_dict() | {"components": [Slope(2)]}) == model
    with pytest.raises(cr.CovregError, match=r"Slope\(power=2\).*from_dict"):
        cr.Model.from_dict(model.to_dict())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": Slope()}, "is a list"),
        ({"components": [Slope]}, "an instance"),
        ({"components": [Slope([1])]}, "hashable"),
        ({"components": [Slope(), Slope(2)]}, "cannot be called 'slope'"),
        ({"components": [custom(None, covariates="w")]}, "are a tuple"),
        ({"components": [Slope()], "fields": {"slope": cr.Field()}}, "cannot be called"),
        ({"main_field": False}, "needs components"),
        ({"main_field": "no"}, "True or False"),
        ({"main_field": False, "components": [Slope()], "kernel": "~ w"}, "field's kernel"),
        ({"main_field": False, "components": [Slope()], "priors": {"psi": "gamma(2, 1)"}}, "psi"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(cr.CovregError, match=message):
        cr.Model("z ~ 1", XY, **options)


def rough(p, a, b):
    return jnp.exp(-jnp.sqrt((((a.coords - b.coords) / p["size"]) ** 2).sum()))


@pytest.mark.parametrize(
    ("component", "message"),
    [
        (custom(lambda p, a, b: a.coords * b.coords), r"one number, not the shape \(2,\)"),
        (custom(lambda p, a, b: a.coords[0]), "symmetric"),
        (custom(lambda p, a, b: a.distance(b)), "positive semidefinite"),
        (custom(lambda p, a, b: 1 / a.distance(b)), "not finite"),
        (custom(rough), "no finite gradient in size"),
        (custom(None, {"sigma2": cr.Parameter(1.0)}), "cannot call a parameter 'sigma2'"),
        (custom(None, {"size": cr.Parameter(-1.0)}), "between its bounds"),
        (custom(None, {"size": 1.0}), r"must be a cr\.Parameter"),
        (type("Bare", (Bump,), {"prior_blocks": lambda *_: {}})(), "one prior for each"),
    ],
)
def test_a_wrong_component_is_refused_before_sampling(component, message):
    with pytest.raises(cr.CovregError, match=message):
        alone(component).fit(FRAME)


def test_clashing_parameters_and_wrong_terms_are_refused():
    with pytest.raises(cr.CovregError, match="cannot call a parameter 'length'"):
        alone(Bump(), custom(None, {"length": cr.Parameter(1.0)})).bind(FRAME)
    wide = type("Wide", (Bump,), {"site_terms": lambda *given: given[-1].position})()
    with pytest.raises(cr.CovregError, match=r"site_terms must give .* not \(24, 2\)"):
        alone(wide).bind(FRAME).covariance(cr.Params(tau2=1.0, others={"length": 1.0}))
