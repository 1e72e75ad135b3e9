"""A model's posterior for a sampler of one's own, and draws from anywhere back as a `Fit`."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.errors import CovregError
from covreg_jax.inference.custom import External, Target, Theta, with_beta
from covreg_jax.inference.problem import Draws, Problem, Sampler
from covreg_jax.model import methods
from covreg_jax.model.bound import checked_params, in_float64, shapes_of
from covreg_jax.model.fit import Fit
from covreg_jax.model.fitting import warn_of
from covreg_jax.model.methods import SolverLike
from covreg_jax.model.refusals import check_sampler
from covreg_jax.model.saving import dimensions, is_symmetric
from covreg_jax.model.training import Training
from covreg_jax.priors.blocks import Block, Bounded, Coefficients, Weights
from covreg_jax.runtime.machine import float64, require_float64
from covreg_jax.runtime.residency import placed
from covreg_jax.runtime.scheduler import run
from covreg_jax.util.public import Public

_ASYMMETRY = 1e-6  # in a correlation: single precision passes


@dataclass(frozen=True, eq=False, repr=False)
class ModelTarget(Target, Public):
    """What `Model.target` gives: the posterior of θ, a flat vector of unconstrained numbers.

    All but `fit` is pure, and works under `jit`, `vmap`, `scan` and `grad`.
    """

    training: Training
    problem: Problem

    _public: ClassVar[tuple[str, ...]] = (
        "size",
        "slices",
        "init",
        "log_density",
        "params",
        "unconstrain",
        "fit",
    )

    @classmethod
    def of(cls, training: Training, solver: methods.SolverLike) -> "ModelTarget":
        require_float64()
        problem = training.problem(solver, External())
        shards = problem.posterior.system.shards
        arrays = (problem.posterior, problem.scaling)
        posterior, scaling = jax.tree.map(lambda x: placed(x, shards and shards.mesh), arrays)
        return cls(posterior, scaling, training, problem)

    @property
    def arrays(self) -> Target:
        """The part that is a pytree."""
        return Target(self.posterior, self.scaling)

    def check(self, sampler: Sampler) -> None:
        check_sampler(sampler, self.training.model, self.posterior.prior, self.problem.plan.solver)

    def unconstrain(self, params: Params) -> Theta:
        return super().unconstrain(checked_params(params, shapes_of(self.training), spare="beta"))

    def fit(self, thetas: Any, *, seed: int = 0) -> Fit:
        """Any sampler's draws, as a fit that predicts, saves and reports like the others.

        Args:
            thetas: An array of the shape (chain, draw, size), without the warm-up.
            seed: For the draws of β.

        Returns:
            A `Fit`. It warns if the chains have not converged.
        """
        thetas = np.asarray(thetas, float)
        if thetas.ndim != 3 or thetas.shape[2] != self.size or not thetas.size:
            raise CovregError(
                f"The draws must have the shape (chain, draw, {self.size}), not {thetas.shape}. "
                "For one chain, pass thetas[None]."
            )
        problem = self.problem
        params = run(with_beta(problem, thetas, methods.generator(seed)))
        fit = Fit.of(self.training, problem, Draws(params, {}), seed=seed, notes=problem.plan.notes)
        fit.check_convergence(problem.symmetry)
        fit.check_result()
        warn_of(fit)
        return fit

    def __reduce__(self) -> tuple:
        return in_float64, (ModelTarget.of, self.training, self.problem.plan.solver)

    def __repr__(self) -> str:
        rows = f"{len(self.training.frame):,} rows by {self.problem.plan.solver!r}"
        return f"<Target of {self.training.model.formula!r} on {rows}: {self.size} in θ>"


def fit_from_draws(training: Training, params: Params, solver: SolverLike) -> Fit:
    problem = training.problem(solver, External("draws given to from_draws"), for_pilot=True)
    problem.plan.solver.check(training.group_sizes)
    given = _by_chain(training, params)
    _check_values(training, given)
    draws = Draws(problem.scaling.standardise(given), {})
    fit = Fit.of(training, problem, draws, seed=0, notes=problem.plan.notes)
    if problem.symmetry.unsigned:  # so that Γ keeps the sign that it was given
        fit = fit.aligned(given.select((0, 0)))
    fit.check_convergence(problem.symmetry, doubt=False)  # they need not be Markov chains
    fit.check_result()
    warn_of(fit)
    return fit


def _by_chain(training: Training, params: Params) -> Params:
    """As float64 arrays by chain and draw, if they are just those that the model takes."""
    if not isinstance(params, Params):
        raise CovregError(
            f"The draws must be a cr.Params, not {type(params).__name__}. cr.Params.from_dict "
            "makes one from arrays by name."
        )
    shapes, values = shapes_of(training), {}
    for name, value in params.as_dict().items():
        try:
            values[name] = np.array(value, float)
        except (TypeError, ValueError):
            raise CovregError(f"{name} must be an array of numbers, not {value!r:.60}.") from None
    values = {name: value for name, value in values.items() if value.size or name in shapes}
    leading = values["beta"].shape[:-1][:2] if "beta" in values else ()
    for name in shapes | values:
        if name not in shapes or name not in values or values[name].shape != leading + shapes[name]:
            found = f"has the shape {values[name].shape}" if name in values else "is missing"
            raise CovregError(
                f"{name} {found}, but this model takes exactly these parameters and shapes: "
                + ", ".join(f"{name} {shape}" for name, shape in shapes.items())
                + ". All may have the same leading axes, (draw) or (chain, draw)."
            )
    if 0 in leading:
        raise CovregError("The parameters hold no draws. Give at least one.")
    batch = (1, 1, *leading)[-2:]
    return Params.from_dict({name: x.reshape(batch + shapes[name]) for name, x in values.items()})


def _check_values(training: Training, params: Params) -> None:
    blocks, values = training.prior()[1].blocks, params.as_dict()
    for name, axes in dimensions(training).items():
        draws = values[name]
        _require(np.isfinite(draws), name, "is NaN or infinite")
        if is_symmetric(axes):
            _require(_is_covariance(draws), name, "is not symmetric and positive definite")
        elif isinstance(block := blocks.get(name), Bounded):
            inside = (block.low < draws) & (draws < block.high)
            _require(inside, name, f"is not between {block.low:g} and {block.high:g}")
        elif block is not None and not isinstance(block, Coefficients | Weights):
            fault = "is out of its range, as a negative variance or a correlation beyond 1 is,"
            _require(_in_range(name, block, draws), name, fault)


def _is_covariance(matrices: np.ndarray) -> np.ndarray:
    sds = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1))).clip(1e-150)
    scaled = matrices / sds[..., None] / sds[..., None, :]
    symmetric = np.abs(scaled - scaled.mT).max(axis=(-2, -1)) < _ASYMMETRY
    return symmetric & (np.linalg.eigvalsh(scaled)[..., 0] > 0)


def _in_range(name: str, block: Block, draws: np.ndarray) -> np.ndarray:
    """Whether they have unconstrained coordinates. A variance may also be zero."""
    with float64():
        located = np.asarray(_located(block, draws))
    return ~np.isnan(located) if name.startswith(("sigma2", "tau2")) else np.isfinite(located)


@jax.jit
def _located(block: Block, draws: jax.Array) -> jax.Array:
    return jax.vmap(jax.vmap(block.locate))(draws)


def _require(valid: np.ndarray, name: str, fault: str) -> None:
    if len(wrong := np.argwhere(~valid.all(axis=tuple(range(2, valid.ndim))))):
        raise CovregError(
            f"{name} {fault} in {len(wrong):,} of the draws, first in chain {wrong[0, 0]} and draw "
            f"{wrong[0, 1]}. Give each parameter on its own scale, and leave out draws that failed."
        )
