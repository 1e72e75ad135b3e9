"""Which columns a model reads, and what for."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from covreg_jax.design.formula.factors import Factor
from covreg_jax.design.formula.parser import Formula, Group, parse_formula
from covreg_jax.errors import CovregError
from covreg_jax.util.part_names import loading

_REQUIRED_ROLES = ("mean", "variance", "kernel", "nugget")
_COVARIANCE_ROLES = (*_REQUIRED_ROLES[1:], "smoothness")
# A component of a sum adds "_" and its name.
_ROLES = (*_REQUIRED_ROLES, "smoothness", "loading", "covariate", "inputs")


@dataclass(frozen=True)
class ResponseKind:
    """What a response is that is not simply normal."""

    family: str
    support: str  # a key of `checks.support.RULES`
    trials: str | None = None
    censored: str | bool = False  # a column of flags, or true for marks in the response itself
    presence: str | None = None  # the formula of a delta model's other part, if it has its own


@dataclass(frozen=True)
class Columns:
    """A model's formulas by role, and the names of its other columns."""

    formulas: dict[str, str]
    coords: tuple[str, ...]
    lonlat: bool = False
    time: str | None = None
    replicate: str | None = None
    period: str | None = None
    error_sd: str | None = None
    drop_incomplete: bool = False
    missing_codes: tuple[float, ...] = ()
    kind: ResponseKind | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "formulas", dict(self.formulas))
        object.__setattr__(self, "coords", _coordinate_names(self.coords))
        object.__setattr__(self, "missing_codes", _codes(self.missing_codes))
        self._check_options()
        self._check_formulas()
        # Text from NumPy is a subclass of str, which JSON does not take.
        object.__setattr__(self, "formulas", {str(r): str(f) for r, f in self.formulas.items()})

    def formula(self, role: str) -> Formula:
        return parse_formula(self.formulas[role], response=role == "mean")

    @property
    def response(self) -> Factor:
        left = self.formula("mean").left
        assert left is not None
        return left

    @property
    def is_presence(self) -> bool:
        """Whether the response is only whether the left side is above zero."""
        return self.kind is not None and self.kind.support == "presence"

    @property
    def offsets(self) -> tuple[Factor, ...]:
        return self.formula("mean").offsets

    @property
    def groups(self) -> tuple[Group, ...]:
        return self.formula("mean").groups

    @property
    def grouping(self) -> tuple[str, ...]:
        """The columns whose levels have random effects. A new table may lack them."""
        return _distinct(name for group in self.groups for name in group.columns)

    @property
    def labels(self) -> tuple[str, ...]:
        """The columns that are categories even if they hold numbers."""
        coded = (factor.variables[0] for factor in self.factors if factor.basis == "C")
        levels = (name for name in self.grouping if name not in self.coords)
        return _distinct((*levels, *coded, self.replicate, self.period))

    @property
    def surfaces(self) -> tuple[str, ...]:
        """The roles whose formulas have surface()."""
        return tuple(role for role in self.formulas if self.formula(role).surface)

    @property
    def own_roles(self) -> tuple[str, ...]:
        """Those that several responses do not share."""
        return ("mean", *(loading(group.name) for group in self.groups))

    @property
    def trials(self) -> str | None:
        return self.kind.trials if self.kind else None

    @property
    def flags(self) -> str | None:
        """The column that says which rows are censored. Marks such as < are moved into one."""
        censored = self.kind.censored if self.kind else False
        return f"{self.response.variables[0]}_censored" if censored is True else censored or None

    @property
    def factors(self) -> tuple[Factor, ...]:
        """The factors of every right side, each once."""
        return tuple(dict.fromkeys(f for r in self.formulas for f in self.formula(r).factors))

    @property
    def covariates(self) -> tuple[str, ...]:
        return _distinct(name for factor in self.factors for name in factor.variables)

    @property
    def predictors(self) -> tuple[str, ...]:
        """The columns without which a row cannot be predicted."""
        groups, other = (self.time, self.replicate, self.period), self._presence
        more = (name for each in (*other.factors, *other.offsets) for name in each.variables)
        return _distinct((*self.coords, *groups, *self.covariates, *self._of_offsets, *more))

    @property
    def numbers(self) -> tuple[str, ...]:
        """The columns that can be neither categories nor dates."""
        return _distinct((*self.response.variables, *self.coords, *self._of_offsets, *self._beside))

    @property
    def names(self) -> tuple[str, ...]:
        """The columns that training needs."""
        others = (*self.predictors, *self.grouping, *self._beside)
        others += tuple(name for group in self._presence.groups for name in group.columns)
        return _distinct((*self.response.variables, *others))

    @property
    def _presence(self) -> Formula:
        stated = self.kind.presence if self.kind else None
        return parse_formula(f"z {stated or '~ 1'}", response=True)

    @property
    def _of_offsets(self) -> tuple[str, ...]:
        return _distinct(name for factor in self.offsets for name in factor.variables)

    @property
    def _beside(self) -> tuple[str, ...]:
        """The columns that say how the response was observed."""
        return _distinct((self.error_sd, self.trials, self.flags))

    def _check_options(self) -> None:
        for option in ("lonlat", "drop_incomplete"):
            if not isinstance(value := getattr(self, option), bool | np.bool_):
                raise CovregError(f"{option} must be True or False, not {value!r}.")
            object.__setattr__(self, option, bool(value))
        for option in ("time", "replicate", "period", "error_sd"):
            if (value := getattr(self, option)) is None:
                continue
            if not (isinstance(value, str) and value):
                raise CovregError(f"{option} must be the name of a column, not {value!r}.")
            if option in ("time", "error_sd") and value in self.coords:
                raise CovregError(f"{value!r} is both a coordinate and {option}. Choose one.")
            object.__setattr__(self, option, str(value))
        if self.time and self.time == self.replicate:
            raise CovregError(
                f"{self.time!r} is both time and replicate. Choose time if rows at different "
                "times are correlated, and replicate if they are independent."
            )
        if self.lonlat and len(self.coords) != 2:
            raise CovregError(
                f"lonlat needs two coordinates, longitude then latitude, not {list(self.coords)}."
            )

    def _check_formulas(self) -> None:
        kinds = {role.partition("_")[0] for role in self.formulas}
        if not (set(_REQUIRED_ROLES) <= self.formulas.keys() and kinds <= set(_ROLES)):
            raise CovregError(
                f"Give formulas for {', '.join(_REQUIRED_ROLES)} and optionally smoothness, "
                f"not for {list(self.formulas)}."
            )
        for role, text in self.formulas.items():
            kind = role.partition("_")[0]
            if self.formula(role).surface and kind not in _COVARIANCE_ROLES:
                raise CovregError(
                    f"surface() is for the formulas of the covariance, not for {text!r}. "
                    "The field itself is the mean's surface, and spatial() serves in any formula."
                )
            if kind in _COVARIANCE_ROLES and not self.formula(role).intercept:
                raise CovregError(
                    f"The {role} formula {text!r} must keep its intercept. Remove the -1 or 0."
                )
        left = set(self.response.variables)
        left -= {self.trials} if len(left) > 1 else set()  # as in I(share * n)
        if used := {self.trials, self.flags} & {*left, *self.coords}:
            raise CovregError(
                f"{used.pop()!r} holds the trials or the censoring flags, so it cannot be the "
                "response or a coordinate too. The left side of a binomial is just the successes."
            )
        if set(self.response.variables) <= {*self.predictors, *self.grouping}:
            raise CovregError(
                f"The response {self.response.name} is also a covariate, coordinate, time or "
                "group, so nothing could be predicted. Use it only on the left side."
            )


def _distinct(names: Iterable[str | None]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for name in names if name is not None))


def _as_tuple(items: Any) -> tuple:
    return tuple(items) if isinstance(items, Iterable) and not isinstance(items, str) else (items,)


def _coordinate_names(coords: Any) -> tuple[str, ...]:
    names = _as_tuple(coords)
    named = all(isinstance(name, str) and name for name in names)
    if not (named and 1 <= len(names) <= 3 and len(set(names)) == len(names)):
        raise CovregError(
            f"coords must name one to three different columns, such as ['x', 'y'], not {coords!r}."
        )
    return tuple(map(str, names))


def _codes(codes: Any) -> tuple[float, ...]:
    numbers = _as_tuple(codes)
    if not all(isinstance(code, Real) and math.isfinite(code) for code in numbers):
        raise CovregError(f"missing_codes must be finite numbers, such as [-9999], not {codes!r}.")
    return tuple(map(float, numbers))
