"""Designs, compared with formulaic's and with plain NumPy."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from support.tables import assert_same_span, learn, mean_design, stations

from covreg_jax.errors import CovregError


def formulaic_design(right, frame, new):
    return formulaic.model_matrix(right, frame).model_spec.get_model_matrix(new)


@pytest.mark.parametrize(
    "right",
    [
        "a*b",
        "0 + a",
        "g + a",
        "0 + g + h",
        "C(g)*a",
        "g*h",
        "g:h",
        "g:a",
        "g/a",
        "g*h*a",
        "h + g:h:a",
        "(a + b + g)**2",
        "log(a) + log10(b) + exp(x) + I(a / b - 2 * y ** 2)",
        "center(a):scale(b)",
        "poly(a, 3)*h",
    ],
)
def test_names_and_values_on_new_rows_are_formulaics(right, frame):
    new = stations(12, seed=1)
    ours, theirs = mean_design(frame, f"z ~ {right}", new), formulaic_design(right, frame, new)
    assert list(ours.columns) == list(theirs.columns)
    np.testing.assert_allclose(ours, theirs.to_numpy(float), rtol=1e-11, atol=1e-13)


def test_the_other_functions_are_numpys(frame):
    right = "sqrt(a) + log2(b) + log1p(x) + abs(y - 1.5) + sin(a) + cos(b) + I(-a % 0.3 + b // 0.4)"
    a, b, x, y = frame[list("abxy")].to_numpy().T
    expected = [a**0.5, np.log2(b), np.log(1 + x), abs(y - 1.5), np.sin(a), np.cos(b)]
    expected.append(-a % 0.3 + b // 0.4)
    np.testing.assert_allclose(mean_design(frame, f"z ~ 0 + {right}").T, expected)


def test_raw_powers(frame):
    design = mean_design(frame, "z ~ poly(a, 3, raw=True)")
    np.testing.assert_allclose(design, np.vander(frame.a, 4, increasing=True))


@pytest.mark.parametrize("term", ["bs(a, df=6)", "bs(a, df=4, degree=1)"])
def test_b_splines_are_formulaics(term, frame):
    expected = formulaic_design(term, frame, frame)
    np.testing.assert_allclose(mean_design(frame, f"z ~ {term}"), expected, atol=1e-13)


def test_natural_splines_span_the_truncated_power_basis_even_beyond_the_data(frame):
    knots, a = np.quantile(frame.a, np.linspace(0, 1, 5)), np.linspace(0, 3, 60)
    cubes = np.maximum(a[:, None] - knots, 0) ** 3
    slopes = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    expected = np.column_stack([np.ones(60), a, slopes[:, :-1] - slopes[:, -1:]])
    assert_same_span(mean_design(frame, "z ~ cr(a, 4)", frame.assign(a=a)).to_numpy(), expected)


def test_b_splines_go_on_along_their_tangent(frame):
    a = frame.a.max() + np.array([-1e-7, 0, 1, 2])
    design = mean_design(frame, "z ~ bs(a, 5)", frame[:4].assign(a=a)).to_numpy()
    slopes = np.diff(design, axis=0) / np.diff(a)[:, None]
    np.testing.assert_allclose(slopes, slopes[[0, 0, 0]], atol=1e-4)


@pytest.mark.parametrize("term", ["poly(a, 3)", "bs(a, 3)", "cr(a, 3)"])
def test_a_basis_needs_enough_distinct_values(term, frame):
    with pytest.raises(CovregError, match="more than 3 distinct values, and a has 3"):
        learn(frame.assign(a=frame.index % 3), f"z ~ {term}")


@pytest.mark.parametrize(("axial", "turns"), [(False, 1), (True, 2)])
def test_direction_is_the_sine_and_cosine(axial, turns, frame):
    frame["a"] = np.linspace(-400, 400, 60)
    design = mean_design(frame, f"z ~ 0 + direction(a, axial={axial})")
    angle = turns * np.radians(frame.a)
    assert [name[-5:] for name in design] == ["[sin]", "[cos]"]
    np.testing.assert_allclose(design.T, [np.sin(angle), np.cos(angle)], atol=1e-14)


def test_wind_is_the_vector_its_speed_and_its_axis(frame):
    speed, angle = np.append(0, frame.a[1:]), 7 * frame.b
    u, v = speed * np.cos(angle), speed * np.sin(angle)
    design = mean_design(frame.assign(u=u, v=v), "z ~ 0 + wind(u, v)")
    expected = [u, v, speed, speed * np.cos(2 * angle), speed * np.sin(2 * angle)]
    assert list(design) == [f"wind(u, v)[{part}]" for part in ("u", "v", "speed", "cos2", "sin2")]
    np.testing.assert_allclose(design.T, expected, atol=1e-14)


def test_spatial_columns_are_centred_uncorrelated_and_ever_smaller(frame):
    design = mean_design(frame, "z ~ 0 + spatial(6)").to_numpy()
    moments = design.T @ design / len(design)
    np.testing.assert_allclose(design.mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(moments, np.diag(np.diag(moments)), atol=1e-10)
    assert np.trace(moments) == pytest.approx(1)
    assert (np.diff(np.diag(moments)) < 0).all()


def test_spatial_columns_are_the_leading_modes_of_a_smooth_surface(frame):
    points = (frame[["x", "y"]] / frame[["x", "y"]].std(ddof=0)).to_numpy()
    distance = np.linalg.norm(points[:, None] - points, axis=-1)
    centring = np.eye(60) - 1 / 60
    modes = np.linalg.eigh(centring @ ((1 + distance) * np.exp(-distance)) @ centring)[1][:, ::-1]
    design = mean_design(frame, "z ~ 0 + spatial(12)").to_numpy()
    for k in range(6):
        assert abs(np.corrcoef(design[:, k], modes[:, k])[0, 1]) > 0.99


def test_spatial_needs_enough_distinct_sites(frame):
    with pytest.raises(CovregError, match="more than 6 distinct sites, and there are 6"):
        learn(frame.assign(x=frame.index % 3, y=frame.index % 2), "z ~ spatial(6)")


def test_each_role_has_its_design_with_spatial_last(frame):
    encoder = learn(frame, variance="~ spatial(2) + g", smoothness="~ b")
    design, table = encoder.designs["variance"], encoder.encode(frame)
    assert design.terms == ("Intercept", "g", "g", "spatial(2)", "spatial(2)")
    assert design.smooth == (False, False, False, True, True)
    np.testing.assert_array_equal(table.designs["kernel"], np.ones((60, 1)))
    np.testing.assert_array_equal(table.designs["smoothness"][:, 1], frame.b)


@pytest.mark.parametrize(
    ("values", "names"),
    [
        ([10.0, 2.0, 1.0], ["2", "10"]),
        ([True, False], ["True"]),
        (pd.Categorical(["low", "mid", "top"], ["top", "unused", "mid", "low"]), ["mid", "low"]),
    ],
)
def test_the_order_of_levels(values, names, frame):
    frame["g"] = pd.Series(values).iloc[np.arange(60) % len(values)].array
    assert list(mean_design(frame, "z ~ C(g)"))[1:] == [f"C(g)[T.{name}]" for name in names]


def test_a_table_of_several_blocks():
    frame = stations(40_000)
    expected = formulaic_design("a*g", frame, frame).to_numpy(float)
    np.testing.assert_array_equal(mean_design(frame, "z ~ a*g"), expected)
