"""Reading and checking responses that are not simply normal."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import covreg_jax as cr
from covreg_jax.design.checks.suitability import far_above
from covreg_jax.model.training import Training

XY = ["x", "y"]


@pytest.fixture
def frame():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.random((30, 3)), columns=["x", "y", "w"], index=range(100, 130))
    return frame.assign(z=np.arange(30.0) % 4 + 1, n=5.0)


def learn(frame, formula="z ~ w", **options):
    return Training.learn(cr.Model(formula, XY, **options), frame, review=True)


@pytest.mark.parametrize(
    ("options", "value", "message"),
    [
        ({"family": "poisson"}, -1, "negative in row 107"),
        ({"family": "negative_binomial"}, 1.5, "fractional in row 107.*offset"),
        ({"family": "binomial", "trials": "n"}, 6, "more successes than trials in row 107"),
        ({"family": "binomial"}, 1, "more successes than trials.*two labels"),
        ({"family": "gamma"}, 0, "zero in row 107.*tweedie"),
        ({"family": "tweedie"}, -2, "negative in row 107"),
        ({"family": "beta"}, 0.5, "strictly between 0 and 1 in rows 100"),
        ({"formula": "boxcox(z) ~ w"}, 0, r"zero in row 107.*boxcox\(\)"),
        ({"formula": "w ~ offset(log(z))"}, 0, "row 107"),
        ({"formula": "w ~ 1", "censored": "z"}, 1, "censored, but has.*rows 102"),
        ({"formula": "n ~ 1", "family": "binomial", "trials": "z"}, 5.5, "trials.*row 107"),
    ],
)
def test_wrong_values_are_named(frame, options, value, message):
    frame.loc[107, "z"] = value
    with pytest.raises(cr.CovregError, match=message):
        learn(frame, **options)


@pytest.mark.parametrize("value", [0, 1, "yes", True])
def test_one_class_is_refused(frame, value):
    with pytest.raises(cr.CovregError, match="only one class"):
        learn(frame.assign(z=value), family="binomial")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("z ~ w", {"family": "poison"}, "Choose from gaussian"),
        ("z ~ w", {"trials": "n"}, 'family="binomial"'),
        ("z ~ w", {"family": "poisson", "censored": True}, "student_t"),
        ("boxcox(z) ~ w", {"family": "gamma"}, "student_t"),
        ("log(boxcox(z)) ~ w", {}, "whole left side"),
        ("z ~ w - offset(n)", {}, "term of its own"),
        ("z ~ w:offset(n)", {}, "term of its own"),
        ("z ~ w", {"variance": "~ offset(n)"}, "mean's formula"),
        ("z ~ offset(scale(n))", {}, "only arithmetic"),
        ("z ~ w", {"family": "binomial", "trials": "z"}, "just the successes"),
    ],
)
def test_wrong_options_are_explained(formula, options, message):
    with pytest.raises(cr.CovregError, match=message):
        cr.Model(formula, XY, **options)


def test_two_labels(frame):
    labels = np.where(frame["z"] > 2, "Yes", "no")
    training = learn(frame.assign(z=labels), family="binomial")
    np.testing.assert_array_equal(training.response, frame["z"] > 2)
    assert "'Yes' counts as a success" in training.notes[0]
    assert training.encoder.response(frame[:2].assign(z=["Yes", None]))[0] == 1
    chosen = pd.Categorical(np.char.lower(labels), ["yes", "no"])
    ordered = learn(frame.assign(z=chosen), family="binomial")
    np.testing.assert_array_equal(ordered.response, frame["z"] <= 2)
    shouted = learn(frame.assign(z=[labels[0].upper(), *labels[1:]]), family="binomial")
    np.testing.assert_array_equal(shouted.response, frame["z"] > 2)
    with pytest.raises(cr.CovregError, match=r"rarer ones are in row 100\b"):
        learn(frame.assign(z=["maybe", *labels[1:]]), family="binomial")


def test_marks_of_censoring(frame):
    marked = frame.assign(z=["<0.5", "> 40", "≤.25", *frame["z"][3:]])
    training = learn(marked, "log(z) ~ w", censored=True)
    np.testing.assert_allclose(np.exp(training.response[:4]), [0.5, 40, 0.25, 4])
    assert list(training.sites.extras["censoring"][:4]) == [1, 2, 1, 0]
    again = training.for_model(training.model.replace(formula="1/z ~ w"))  # which falls
    assert list(again.sites.extras["censoring"][:4]) == [2, 1, 2, 0]
    assert marked["z"].iloc[0] == "<0.5"
    with pytest.raises(cr.CovregError, match="censored=True"):
        learn(marked)


def test_separation_is_told_from_a_strong_effect(frame):
    frame["z"] = 1.0 * (frame["w"] > 0.5)
    with pytest.warns(cr.CovregWarning, match="separate the response z perfectly in 30 rows"):
        learn(frame, family="binomial")
    frame.loc[frame["w"].idxmax(), "z"] = 0
    with warnings.catch_warnings(action="error"):
        learn(pd.concat([frame, frame], ignore_index=True), family="binomial")  # ties are no copies


def test_a_family_has_a_nugget_only_if_it_is_given():
    normal = cr.Model("z ~ w", XY)
    counts = normal.replace(family="poisson")
    assert (normal.nugget, counts.nugget, counts.stationary().nugget) == ("~ 1", None, None)
    assert counts.replace(nugget="~ w").stationary().nugget == "~ 1"
    assert cr.Model.from_dict(counts.to_dict()) == counts
    assert counts.replace(family="gaussian") == normal


def test_a_normal_model_is_written_as_before(frame):
    training = learn(frame, "w ~ z")
    assert not {"family", "trials", "censored"} & training.model.to_dict().keys()
    state = json.loads(training.encoder.to_json())
    assert "labels" not in state and "kind" not in state["columns"]


@pytest.mark.parametrize(
    ("success", "failure"),
    [
        ("Detected", "Not detected"),
        ("detect", "Non-detect"),
        ("Infected", "Uninfected"),
        ("Diseased", "Healthy"),
        ("Present", "absent"),
        ("active", "inactive"),
        ("blight", "blight-free"),
        ("found", "none"),
        ("+", "-"),
        ("ja", "nein"),
        ("North", "East"),
        ("Urban", "Rural"),
    ],
)
@pytest.mark.parametrize("kind", [object, "category"])
def test_a_label_that_denies_is_not_the_success(frame, success, failure, kind):
    labels = pd.Series(np.where(frame["z"] > 2, success, failure), frame.index, kind)
    np.testing.assert_array_equal(
        learn(frame.assign(z=labels), family="binomial").response, frame["z"] > 2
    )


@pytest.mark.parametrize("left", ["cbind(z, n - z)", "cbind(z, dead)", "cbind(n - dead, dead)"])
def test_successes_and_failures_as_in_r(frame, left):
    frame = frame.assign(n=5 + frame.index % 3, dead=lambda f: f["n"] - f["z"])
    training = learn(frame, f"{left} ~ w", family="binomial")
    for each in (training, training.for_model(training.model)):
        np.testing.assert_array_equal(each.response, frame["z"])
        np.testing.assert_array_equal(each.sites.extras["trials"], frame["n"])
    np.testing.assert_array_equal(training.new_sites(frame).extras["trials"], frame["n"])
    assert (training.new_sites(frame[["x", "y", "w"]]).extras["trials"] == 1).all()
    with pytest.raises(cr.CovregError, match="list of formulas"):
        cr.Model(f"{left} ~ w", XY)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_counts_that_are_whole_but_for_rounding(frame, kind):
    frame = frame.assign(n=49.0, share=(frame["z"] / 49).astype(kind))
    assert (frame["share"] * frame["n"] != frame["z"]).any()
    for options in ({"family": "poisson"}, {"family": "binomial", "trials": "n"}):
        np.testing.assert_array_equal(
            learn(frame, "I(share * n) ~ w", **options).response, frame["z"]
        )
    with pytest.raises(cr.CovregError, match="round them"):
        learn(frame.assign(z=frame["z"] + 1e-4), family="poisson")


def test_an_offset_with_no_log_is_named(frame):
    hours = np.linspace(0.5, 6, 30)
    frame = frame.assign(t=hours, z=np.random.default_rng(0).poisson(5 * hours))
    with pytest.warns(cr.CovregWarning, match=r"write offset\(log\(t\)\)"):
        learn(frame, "z ~ w + offset(t)", family="poisson")
    with pytest.raises(cr.CovregError, match=r"write offset\(log\(t\)\)"):
        learn(frame.assign(t=60 * hours), "z ~ offset(t)", family="tweedie")
    learn(frame, "z ~ offset(log(t))", family="poisson")
    learn(frame.assign(t=np.log(60 * hours)), "z ~ offset(t)", family="poisson")


def test_a_mistyped_count_is_told_from_a_long_tail_and_a_long_exposure(frame):
    random = np.random.default_rng(0)
    frame["z"] = random.poisson(8, 30)
    frame.loc[107, "z"] = 800
    with pytest.warns(cr.CovregWarning, match="gross outlier: 800 in row 107"):
        learn(frame, family="negative_binomial")
    learn(
        frame.assign(n=np.where(frame.index == 107, 100, 1)), "z ~ offset(log(n))", family="poisson"
    )
    tails = random.poisson(np.exp(random.normal(1, 1.5, (300, 100))))
    assert sum(far_above(each, np.full(100, 3.0)).any() for each in tails) <= 0.02 * 300
