"""How a field's covariance falls with the lag u = |t − t'|/time_range, if time is not just an axis.

    separable:  C(s, s') · M_ν(u),                        for time's own smoothness ν
    season:     C(s, s') · exp(−2 sin²(π(t − t')/P)/ℓ²),   ℓ = 2π · time_range/P
    Gneiting:   σ(s) σ(s') ψ^−(δ + βd/2) M(√(Q/ψ^β)),      ψ = 1 + u^(2α)

The last is positive definite for α and β up to 1, in d dimensions of space (Gneiting, 2002).
"""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covreg_jax.covariances.correlations import CORRELATIONS
from covreg_jax.covariances.nonstationary import Pairs
from covreg_jax.numerics.elementwise import distance, exp_neg


class TimeTerms(NamedTuple):
    """The scalars are None where they are fixed or have no meaning."""

    axes: tuple[Float[Array, " n"], ...]  # t/time_range, or a point on a circle of the radius 1/ℓ
    smoothness: Float[Array, ""] | None = None  # ν or α
    interaction: Float[Array, ""] | None = None  # β
    power: Float[Array, ""] | None = None  # δ + βd/2


@dataclass(frozen=True)
class Temporal:
    kind: Literal["separable", "season", "gneiting"]
    smoothness: float | None = 0.5  # None if it is estimated
    period: float = 0.0

    @property
    def parameters(self) -> tuple[str, ...]:
        """Besides `time_range`."""
        own = ("time_smoothness",) * (self.smoothness is None)
        return own + ("interaction", "time_decay") * (self.kind == "gneiting")

    def terms(self, values: dict[str, Any], time: Any, dimension: int) -> TimeTerms:
        scale = values["time_range"]
        if self.kind == "season":
            return TimeTerms(tuple(axis / scale for axis in self.circle(time, jnp).T))
        nu, beta, delta = (
            jnp.asarray(values[name]) if name in self.parameters else None
            for name in ("time_smoothness", "interaction", "time_decay")
        )
        power = None if beta is None or delta is None else delta + beta * dimension / 2
        return TimeTerms((time / scale,), nu, beta, power)

    def circle(self, time: Any, xp: Any = np) -> Any:
        """Each time as a point on a circle whose circumference is the period."""
        angle = 2 * np.pi * xp.mod(time / self.period, 1.0)
        return self.period / (2 * np.pi) * xp.stack([xp.cos(angle), xp.sin(angle)], axis=-1)

    def between(self, left: TimeTerms, right: TimeTerms) -> tuple[Pairs, Pairs | None]:
        """The factor on the covariance in space, and the log of any factor on its Q."""
        square: Any = sum((a - b) ** 2 for a, b in zip(left.axes, right.axes, strict=True))
        if self.kind == "season":
            return exp_neg(square / 2), None
        nu: Any = self.smoothness if left.smoothness is None else left.smoothness
        if left.interaction is None or left.power is None:
            return CORRELATIONS["matern"].function(distance(square), nu), None
        raised = jnp.exp(nu * jnp.log(jnp.where(square == 0, 1.0, square)))
        log_psi = jnp.log1p(jnp.where(square == 0, 0.0, raised))
        return exp_neg(left.power * log_psi), -left.interaction * log_psi

    def one_sided_change(self, left: TimeTerms, right: TimeTerms, tangent: TimeTerms) -> tuple:
        """The change in both. A scalar belongs to both sides, and so counts half."""
        (leaves, tree), changes = jax.tree.flatten(left), []
        for k, step in enumerate(jax.tree.leaves(tangent)):

            def moved(x: jax.Array, k: int = k) -> tuple:
                own = jax.tree.unflatten(tree, [*leaves[:k], x, *leaves[k + 1 :]])
                return self.between(own, right)

            unit = jnp.full_like(leaves[k], 1.0 if leaves[k].ndim else 0.5)
            slopes = jax.jvp(moved, (leaves[k],), (unit,))[1]
            changes.append(tuple(None if slope is None else slope * step for slope in slopes))
        return jax.tree.map(lambda *each: sum(each), *changes)
