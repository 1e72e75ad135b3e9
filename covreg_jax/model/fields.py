"""`cr.Field`: a further Gaussian process in a model's sum."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from covreg_jax.design.formula.parser import parse_formula
from covreg_jax.errors import CovregError
from covreg_jax.priors.specification import Priors
from covreg_jax.util.config import from_keywords

_OWN = ("by", "time", "replicate", "separable", "longer")


@dataclass(frozen=True, kw_only=True, repr=False)
class Field:
    """A Gaussian process that adds to the main field, independently. docs/sums.md has the details.

    Its prior lets it vanish if the data do not need it.

    Args:
        by: A covariate, which multiplies the field. The field is then that covariate's coefficient,
            less the constant part that the mean's formula gives.
        time: Whether it changes in the model's `time`, with a range of its own. If not, it lasts.
        replicate: Whether it differs between the model's replicates. If not, they share it.
        separable: As for `cr.Model`. By default the model's.
        longer: Whether its range is longer or shorter than that of an earlier field with the same
            `by`, `time` and `replicate`, such as the main one.
        variance: As for `cr.Model`.
        kernel: As for `cr.Model`.
        smoothness: As for `cr.Model`.
        correlation: As for `cr.Model`.
        kernel_form: As for `cr.Model`.
        rank: As for `cr.Model`.
        taper: As for `cr.Model`.
        taper_range: As for `cr.Model`.
        priors: For this field's parameters: "auto", "paper", or a `cr.Priors`.

    Example:
        >>> model.replace(fields={"slope": cr.Field(by="w")}).fields
        {'slope': Field(by='w')}
    """

    by: str | None = None
    time: bool = True
    replicate: bool = True
    separable: bool | None = None
    longer: bool = True
    variance: str = "~ 1"
    kernel: str = "~ 1"
    smoothness: float | str | None = None
    correlation: str = "matern"
    kernel_form: str = "quadratic"
    rank: int = 1
    taper: str | None = None
    taper_range: float | None = None
    priors: str | Priors = "auto"

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.generic):
                object.__setattr__(self, name, value.item())
        for name in ("time", "replicate", "separable", "longer"):
            value = getattr(self, name)
            if not (isinstance(value, bool) or (name == "separable" and value is None)):
                raise CovregError(f"A field's {name} must be True or False, not {value!r}.")
        if isinstance(self.priors, dict):
            object.__setattr__(self, "priors", from_keywords(Priors, self.priors, "the priors"))
        if self.by is not None:
            terms = (
                parse_formula(self.loading, response=False) if isinstance(self.by, str) else None
            )
            if not terms or terms.intercept or len(terms.terms) != 1:
                raise CovregError(
                    f'by is one covariate, such as "elevation" or "scale(elevation)", not '
                    f"{self.by!r}. Give each covariate a field of its own."
                )

    def __repr__(self) -> str:
        return f"Field({', '.join(f'{name}={value!r}' for name, value in self._given().items())})"

    @property
    def loading(self) -> str:
        """The formula of what multiplies it."""
        return "~ 1" if self.by is None else f"~ 0 + {self.by}"

    @property
    def covariance_options(self) -> dict[str, Any]:
        """Those that a model takes too, with the same meaning."""
        return {name: value for name, value in vars(self).items() if name not in _OWN}

    def to_dict(self) -> dict[str, Any]:
        options = self._given()
        if isinstance(self.priors, Priors):
            options["priors"] = self.priors.to_dict()
        return options

    def _given(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)
        return {f.name: value for f in fields if (value := getattr(self, f.name)) != f.default}
