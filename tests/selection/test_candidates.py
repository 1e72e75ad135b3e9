"""The space of candidates, and each one's place inside the widest model."""

from itertools import combinations

import jax
import numpy as np
import pandas as pd
import pytest

import covreg_jax as cr
from covreg_jax.model.training import Training
from covreg_jax.selection.candidate_fits import Screen
from covreg_jax.selection.candidates import Candidate, Space

COORDS = ["x", "y"]


@pytest.fixture(scope="module")
def frame():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(40, 5)), columns=["x", "y", "a", "b", "z"])
    labels = {name: random.choice(list("pq"), 40) for name in "fg"}
    return frame.assign(b=frame["a"] + frame["b"] + 3, **labels)


@pytest.mark.parametrize(
    ("options", "candidate"),
    [
        ({}, Candidate((1, 4), "quadratic", 2.5, isotropic=True)),
        ({"priors": "paper"}, Candidate((1,), "quadratic", 0.5)),
        (
            {"priors": cr.Priors(shrink={"a": 0.3})},
            Candidate((1, 3, 5), "range", 1.5, isotropic=True),
        ),
    ],
)
def test_an_embedded_model_has_the_density_of_the_model_itself(frame, options, candidate):
    formulas = {"variance": "~ a * b", "kernel": "~ a + b", "nugget": "~ f"}
    model = cr.Model("z ~ a", COORDS, **formulas, **options)
    screen = Screen(Space(model), Training.learn(model, frame), cr.Dense(), None)
    embedding, own = screen.embed(candidate), screen.learn(candidate).problem(cr.Dense()).posterior
    theta = np.zeros(embedding.prior.size)
    theta[embedding.free] = np.random.default_rng(1).normal(0, 0.5, own.prior.size)

    @jax.jit
    def both(theta):
        wide = screen.problem(candidate, embedding).posterior.log_density(theta)[0]
        params = embedding.narrowed(embedding.prior.unmapped().params(theta))
        free = theta[embedding.free]
        return (wide - embedding.excess, params), (own.log_density(free)[0], own.prior.params(free))

    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-10), *both(theta))


def test_a_category_that_would_be_coded_anew_is_not_embedded(frame):
    model = cr.Model("z ~ 1", COORDS, variance="~ a:f + a:g")
    screen = Screen(Space(model), Training.learn(model, frame), cr.Dense(), None)
    assert screen.embed(Candidate((1,), "quadratic", 0.5)) is None


@pytest.mark.parametrize("form", ["quadratic", "logarithm", "isotropic"])
def test_prior_probabilities_sum_to_one_with_half_on_stationarity(form):
    formulas = {"variance": "~ a + b", "kernel": "~ a + b"}
    space = Space(cr.Model("z ~ 1", COORDS, **formulas, smoothness=1, kernel_form=form))
    mass = {
        candidate: np.exp(space.log_prior(candidate))
        for size in range(5)
        for terms in combinations(range(4), size)
        for nu in (0.5, 1.0, 1.5, 2.5)
        for plain in space.with_terms(space.stationary._replace(smoothness=nu), terms)
        for candidate in space.shapes(plain)
    }
    assert all(other in mass for candidate in mass for other in space.neighbors(candidate))
    assert sum(mass.values()) == pytest.approx(1)
    assert sum(p for candidate, p in mass.items() if not candidate.terms) == pytest.approx(0.5)


def test_an_interaction_comes_and_goes_with_its_parts():
    space = Space(cr.Model("z ~ 1", COORDS, variance="~ a * b", correlation="gaussian"))
    whole = space.stationary._replace(terms=(0, 1, 2))
    assert {c.terms for c in space.neighbors(space.stationary)} == {(), (0,), (1,), (0, 1, 2)}
    assert {c.terms for c in space.neighbors(whole)} == {(0, 1, 2), (0,), (1,), (0, 1)}


@pytest.mark.parametrize(
    ("coords", "priors", "wanted"),
    [
        (COORDS, "auto", [None, 0.1]),
        (["x"], "auto", [None]),
        (COORDS, "paper", [None]),
        (COORDS, cr.Priors(anisotropy=0.5), [0.5]),
    ],
)
def test_isotropy_is_tried_only_where_the_user_left_the_direction_open(coords, priors, wanted):
    space = Space(cr.Model("z ~ 1", coords, priors=priors))
    models = map(space.model_of, space.shapes(space.stationary))
    assert [model.full_priors.anisotropy for model in models] == wanted


def test_the_prior_for_anisotropy_is_about_equal_ranges_whatever_the_regions_shape(frame):
    model = cr.Model("z ~ 1", COORDS, priors=cr.Priors(anisotropy=0.1))
    psi = np.asarray(model.sample_prior(frame.assign(x=30 * frame["x"]), 2000).psi)
    log_ratio = np.log(psi[:, 0, 0] / psi[:, 1, 1]) / 2
    assert (log_ratio.mean(), log_ratio.std()) == pytest.approx((0, 0.1), abs=0.01)
