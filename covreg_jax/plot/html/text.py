"""A model, and what its covariates do, in sentences."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from covreg_jax.diagnostics.accessors import is_stationary, varies
from covreg_jax.model.fit import Fit
from covreg_jax.model.units import distance_unit
from covreg_jax.plot.html.markup import Html, joined, tag
from covreg_jax.plot.style import number

_FORMS = {
    "quadratic": "a baseline plus a term that is quadratic in",
    "range": "a fixed shape, whose size is log-linear in",
    "isotropic": "a circle, whose size is log-linear in",
    "logarithm": "a matrix whose logarithm is linear in",
    "spectral": "a matrix whose two ranges and angle each follow",
    "variance_correlation": "a matrix whose two variances and correlation each follow",
}


def model_in_words(fit: Fit) -> Iterator[Html]:
    model, response = fit.model, tag("code", fit.training.encoder.response_name)
    kind = "stationary" if is_stationary(model) else "nonstationary"
    yield joined([response, f" is a mean, plus a {kind} Gaussian process, plus independent noise."])
    if model.columns.formula("mean").terms:
        yield joined(["The mean is linear in ", _terms(model, "mean"), "."])
    else:
        yield joined([f"The mean is {'constant' if fit.scaled.beta.size else 'zero'}."])
    place = "on the globe, with distances in km" if model.lonlat else "with straight-line distances"
    yield joined(["Sites are placed by ", _listed(model.coords), f", {place}."])
    yield _log_linear(model, "variance", "The process's variance")
    yield _kernel(model)
    yield from _correlation(fit)
    yield _log_linear(model, "nugget", "The noise's variance, or nugget,")
    for name, sentence in (
        (model.time, " is time, which has a range of its own."),
        (model.replicate, " names groups that are independent and share their parameters."),
        (model.period, " names periods, each with a kernel of its own."),
        (model.error_sd, " holds known errors' standard deviations, which add to the noise."),
    ):
        if name:
            yield joined([tag("code", name), sentence])
    yield _priors(model)


def effect_in_words(effect: Any) -> Html:
    """A row of `covariate_effects`."""
    start, end = number(effect.reference, 4), number(effect.value, 4)
    if effect.quantity == "direction":
        way = "anticlockwise" if effect.median > 0 else "clockwise"
        low, high = sorted(abs(angle) for angle in (effect.lower, effect.upper))
        change = f"the long axis turns {abs(effect.median):.0f}° {way} ({low:.0f}° to {high:.0f}°)"
    else:
        ends = f"{number(effect.lower)} to {number(effect.upper)}"
        what = (
            "difference between neighbours" if effect.quantity == "difference" else effect.quantity
        )
        change = f"the {what} is multiplied by {number(effect.median)} ({ends})"
    return joined(
        ["Where ", tag("code", effect.covariate), f" is {end} and not {start}, {change}."]
    )


def effects_table(effects: pd.DataFrame) -> pd.DataFrame:
    def shown(value: float, quantity: str) -> str:
        if pd.isna(value):
            return "undefined"
        return (
            f"{value:+.0f}°".replace("-", "−") if quantity == "direction" else f"×{number(value)}"
        )

    rows = [
        (
            e.covariate,
            f"{number(e.reference, 4)} → {number(e.value, 4)}",
            e.quantity,
            shown(e.median, e.quantity),
            f"{shown(e.lower, e.quantity)} to {shown(e.upper, e.quantity)}",
        )
        for e in effects.itertuples()
    ]
    return pd.DataFrame(
        rows, columns=["covariate", "from → to", "quantity", "change", "95% interval"]
    )


def _listed(names: Any) -> Html:
    parts: list[Any] = []
    for k, name in enumerate(names):
        parts += ["" if k == 0 else " and " if k == len(names) - 1 else ", ", tag("code", name)]
    return joined(parts)


def _terms(model: Any, role: str) -> Html:
    return _listed(model.columns.formula(role).terms)


def _log_linear(model: Any, role: str, subject: str) -> Html:
    if not varies(model, role):
        return joined([subject, " is the same everywhere."])
    return joined([subject, " is log-linear in ", _terms(model, role), "."])


def _kernel(model: Any) -> Html:
    subject = "The kernel, which sets the range and direction of the correlation, is "
    if not model.columns.formula("kernel").terms:
        isotropic = " and in every direction" * (model.kernel_form == "isotropic")
        return joined([subject, f"the same everywhere{isotropic}."])
    form = _FORMS.get(model.kernel_form, f"given by the form {model.kernel_form!r} from")
    rank = f", with rank {model.rank}" * (model.rank > 1)
    return joined([subject, form, " ", _terms(model, "kernel"), rank, "."])


def _correlation(fit: Fit) -> Iterator[Html]:
    model, fixed = fit.model, fit.model.structure.smoothness
    name = {"matern": "Matérn", "gaussian": "Gaussian"}.get(model.correlation, model.correlation)
    parts: list[Any] = [f"The correlation is {name.replace('_', ' ')}"]
    if varies(model, "smoothness"):
        parts += [", with a smoothness that follows ", _terms(model, "smoothness")]
    elif isinstance(model.smoothness, str):
        parts.append(", with one estimated smoothness")
    elif fixed is not None:
        exponential = " (the exponential)" * (model.correlation == "matern" and fixed == 0.5)
        parts.append(f", with its smoothness fixed at {fixed:g}{exponential}")
    yield joined([*parts, "."])
    if model.taper:
        reach = f"{number(model.taper_range, 6)} {distance_unit(fit.training)}"
        yield joined([f"A {model.taper} taper brings it to zero at {reach}."])


def _priors(model: Any) -> Html:
    given = {k: v for k, v in vars(model.full_priors).items() if v is not None and k != "base"}
    base = {"auto": "take their scales from the data", "paper": "are Risser and Calder's"}
    changes = [", with ", _listed([f"{k} = {v}" for k, v in given.items()])] if given else []
    return joined([f"The priors {base[model.full_priors.base]}", *changes, "."])
