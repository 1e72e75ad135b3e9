"""A model on arrays: pure functions for use in other people's JAX and NumPyro code."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covreg_jax.covariances import matrices, site_terms
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites, on_globe
from covreg_jax.design.extract import like_training
from covreg_jax.errors import CovregError
from covreg_jax.model.refusals import check_minibatches
from covreg_jax.model.saving import dimensions
from covreg_jax.model.training import Training
from covreg_jax.priors.penalties import smoothing
from covreg_jax.runtime.jobs import taken
from covreg_jax.runtime.machine import require_float64
from covreg_jax.runtime.residency import placed
from covreg_jax.solvers.dense.solver import Dense
from covreg_jax.solvers.protocol import Conditioner, Solver, log_likelihood
from covreg_jax.solvers.vecchia.minibatch import Minibatches
from covreg_jax.solvers.vecchia.system import VecchiaSystem
from covreg_jax.util.counts import check_count
from covreg_jax.util.public import Public

_log_likelihood = jax.jit(log_likelihood)
_covariance = jax.jit(matrices.covariance, static_argnums=0)


class BoundModel(Public):
    """What `Model.bind` gives. Every method is pure, and works under `jit`, `vmap` and `grad`.

    Attributes:
        shapes: The parameters that the model takes. They are for the covariates as given.
        index: The rows of the frame that are used. Several responses follow one another.
        response: The formula's left side in those rows.
        solver: The solver, as given or chosen.
    """

    _public: ClassVar[tuple[str, ...]] = (
        "log_likelihood",
        "minibatch_loss",
        "covariance",
        "mean",
        "kernels",
        "predictor",
        "shapes",
        "index",
        "response",
        "solver",
    )

    def __init__(self, training: Training, solver: Solver) -> None:
        require_float64()
        self.solver, (self.sites, self.response, row) = solver, training.observed
        self.index = training.table.index[row]
        self.shapes, self._training = shapes_of(training, penalties=False), training
        self._others: dict[Any, BoundModel] = {}
        self.structure = training.model.structure
        self.system = solver.prepare(self.structure, self.sites, self.response)
        mesh = self.system.shards and self.system.shards.mesh
        self._on_device = jax.tree.map(lambda array: placed(array, mesh), self.system)

    def log_likelihood(self, params: Params) -> Float[Array, ""]:
        """log N(z; Xβ, K), constant included.

        Args:
            params: With the `shapes`.

        Returns:
            A scalar: NaN where K has no Cholesky factor.
        """
        return _log_likelihood(self._for(params)._on_device, self._checked(params))

    def minibatch_loss(self, params: Params, key: jax.Array, rows: int = 384) -> Float[Array, ""]:
        """An unbiased estimate of −`log_likelihood` by row, at a cost that only `rows` sets.

        It needs `cr.Vecchia`, a normal response, and no grouping or lasting field.

        Args:
            params: With the `shapes`.
            key: Which picks the rows.
            rows: About so many. Under `jit` it is static.

        Returns:
            A scalar.
        """
        check_minibatches(self._training.model, self.solver)
        bound, checked = self._for(params), self._checked(params)
        batches = Minibatches.of(cast(VecchiaSystem, bound.system), check_count("rows", rows))
        return _minibatch_loss(replace(batches, system=bound._on_device), checked, key)

    def covariance(self, params: Params) -> Float[Array, "n n"]:
        """K, the exact covariance matrix of the observations, nugget included.

        Args:
            params: With the `shapes`. β may be left out.

        Returns:
            An n×n matrix.
        """
        Dense().check(np.array([len(self.response)]))
        return _covariance(self._for(params).structure, self._checked(params, "beta"), self.sites)

    def mean(self, params: Params) -> Float[Array, " n"]:
        """Xβ.

        Args:
            params: With the `shapes`.

        Returns:
            A number for each row.
        """
        return site_terms.mean(self._checked(params), self.sites)

    def kernels(self, params: Params) -> Float[Array, "n d d"]:
        """Σ(s).

        Args:
            params: With the `shapes`. β may be left out.

        Returns:
            A d×d matrix for each row.
        """
        return site_terms.kernel(self.structure, self._checked(params, spare="beta"), self.sites)

    def predictor(self, frame: Any) -> "Predictor":
        """Kriging at new rows, as a pure function of the parameters.

        Args:
            frame: A table with the coordinates and covariates.

        Returns:
            `predict(params, coords=None)`, which gives each row's mean and variance, with the
            nugget. Under a link they are of the linear predictor. `coords` moves the rows, whose
            covariates stay. Vecchia's neighbours are those of the rows as given.
        """
        training = self._training
        frame = like_training(frame, training.frame, training.model.columns)
        training.encoder.check_new(frame)
        if not len(frame) or not (new := training.new_sites(frame, nugget=True)).mask.all():
            raise CovregError("A predictor needs one or more rows, with no missing value.")
        return Predictor(self, new)

    def __reduce__(self) -> tuple:
        return in_float64, (BoundModel, self._training, self.solver)

    def __repr__(self) -> str:
        rows = f"{len(self.response):,} rows by {self.solver!r}"
        shapes = ", ".join(f"{name} {shape}" for name, shape in self.shapes.items())
        return f"<BoundModel of {self._training.model.formula!r} on {rows}, taking {shapes}>"

    def _for(self, params: Params) -> "BoundModel":
        """This, or the same rows at the smoothness that the parameters state."""
        if (model := self._training.model.for_params(params)) is self._training.model:
            return self
        if model.smoothness not in self._others:
            with jax.ensure_compile_time_eval():
                bound = BoundModel(replace(self._training, model=model), self.solver)
            self._others[model.smoothness] = bound
        return self._others[model.smoothness]

    def _checked(self, params: Params, spare: str = "") -> Params:
        require_float64()
        return checked_params(params, self.shapes, spare)


class Predictor:
    """What `BoundModel.predictor` gives."""

    def __init__(self, bound: BoundModel, new: Sites) -> None:
        self._bound, self._new = bound, new
        self._prepared: dict[BoundModel, tuple] = {}

    def __call__(self, params: Params, coords: Any = None) -> tuple[jax.Array, jax.Array]:
        if (bound := self._bound._for(params)) not in self._prepared:
            with jax.ensure_compile_time_eval():
                kriging = bound.solver.kriging(bound.structure, bound.sites, bound.response, None)
                self._prepared[bound] = (kriging.conditioner(), list(kriging.marginal(self._new)))
        moved = None if coords is None else self._positions(jnp.asarray(coords, float))
        return _predict(*self._prepared[bound], bound._checked(params), moved)

    def _positions(self, coords: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        model, encoder = self._bound._training.model, self._bound._training.encoder
        if coords.shape != (shape := (len(self._new.mask), len(model.coords))):
            raise CovregError(f"coords must have the shape {shape}, not {coords.shape}.")
        for role in encoder.designs:
            formula = model.columns.formula(role)
            spatial = formula.surface or any(each.basis == "spatial" for each in formula.factors)
            if spatial or {*formula.variables} & {*model.coords}:
                raise CovregError(
                    f"The {role} formula reads the coordinates, and cannot follow coords=. Make a "
                    "predictor for the moved rows."
                )
        if model.lonlat:
            return on_globe(coords, jnp)
        return coords - np.array([sum(encoder.ranges[name]) / 2 for name in model.coords]), None


@jax.jit
def _minibatch_loss(batches: Minibatches, params: Params, key: jax.Array) -> jax.Array:
    def residual(sites: Sites, response: jax.Array) -> jax.Array:
        return (response - site_terms.mean(params, sites))[:, None]

    log_det, squares = batches.gram(params, residual, key)
    return ((log_det + squares[0, 0]) / batches.system.sites.mask.sum() + np.log(2 * np.pi)) / 2


@jax.jit
def _predict(
    conditioner: Conditioner | None, parts: list[tuple[Any, Any]], params: Params, moved: Any
) -> tuple[jax.Array, jax.Array]:
    state, found = conditioner and conditioner.differentiable(params), []
    for rows, process in parts:
        if moved is not None:
            position, east = taken(moved, jnp.resize(rows, process.new.mask.shape))
            process = replace(process, new=process.new._replace(position=position, east=east))
        mean, variance = (x.ravel() for x in process.moments(params, state))
        noise = process.structure.family.noise(params, process.new)
        found.append(jnp.stack([mean, variance + noise])[:, : len(rows)])
    mean, variance = jnp.hstack(found)[:, jnp.argsort(jnp.hstack([rows for rows, _ in parts]))]
    return mean, variance


def shapes_of(training: Training, *, penalties: bool = True) -> dict[str, tuple[int, ...]]:
    """`penalties` are the smoothing variances, which only the prior reads."""
    found = {name: tuple(map(len, axes.values())) for name, axes in dimensions(training).items()}
    return {name: x for name, x in found.items() if penalties or not name.startswith(smoothing(""))}


def checked_params(params: Params, shapes: dict[str, tuple[int, ...]], spare: str = "") -> Params:
    """The same parameters as float64 arrays, if they are just those that the model takes."""
    if not isinstance(params, Params):
        raise CovregError(f"The parameters must be a cr.Params, not {type(params).__name__}.")
    values = {name: jnp.asarray(value, float) for name, value in params.as_dict().items()}
    values = {
        name: value
        for name, value in values.items()
        if name in shapes or (value.size and not name.startswith(smoothing("")))
    }
    for name in sorted((shapes.keys() | values.keys()) - {spare}):
        wanted, given = shapes.get(name), values[name].shape if name in values else None
        if given != wanted:
            found = "is missing" if given is None else f"has the shape {given}"
            raise CovregError(
                f"{name} {found}, but this model takes exactly these parameters and shapes: "
                + ", ".join(f"{name} {shape}" for name, shape in shapes.items())
            )
    return Params.from_dict(values)


def in_float64(make: Callable, *arguments: Any) -> Any:
    """Unpickle. A worker process does not inherit the float64 that its parent turned on."""
    jax.config.update("jax_enable_x64", True)
    return make(*arguments)
