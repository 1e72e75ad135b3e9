"""What may be written for a sum, what its priors promise, and what is refused."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr

import covreg_jax as cr
from covreg_jax.design.formula.parser import parse_formula
from covreg_jax.model.training import Training
from covreg_jax.priors.blocks import Shrinking
from covreg_jax.solvers.vecchia import effects
from covreg_jax.solvers.vecchia.loo import Leaving
from covreg_jax.validation.folds import table_without

XY = ["x", "y"]


@pytest.fixture(scope="module")
def frame():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 5)), columns=list("xywzq"))
    return frame.assign(g=np.arange(30) % 3, h=list("ab") * 15, year=2000 + frame["w"], one="a")


@pytest.mark.parametrize(
    ("right", "terms", "groups"),
    [
        ("(1 | g)", (), [("g", "~ 1", True)]),
        ("(w | g) + log(w) - 1", ("log(w)",), [("g", "~ 1 + w", True)]),
        ("w + (1 + w || `g 1`)", ("w",), [("g_1", "~ 1 + w", False)]),
        ("(1 | g) + w + (0 + w | g)", ("w",), [("g", "~ 1 + w", False)]),
        ("(w + q):h + (1|g/h)", ("w:h", "q:h"), [("g", "~ 1", True), ("g:h", "~ 1", True)]),
    ],
)
def test_terms_with_a_bar_are_read_as_in_lme4(right, terms, groups):
    formula = parse_formula(f"z ~ {right}", response=True)
    assert (formula.terms, formula.intercept) == (terms, "- 1" not in right)
    assert [(g.name, g.formula, g.correlated) for g in formula.groups] == groups


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("z ~ 1 | g", {}, "brackets of its own"),
        ("z ~ w:(1 | g)", {}, "brackets of its own"),
        ("z ~ (1 | log(g))", {}, "a column after it"),
        ("z ~ (0 | g)", {}, "write 1 or some terms"),
        ("z ~ (1 | g) + (w | g)", {}, "one term with a bar"),
        ("z ~ (1 | z)", {}, "also a covariate"),
        ("z ~ (1 | one)", {}, "has one level"),
        ("z ~ (1 | absent)", {}, "no column 'absent'"),
        ("z ~ 1", {"variance": "~ (1 | g)"}, "belongs in the mean"),
        ("z ~ (1 | g)", {"fields": {"g": cr.Field()}}, "Two components are called 'g'"),
        ("z ~ 1", {"fields": [cr.Field()]}, "each field by name"),
        ("z ~ 1", {"fields": {"a": {"range": 2}}}, "no option of the field 'a'"),
        ("z ~ 1", {"fields": {"a": {"by": "w + q"}}}, "by is one covariate"),
        ("z ~ 1", {"fields": {"a": cr.Field(by="h")}}, "coefficient of one number"),
        ("z ~ 1", {"fields": {"a": cr.Field(smoothness=-1)}}, "In the field 'a': The smoothness"),
        ("z ~ 1", {"fields": {"a": cr.Field(time=False)}, "replicate": "h"}, "replicate=False"),
        ("z ~ 1", {"separable": True}, "Name the column of times"),
        (["z ~ 1", "log(z) ~ 1"], {}, "also in another formula"),
        (["z ~ q", "q ~ 1"], {}, "also in another formula"),
        (["z ~ 1", "g ~ 1"], {"family": ["poisson"]}, "an entry for each formula"),
        (["z ~ 1", "q ~ 1"], {"response": "w"}, "no response 'w'. Choose from 'z', 'q'"),
        ([], {}, "a formula for each response"),
    ],
)
def test_what_is_invalid_is_refused_with_the_reason(frame, formula, options, message):
    with pytest.raises(cr.CovregError, match=message):
        Training.learn(cr.Model(formula, XY, **options), frame)


def test_levels_that_look_like_slips_are_named(frame):
    frame = frame.assign(h=["A", "b.", *frame["h"][2:]])
    with pytest.warns(cr.CovregWarning, match="each is a level: 'A', 'a', 'b', 'b.'"):
        Training.learn(cr.Model("z ~ (1 | h)", XY), frame, review=True)


def test_methods_for_one_field_refuse_a_sum(frame):
    model = cr.Model("z ~ (1 | g)", XY)
    with pytest.raises(cr.CovregError, match="those of one field"):
        model.fit(frame, sampler=cr.Gibbs())
    with pytest.raises(cr.CovregError, match="the terms of one field"):
        cr.Select(model)


def test_a_sum_is_written_down_and_read_back():
    field = cr.Field(by="w", kernel="~ w", priors=cr.Priors(sigma2="half_normal(1)"))
    model = cr.Model(["z ~ (1 | g)", "log(q) ~ w"], XY, fields={"a": field}, response="log(q)")
    assert cr.Model.from_dict(model.to_dict()) == model
    assert model.stationary().fields["a"].kernel == "~ 1"
    assert not {"fields", "separable", "response"} & cr.Model("z ~ 1", XY).to_dict().keys()


def test_only_a_block_of_several_samples_takes_a_pass_over_the_rows():
    leaving = Leaving.of(np.array([0, 1, 2, 3, 0, 2, 3, 0]), np.array([5, 6, 7, 8, 5, 7, 9, 5]))
    assert leaving.wide.tolist() == [3]
    companions = [sorted(set(each) - {-1}) for each in leaving.companions.tolist()]
    assert companions == [[4, 7], [], [5], [], [0, 7], [2], [], [0, 4]]


def test_a_needless_components_sd_is_exponential():
    block, u = Shrinking(np.full(5, 4.0)), np.linspace(-4, 4, 5)
    np.testing.assert_allclose(stats.expon(scale=1).cdf(np.sqrt(block.value(u))), ndtr(u))


@pytest.mark.usefixtures("quick_compilation")
def test_like_fields_keep_their_order_and_parameters_lead_back_to_theta(frame):
    fields = {
        "long": cr.Field(kernel="~ w"),
        "short": cr.Field(longer=False, kernel_form="isotropic"),
        "longest": cr.Field(),
    }
    model = cr.Model(["z ~ (year | g)", "q ~ (1 | g)"], XY, fields=fields)
    prior = Training.learn(model, frame).prior()[1]
    thetas = 2 * np.random.default_rng(0).normal(size=(50, prior.size)).clip(-1.2, 1.2)
    drawn = jax.jit(jax.vmap(prior.params))(thetas)
    values = drawn.as_dict()
    ranges = [np.log(np.linalg.det(values[n])) / 4 for n in ("psi", "psi_long", "psi_longest")]
    assert np.diff([values["gamma_short"][:, 0, 0], *ranges], axis=0).min() > np.log(1.5)
    np.testing.assert_allclose(jax.jit(prior.locate)(drawn.select(0)), thetas[0], atol=1e-5)


def test_rows_of_single_responses_at_one_site_are_one_sample(frame):
    model, wide = cr.Model(["z ~ 1", "q ~ 1"], XY), frame[[*XY, "z", "q"]]
    long = pd.concat([wide.drop(columns="q"), wide.drop(columns="z")])
    samples = [Training.learn(model, t).observed.sites.label("sample") for t in (wide, long)]
    np.testing.assert_array_equal(*samples)
    repeated = pd.concat([wide, wide[:1].assign(z=1.0, q=2.0)])
    sample = Training.learn(model, repeated).observed.sites.label("sample")
    assert (np.bincount(sample) == 2).all()


def test_a_holdout_hides_one_response_or_the_whole_site(frame):
    frame = frame.assign(z=frame["z"].mask(frame.index == 0), q=frame["q"].mask(frame.index == 1))
    training = Training.learn(cr.Model(["z ~ 1", "q ~ 1"], XY), frame)
    held = training.frame.index.isin([1, 2])
    assert list(table_without(training, held, "site").index) == [0, *range(3, 30)]
    kept = table_without(training, held, "response")
    assert list(kept.index) == [0, *range(2, 30)]
    assert list(kept.index[kept["z"].isna()]) == [0, 2]
    assert kept["q"].notna().all()


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.slow
def test_beyond_the_limit_of_effects_a_normal_response_has_the_same_results(monkeypatch):
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(24, 3)), columns=list("xyz"))
    rows, model = rows.assign(g=rows.index % 5), cr.Model("z ~ (1 | g)", XY, smoothness=0.5)
    values = {"beta": [0.1], "sigma2": 1.0, "tau2": 0.3, "psi": np.eye(2), "sigma2_g": 0.5}
    params, found = cr.Params.from_dict(values), []
    for limit in (16, 15):
        monkeypatch.setattr(effects, "MAX_EFFECTS", limit)
        fit = model.from_draws(rows[:20], params, solver=cr.Vecchia())
        assert ("sparse factor" in " ".join(fit.notes)) == (limit == 15)
        likelihood = model.bind(rows[:20], solver=cr.Vecchia()).log_likelihood(params)
        found.append(np.append(fit.predict(rows[20:], draws=1), likelihood))
    np.testing.assert_allclose(*found, atol=1e-3)
