import numpy as np
import pandas as pd
import pytest
from support.tables import columns, learn, mean_design, with_value

from covreg_jax.design.encoder import Encoder
from covreg_jax.errors import CovregError, CovregWarning


@pytest.mark.parametrize(
    "model",
    [
        {"mean": "heigth ~ b"},
        {"kernel": "~ heigth"},
        {"coords": ["x", "heigth"]},
        {"time": "heigth"},
    ],
)
def test_an_unknown_column_is_named_with_the_nearest(model, frame):
    with pytest.raises(CovregError, match=r"no column 'heigth'\. Did you mean 'height'\? .*'x'"):
        learn(frame.assign(height=frame.b), **model)


@pytest.mark.parametrize("name", ["a", "g", "x"])
def test_a_missing_covariate_or_coordinate_is_an_error_unless_dropped(name, frame):
    frame = with_value(frame.set_axis(frame.index + 100), name, [103, 107], np.nan)
    with pytest.raises(CovregError, match=f"'{name}' is missing in rows 103, 107.*drop_incomplete"):
        learn(frame, "z ~ a + g")
    with pytest.warns(CovregWarning, match=f"Left out 2 rows where '{name}' is missing"):
        _, kept, [left_out] = Encoder.learn(columns("z ~ a + g", drop_incomplete=True), frame)
    assert list(left_out.rows) == [103, 107]
    assert kept.index.equals(frame.index.drop([103, 107]))


def test_rows_of_a_file_are_called_lines(frame):
    with pytest.raises(CovregError, match="missing in lines 0, 1, 2, 3, 4 and 2 more"):
        learn(with_value(frame, "a", range(7), np.nan).rename_axis("line"))


def test_rows_with_no_response_are_left_out_and_can_be_predicted(frame):
    frame = with_value(with_value(frame, "z", [2, 5], np.nan), "a", [5], np.nan)
    with pytest.warns(CovregWarning, match="Left out 2 rows where the response 'z'.*rows 2, 5"):
        encoder, kept, [left_out] = Encoder.learn(columns("log(z) ~ center(a)"), frame)
    table = encoder.encode(frame)
    assert (len(kept), list(left_out.rows)) == (58, [2, 5])
    assert table.designs["mean"][2, 1] == pytest.approx(frame.a[2] - frame.a.drop([2, 5]).mean())
    np.testing.assert_array_equal(encoder.response(frame), np.log(frame.z))


@pytest.mark.parametrize("name", ["z", "a", "x"])
@pytest.mark.parametrize(
    ("value", "remedy"), [("<0.1", "detection limit"), ("1,5", "decimal point")]
)
def test_a_value_that_is_not_a_number(name, value, remedy, frame):
    with pytest.raises(
        CovregError, match=f"'{name}' .* not a number: '{value}' in row 4.*{remedy}"
    ):
        learn(with_value(frame, name, [4], value))


def test_numbers_as_text_keep_every_bit(frame):
    text = frame.assign(a=[f" {value!r} " for value in frame.a])
    np.testing.assert_array_equal(mean_design(text, "z ~ a")["a"], frame.a)


def test_numbers_among_text_get_a_warning(frame):
    with pytest.warns(CovregWarning, match=r"'g' is mostly text, so its numbers \('7'\)"):
        learn(with_value(frame, "g", [0], "7"), "z ~ g")


@pytest.mark.parametrize("dtype", ["bool", "boolean", "Int64", "float32", "double[pyarrow]"])
def test_every_numeric_type_takes_part_in_arithmetic(dtype, frame):
    odd = np.arange(60) % 2
    frame["odd"] = pd.Series(odd).astype(dtype)
    np.testing.assert_array_equal(mean_design(frame, "z ~ 0 + I(odd * a)").T, [odd * frame.a])


@pytest.mark.parametrize(
    ("mean", "name", "value", "message"),
    [
        ("log(z) ~ a", "z", 0.0, r"log\(z\) is undefined .* rows 3, 9, where 'z' is 0.0.*positive"),
        ("log(z) ~ a", "z", -1.0, "rows 3, 9, where 'z' is -1.0"),
        ("z ~ scale(sqrt(a))", "a", -1.0, "rows 3, 9, where 'a' is -1.0.*zero or more"),
        ("z ~ a", "a", np.inf, "'a' is infinite in rows 3, 9"),
        ("z ~ exp(a)", "a", 500.0, "too large to compute with in rows 3, 9"),
    ],
)
def test_undefined_values_are_named(mean, name, value, message, frame):
    with pytest.raises(CovregError, match=message):
        learn(with_value(frame, name, [3, 9], value), mean)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"kernel": "~ same"}, "kernel formula, 'same' is constant: it is 0.1"),
        ({"mean": "z ~ scale(same)"}, r"'scale\(same\)' is constant"),
        ({"mean": "z ~ C(same)"}, "'same' is constant"),
        ({"mean": "same ~ a"}, "response same is constant"),
        ({"time": "same"}, "time 'same' is constant"),
        ({"variance": "~ a + x + b + total"}, "variance .* 'total' is collinear with 'a', 'b', so"),
        ({"mean": "z ~ h + wet"}, r"'wet' is collinear with 'h\[T.wet\]'"),
    ],
)
def test_constant_and_collinear_columns_are_named(model, message, frame):
    frame = frame.assign(same=0.1, total=3 * frame.a - frame.b + 1000, wet=1.0 * (frame.h == "wet"))
    with pytest.raises(CovregError, match=message):
        learn(frame, **model)


@pytest.mark.parametrize(("mean", "least"), [("z ~ a", 6), ("z ~ g*a", 10)])
def test_too_few_rows(mean, least, frame):
    learn(frame[:least], mean)
    with pytest.raises(CovregError, match=rf"few rows: {least - 1} .* \(rows 0, .*least {least}\."):
        learn(frame[: least - 1], mean)
    with pytest.raises(CovregError, match="too few rows: 0"):
        learn(frame[:0], mean)


@pytest.mark.parametrize(
    ("name", "code"), [("z", -9999), ("a", -9999), ("x", -9999), ("soil", -9999), ("a", 9.97e36)]
)
def test_a_code_for_missing_gets_a_warning_until_it_is_declared(name, code, frame):
    frame = with_value(frame.assign(soil=frame.index % 3), name, [6, 8], code)
    with pytest.warns(CovregWarning, match=rf"'{name}' has .* in rows 6, 8.*missing_codes=\["):
        learn(frame, "z ~ a + C(soil)")
    declared = columns("z ~ a + C(soil)", missing_codes=[code], drop_incomplete=True)
    with pytest.warns(CovregWarning, match="Left out 2 rows"):
        assert len(Encoder.learn(declared, frame)[1]) == 58


def test_a_declared_code_is_found_in_single_precision(frame):
    frame = with_value(frame, "a", [6], -9999.9).astype({"a": "float32"})
    with pytest.raises(CovregError, match="'a' is missing in row 6"):
        learn(frame, missing_codes=-9999.9)


def test_999_among_elevations_is_an_elevation(frame):
    frame["a"] = np.append(999, np.linspace(800, 3000, 59))
    assert mean_design(frame, "z ~ a")["a"][0] == 999


def test_the_users_frame_is_neither_changed_nor_shared(frame):
    frame = with_value(frame, "z", [1], -9999).set_axis([7] * 60)
    before = frame.copy()
    with pytest.warns(CovregWarning, match="Left out 1 row"):
        encoder, kept, _ = Encoder.learn(columns(missing_codes=[-9999]), frame)
    kept.iloc[:] = 0
    encoder.encode(frame).coords[:] = 0
    pd.testing.assert_frame_equal(frame, before)


def test_what_is_not_a_table_of_single_values(frame):
    with pytest.raises(CovregError, match="must be a pandas DataFrame, not dict"):
        learn(frame.to_dict())
    with pytest.raises(CovregError, match="'a' holds lists"):
        learn(frame.assign(a=[[1, 2]] * 60))
