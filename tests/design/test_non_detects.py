"""Twelve measurements and six non-detects, as different laboratories would report them."""

import numpy as np
import pandas as pd
import pytest
from support.stand_ins import scattered, stand_in

import covreg_jax as cr
from covreg_jax.model.training import Training

BELOW = np.arange(18) % 3 == 0
VALUES = np.where(BELOW, np.where(np.arange(18) < 9, 0.5, 0.25), 0.75 + np.arange(18) / 4)
FRAME = scattered(18, x=(0, 9), y=(0, 9)).assign(lead=VALUES)


def learn(frame, censored):
    return Training.learn(
        cr.Model("log(lead) ~ 1", ["x", "y"], censored=censored), frame, review=True
    )


def assert_read(training, frame):
    """Also when its own rows are read again, as in a fold, and when the table comes as new rows."""
    for each in (training, training.for_model(training.model)):
        np.testing.assert_allclose(np.exp(each.response), VALUES)
        np.testing.assert_array_equal(each.sites.extras["censoring"], BELOW)
        assert "6 are below a limit and 0 above" in each.notes[0]
    np.testing.assert_allclose(np.exp(training.encoder.response(frame)), VALUES)
    np.testing.assert_array_equal(training.encoder.censoring(frame[1:3]), [0, 0])
    np.testing.assert_array_equal(training.encoder.censoring(frame), BELOW)


def either(below, measured):
    return pd.Series([below if each else measured for each in BELOW])


@pytest.mark.parametrize(
    ("below", "measured"),
    [
        (1, None),
        (True, None),
        ("<", ""),
        ("<", "="),
        ("U", "J"),
        ("ND", "Detected"),
        ("Y", "N"),
        ("<LOD", None),
    ],
)
@pytest.mark.parametrize("name", ["flag", "not_detected"])
def test_flags_in_any_spelling(name, below, measured):
    assert_read(learn(frame := FRAME.assign(**{name: either(below, measured)}), name), frame)


@pytest.mark.parametrize(("below", "measured"), [(0, 1), (False, True), ("no", "yes"), (None, 1)])
@pytest.mark.parametrize("name", ["Detected", "D_lead", "flag"])
def test_flags_that_mean_detected_are_turned_round(name, below, measured):
    frame = FRAME.assign(**{name: either(below, measured)})
    with pytest.warns(cr.CovregWarning, match=f"'{name}' is read as 1 or true where .* detected"):
        training = learn(frame, name)
    assert_read(training, frame)


def test_turned_flags_are_saved(tmp_path):
    frame = FRAME.assign(detected=~BELOW)
    with pytest.warns(cr.CovregWarning, match="detected"):
        fit = stand_in(cr.Model("log(lead) ~ 1", ["x", "y"], censored="detected"), frame)
    fit.save(tmp_path / "fit.nc")
    assert_read(cr.load(tmp_path / "fit.nc").training, frame)


def test_the_values_overrule_a_name_and_a_contradiction_is_refused():
    assert_read(learn(frame := FRAME.assign(detect_flag=1 * BELOW), "detect_flag"), frame)
    with pytest.raises(cr.CovregError, match="Turn the flags round"):
        learn(FRAME.assign(censored=~BELOW), "censored")
    with pytest.raises(cr.CovregError, match="'flag' is missing in row 1"):
        learn(FRAME.assign(flag=either(1, 0).mask(FRAME.index == 1)), "flag")


@pytest.mark.parametrize(
    ("result", "censored"), [(np.nan, "flag"), ("ND", True), ("< LOD", "flag")]
)
def test_a_result_with_no_number_takes_its_limit_from_a_column(result, censored):
    frame = FRAME.assign(lead=FRAME["lead"].astype(object).mask(BELOW, result), flag=BELOW)
    limits = np.where(BELOW, VALUES, 0.1)
    for columns in ({"MDL": limits, "zinc_lod": 9}, {"Lead limit (mg/kg)": limits, "loq": 9}):
        with pytest.warns(cr.CovregWarning, match="limits are taken from '(MDL|Lead limit)"):
            training = learn(frame.assign(**columns), censored)
        assert_read(training, frame.assign(**columns))
    for columns, message in (
        ({"zinc_lod": 9}, "called 'limit'"),
        ({"mdl": 1, "rl": 2}, "'mdl', 'rl'"),
    ):
        with pytest.raises(cr.CovregError, match=f"no number in rows 0, 3.*{message}"):
            learn(frame.assign(**columns), censored)


@pytest.mark.parametrize("form", ["<{}", "< {}", "≤{}", "{} U", "<{} mg/kg"])
def test_marks_beside_decimal_commas(tmp_path, form):
    unit = " mg/kg" if "mg" in form else ""
    text = [
        (form if below else "{}" + unit).format(x) for x, below in zip(VALUES, BELOW, strict=True)
    ]
    written = FRAME.assign(lead=[each.replace(".", ",") for each in text])
    written.to_csv(path := tmp_path / "lab.csv", sep=";", decimal=",", index=False)
    for frame in [cr.read_table(path), *([] if unit else [written])]:
        assert_read(learn(frame, True), frame)
