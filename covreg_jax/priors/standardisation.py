"""The centred, uncorrelated covariates that fits work with, and the way back to the user's."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from covreg_jax.covariances.component import Regression
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites


class Standardiser(NamedTuple):
    """A design X becomes (X − centre) · matrix. An intercept, in column 0, stays as it is."""

    centre: np.ndarray
    matrix: np.ndarray

    @classmethod
    def learn(
        cls, design: np.ndarray, columns: np.ndarray, *, centre: bool, whiten: bool
    ) -> "Standardiser":
        """Centre the chosen columns, and give each unit variance apart from the earlier ones.

        Whatever their units and origins, designs with one span then differ by a rotation only.
        """
        shift, matrix = np.zeros(design.shape[1]), np.eye(design.shape[1])
        if centre:
            shift[columns] = design[:, columns].mean(axis=0)
        if whiten and len(columns):
            chol = np.linalg.qr((design - shift)[:, columns] / np.sqrt(len(design)), mode="r")
            chol *= np.sign(np.diag(chol))[:, None]
            matrix[np.ix_(columns, columns)] = scipy.linalg.solve_triangular(
                chol, np.eye(len(chol))
            )
        return cls(shift, matrix)

    @classmethod
    def side_by_side(cls, parts: list["Standardiser"]) -> "Standardiser":
        """For the designs of several responses, each of which is zero in the others' rows."""
        if len(parts) == 1:
            return parts[0]
        matrix = scipy.linalg.block_diag(*(part.linear for part in parts))
        return cls(np.zeros(len(matrix)), matrix)

    def apply(self, design: np.ndarray) -> np.ndarray:
        return (design - self.centre) @ self.matrix

    @property
    def linear(self) -> np.ndarray:
        """The same map as one matrix, for a design whose centre is 0 unless it has an intercept."""
        return self.matrix - np.outer(self._intercept, self.centre @ self.matrix)

    def restore(self, coefficients: Any) -> Any:
        """Coefficients of the design as given, along the last axis."""
        restored = coefficients @ self.matrix.T
        return restored - (restored @ self.centre)[..., None] * self._intercept

    def standardise(self, coefficients: Any) -> Any:
        """The inverse of `restore`."""
        moved = coefficients + (coefficients @ self.centre)[..., None] * self._intercept
        return moved @ self.matrix.__array_namespace__().linalg.inv(self.matrix).T

    @property
    def _intercept(self) -> np.ndarray:
        return np.eye(1, len(self.centre))[0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scaling:
    """Its maps of parameters take NumPy or JAX arrays, with any leading axes."""

    standardisers: dict[str, Standardiser]
    regressions: tuple[Regression, ...] = field(metadata={"static": True})

    def apply(self, sites: Sites) -> Sites:
        designs = {role: s.apply(sites.designs[role]) for role, s in self.standardisers.items()}
        return sites._replace(designs=sites.designs | designs)

    def report(self, params: Params) -> Params:
        """What parameters of the scaled covariates mean for the data as given."""
        return self._mapped(params, Standardiser.restore)

    def standardise(self, params: Params) -> Params:
        """The inverse of `report`."""
        return self._mapped(params, Standardiser.standardise)

    def rankable(self, params: Params) -> Params:
        """`report`, but a parameter that leaves the floats is kept on its scaled covariates."""
        scaled, reported = params.as_dict(), self.report(params).as_dict()
        lost = {
            name: scaled[name]
            for name in scaled.keys() & {each.level for each in self.regressions}
            if not np.all(np.isfinite(reported[name]) & (reported[name] != 0))
        }
        return Params.from_dict(reported | lost)

    def _mapped(self, params: Params, convert: Callable[[Standardiser, Any], Any]) -> Params:
        values = params.as_dict()
        for role, slopes, level, power in self.regressions:
            if slopes not in values:
                continue
            standardiser = self.standardisers[role]
            if level is None:
                values[slopes] = convert(standardiser, values[slopes])
                continue
            with_intercept = values[slopes] @ np.eye(len(standardiser.centre))[1:]
            converted = convert(standardiser, with_intercept)
            values[level] = _shifted(values[level], power * converted[..., 0])
            values[slopes] = converted[..., 1:]
        return Params.from_dict(values)


def _shifted(level: Any, shift: Any) -> Any:
    shift = shift.reshape(shift.shape + (1,) * (np.ndim(level) - shift.ndim))
    # Where zero is far from the data this may leave the floats. Predictions do not use it.
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        return level * (jnp if isinstance(shift, jax.Array) else np).exp(shift)
