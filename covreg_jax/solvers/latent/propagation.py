"""Expectation propagation (Minka, 2001), with every row updated at once.

The linear predictor is f = m + Ub + Y, with b ~ N(0, I) for a β that is integrated out. Each row's
likelihood is replaced by a pseudo-observation exp(νf − τf²/2). Without it, f_i has its cavity
distribution. τ and ν are chosen so that the cavity times the pseudo-observation has the mean and
variance of the cavity times the true likelihood.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from covreg_jax.covariances import matrices
from covreg_jax.covariances.params import Params
from covreg_jax.priors.joint import BetaPrior
from covreg_jax.solvers.latent.protocol import LatentSystem, Solved
from covreg_jax.solvers.latent.quadrature import Observations, Tilted, with_noise
from covreg_jax.solvers.linalg import cholesky

if TYPE_CHECKING:
    from covreg_jax.families.family import Family

_DEPTH, _RIDGE = 3, 1e-10

ByRow = Float[Array, " n"]

_MOST_SWEEPS = 150
_DAMPING_FALL, _DAMPING_RISE, _LEAST_DAMPING = 0.7, 1.15, 0.2
_NEARLY_LINEAR = 1.0  # a change, in posterior sds, below which sweeps are extrapolated
_WIDEST_CAVITY = 100.0  # times the prior variance
_SETTLED = 0.03  # in posterior sds: a change that still counts as convergence

# In posterior sds. The evidence is stationary at the fixed point, so its error is the square.
VALUE_TOLERANCE = 1e-3


class History(NamedTuple):
    """The latest points, with their f."""

    points: Float[Array, "depth kinds n"]
    residuals: Float[Array, "depth kinds n"]
    count: Any  # of those that are in use, from the first

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "History":
        return cls(jnp.zeros((_DEPTH, *shape)), jnp.zeros((_DEPTH, *shape)), jnp.zeros((), int))

    def added(self, point: jax.Array, residual: jax.Array) -> "History":
        points = jnp.concatenate([point[None], self.points[:-1]])
        return History(
            points, jnp.concatenate([residual[None], self.residuals[:-1]]), self.count + 1
        )

    def kept_if(self, condition: jax.Array) -> "History":
        return self._replace(count=jnp.where(condition, self.count, 0))

    def step(
        self, point: jax.Array, residual: jax.Array, damping: jax.Array, scaled: Callable
    ) -> jax.Array:
        """From the affine combination of the points whose `scaled` f would be the least."""
        used = jnp.arange(_DEPTH) < self.count
        gaps = jnp.where(used[:, None], jax.vmap(scaled)(residual - self.residuals), 0.0)
        gram = gaps @ gaps.T
        chol = cholesky.factor(gram + jnp.diag(_RIDGE * jnp.diagonal(gram) + 1e-300))
        half = cholesky.whiten(chol, (gaps @ scaled(residual))[:, None])
        shares = jax.lax.stop_gradient(cholesky.whiten(chol, half, transpose=True)[:, 0])
        ahead = point + damping * residual
        return ahead - jnp.tensordot(shares, ahead - self.points - damping * self.residuals, 1)


class LatentModel(NamedTuple):
    """All that the evidence depends on."""

    field: Any
    mean: ByRow  # m
    design: Float[Array, "n p"]  # U
    variance: ByRow  # of the field
    noise: ByRow  # the nugget, which a row's own η has besides f
    observations: Observations
    used: Bool[Array, " n"]

    @classmethod
    def of(
        cls, system: LatentSystem, params: Params, prior: BetaPrior | None = None
    ) -> "LatentModel":
        """With β integrated out under the `prior`, or with none as it is in `params`."""
        structure, sites = system.structure, system.sites
        design, family = sites.designs["mean"], structure.family
        beta = params.beta if prior is None else prior.mean
        return cls(
            system.field(params),
            jnp.dot(design, beta) + sites.offset,
            design[:, :0] if prior is None else design * prior.sds(params),
            matrices.variance(structure, params, sites),
            family.noise(params, sites),
            Observations(system.response, sites.extras or {}, family.family_params(params)),
            sites.mask,
        )

    def tilted(self, family: "Family", mean: ByRow, variance: ByRow, start: ByRow) -> Tilted:
        found = family.tilted(self.observations, mean, variance + self.noise, start)
        return with_noise(found, mean, variance, self.noise)


class Normal(NamedTuple):
    mean: Any
    variance: Any


class SiteParameters(NamedTuple):
    precision: Any  # τ
    shift: Any  # ν − τm, which pulls on f − m


class Approximation(NamedTuple):
    """The normal posterior under some pseudo-observations."""

    site: SiteParameters
    solved: Solved
    chol: Float[Array, "p p"]  # b has the precision LL', and the mean L'⁻¹ shift
    shift: Float[Array, " p"]
    mix: Float[Array, "k k"]  # from the solver's columns to those of the evidence's trace
    marginal: Normal
    cavity: Normal
    log_densities: ByRow  # of each row given the others, less the family's constant
    by_row: ByRow  # the terms of the log evidence's sum
    log_evidence: Float[Array, ""]
    wanted: SiteParameters  # the pseudo-observations that would match the moments
    change: Float[Array, ""]  # that these would make, in posterior sds

    @property
    def converged(self) -> jax.Array:
        return self.change < _SETTLED


def propagate(
    system: LatentSystem, model: LatentModel, tolerance: float, *, persist: bool = False
) -> Approximation:
    """Sweeps to the fixed point. They are damped if they stray, or leave no posterior.

    Negative τ, as of outliers under Student's t, can make them cycle for ever. With `persist` they
    then start again with no τ below zero, which matches those rows' means alone.
    """
    family, spread = system.structure.family, model.variance + (model.design**2).sum(axis=1)
    prepared, work = system.begin(model.field, model.design.shape[1] + 1)

    @jax.jit
    def under(site: SiteParameters, work: Any, least: Any) -> Approximation:
        return _approximation(system, model, prepared, site, work, _WIDEST_CAVITY * spread, least)

    def sweep(least: Any, state: tuple) -> tuple:
        last, damping, sweeps, history = state
        point = jnp.stack(last.site)
        residual = jnp.stack(last.wanted) - point
        ahead = history.step(point, residual, damping, partial(_in_sds, model, last.marginal))
        new = under(SiteParameters(*ahead), last.solved.work, least)
        proper = jnp.isfinite(new.change + new.log_evidence)
        history = history.added(point, residual).kept_if(
            proper & (new.change < _NEARLY_LINEAR) & (sweeps > 0)
        )
        factor = jnp.where(new.change < last.change, _DAMPING_RISE, _DAMPING_FALL)
        damping = jnp.where(proper, (damping * factor).clip(_LEAST_DAMPING, 1.0), damping / 2)
        new = jax.tree.map(lambda a, b: jnp.where(proper, a, b), new, last)
        return new, damping, sweeps + 1, history

    def unsettled(state: tuple) -> jax.Array:
        last, damping, sweeps, _ = state
        return (last.change > tolerance) & (sweeps < _MOST_SWEEPS) & (damping > 1e-4)

    cavity = Normal(model.mean, jnp.minimum(spread, model.variance + family.link.first_variance))
    first = _matching(model, cavity, model.tilted(family, *cavity, model.mean))
    negative = first.precision < 0
    first = jax.tree.map(lambda x: jnp.where(negative, 0.0, x), first)
    shapes = jax.eval_shape(under, first, work, -jnp.inf)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    blank = blank._replace(
        solved=blank.solved._replace(work=work),
        log_evidence=jnp.nan + blank.log_evidence,
        wanted=first,
        change=jnp.inf + blank.change,
    )
    start = (blank, jnp.ones(()), 0, History.empty((2, len(model.mean))))

    def attempt(least: Any) -> Approximation:
        return lax.while_loop(unsettled, partial(sweep, least), start)[0]

    if not persist:
        return attempt(-jnp.inf)
    return lax.while_loop(
        lambda state: ~state[0].converged & (state[1] < 2),
        lambda state: (attempt(jnp.where(state[1] == 0, -jnp.inf, 0.0)), state[1] + 1),
        (blank, 0),
    )[0]


def _approximation(
    system: LatentSystem,
    model: LatentModel,
    prepared: Any,
    site: SiteParameters,
    work: Any,
    widest: ByRow,
    least: Any,
) -> Approximation:
    """With Z = ΣWU and H = U − Z, b has the precision G = I + H'WH + Z'Ω⁻¹Z.

    For the marginal means μ, and cavities with the means c and variances v, the log evidence is

        Σ [log Z_i + ½ log(1 + τ_i v_i) + ½ (μ_i − c_i)²/v_i] − ½ (log |I + ΩW| + log |G| + E),

    where E is b'b + Y'Ω⁻¹Y at the mean. In this form an error in a solve counts only as its square.
    """
    (precision, shift), design, size = site, model.design, model.design.shape[1]
    columns = jnp.column_stack([precision[:, None] * design, shift])
    solved = system.solve(prepared, precision, columns, work)
    rest, field = design - solved.solution[:, :size], solved.solution[:, size]
    chol = cholesky.factor(
        jnp.eye(size) + rest.T @ (precision[:, None] * rest) + solved.gram[:size, :size]
    )
    root = cholesky.whiten(chol, jnp.eye(size), transpose=True)
    natural = root.T @ (rest.T @ (shift - precision * field) + solved.gram[:size, size])
    b = root @ natural
    mix = jnp.block([[root, -b[:, None]], [jnp.zeros((1, size)), jnp.ones((1, 1))]])
    moved, variance = field + rest @ b, solved.variance + ((rest @ root) ** 2).sum(axis=1)
    energy = b @ b + mix[:, -1] @ solved.gram @ mix[:, -1]

    apart = 1 / jnp.maximum(1 / variance - precision, 1 / widest)
    slope = shift - precision * moved
    marginal, cavity = (
        Normal(model.mean + moved, variance),
        Normal(model.mean + moved - apart * slope, apart),
    )
    tilted = model.tilted(system.structure.family, *cavity, marginal.mean)
    by_row = tilted.log_total + (jnp.log(apart / variance) + apart * slope**2) / 2
    volume = solved.log_det + cholesky.log_determinant(chol)
    log_evidence = jnp.where(model.used, by_row, 0.0).sum() - (volume + energy) / 2

    wanted = _matching(model, cavity, tilted, least)
    unsolved = jnp.where(model.used, jnp.abs(solved.step @ mix).max(axis=1) / jnp.sqrt(variance), 0)
    unmatched = _in_sds(model, marginal, jnp.stack(wanted) - jnp.stack(site))
    change = jnp.maximum(unsolved.max(), jnp.abs(unmatched).max())
    found = (marginal, cavity, tilted.log_total, by_row, log_evidence, wanted, change)
    return Approximation(site, solved, chol, natural, mix, *found)


def _matching(
    model: LatentModel, cavity: Normal, tilted: Tilted, least: Any = -jnp.inf
) -> SiteParameters:
    precision = jnp.maximum(1 / tilted.variance - 1 / cavity.variance, least)
    shift = (tilted.mean - cavity.mean) / cavity.variance + precision * (tilted.mean - model.mean)
    return SiteParameters(*(jnp.where(model.used, x, 0.0) for x in (precision, shift)))


def _in_sds(model: LatentModel, marginal: Normal, change: Float[Array, "2 n"]) -> jax.Array:
    """What a change in a row's pseudo-observation does to its own variance and mean."""
    precision, shift = change
    of_mean = (shift - precision * (marginal.mean - model.mean)) * jnp.sqrt(marginal.variance)
    return jnp.concatenate([precision * marginal.variance, of_mean])


@jax.custom_jvp
def evidence(system: LatentSystem, model: LatentModel) -> tuple[Float[Array, ""], Any, Any]:
    """The log evidence, or NaN with no fixed point, and the factor and shift of β's posterior."""
    return _results(propagate(system, model, VALUE_TOLERANCE))


@evidence.defjvp
def _evidence_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Pseudo-observations and cavities may be held fixed (Seeger, 2005). β's posterior is too."""
    (system, model), (_, tangent) = primals, tangents
    found = propagate(system, model, system.tolerance)
    precision, shift = found.site

    def of_rows(noise: jax.Array, own: dict) -> jax.Array:
        varied = model._replace(
            noise=noise, observations=model.observations._replace(family_params=own)
        )
        tilted = varied.tilted(system.structure.family, *found.cavity, found.marginal.mean)
        return jnp.where(model.used, tilted.log_total, 0.0).sum()

    of_field = system.gradient(model.field, precision, found.solved.work, found.mix)
    residual, size = shift - precision * (found.marginal.mean - model.mean), len(found.shift)
    root, b = found.mix[:size, :size], -found.mix[:size, size]
    rest = model.design - found.solved.solution[:, :size]
    gradient = (
        jax.tree.map(lambda slope: -slope / 2, of_field),
        residual,
        residual[:, None] * b - precision[:, None] * rest @ (root @ root.T),
        jax.grad(of_rows, (0, 1))(model.noise, model.observations.family_params),
    )
    of_noise = (tangent.noise, tangent.observations.family_params)
    steps = (tangent.field, tangent.mean, tangent.design, of_noise)
    total = sum(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b), gradient, steps)))
    return _results(found), (total, jnp.zeros_like(found.chol), jnp.zeros_like(found.shift))


def _results(found: Approximation) -> tuple[jax.Array, jax.Array, jax.Array]:
    return jnp.where(found.converged, found.log_evidence, jnp.nan), found.chol, found.shift
