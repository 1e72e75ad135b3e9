"""A model on arrays: pure functions for use in other people's JAX and NumPyro code."""

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances import nonstationary, site_terms
from covreg_jax.covariances.params import Params
from covreg_jax.errors import CovregError
from covreg_jax.model.parameter_names import dimensions
from covreg_jax.model.training import Training
from covreg_jax.runtime.residency import placed
from covreg_jax.solvers.dense.solver import Dense
from covreg_jax.solvers.protocol import Solver, log_likelihood

_log_likelihood = jax.jit(log_likelihood)
_covariance = jax.jit(nonstationary.covariance, static_argnums=0)


class BoundModel:
    """Every method is pure, and works under `jit`, `vmap` and `grad`.

    Parameters are for the covariates as given. `shapes` lists those that the model takes, and
    `index` the rows of the frame that are used.
    """

    def __init__(self, training: Training, solver: Solver) -> None:
        require_float64()
        self.solver, self.index, self.response = solver, training.frame.index, training.response
        self.shapes = shapes_of(training)
        self.structure, self.sites = training.model.structure, training.sites
        self.system = solver.prepare(self.structure, self.sites, self.response)
        mesh = self.system.shards and self.system.shards.mesh
        self._on_device = jax.tree.map(lambda array: placed(array, mesh), self.system)

    def log_likelihood(self, params: Params) -> jax.Array:
        """log N(z; Xβ, K), constant included. NaN where K has no Cholesky factor."""
        return _log_likelihood(self._on_device, self._checked(params))

    def covariance(self, params: Params) -> jax.Array:
        """The exact n×n covariance of the observations, nugget included."""
        Dense().check(np.array([len(self.response)]))
        return _covariance(self.structure, self._checked(params, spare="beta"), self.sites)

    def mean(self, params: Params) -> jax.Array:
        return site_terms.mean(self._checked(params), self.sites)

    def kernels(self, params: Params) -> jax.Array:
        """Σ at each site."""
        return site_terms.kernel(self.structure, self._checked(params, spare="beta"), self.sites)

    def _checked(self, params: Params, spare: str = "") -> Params:
        require_float64()
        return checked_params(params, self.shapes, spare)


def shapes_of(training: Training) -> dict[str, tuple[int, ...]]:
    return {name: tuple(map(len, axes.values())) for name, axes in dimensions(training).items()}


def checked_params(params: Params, shapes: dict[str, tuple[int, ...]], spare: str = "") -> Params:
    """The same parameters as float64 arrays, if they are just those that the model takes."""
    if not isinstance(params, Params):
        raise CovregError(f"The parameters must be a cr.Params, not {type(params).__name__}.")
    values = {name: jnp.asarray(value, float) for name, value in params.as_dict().items()}
    values = {name: value for name, value in values.items() if value.size or name in shapes}
    for name in sorted((shapes.keys() | values.keys()) - {spare}):
        wanted, given = shapes.get(name), values[name].shape if name in values else None
        if given != wanted:
            found = "is missing" if given is None else f"has the shape {given}"
            raise CovregError(
                f"{name} {found}, but this model takes exactly these parameters and shapes: "
                + ", ".join(f"{name} {shape}" for name, shape in shapes.items())
            )
    return Params(**values)


def require_float64() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise CovregError(
            "A Gaussian process's likelihood needs float64, which is off. First call "
            'jax.config.update("jax_enable_x64", True), or set JAX_ENABLE_X64=1.'
        )
