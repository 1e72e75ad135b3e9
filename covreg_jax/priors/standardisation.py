"""The centred, uncorrelated covariates that fits work with, and the way back to the user's."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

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
            root = np.linalg.qr((design - shift)[:, columns] / np.sqrt(len(design)), mode="r")
            root *= np.sign(np.diag(root))[:, None]
            matrix[np.ix_(columns, columns)] = scipy.linalg.solve_triangular(
                root, np.eye(len(root))
            )
        return cls(shift, matrix)

    def apply(self, design: np.ndarray) -> np.ndarray:
        return (design - self.centre) @ self.matrix

    def restore(self, coefficients: np.ndarray) -> np.ndarray:
        """Coefficients of the design as given, along the last axis."""
        restored = coefficients @ self.matrix.T
        restored[..., :1] -= (restored @ self.centre)[..., None]
        return restored


@dataclass(frozen=True)
class Scaling:
    standardisers: dict[str, Standardiser]

    def apply(self, sites: Sites) -> Sites:
        designs = {role: s.apply(sites.designs[role]) for role, s in self.standardisers.items()}
        return sites._replace(designs=designs)

    def report(self, params: Params) -> Params:
        """What parameters of the scaled covariates, in any batch, mean for the data as given."""
        values = {name: np.asarray(value) for name, value in params.as_dict().items()}
        for name, role in (("beta", "mean"), ("delta", "smoothness")):
            if name in values:
                values[name] = self.standardisers[role].restore(values[name])
        for level, name, role in (("sigma2", "alpha", "variance"), ("tau2", "zeta", "nugget")):
            if name in values:
                shift, values[name] = self._without_intercept(role, values[name])
                values[level] = _shifted(values[level], shift)
        if "gamma" in values:
            kernel = self.standardisers["kernel"]
            if values["gamma"].shape[-1] == len(kernel.centre):
                values["gamma"] = kernel.restore(values["gamma"])
            else:  # Ψ is this form's intercept, and η its log range
                shift, values["gamma"] = self._without_intercept("kernel", values["gamma"])
                values["psi"] = _shifted(values["psi"], 2 * shift[..., None])
        return Params(**values)

    def rankable(self, params: Params) -> Params:
        """`report`, but a parameter that leaves the floats is kept on its scaled covariates."""
        reported = self.report(params)
        lost = {
            name: value
            for name, value in params.as_dict().items()
            if name in ("sigma2", "tau2", "psi")
            and not np.all(np.isfinite(given := getattr(reported, name)) & (given != 0))
        }
        return reported.replace(**lost)

    def _without_intercept(self, role: str, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        padded = np.concatenate([np.zeros((*slopes.shape[:-1], 1)), slopes], axis=-1)
        restored = self.standardisers[role].restore(padded)
        return restored[..., 0], restored[..., 1:]


def _shifted(level: np.ndarray, shift: np.ndarray) -> np.ndarray:
    # Where zero is far from the data this may leave the floats. Predictions do not use it.
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        return level * np.exp(shift)
