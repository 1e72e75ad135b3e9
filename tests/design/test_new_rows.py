import numpy as np
import pytest
from support.tables import assert_same_tables, columns, learn, stations, with_value

from covreg_jax.design.encoder import Encoder
from covreg_jax.errors import CovregError, CovregWarning

EVERYTHING = "z ~ g*scale(a) + bs(b, 4) + poly(x, 2) + cr(y, 2) + direction(a) + spatial(3)"


@pytest.fixture
def grid():
    return stations(30, seed=1).drop(columns="z")


def test_held_out_rows_are_encoded_by_what_the_others_taught(frame):
    training, held_out = frame.drop([4, 1, 31]), frame.loc[[4, 1, 31]]
    encoder = learn(training, "log(z) ~ scale(a) + g")
    scaled = (held_out.a - training.a.mean()) / training.a.std()
    expected = [np.ones(3), scaled, held_out.g == "loam", held_out.g == "sand"]
    np.testing.assert_allclose(encoder.encode(held_out).designs["mean"].T, expected)
    np.testing.assert_array_equal(encoder.response(held_out), np.log(held_out.z))


def test_a_row_does_not_depend_on_the_rows_beside_it(frame, grid):
    encoder = learn(frame, EVERYTHING)
    whole = encoder.encode(grid).designs["mean"]
    for rows in ([7], [29, 0, 3], []):
        np.testing.assert_allclose(
            encoder.encode(grid.iloc[rows]).designs["mean"], whole[rows], atol=1e-13
        )


def test_the_kept_rows_teach_and_encode_as_the_raw_ones_do(frame):
    frame["day"] = np.resize(["2020-01-01", "2020-01-05", "2020-03-01", "2021-01-01"], 60)
    model = columns(EVERYTHING, time="day", replicate="h")
    encoder, kept, _ = Encoder.learn(model, frame)
    assert Encoder.learn(model, kept)[0].to_json() == encoder.to_json()
    assert_same_tables(encoder.encode(kept), encoder.encode(frame))


@pytest.mark.parametrize(
    ("name", "value"), [("a", np.nan), ("b", np.inf), ("g", None), ("x", np.nan), ("b", -9999)]
)
def test_a_block_of_missing_values_leaves_every_other_row_in_place(name, value, frame, grid):
    encoder = learn(frame, EVERYTHING, missing_codes=[-9999])
    holed = with_value(grid, name, range(10, 20), value)
    with pytest.warns(CovregWarning, match=rf"No prediction in 10 rows \(rows 10, .*'{name}'"):
        encoder.check_new(holed)
    table, whole = encoder.encode(holed), encoder.encode(grid)
    np.testing.assert_array_equal(table.complete, grid.index // 10 != 1)
    for ours, expected in ((table.designs["mean"], whole.designs["mean"]), (table[0], whole[0])):
        np.testing.assert_array_equal(ours[table.complete], expected[table.complete])
        assert np.isfinite(ours).all()


def test_a_grid_that_is_all_missing(frame, grid):
    assert not learn(frame, EVERYTHING).encode(grid.assign(a=None, g=np.nan)).complete.any()


def test_an_undefined_logarithm_gives_no_prediction(frame, grid):
    encoder, grid = learn(frame, "z ~ log(a - 1)"), with_value(grid, "a", [2], 1.0)
    with pytest.warns(CovregWarning, match=r"1 row \(row 2\), where a value of 'log\(a - 1\)'"):
        encoder.check_new(grid)
    assert list(np.flatnonzero(~encoder.encode(grid).complete)) == [2]


@pytest.mark.parametrize("method", [Encoder.encode, Encoder.check_new])
def test_a_lacking_column_or_an_unseen_category_is_named(method, frame, grid):
    encoder = learn(frame, "z ~ g", kernel="~ b", period="h")
    with pytest.raises(CovregError, match="no column 'b'"):
        method(encoder, grid.drop(columns="b"))
    with pytest.raises(CovregError, match=r"'g' .* 'peat' in rows 3, 5\..*'clay', 'loam', 'sand'"):
        method(encoder, with_value(grid, "g", [3, 5], "peat"))
    with pytest.raises(CovregError, match=r"'h' .* 'icy' in row 3"):
        method(encoder, with_value(grid, "h", [3], "icy"))


@pytest.mark.parametrize("levels", [[1.0, 2.0], ["1", " 2 "], ["1.0", "2.00"]])
def test_a_category_is_the_same_in_any_type(levels, frame):
    encoder = learn(frame.assign(g=frame.index % 2 + 1), "z ~ C(g)")
    assert list(encoder.encode(frame[:2].assign(g=levels)).designs["mean"][:, 1]) == [0, 1]


@pytest.mark.parametrize(("name", "effect"), [("b", "grows quadratically"), ("x", "say little")])
def test_a_grid_far_outside_the_training_range_gets_a_warning(name, effect, frame, grid):
    encoder = learn(frame, kernel="~ b")
    encoder.check_new(with_value(grid, name, [4], 2.3))
    with pytest.warns(CovregWarning, match=rf"'{name}' is far outside .*\(row 4\).*{effect}"):
        encoder.check_new(with_value(grid, name, [4], 2.6))


def test_an_undeclared_code_in_a_grid_gets_a_warning(frame, grid):
    with pytest.warns(CovregWarning) as caught:
        learn(frame).check_new(with_value(grid, "a", [4], -9999))
    assert any("missing_codes=[-9999]" in str(warning.message) for warning in caught)


def test_a_new_replicate_is_a_group_of_its_own(frame, grid):
    encoder, grid = learn(frame, replicate="g"), with_value(grid[:4], "g", [3], "peat")
    with pytest.warns(CovregWarning, match=r"replicate with no training rows in 1 row \(row 3\)"):
        encoder.check_new(grid)
    assert list(encoder.encode(grid).group) == [2, 0, 1, 3]


def test_measurement_error_is_optional_in_new_rows(frame, grid):
    encoder = learn(frame, error_sd="b")
    np.testing.assert_array_equal(encoder.encode(grid).error_variance, grid.b**2)
    assert not encoder.encode(grid.drop(columns="b")).error_variance.any()
    with pytest.warns(CovregWarning, match="predicted with no measurement error"):
        encoder.check_new(with_value(grid, "b", [1], np.nan))
    with pytest.raises(CovregError, match=r"not negative, but has -1\.0 in row 1"):
        encoder.encode(with_value(grid, "b", [1], -1.0))
