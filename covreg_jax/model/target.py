"""A model's posterior on some rows, for a sampler of one's own, and its draws back as a `Fit`."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.errors import CovregError
from covreg_jax.inference.mcmc.custom import External, with_beta
from covreg_jax.inference.problem import Draws, Problem
from covreg_jax.inference.target import Target, Theta
from covreg_jax.model import methods
from covreg_jax.model.bound import checked_params, in_float64, shapes_of
from covreg_jax.model.fit import Fit
from covreg_jax.model.fitting import warn_of
from covreg_jax.model.training import Training
from covreg_jax.runtime.machine import require_float64
from covreg_jax.runtime.residency import placed
from covreg_jax.runtime.scheduler import run
from covreg_jax.util.public import Public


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
    def of(cls, training: Training, solver: Any) -> "ModelTarget":
        require_float64()
        problem = training.problem(solver, External())
        shards = problem.posterior.system.shards
        arrays = (problem.posterior, problem.scaling)
        posterior, scaling = jax.tree.map(lambda x: placed(x, shards and shards.mesh), arrays)
        return cls(posterior, scaling, training, problem)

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
        fit.judge_convergence(problem.symmetry)
        fit.judge_result()
        warn_of(fit)
        return fit

    def __reduce__(self) -> tuple:
        return in_float64, (ModelTarget.of, self.training, self.problem.plan.solver)

    def __repr__(self) -> str:
        rows = f"{len(self.training.frame):,} rows by {self.problem.plan.solver!r}"
        return f"<Target of {self.training.model.formula!r} on {rows}: {self.size} in θ>"
