"""`cr.Regressor`: a model as a scikit-learn estimator."""

import copy
import dataclasses
import inspect
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import pandas as pd

from covreg_jax.errors import CovregError
from covreg_jax.io.read import as_frame
from covreg_jax.model.methods import SamplerLike, SolverLike
from covreg_jax.model.model import Model
from covreg_jax.util.names import has_column, name_key

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import (
        check_consistent_length,
        check_is_fitted,
        column_or_1d,
        validate_data,
    )
except ImportError as error:
    raise CovregError(
        "Regressor needs scikit-learn, from the extra `sklearn`. "
        'In the folder of covreg-jax, run: pip install ".[sklearn]"'
    ) from error

# scikit-learn finds an estimator's parameters in its signature, so each option must stand there.
_OPTIONS = [option for option in dataclasses.fields(Model) if option.kw_only]
_ModelOptions: Any = dataclasses.make_dataclass(
    "_ModelOptions",
    [(each.name, each.type, copy.copy(each)) for each in _OPTIONS],
    eq=False,
    repr=False,
)


class InputError(CovregError, ValueError):
    """scikit-learn's tools take a `ValueError` to mean unsuitable data or parameters."""


@dataclasses.dataclass(eq=False, repr=False)
class Regressor(RegressorMixin, BaseEstimator, _ModelOptions):
    """`Model` for scikit-learn's pipelines, cross-validation and searches.

    X is a DataFrame, or an array whose columns are called x0, x1 and so on. After `fit(X, y)`,
    `fit_` holds the `Fit`.

    Args:
        formula: The mean, as in "~ x2". By default it is linear in every column that has no other
            use, such as a coordinate's.
        coords: One to three columns. By default a GeoDataFrame's points, or else the first two.
        sampler: As for `Model.fit`. In a search, "map" is much the quickest.
        solver: As for `Model.fit`.
        seed: As for `Model.fit`.{options}

    Example:
        >>> regressor = cr.Regressor("~ w", ["x", "y"], variance="~ w", sampler="map")
        >>> mean, sd = regressor.fit(frame, frame["z"]).predict(frame, return_std=True)
    """

    formula: str | None = None
    coords: Sequence[str] | None = None
    _: dataclasses.KW_ONLY
    sampler: SamplerLike = None
    solver: SolverLike = None
    seed: int = 0

    _public = ("fit", "predict")

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model.

        Args:
            X: The coordinates and covariates.
            y: The response, in the order of the rows.

        Returns:
            The estimator itself.
        """
        if isinstance(X, pd.DataFrame):  # which may hold categories and dates
            X, y = validate_data(self, X, y, skip_check_array=True)
            y = column_or_1d(y, warn=True)
            check_consistent_length(X, y)
        else:
            X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2)
        named = hasattr(self, "feature_names_in_")
        with _as_value_errors(
            "" if named else f" X has {self.n_features_in_} feature(s), from x0."
        ):
            given, response = self._table(X), "y"
            frame = as_frame(given, _as_list(self.coords))
            while has_column(frame, response):
                response += "_observed"
            model = self._model(frame, [name for name in given if name in frame], response)
            rows = frame.assign(**{response: y})
            self.fit_ = model.fit(rows, sampler=self.sampler, solver=self.solver, seed=self.seed)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The posterior predictive mean, in the units of y: with `trials`, a number of successes.

        Args:
            X: Rows with the columns that were fitted.
            return_std: Whether to give the standard deviation of a new observation too.

        Returns:
            An array of means, or that and an array of standard deviations.
        """
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, skip_check_array=isinstance(X, pd.DataFrame))
        linked, trials = self.fit_.model.distribution.linked, bool(self.fit_.model.trials)
        with _as_value_errors():
            table = self.fit_.predict(self._table(X), observation=trials or (linked and return_std))
        prefix = "observation_" if trials else "response_" if linked else ""
        mean = table[f"{prefix}mean"].to_numpy(copy=True)
        if not return_std:
            return mean
        return mean, table["observation_sd" if linked else "sd"].to_numpy(copy=True)

    def _table(self, X: Any) -> pd.DataFrame:
        names = getattr(self, "feature_names_in_", [f"x{k}" for k in range(self.n_features_in_)])
        if isinstance(X, pd.DataFrame) and list(X) == list(names):
            return X  # with any geometry and coordinate system
        return pd.DataFrame(X).set_axis(list(names), axis=1)

    def _model(self, frame: pd.DataFrame, features: list[str], response: str) -> Model:
        options = {option.name: getattr(self, option.name) for option in _OPTIONS}
        own = frame.attrs.get("coords", ())
        usual = own if own and set(own) <= set(frame) else list(frame.columns[:2])
        coords = usual if self.coords is None else self.coords
        if self.formula is None:
            plain = Model(f"{response} ~ 1", coords, **options)
            used = {*plain.coords, plain.time, plain.replicate, plain.period}
            used |= {plain.columns.error_sd, plain.columns.trials, plain.columns.flags}
            keys = {name_key(name) for name in used if name}
            terms = [f"`{name}`" for name in features if name_key(name) not in keys]
            return plain.replace(formula=" + ".join([*plain.formulas, *terms]))
        left, _, right = str(self.formula).rpartition("~")
        if left.strip() and not left.strip().isidentifier():
            raise CovregError(
                f"The response is y, so the formula cannot transform it, as {left.strip()!r} does. "
                f"Write '~{right}', and transform y itself or use TransformedTargetRegressor."
            )
        return Model(f"{response} ~ {right.strip()}", coords, **options)


Regressor.__doc__ = str(inspect.getdoc(Regressor)).format(
    options="".join(f"\n    {option.name}: As for `Model`." for option in _OPTIONS)
)


def _as_list(coords: Any) -> list[str] | None:
    return list(coords) if isinstance(coords, list | tuple) else None


@contextmanager
def _as_value_errors(hint: str = "") -> Iterator[None]:
    try:
        yield
    except CovregError as error:
        raise InputError(f"{error}{hint}") from None
