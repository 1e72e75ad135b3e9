"""The variances of effects and of the mean's smooths, given the rest of the covariance.

Minibatches see a station's level only through a few neighbours, and underrate its variance. With K
fixed, one pass gives all that the likelihood needs to integrate the effects out exactly.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.families.gaussian import mean_columns
from covreg_jax.inference.optimisers import approximate, maximise
from covreg_jax.inference.problem import Posterior, Problem
from covreg_jax.priors.joint import Prior
from covreg_jax.priors.penalties import smoothing
from covreg_jax.runtime.jobs import Job, calling, taken
from covreg_jax.solvers.vecchia.effects import SummedSystem
from covreg_jax.solvers.vecchia.system import VecchiaSystem

_NEAR, _MOST_SEARCHING = 0.1, 40  # in log density; gradients


class Refitted(NamedTuple):
    """Laplace's approximation for some coordinates of θ."""

    places: np.ndarray
    mode: np.ndarray
    root: np.ndarray  # of their covariance


def refit_effects(problem: Problem, theta: np.ndarray) -> Job[Refitted | None]:
    """None if the system has no effects, or no likelihood at this θ."""
    prior, system = problem.posterior.prior, problem.posterior.system
    if not (isinstance(system, VecchiaSystem) and system.effects):
        return None
    names = {*prior.of_effects, smoothing("beta")} & prior.blocks.keys()
    names -= {each.other for each in prior.orders if each.parameter not in names}  # which move K
    places = np.concatenate([np.arange(prior.size)[prior.slices[name]] for name in sorted(names)])
    sums = taken((yield from calling(problem.call(_sums, theta[None]), "Drawing")), 0)
    own = prior.own_fields()
    own["blocks"] = {name: prior.blocks[name] for name in names}
    some = _Given(**own, whole=prior, theta=theta, places=places)
    summed = SummedSystem(system.sites, system.response, system.effects, sums, system.structure)
    problem = replace(problem, posterior=Posterior(some, summed))
    (end,) = yield from maximise(problem, [theta[places]], None, _NEAR, most=_MOST_SEARCHING)
    if not np.isfinite(end.point.value):
        return None
    sds, axes = np.linalg.eigh((yield from approximate(problem, end.point)).root)
    return Refitted(places, end.point.theta, axes * sds.clip(max=1) @ axes.T)  # 1 is the prior's


def _sums(posterior: Any, theta: jax.Array) -> tuple:
    prior, system = posterior.prior, posterior.system
    return system.sums(prior.params(theta), mean_columns(system.sites, system.response, prior.beta))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Given(Prior):
    """The prior of the coordinates at `places` in the `whole`, whose others are at `theta`."""

    whole: Any = None
    theta: Any = None
    places: Any = None

    def params(self, theta: jax.Array) -> Params:
        return self.whole.params(jax.numpy.asarray(self.theta).at[self.places].set(theta))
