import numpy as np
import pandas as pd
import pytest
from support.stand_ins import LEVELS, MARKUP, observed, scattered, stand_in

import covreg_jax as cr
from covreg_jax.diagnostics.correlation_maps import correlations
from covreg_jax.diagnostics.ellipses import cone_points, cone_surface, outlines
from covreg_jax.model.local_parameters import kernels_of


def quadratic_kernels(fit, value):
    """Ψ + Γxx'Γ' for each draw, from the parameters as they are reported."""
    psi, gamma = (fit.posterior[name].to_numpy().reshape(-1, 2, 2) for name in ("psi", "gamma"))
    eta = gamma @ [1, value]
    return psi + eta[:, :, None] * eta[:, None, :]


def ends(draws):
    return np.quantile(draws, [0.5, 0.025, 0.975])


def test_a_category_multiplies_the_variance_by_its_coefficients(plane):
    fit, _ = plane
    table = cr.covariate_effects(fit).query("quantity == 'variance'")
    alpha = fit.posterior["alpha"]
    log = {level: 0 for level in LEVELS} | {
        term[len("soil[T.") : -1]: alpha.sel(variance_term=term).to_numpy()
        for term in alpha["variance_term"].to_numpy()
    }
    assert set(table["reference"]) == {fit.data["soil"].value_counts().idxmax()}
    assert len(table) == 2
    for row in table.itertuples():
        ratio = np.exp(log[row.value] - log[row.reference])
        np.testing.assert_allclose([row.median, row.lower, row.upper], ends(ratio))
        assert row.clear == (not row.lower <= 1 <= row.upper)


def test_a_kernel_covariate_changes_range_elongation_and_direction(plane):
    fit, _ = plane
    table = cr.covariate_effects(fit)
    table = table[table["covariate"] == MARKUP]
    assert list(table["quantity"].unique()) == ["range", "elongation", "direction"]
    percentiles = np.quantile(fit.data[MARKUP], [0.1, 0.9], method="nearest")
    np.testing.assert_allclose(list(table["value"].unique()), percentiles)
    for row in table.itertuples():
        kernels = np.array([quadratic_kernels(fit, x) for x in (row.reference, row.value)])
        values, vectors = np.linalg.eigh(kernels)
        slope = np.degrees(np.arctan(vectors[..., 1, 1] / vectors[..., 0, 1]))
        size, shape = values.prod(axis=2) ** 0.25, np.sqrt(values[..., 1] / values[..., 0])
        turn = slope[1] - slope[0]
        change = {
            "range": size[1] / size[0],
            "elongation": shape[1] / shape[0],
            "direction": row.median + (turn - row.median + 90) % 180 - 90,
        }
        np.testing.assert_allclose([row.median, row.lower, row.upper], ends(change[row.quantity]))


def test_an_axis_near_east_is_not_torn_between_0_and_180_degrees():
    frame = observed(scattered(64, x=(0, 9), y=(0, 9), w=(-1, 1)))
    model = cr.Model("z ~ 1", ["x", "y"], kernel="~ w")
    fit = stand_in(model, frame, gamma=np.array([[5.0, 0.0], [0.0, 0.5]]))
    turns = cr.covariate_effects(fit).query("quantity == 'direction'")
    assert -12 < turns["lower"].iloc[0] < turns["upper"].iloc[0] < -3
    assert 3 < turns["lower"].iloc[1] < turns["upper"].iloc[1] < 12
    curve = cr.effect_curves(fit).query("quantity == 'direction'")
    assert np.diff(curve["median"]).min() > 0 and np.ptp(curve["median"]) < 25
    assert (curve["upper"] - curve["lower"]).max() < 6


def test_a_direction_that_could_be_any_is_not_a_clear_effect():
    frame = observed(scattered(64, x=(0, 9), y=(0, 9))).assign(w=np.arange(64) // 40)
    fit = stand_in(cr.Model("z ~ 1", ["x", "y"], kernel="~ w"), frame, wobble=0)
    angles = np.radians(np.linspace(8, 172, 16)).reshape(2, 8)
    etas = np.stack([np.ones_like(angles) * [[[1]], [[0]]], [np.cos(angles), np.sin(angles)]], -1)
    design = fit.scaled_sites(frame.iloc[[0, -1]]).designs["kernel"]
    fit.scaled = fit.scaled.replace(gamma=np.moveaxis(etas, 0, 2) @ np.linalg.inv(design.T))
    (row,) = cr.covariate_effects(fit).query("quantity == 'direction'").itertuples()
    assert row.upper - row.lower == pytest.approx(0.95 * 164) and not row.clear


def test_a_spline_in_a_form_that_only_scales_has_no_effect_on_shape():
    frame = observed(scattered(64, x=(0, 9), y=(0, 9), w=(-1, 1)))
    fit = stand_in(cr.Model("z ~ 1", ["x", "y"], kernel="~ cr(w, 3)", kernel_form="range"), frame)
    curve = cr.effect_curves(fit, relative=False)
    assert set(curve["quantity"]) == {"range"}
    rows = pd.DataFrame({"x": 0.0, "y": 0.0, "w": curve["value"]})
    eta = fit.posterior["gamma"].to_numpy().reshape(-1, 3) @ (
        fit.training.encoder.encode(rows).designs["kernel"][:, 1:].T
    )
    base = np.linalg.det(fit.posterior["psi"].to_numpy()).reshape(-1, 1) ** 0.25
    np.testing.assert_allclose(curve["median"], np.median(base * np.exp(eta), axis=0))
    relative = cr.effect_curves(fit).set_index("value")
    typical = np.quantile(frame["w"], 0.5, method="nearest")
    assert list(relative.loc[typical, ["lower", "upper"]]) == [1, 1]


def test_periods_are_compared_as_categories():
    frame = observed(scattered(64, x=(0, 9), y=(0, 9))).assign(year=[1981] * 24 + [1982] * 40)
    psi = np.array([9 * np.eye(2), np.eye(2)])
    fit = stand_in(cr.Model("z ~ 1", ["x", "y"], period="year"), frame, psi=psi)
    (row,) = cr.covariate_effects(fit).itertuples()
    assert (row.reference, row.value, row.quantity, row.clear) == ("1982", "1981", "range", True)
    assert row.median == pytest.approx(3)


def test_local_ranges_are_posterior_medians_and_keep_holes_in_place(plane):
    fit, grid = plane
    table = fit.local(grid, check=False)
    assert table.isna().all(axis=1).equals(grid[MARKUP].isna())
    kernels = quadratic_kernels(fit, grid[MARKUP].iloc[-1])
    middle = np.median(np.linalg.eigvalsh(kernels), axis=0)
    np.testing.assert_allclose(np.linalg.eigvalsh(kernels_of(table)[-1]), middle)
    assert table["range"].iloc[-1] == pytest.approx(np.median(np.linalg.det(kernels) ** 0.25))


def test_correlations_follow_the_formula(plane):
    fit, grid = plane
    found = correlations(fit, grid, np.array([0, 30, 100, 250]))
    one, other = (quadratic_kernels(fit, grid[MARKUP][k]) for k in (30, 43))
    mean, h = (one + other) / 2, (grid.loc[30, ["x", "y"]] - grid.loc[43, ["x", "y"]]).astype(float)
    factor = np.linalg.det(one @ other) ** 0.25 / np.linalg.det(mean) ** 0.5
    distance = np.sqrt(h.to_numpy() @ np.linalg.inv(mean) @ h.to_numpy())
    assert found[1, 43] == pytest.approx(np.mean(factor * np.exp(-distance)))
    assert found[1, 30] == pytest.approx(1)
    assert np.array_equal(np.isnan(found[0]), grid[MARKUP].isna())


def test_an_outline_lies_one_range_from_its_site():
    kernel = np.array([[[9e4, -2e4], [-2e4, 1e4]]])
    (flat,), (on_globe,) = outlines(kernel), outlines(kernel, np.array([60.0]))
    np.testing.assert_allclose(np.einsum("ti,ij,tj->t", flat, np.linalg.inv(kernel[0]), flat), 1)
    np.testing.assert_allclose(on_globe * [111.195 / 2, 111.195], flat, rtol=1e-4)


def test_quadratic_kernels_lie_on_the_cone_whose_tip_is_psi(plane):
    fit, _ = plane
    points, (tip,) = cone_points(fit, fit.scaled_sites(fit.data))
    surface = cone_surface(tip, 3 * tip[:2].sum()).reshape(3, -1).T
    for first, second, cross in ((points - tip).T / tip[0], (surface - tip).T / tip[0]):
        np.testing.assert_allclose(first * second, cross**2, atol=1e-10)
        assert first.min() >= 0 and first.max() > 0.1
