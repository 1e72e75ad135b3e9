"""What figures and checks ask of a fit or a selection, apart from its covariance."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError
from covreg_jax.io import coercion
from covreg_jax.model.back_transform import response_scale
from covreg_jax.model.fit import Fit
from covreg_jax.model.predictive import Predictive
from covreg_jax.model.specification import Specification
from covreg_jax.model.training import Training
from covreg_jax.selection.result import Selection
from covreg_jax.util.names import find_column
from covreg_jax.util.part_names import inputs_of

Fitted = Fit | Selection
COVARIANCE_ROLES = ("variance", "kernel", "nugget", "smoothness")


def training_of(fit: Fitted) -> Training:
    if not isinstance(fit, Predictive):
        raise CovregError(
            f"This needs a fit, from model.fit(...) or cr.load(...), not a {type(fit).__name__}."
        )
    return fit.training


def single(fit: Fitted) -> Fit:
    """The fit whose parameters are described: of a selection, the best candidate's."""
    training_of(fit)
    return fit if isinstance(fit, Fit) else fit.best


def with_presence(fit: Fit) -> list[Fit]:
    """The fit, and under a delta family the same one about its presence."""
    place = fit.model.presences.get(fit.model.focus)
    return [fit] if place is None else [fit, fit.about(fit.model.responses[place])]


def composition_of(fit: Fitted) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The summary's shares of the variance, and its correlations between responses."""
    table = single(fit).summary()[["mean", "lower", "upper"]]

    def rows(kind: str) -> pd.DataFrame:
        own = table[table.index.str.startswith(f"{kind}[")]
        return own.rename(index=lambda name: name[len(kind) + 1 : -1].replace(",", ", "))

    return rows("share"), rows("response_correlation")


def varies(model: Specification, role: str) -> bool:
    """Whether this part of the covariance differs between sites."""
    has_terms = role in model.columns.formulas and model.columns.formula(role).varies
    return has_terms or role in model.functions or (role == "kernel" and model.period is not None)


def is_stationary(model: Specification) -> bool:
    fields = [model, *map(model.field_alone, model.fields or {})]
    return not any(varies(each, role) for each in fields for role in COVARIANCE_ROLES)


def covariates_of(model: Specification, roles: Iterable[str] = COVARIANCE_ROLES) -> list[str]:
    """The columns that these formulas read, in their order."""
    columns, roles = model.columns, [each for role in roles for each in (role, inputs_of(role))]
    factors = [f for r in roles if r in columns.formulas for f in columns.formula(r).factors]
    return list(dict.fromkeys(name for factor in factors for name in factor.variables))


def is_category(training: Training, name: str) -> bool:
    coded = [f.variables[0] for f in training.model.columns.factors if f.basis == "C"]
    grouping = (training.model.replicate, training.model.period)
    labelled = isinstance(training.table[name].dtype, pd.CategoricalDtype)
    return labelled or name in coded or name in grouping


def kind_of(column: pd.Series) -> coercion.Kind:
    kind = column.dtype.kind
    return "date" if kind == "M" else "number" if kind in "iuf" else "category"


def column_of(training: Training, frame: pd.DataFrame, name: str) -> pd.Series:
    """One of the model's columns in any table, read as it was in training."""
    kind = kind_of(training.frame[name])
    cleaned = coercion.clean(find_column(frame, name), kind, training.model.missing_codes)
    return pd.Series(cleaned, name=name)


def response_label(training: Training) -> str:
    """What the `response_` columns of a prediction measure."""
    scale = response_scale(training)
    if trials := training.model.columns.trials:
        return f"{training.encoder.response_name} ÷ {trials}"
    return training.encoder.response_name if scale is None else scale.name


def observed_values(training: Training) -> np.ndarray:
    """The left side in the fitted rows, as a share of any trials."""
    with np.errstate(invalid="ignore"):
        return training.response / (training.sites.extras or {}).get("trials", 1.0)


def own_values(training: Training) -> np.ndarray:
    """The same in the units of `response_label`."""
    scale = response_scale(training)
    return scale.of(training.response) if scale else observed_values(training)


def comparable_values(
    fit: Fitted, cells: pd.DataFrame, *, own_units: bool = True
) -> np.ndarray | None:
    """The fitted rows' values on the scale of these cells' predictions, if they have one there.

    With an offset under a log link, each is rescaled to the cells' usual exposure.
    """
    training, family = fit.training, fit.training.model.distribution
    if not own_units:
        return None if family.linked else training.response
    if not (family.linked and training.model.columns.offsets):
        return own_values(training)
    if family.link.name != "log":
        return None
    sites = single(fit).scaled_sites(cells.iloc[:: -(-len(cells) // 1000)])
    usual = np.median(sites.offset[sites.mask])
    return own_values(training) * np.exp(usual - training.sites.offset)


def occasion_columns(model: Specification) -> list[str]:
    """The columns that say when, and not where."""
    return list(dict.fromkeys(filter(None, (model.period, model.replicate, model.time))))


def place_covariates(training: Training) -> list[str]:
    """What a prediction needs beyond a place and a time."""
    model = training.model
    return [
        n for n in model.columns.predictors if n not in (*model.coords, *occasion_columns(model))
    ]


def observed_label(training: Training) -> str:
    return (
        response_label(training)
        if training.model.columns.trials
        else training.encoder.response_name
    )


def least_squares_residuals(training: Training, response: np.ndarray | None = None) -> np.ndarray:
    """What ordinary least squares on the mean's formula leaves of the response.

    Under a link, that is the response on the link's scale, with zeros moved a little inward.
    """
    response = training.response if response is None else response
    response = training.model.distribution.on_link_scale(response, training.sites)
    design = training.sites.designs["mean"]
    if training.model.columns.formula("mean").intercept:  # far origins would cost digits
        design, response = design[:, 1:] - design[:, 1:].mean(axis=0), response - response.mean()
    design = design / np.linalg.norm(design, axis=0).clip(1e-300)
    return response - design @ np.linalg.lstsq(design, response)[0]
