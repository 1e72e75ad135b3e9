"""One iteration of Sampler 4 of Risser and Calder (2015), as a pure function of a state and a key.

With K = Ω + τ²I, where Ω is the matrix of the process's covariance, and Y includes the mean Xβ:

1. Draw β | z from its normal conditional, with Y integrated out.
2. Update each element of Γ, then Ψ, then each element of α, by Metropolis-Hastings on N(z; Xβ, K).
3. Draw Y | z from its normal conditional.
4. Draw τ² ~ inverse-gamma(a + n/2, b + ½ |z − Y|²).
5. Draw σ0² ~ inverse-gamma(a + n/2, b + ½ (Y − Xβ)'(Ω/σ0²)⁻¹(Y − Xβ)).

Each move of step 2 has coordinates of θ to itself, and its proposal depends on no others. So a
sweep's proposals can all be drawn before it starts, although they are accepted in turn.
"""

from collections.abc import Callable, Container
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances import matrices, site_terms
from covreg_jax.covariances.params import Params
from covreg_jax.inference.chains import iterate
from covreg_jax.inference.problem import Posterior
from covreg_jax.numerics import small_matrices
from covreg_jax.priors.blocks import Block, Positive, PsiBlock, SpectralPsi
from covreg_jax.priors.joint import Prior
from covreg_jax.solvers.dense.solver import DenseSystem
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.protocol import log_likelihood

CHUNK = 100

# From a key, a parameter's coordinates and their log conditional density, to new coordinates.
CustomStep = Callable[[jax.Array, jax.Array, Callable[[jax.Array], jax.Array]], jax.Array]

VARIANCES = ("tau2", "sigma2")
WISHART_DF = 4
_MOST_AXES = 3

VARIANCE_MOVES = len(VARIANCES)  # they come first, and stand in for steps 3 to 5
_ORDER = (*VARIANCES, "gamma", "psi", "alpha", "zeta", "delta", "time_range")
_WISHART_SHARE = 0.65
_TARGET_ACCEPTANCE = 0.3

_SMALLEST_PIVOT = 1e-10  # the share of a site's variance that the sites before it leave


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tuning:
    root: Any  # block-diagonal by move: a random walk's step is root · normal
    sigma_hat: Any  # for the inverse-Wishart proposal of Ψ; None for the random walk
    conjugate: Any  # whether to try steps 3 to 5
    width: int = field(default=1, metadata={"static": True})  # proposals evaluated at once
    custom: tuple[tuple[str, CustomStep], ...] = field(default=(), metadata={"static": True})


class State(NamedTuple):
    theta: Any
    beta: Any
    walk_variances: Any  # steps 3 to 5 were not taken, so the next sweep starts with τ² and σ0²


class Info(NamedTuple):
    """What happened in one iteration.

    Attributes:
        normal: The variates behind the random walks' steps.
        acceptance: Each Metropolis-Hastings move's probability. NaN if it was not tried.
        failures: The number of proposals for which K had no Cholesky factor.
        value: log N(z; Xβ, K) + log p(θ) after step 2.
    """

    normal: Any
    acceptance: Any
    failures: Any
    value: Any


class Variates(NamedTuple):
    beta: Any  # standard normals, as are the next three
    steps: Any
    wishart: Any
    field: Any
    moves: Any  # logs of uniforms, as is the next
    corrections: Any
    gammas: Any  # standard gamma variables with the shapes of the variances' conditionals


def init(posterior: Posterior, theta: np.ndarray) -> State:
    return State(np.asarray(theta, float), posterior.prior.beta_mean, np.False_)


def step(posterior: Posterior, tuning: Tuning, state: State, key: jax.Array) -> tuple[State, Info]:
    variates, custom = draw_variates(posterior, key), dict(tuning.custom)
    keys = {name: jax.random.fold_in(key, 100 + k) for k, name in enumerate(custom)}
    if "beta" in custom:
        state, value = _custom_beta(posterior, state, custom.pop("beta"), keys["beta"])
    else:
        state, value = _draw_beta(posterior, state, variates.beta)
    theta, info = _sweep(posterior, tuning, state, value, variates)
    for name, update in custom.items():
        theta = _custom_step(posterior, theta, state.beta, name, update, keys[name])
    if custom:
        info = info._replace(value=_given_beta(posterior, state.beta, theta))
    theta, singular = jax.lax.cond(
        tuning.conjugate,
        lambda: update_variances(posterior, theta, state.beta, variates, skip=custom),
        lambda: (theta, jnp.array(True)),
    )
    return State(theta, state.beta, singular), info


def _given_beta(posterior: Posterior, beta: jax.Array, theta: jax.Array) -> jax.Array:
    """log N(z; Xβ, K) + log p(θ)."""
    params = posterior.prior.params(theta).replace(beta=beta)
    return log_likelihood(posterior.system, params) + posterior.prior.log_density(theta)


def _custom_step(
    posterior: Posterior, theta: Any, beta: jax.Array, name: str, update: CustomStep, key: jax.Array
) -> jax.Array:
    part = posterior.prior.slices[name]

    def log_density(u: jax.Array) -> jax.Array:
        value = _given_beta(posterior, beta, theta.at[part].set(u))
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    return theta.at[part].set(update(key, theta[part], log_density))


def _custom_beta(
    posterior: Posterior, state: State, update: CustomStep, key: jax.Array
) -> tuple[State, jax.Array]:
    def log_density(beta: jax.Array) -> jax.Array:
        scaled = (beta - posterior.prior.beta_mean) / posterior.prior.beta_sd
        return _given_beta(posterior, beta, state.theta) - scaled @ scaled / 2

    beta = update(key, state.beta, log_density)
    return state._replace(beta=beta), _given_beta(posterior, beta, state.theta)


def _draw_beta(posterior: Posterior, state: State, normal: jax.Array) -> tuple[State, jax.Array]:
    """Step 1. The density at the new β follows from Bayes' rule, with no second factor of K."""
    prior, (marginal, conditional) = posterior.prior, posterior.log_density(state.theta)
    beta = posterior.beta(conditional, normal)
    scaled = (beta - prior.beta_mean) / prior.beta_sd
    change = cholesky.log_determinant(conditional.chol) - normal @ normal + scaled @ scaled
    defined = jnp.isfinite(value := marginal + change / 2)
    state = state._replace(beta=jnp.where(defined, beta, state.beta))
    return state, jnp.where(defined, value, -jnp.inf)


def _sweep(
    posterior: Posterior, tuning: Tuning, state: State, value: jax.Array, variates: Variates
) -> tuple[jax.Array, Info]:
    """Step 2. Of the proposals evaluated at once, those after the first acceptance are dropped.

    They are evaluated again from the new state, so the chain is the same for any width.
    """
    prior, steps = posterior.prior, tuning.root @ variates.steps
    proposed, hastings = propose(prior, state.theta, steps, tuning.sigma_hat, variates.wishart)
    move_of, offsets = block_index(prior), jnp.arange(tuning.width)
    replaced = [move_of[prior.slices[name]] for name, _ in tuning.custom if name != "beta"]
    order = np.setdiff1d(move_of, np.concatenate([[], *replaced]))
    count, log_density = len(order), partial(_given_beta, posterior, state.beta)

    def evaluate(carry: tuple[jax.Array, jax.Array, Info]) -> tuple[jax.Array, jax.Array, Info]:
        first, theta, info = carry
        positions = first + offsets
        moves = jnp.append(order, len(hastings))[jnp.minimum(positions, count)]
        trials = jnp.where(move_of == moves[:, None], proposed, theta)
        values = jax.vmap(log_density)(trials) if len(offsets) > 1 else log_density(trials[0])[None]
        ratios = values - info.value + hastings[moves]
        ratios = jnp.where(jnp.isfinite(values) & ~jnp.isnan(ratios), ratios, -jnp.inf)
        accepted = (variates.moves[moves] < ratios) & (positions < count)
        moved = accepted.any()
        last = jnp.where(moved, accepted.argmax(), len(offsets) - 1)
        reached = (offsets <= last) & (positions < count)
        chances = jnp.exp(jnp.minimum(ratios, 0))
        places = jnp.where(reached, moves, len(hastings))
        info = info._replace(
            acceptance=info.acceptance.at[places].set(chances, mode="drop"),
            failures=info.failures + jnp.sum(reached & jnp.isnan(values)),
            value=jnp.where(moved, values[last], info.value),
        )
        return first + last + 1, jnp.where(moved, trials[last], theta), info

    first = jnp.where(state.walk_variances, 0, np.sum(order < VARIANCE_MOVES)).astype(int)
    info = Info(
        variates.steps, jnp.full(len(hastings), jnp.nan), jnp.isinf(value).astype(int), value
    )
    return jax.lax.while_loop(lambda carry: carry[0] < count, evaluate, (first, state.theta, info))[
        1:
    ]


class Record(NamedTuple):
    params: Params
    acceptance: Any
    failures: Any
    value: Any


def run_chunk(posterior: Posterior, chain: tuple) -> tuple[tuple[Tuning, State], Record]:
    """`count` iterations, at most CHUNK. Steps adapt unless `age`, the number so far, is NaN."""
    prior, ((tuning, state), raw, count, age) = posterior.prior, chain

    def advance(carry: tuple, key: jax.Array, index: jax.Array) -> tuple:
        root, state = carry
        state, info = step(posterior, replace(tuning, root=root), state, key)
        learned = adapted(prior, root, info.normal, info.acceptance, age + index)
        row = (state.theta, state.beta, info.acceptance, info.failures, info.value)
        return (jnp.where(jnp.isnan(age), root, learned), state), row

    row = (state.theta, state.beta, np.zeros(block_index(prior).max() + 1), 0.0, 0.0)
    (root, state), rows = iterate(advance, (tuning.root, state), row, raw, count, CHUNK)
    params = jax.vmap(prior.params)(rows[0]).replace(beta=rows[1])
    return (replace(tuning, root=root), state), Record(params, *rows[2:])


def draw_variates(posterior: Posterior, key: jax.Array) -> Variates:
    """All at once, since each call to a generator adds to the time of compilation."""
    prior, mask, keys = posterior.prior, posterior.system.sites.mask, jax.random.split(key, 3)
    by_period = (max(prior.periods, 1), _MOST_AXES, WISHART_DF)
    shapes = [prior.beta_sd.shape, (prior.size,), by_period, (2, len(mask))]
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    normals = jnp.split(jax.random.normal(keys[0], (ends[-1],)), ends[:-1])
    beta, steps, wishart, field = map(jnp.reshape, normals, shapes)
    logs = -jax.random.exponential(keys[1], (prior.size + len(VARIANCES),))
    counts = np.array([conjugate_part(prior.blocks[name])[0] for name in VARIANCES])
    gammas = jax.random.gamma(keys[2], counts + mask.sum() / 2)
    return Variates(
        beta, steps, wishart, field * mask, logs[: prior.size], logs[prior.size :], gammas
    )


def conjugate_part(block: Block) -> tuple[float, ...]:
    """The shape and scale of an inverse-gamma prior, or zeros for any other."""
    stated = getattr(block, "stated", None)
    return stated.arguments if stated is not None and stated.name == "inverse_gamma" else (0.0, 0.0)


def block_index(prior: Prior) -> np.ndarray:
    """For each coordinate of θ, the number of its move. Only the elements of a Ψ move together."""
    numbers, count = np.zeros(prior.size, int), 0
    for name in sorted(prior.blocks, key=lambda name: (*_ORDER, name).index(name)):
        part, width = prior.slices[name], prior.blocks[name].size if name == "psi" else 1
        numbers[part] = count + np.arange(part.stop - part.start) // width
        count = numbers.max() + 1
    return numbers


def propose(
    prior: Prior, theta: jax.Array, steps: jax.Array, sigma_hat: Any, normals: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Every coordinate's proposed value, and each move's log Hastings ratio in θ.

    Ψ is drawn from the inverse-Wishart if `sigma_hat` is given, by means of `normals`. All else
    takes the `steps`.
    """
    moves = block_index(prior)
    proposed, hastings = theta + steps, jnp.zeros(moves.max() + 1)
    block = cast(PsiBlock | None, prior.blocks.get("psi"))
    # The prior on eigenvalues is infinite at isotropy in any coordinates but its own.
    if block is None or (sigma_hat is None and isinstance(block, SpectralPsi)):
        return proposed, hastings
    part = prior.slices["psi"]
    current = theta[part].reshape(-1, block.size)  # a row for each period
    if sigma_hat is None:
        found, ratios = jax.lax.map(
            lambda x: _walk(block, *x), (current, steps[part].reshape(current.shape))
        )
    else:
        found, ratios = jax.lax.map(
            lambda x: _inverse_wishart(block, sigma_hat, *x), (current, normals)
        )
    return proposed.at[part].set(found.ravel()), hastings.at[np.unique(moves[part])].set(ratios)


def adapted(
    prior: Prior, root: jax.Array, normal: jax.Array, acceptance: jax.Array, age: Any
) -> jax.Array:
    """Stretch each move along the step it tried if that did well, and shrink it if not.

    This is Vihola's robust adaptive Metropolis. Unlike the covariance of past draws, it learns
    the shape of a conditional distribution, which is what a move of a Gibbs sampler faces.
    """
    moves = block_index(prior)
    together = moves[:, None] == moves[None, :]
    gain = 3 * (1 + age / 3) ** -0.6
    stretch = jnp.sqrt(1 + gain * jnp.nan_to_num(acceptance[moves] - _TARGET_ACCEPTANCE)) - 1
    along = together * jnp.outer(normal, normal) / (together @ normal**2)
    return root + root @ (stretch * along)


def _walk(block: PsiBlock, u: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A step in the Cholesky factor, with its diagonal logged and its rows freed of units."""
    order, units = len(block.ranges), jnp.outer(block.ranges, block.ranges)
    change = jnp.tril(small_matrices.matrix_of(step))
    root = jnp.linalg.cholesky(block.value(u) / units)
    root = jnp.where(np.eye(order, dtype=bool), root * jnp.exp(change), root + change)

    def log_density(psi: jax.Array) -> jax.Array:  # the walk is symmetric: only a Jacobian is left
        return -jnp.log(jnp.diagonal(jnp.linalg.cholesky(psi))) @ (order + 1.0 - np.arange(order))

    return _located(block, u, small_matrices.outer(root) * units, log_density)


def _inverse_wishart(
    block: PsiBlock, sigma_hat: jax.Array, u: jax.Array, normals: jax.Array
) -> tuple[jax.Array, jax.Array]:
    order, scale = len(block.ranges), _WISHART_SHARE * sigma_hat
    root, normal = jnp.linalg.cholesky(scale), normals[:order]

    def log_density(psi: jax.Array) -> jax.Array:
        log_det = jnp.log(small_matrices.determinant(psi))
        return -((WISHART_DF + order + 1) * log_det + jnp.sum(scale * _inverse(psi))) / 2

    return _located(block, u, root @ _inverse(normal @ normal.T) @ root.T, log_density)


def _located(
    block: PsiBlock, u: jax.Array, psi: jax.Array, log_density: Callable
) -> tuple[jax.Array, jax.Array]:
    """The coordinates of a proposed Ψ, and the Hastings ratio from a density of its elements."""

    def in_coordinates(u: jax.Array) -> jax.Array:
        jacobian = jax.jacfwd(lambda u: jnp.stack(small_matrices.entries_of(block.value(u))))(u)
        return log_density(block.value(u)) + jnp.linalg.slogdet(jacobian)[1]

    proposed = block.locate(psi)
    back, forth = jax.lax.map(in_coordinates, jnp.stack([u, proposed]))
    return proposed, back - forth


def _inverse(matrix: jax.Array) -> jax.Array:
    adjugate, determinant = small_matrices.adjugate(small_matrices.entries_of(matrix))
    return small_matrices.matrix_of([entry / determinant for entry in adjugate])


def update_variances(
    posterior: Posterior,
    theta: jax.Array,
    beta: jax.Array,
    variates: Variates,
    skip: Container = (),
) -> tuple[jax.Array, jax.Array]:
    """θ with new variances, and whether Ω is singular, in which case θ is as it was.

    That verdict depends on neither variance, so choosing their update by it keeps the posterior.
    """
    *squares, singular = sums_of_squares(posterior, theta, beta, variates.field)
    prior, updated = posterior.prior, theta
    for k, name in enumerate(VARIANCES):
        if name in skip:
            continue
        part, block = prior.slices[name], prior.blocks[name]
        assert isinstance(block, Positive)
        drawn = _variance(
            block, theta[part], squares[k], variates.gammas[k], variates.corrections[k]
        )
        updated = updated.at[part].set(drawn)
    return jnp.where(singular | ~jnp.isfinite(updated).all(), theta, updated), singular


def sums_of_squares(
    posterior: Posterior, theta: jax.Array, beta: jax.Array, normals: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Σ(z − y)² and (Y − Xβ)'Ω̃⁻¹(Y − Xβ) for a draw of Y given z, and whether Ω̃ is singular."""
    system = cast(DenseSystem, posterior.system)
    params, mask = posterior.prior.params(theta).replace(beta=beta), system.sites.mask
    floor = posterior.prior.nugget_floor  # which grows with σ0², and so counts as part of Y
    unit = matrices.site_terms_at(
        system.structure, params.replace(sigma2=1.0, tau2=floor), system.sites
    )
    residual = jnp.where(mask, system.response - site_terms.mean(params, system.sites), 0.0)
    sigma, tau = jnp.sqrt(params.sigma2), jnp.sqrt(params.tau2 - floor * params.sigma2)

    def one_group(rows: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        # A draw of the process and the noise from their priors, moved by kriging to add up to z.
        omega = matrices.observed(system.structure, unit.at(rows))
        chol = cholesky.factor(omega)
        noisy = cholesky.factor(omega + (tau / sigma) ** 2 * jnp.eye(len(rows)))
        lower, white, noise = jnp.tril(chol), sigma * normals[0, rows], tau * normals[1, rows]
        gap = (residual[rows] - lower @ white - noise)[:, None]
        solved = cholesky.whiten(noisy, cholesky.whiten(noisy, gap), transpose=True)[:, 0]
        white, noise = white + solved @ lower, noise + (tau / sigma) ** 2 * solved
        regular = jnp.diagonal(chol) ** 2 > _SMALLEST_PIVOT * jnp.diagonal(omega) + 2 * floor
        return noise @ noise, white @ white, ~regular.all()

    groups = jnp.arange(len(mask)).reshape(system.groups, -1)
    of_noise, of_process, singular = jax.lax.map(one_group, groups)
    return of_noise.sum(), of_process.sum(), singular.any()


def _variance(
    block: Positive, u: jax.Array, square: jax.Array, gamma: jax.Array, threshold: jax.Array
) -> jax.Array:
    """The conjugate draw. Under any other prior it is a proposal, which that prior judges."""
    shape, scale = conjugate_part(block)
    drawn = block.locate((scale + square / 2) / gamma)
    if shape:
        return drawn
    return jnp.where(threshold < block.log_density(drawn) - block.log_density(u), drawn, u)
