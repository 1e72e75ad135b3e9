"""Mixtures of normals, one for each site: the posterior prediction of a linear predictor."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, ndtri

from covreg_jax.numerics.elementwise import exp_neg
from covreg_jax.runtime.jobs import Call, Job, calling, taken
from covreg_jax.solvers.linalg.padding import bucket

Scores = dict[str, Any]
TAIL = 0.025  # beyond each end of a scored interval
_SLICE_SITES = 256
_TOLERANCE = 1e-11  # of a quantile, as a share of the mixture's sd
_MOST_STEPS = 100


class Mixture(NamedTuple):
    weights: Any  # by component, and perhaps by site too, summing to 1
    means: Any  # by component and site
    variances: Any

    def average(self, values: Any) -> jax.Array:
        return self.weights @ values if self.weights.ndim == 1 else (self.weights * values).sum(0)

    def mean(self) -> jax.Array:
        return self.average(self.means)

    def sd(self) -> jax.Array:
        return jnp.sqrt(self.average(self.variances + (self.means - self.mean()) ** 2))

    def cdf(self, values: Any) -> jax.Array:
        return self.average(normal_cdf((values - self.means) / self.sds()))

    def exceedance(self, values: Any) -> jax.Array:
        return self.average(normal_cdf((self.means - values) / self.sds()))

    def density(self, values: Any) -> jax.Array:
        return self.average(normal_density((values - self.means) / self.sds()) / self.sds())

    def log_density(self, values: Any) -> jax.Array:
        each = jax.scipy.stats.norm.logpdf(values, self.means, self.sds())
        return jax.nn.logsumexp(each, axis=0, b=self.weights.reshape(len(each), -1))

    def scores(self, values: Any, _: None = None) -> tuple[Scores, Scores]:
        """As `Family.scores`, exactly. The CRPS is E|X − y| − ½ E|X − X'|."""
        means, sds = self.means, self.sds()

        def against(component: tuple[jax.Array, jax.Array]) -> jax.Array:
            apart = jnp.sqrt(sds**2 + component[1] ** 2)
            return self.average(mean_distance(means - component[0], apart))

        to_value, to_others = mean_distance(values - means, sds), jax.lax.map(against, (means, sds))
        error, each = values - self.mean(), to_value - sds / jnp.sqrt(jnp.pi)
        lower, upper = jax.lax.map(self.quantile, jnp.array([TAIL, 1 - TAIL]))
        scores, influences = point_scores(values, error, means - self.mean(), lower, upper, jnp)
        scores |= {"mean": self.mean(), "sd": self.sd(), "log_density": self.log_density(values)}
        scores["crps"] = self.average(to_value - to_others / 2)
        scores["crps_per_draw"] = self.average(each)
        return scores, influences | {"crps_per_draw": each, "crps": to_value - to_others}

    def sds(self) -> jax.Array:
        # Without a nugget, the variance at an observed site can round to zero.
        return jnp.sqrt(jnp.maximum(self.variances, 1e-300))

    def quantile(self, probability: Any) -> jax.Array:
        """Newton's method, which bisects whenever it would leave the bracket."""
        own = self.means + ndtri(probability) * self.sds()
        low, high, sd = own.min(axis=0), own.max(axis=0), self.sd()

        def improve(state: tuple) -> tuple:
            x, low, high, _, steps = state
            excess = self.cdf(x) - probability
            low, high = jnp.where(excess < 0, x, low), jnp.where(excess > 0, x, high)
            newton = x - excess / self.density(x)
            # Late steps only bisect, which ends any cycle.
            inside = (newton >= low) & (newton <= high) & (steps < _MOST_STEPS // 2)
            new = jnp.where(inside | (newton == x), newton, (low + high) / 2)
            moving = jnp.abs(new - x) > _TOLERANCE * sd + 4e-16 * jnp.abs(x)
            return new, low, high, jnp.any(moving), steps + 1

        start = jnp.clip(self.mean() + ndtri(probability) * sd, low, high)
        return jax.lax.while_loop(
            lambda state: state[3] & (state[4] < _MOST_STEPS), improve, (start, low, high, True, 0)
        )[0]


def point_scores(
    values: Any, error: Any, shifts: Any, lower: Any, upper: Any, xp: Any = np
) -> tuple[Scores, Scores]:
    """Of the mean, from which the draws' means differ by `shifts`, and of the 95% interval."""
    miss = xp.maximum(lower - values, 0) + xp.maximum(values - upper, 0)
    scores = {
        "mspe": error**2,
        "mae": xp.abs(error),
        "coverage": xp.where(xp.isnan(miss), xp.nan, miss == 0),
        "interval": upper - lower + miss / TAIL,
    }
    return scores, {"mspe": -2 * error * shifts, "mae": -xp.sign(error) * shifts}


def by_sites(program: Callable, moments: tuple, by_site: Any, arguments: Any = None) -> Job[Any]:
    """`program(mixture, by_site, arguments)` in slices of one size. Its last axis is by site."""
    mixture = Mixture(*moments[:3])
    count = mixture.means.shape[1]
    size = min(bucket(count), _SLICE_SITES)
    sites = np.arange(-(-count // size) * size).clip(max=count - 1).reshape(-1, size)
    sliced = jax.tree.map(
        lambda x: x[:, sites].swapaxes(0, 1) if x.ndim > 1 else np.tile(x, (len(sites), 1)),
        mixture,
    )
    call = Call(_Program.run, _Program(arguments, program), (sliced, taken(by_site, sites)))

    def joined(slices: np.ndarray) -> np.ndarray:
        return np.moveaxis(slices, 0, -2).reshape(*slices.shape[1:-1], sites.size)[..., :count]

    return jax.tree.map(joined, (yield from calling(call, "Summarising", recorded=False)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Program:
    arguments: Any
    function: Callable = field(metadata={"static": True})

    def run(self, item: tuple) -> Any:
        return self.function(*item, self.arguments)


def mean_distance(mean: Any, sd: Any) -> jax.Array:
    """E|X| = μ (2Φ(μ/σ) − 1) + 2σ φ(μ/σ), for X ~ N(μ, σ²)."""
    z = mean / sd
    return mean * (2 * normal_cdf(z) - 1) + 2 * sd * normal_density(z)


def normal_cdf(z: jax.Array) -> jax.Array:
    return erfc(-z / jnp.sqrt(2.0)) / 2


def normal_density(z: jax.Array) -> jax.Array:
    return exp_neg(z * z / 2) / jnp.sqrt(2 * jnp.pi)
