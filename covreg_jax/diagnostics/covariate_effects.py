"""What each covariate does to the mean and the covariance, found by changing it at a typical site.

Nothing here reads a coefficient, so every kernel form, spline and interaction is served.
"""

from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.diagnostics.accessors import (
    Fitted,
    covariates_of,
    is_category,
    single,
    with_presence,
)
from covreg_jax.families.family import Moments
from covreg_jax.model.back_transform import LOG_RATES, response_scale
from covreg_jax.model.derived import differences
from covreg_jax.model.expected_response import in_own_units
from covreg_jax.model.fit import Fit
from covreg_jax.model.local_parameters import ellipse_axes, local_draws
from covreg_jax.model.predictive import check_level
from covreg_jax.runtime.jobs import concatenated

_DRAWS, _CURVE_POINTS = 1000, 21
_LOW_AND_HIGH = (0.1, 0.9)
_ROUNDING = 1e-9


def covariate_effects(
    fit: Fitted, *, level: float = 0.95, difference: bool = False
) -> pd.DataFrame:
    """How the covariance changes when one covariate moves from its typical value.

    A number moves from its median (`reference`) to its 10th and 90th percentile (`value`), and a
    category from its commonest level to each other one.

    Args:
        fit: A `Fit`, or a `Selection` for its best candidate.
        level: The probability between `lower` and `upper`.
        difference: Add the quantity "difference" of `Fit.ranges`, which the data determine even
            where they cannot tell a larger variance from a shorter range.

    Returns:
        A row for each covariate, value and quantity. `median`, `lower` and `upper` are of the
        factor on the quantity, or for "direction" of the turn in degrees, anticlockwise. `clear`
        says whether the interval excludes "no change", and for a turn is also under 90° wide.

    Example:
        >>> cr.covariate_effects(fit, difference=True)["quantity"].unique().tolist()
        ['difference', 'variance']
    """
    check_level(level)
    best, rows = single(fit), []
    typical = typical_site(best)
    for name in changing_columns(best):
        values = _contrasted(best, name, typical[name].iloc[0])
        for quantity, draws in _draws(best, typical, name, values, difference).items():
            turn = quantity == "direction"
            change = draws[:, 1:] - draws[:, :1] if turn else draws[:, 1:] / draws[:, :1]
            middle, lower, upper = _interval(change, level, turn)
            unchanged = 0.0 if turn else 1.0
            clear = (lower > unchanged + _ROUNDING) | (upper < unchanged - _ROUNDING)
            if turn:  # a wider interval misses zero only because it must end somewhere
                clear &= upper - lower < 90
            for value, *found in zip(values[1:], middle, lower, upper, clear, strict=True):
                rows.append((name, values.iloc[0], value, quantity, *found))
    columns = ["covariate", "reference", "value", "quantity", "median", "lower", "upper", "clear"]
    return pd.DataFrame(rows, columns=columns)


def effect_curves(fit: Fitted, *, relative: bool = True, level: float = 0.95) -> pd.DataFrame:
    """Each `quantity` at each `value` of each `covariate`, the others being typical.

    Args:
        fit: A `Fit`, or a `Selection` for its best candidate.
        relative: Give variances and ranges as multiples of those at the typical site. The data
            often say much more about that ratio than about either level. A mean is then a
            difference, and so is a response, unless it is on a log scale.
        level: The probability between `lower` and `upper`.

    Returns:
        A row for each covariate, value and quantity. "direction" is the major axis's angle, in
        degrees anticlockwise from the first coordinate. A covariate of the mean also has "mean",
        on the formula's scale and without any offset. After a transform or a link it has "response"
        too, in the response's own units, where the fields and the noise are zero.

    Example:
        >>> list(cr.effect_curves(fit))
        ['covariate', 'value', 'quantity', 'median', 'lower', 'upper']
    """
    check_level(level)
    best, rows = single(fit), []
    typical = typical_site(best)
    for name in curved_columns(best):
        values = _spanning(best, name, typical[name])
        usual = np.flatnonzero(values == typical[name].iloc[0])
        for quantity, draws in _means(best, typical, name, values, relative).items():
            found = _interval(draws, level, False)
            rows += [(name, v, quantity, *each) for v, each in zip(values, found.T, strict=True)]
        changed = _draws(best, typical, name, values) if name in changing_columns(best) else {}
        for quantity, draws in changed.items():
            base = draws[:, usual] if relative and has_units(quantity) else 1.0
            found = _interval(draws / base, level, quantity == "direction")
            if quantity == "direction":  # 179° and 1° are neighbours, so let a curve run past 180
                unwrapped = pd.Series(found[0]).ffill().bfill().to_numpy()
                unwrapped = np.unwrap(unwrapped, period=180)
                found += np.round((unwrapped - found[0]) / 180) * 180
                found -= 180 * (np.median(unwrapped) // 180)
            rows += [(name, v, quantity, *each) for v, each in zip(values, found.T, strict=True)]
    return pd.DataFrame(
        rows, columns=["covariate", "value", "quantity", "median", "lower", "upper"]
    )


def mean_effects(fit: Fit) -> pd.DataFrame:
    """As `covariate_effects`, of the response: a factor if `multiplies`, and else a difference."""
    rows, typical, unchanged = [], typical_site(fit), float(multiplies(fit))
    for name in mean_columns(fit):
        values = _contrasted(fit, name, typical[name].iloc[0])
        *_, draws = _means(fit, typical, name, values, True).values()
        for value, found in zip(values[1:], _interval(draws[:, 1:], 0.95, False).T, strict=True):
            clear = found[1] > unchanged or found[2] < unchanged
            rows.append((name, values.iloc[0], value, *found, clear))
    columns = ["covariate", "reference", "value", "median", "lower", "upper", "clear"]
    return pd.DataFrame(rows, columns=columns, dtype=object).astype(
        {"median": float, "lower": float, "upper": float, "clear": bool}
    )


def multiplies(fit: Fit) -> bool:
    """Whether the mean's terms are factors on the response."""
    family, scale = fit.model.distribution, response_scale(fit.training)
    if family.linked:
        return family.link.name == "log"
    return bool(scale and scale.low == 0 and fit.training.encoder.transform in LOG_RATES)


def _means(
    fit: Fit, typical: pd.DataFrame, name: str, values: pd.Series, relative: bool
) -> dict[str, np.ndarray]:
    """By draw and value: the mean's formula, and the response there if that is another scale."""
    if name not in mean_columns(fit):
        return {}
    usual = np.flatnonzero(values == typical[name].iloc[0])[:1]
    params, family = fit.thinned(min(_DRAWS, fit.size)), fit.model.distribution
    parts = [each.scaled_sites(_varied(typical, name, values)) for each in with_presence(fit)]
    means = np.array([np.where(x.mask, params.beta @ x.designs["mean"].T, np.nan) for x in parts])
    changes = means - relative * means[..., usual]
    found = {"mean": changes[0]}
    if family.linked or response_scale(fit.training):
        if relative:  # the level is confounded with the fields', and would blur every change
            means = changes + means[..., usual].mean(axis=1, keepdims=True)
        sites, weights = concatenated(parts), np.full(params.batch_size, 1 / params.batch_size)
        eta, own = np.hstack(list(means)) + sites.offset, family.family_params(params)
        moments = Moments(weights, eta, np.zeros_like(eta), own, sites.extras)
        response = in_own_units(fit.training, moments.folded([family.hurdle]))
        change = np.divide if multiplies(fit) else np.subtract
        found["response"] = change(response, response[:, usual]) if relative else response
    return found


def has_units(quantity: str) -> bool:
    return quantity.startswith(("variance", "nugget", "range"))


def changing_columns(fit: Fit) -> list[str]:
    """The covariates of the covariance, and the period if each has a kernel of its own."""
    return list(dict.fromkeys(filter(None, [*covariates_of(fit.model), fit.model.period])))


def curved_columns(fit: Fit) -> list[str]:
    """Those, and the covariates of the mean."""
    return list(dict.fromkeys([*mean_columns(fit), *changing_columns(fit)]))


def mean_columns(fit: Fit) -> list[str]:
    """A surface in the mean is left to the maps."""
    means = [each.model.columns.formula("mean") for each in with_presence(fit)]
    factors = [f for each in means for f in each.factors if f.basis != "spatial"]
    return list(dict.fromkeys(name for factor in factors for name in factor.variables))


def _varied(typical: pd.DataFrame, name: str, values: pd.Series) -> pd.DataFrame:
    return typical.iloc[np.zeros(len(values), int)].assign(**{name: values.array})


def typical_site(fit: Fit) -> pd.DataFrame:
    """One row: the most central site, with each number's median and each commonest category."""
    frame, position = fit.training.frame, fit.training.sites.position
    row = frame.iloc[[np.linalg.norm(position - position.mean(axis=0), axis=1).argmin()]].copy()
    for name in curved_columns(fit):
        column = frame[name]
        if is_category(fit.training, name):
            row[name] = column.mode().array[:1]
        else:
            row[name] = column.quantile([0.5], interpolation="nearest").array
    return row


def _contrasted(fit: Fit, name: str, reference: Any) -> pd.Series:
    """The reference, and then the values to compare with it."""
    column = fit.training.frame[name]
    others = column.drop_duplicates().sort_values()
    if not is_category(fit.training, name):
        usual = column.quantile(_LOW_AND_HIGH, interpolation="nearest").drop_duplicates()
        # Where nearly all rows share one value, only the extremes differ from it.
        others = usual if (usual != reference).any() else others.iloc[[0, -1]]
    return pd.concat([column[column == reference].iloc[:1], others[others != reference]])


def _spanning(fit: Fit, name: str, usual: pd.Series) -> pd.Series:
    """Values from the data, since others may not be in a function's domain."""
    distinct = fit.training.frame[name].drop_duplicates().sort_values()
    if is_category(fit.training, name):
        return distinct
    shares, numbers = np.linspace(0, 1, _CURVE_POINTS), pd.to_numeric(distinct).to_numpy(float)
    by_value = np.searchsorted(numbers, numbers[0] + shares * np.ptp(numbers))
    by_rank = np.round(shares * (len(distinct) - 1)).astype(int)
    chosen = distinct.iloc[np.r_[by_value.clip(max=len(distinct) - 1), by_rank]]
    return pd.concat([chosen, usual]).drop_duplicates().sort_values()


def _draws(
    fit: Fit, typical: pd.DataFrame, name: str, values: pd.Series, difference: bool = False
) -> dict[str, np.ndarray]:
    """By draw and value, those quantities that this column changes."""
    sites = fit.scaled_sites(_varied(typical, name, values))
    params = fit.thinned(min(_DRAWS, fit.size))
    found = local_draws(fit.model.structure, params, sites)
    kernels = found.pop("kernel")
    axes = ellipse_axes(kernels)
    shape = {"range": axes["range"], "elongation": axes["range_major"] / axes["range_minor"]}
    if "angle" in axes:
        shape["direction"] = axes["angle"]
    elif kernels.shape[-1] == 3:  # in space no one angle gives the direction
        along = np.diagonal(np.linalg.inv(kernels), axis1=-2, axis2=-1) ** -0.5
        shape |= {f"range along {axis}": along[..., k] for k, axis in enumerate(fit.model.coords)}
    quantities = {"variance": found["variance"], **shape} | found
    if difference:
        quantities = {"difference": differences(fit, params, sites)} | quantities
    return {
        quantity: np.where(sites.mask, draws, np.nan)
        for quantity, draws in quantities.items()
        if _changes(draws[:, sites.mask])
    }


def _changes(draws: np.ndarray) -> bool:
    return bool((np.abs(draws - draws[:, :1]) > _ROUNDING * np.abs(draws[:, :1])).any())


def _interval(draws: np.ndarray, level: float, axial: bool) -> np.ndarray:
    """The median and the two ends. Angles of an axis are first gathered around their mean."""
    if axial:
        centre = np.degrees(np.angle(np.exp(2j * np.radians(draws)).mean(axis=0))) / 2
        draws = centre + (draws - centre + 90) % 180 - 90
    return np.quantile(draws, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
