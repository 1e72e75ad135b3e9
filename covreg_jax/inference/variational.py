"""`cr.Variational`: a normal approximation to the posterior, by stochastic gradients."""

import functools
import hashlib
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import numpy as np

from covreg_jax.errors import CovregError
from covreg_jax.inference import evaluation
from covreg_jax.inference.chains import raw_key
from covreg_jax.inference.modes import prepare_system, starting_point
from covreg_jax.inference.problem import GRADIENT_COST, Draws, Plan, Problem, Sampler
from covreg_jax.priors.specification import is_positive
from covreg_jax.runtime.jobs import Call, Job, calling, stacked, taken
from covreg_jax.runtime.machine import float64
from covreg_jax.util.counts import check_counts

if TYPE_CHECKING:
    from covreg_jax.inference.elbo import Chunk, Normal, Objective, State

STAGE = "Learning"
_STEPS = (100, 400)  # in a chunk: a pass over the rows, within these
_MEASURING = 0.12  # steps, for each one of a chunk
_GAIN = 6e-3  # in the ELBO by row and unit of the rate, below which a chunk halves that rate
_HALVINGS, _USUAL_CHUNKS = 4, 10
_FAILING = 0.1  # the share of steps that may be skipped with no doubt
_DRAWS, _MOST_NUMBERS = (100, 1000), 3_000_000
_MANY_ROWS = 50_000  # from which a slower compilation pays
_SECONDS_FOR_BETA = 0.3


@dataclass(frozen=True, kw_only=True)
class Variational(Sampler):
    """A normal approximation that serves thousands of parameters, by any Optax optimiser.

    It is the default where the covariance has `s()`, `surface()` or a `cr.Function`. A normal
    response takes minibatches of Vecchia's conditionals. Other families, and sums with effects,
    take all rows in each step. docs/learned.md has the method.

    Args:
        optimizer: An `optax.GradientTransformation`. By default Adam. Its steps are halved whenever
            the bound stops rising, and the fit ends after four halvings.
        learning_rate: Of that default.
        batch: About so many rows are in each step.
        max_steps: Where a fit that has not settled stops. Its checkpoint can go on to more.
        draws: From the approximation. By default 1,000, or down to 100 for very many parameters.

    Example:
        >>> cr.Variational(batch=1024).batch
        1024
    """

    optimizer: Any = None
    learning_rate: float = 0.05
    batch: int = 512
    max_steps: int = 20_000
    draws: int | None = None

    prepares: ClassVar[bool] = True
    resumable: ClassVar[tuple[str, ...]] = ("max_steps",)

    def __post_init__(self) -> None:
        check_counts(self, batch=1, max_steps=1, draws=1)
        if not is_positive(self.learning_rate):
            raise CovregError(f"learning_rate must be positive, not {self.learning_rate!r}.")
        given = self.optimizer
        if not (isinstance(given, str | None) or all(hasattr(given, n) for n in ("init", "update"))):
            raise CovregError(f"optimizer is one of Optax's, as in optax.adam(0.03), not {given!r}.")

    def described(self) -> "Variational":
        """An optimiser is code, so it is known by its steps on a small problem."""
        if isinstance(self.optimizer, str | None):
            return self
        import optax

        optimizer, point = optax.with_extra_args_support(self.optimizer), np.array([1.0, -20.0])
        with float64():
            state = optimizer.init(point := jax.numpy.asarray(point))
            for _ in range(3):
                extras = {"value": point @ point / 2, "grad": point, "value_fn": lambda x: x @ x / 2}
                change, state = optimizer.update(point, state, point, **extras)
                point = point + change
        digest = hashlib.sha256(np.asarray(point, np.float32).tobytes()).hexdigest()
        return replace(self, optimizer=f"own-{digest[:8]}")

    def seconds(self, plan: Plan, parameters: int) -> dict[str, float]:
        rows = plan.rows if plan.minibatch_solver is None else min(self.batch, plan.rows)
        solver, steps = plan.minibatch_solver, _USUAL_CHUNKS * self._chunk_steps(plan)
        each = solver.seconds(np.array([rows])) if solver else plan.likelihood_seconds
        return {STAGE: 2 * GRADIENT_COST * steps * each}

    def sample(self, problem: Problem, random: np.random.Generator) -> Job[Draws]:
        from covreg_jax.inference.elbo import Objective  # Optax is slow to import

        if isinstance(self.optimizer, str):
            raise CovregError(
                f"The optimizer {self.optimizer!r} is text, which does not hold its code. Give one "
                "of Optax's in Python, or set learning_rate."
            )
        plan, optimizer = problem.plan, self.optimizer or _adam(float(self.learning_rate))
        solver, batch = plan.minibatch_solver or plan.solver, plan.minibatch_solver and self.batch
        geometry: Any = solver.geometry(problem.sites)
        problem = prepare_system(replace(problem, plan=replace(plan, solver=solver)), geometry)
        objective = Objective.of(problem, optimizer, batch)
        state = objective.start(starting_point(problem, random, 0))
        length, fixed = self._chunk_steps(plan), raw_key(random)
        steps, halvings, failures, best, chunks = 0, 0, 0, -np.inf, 0
        while halvings < _HALVINGS and steps < self.max_steps:
            done, count = (halvings + 1 - 0.8**chunks) / (_HALVINGS + 1), min(length, self.max_steps - steps)
            work = (raw_key(random), count, 0.5**halvings)
            chunk = yield from _advanced(problem, objective, state, work, done)
            if chunk.failures == count:
                raise CovregError(
                    f"No step of cr.Variational had a finite gradient, after {steps:,} that did. "
                    "Lower the learning rate, and check that any function, correlation or kernel "
                    "form of your own is finite and positive definite."
                )
            state, q = chunk.state, chunk.average
            steps, failures, chunks = steps + count, failures + int(chunk.failures), chunks + 1
            if geometry and chunks in (1, 2):  # whose neighbours were chosen before any fit
                theta = objective.theta(q, np.zeros(len(q.mean)), np)
                params = yield from evaluation.params_at(objective.prior, theta)
                found = geometry.refitted(problem.structure, params, problem.sites, last=False)[0]
                if found.metric.distortion(geometry.metric) > 1.5:
                    geometry, best = replace(found, kernel_axes=None), -np.inf
                    problem = prepare_system(problem, geometry)
                    objective = Objective.of(problem, optimizer, batch)
            # The same minibatches and normals every time, so that little noise is in the gain.
            work = (fixed, int(_MEASURING * length), 0.0)
            elbo = (yield from _advanced(problem, objective, state._replace(q=q), work, done)).elbo
            if DEBUG: print(steps, halvings, round(float(elbo), 4), round(float(chunk.elbo), 4), failures, round(__import__("time").process_time(), 1), flush=True)
            halvings, best = halvings + (not elbo > best + _GAIN * 0.5**halvings), np.fmax(best, elbo)
        draws = yield from self._draws(problem, objective, q, random)
        how = f"minibatches of about {min(self.batch, plan.rows):,} rows" if batch else "all rows"
        note = (
            f"The draws are from a normal approximation, after {steps:,} steps on {how}. Its "
            "intervals for the covariance's parameters tend to be too narrow."
        )
        doubts = [
            f"The fit had not settled after {steps:,} steps. Give cr.Variational a larger "
            "max_steps, with which any checkpoint goes on from here, or another learning rate."
        ] * (halvings < _HALVINGS) + [
            f"{failures:,} of {steps:,} steps had no finite gradient and were skipped, so the fit "
            "may be poor. Lower the learning rate, or fit fewer terms."
        ] * (failures > _FAILING * steps)
        return draws._replace(
            statistics={"steps": steps, "skipped_steps": failures, "elbo": float(chunk.elbo) * plan.rows},
            notes=(*(geometry.notes if geometry else ()), note),
            doubts=tuple(doubts),
        )

    def _chunk_steps(self, plan: Plan) -> int:
        if plan.minibatch_solver is None:
            return _STEPS[0] // 2
        return int(np.clip(plan.rows // self.batch, *_STEPS))

    def _draws(
        self, problem: Problem, objective: "Objective", q: "Normal", random: np.random.Generator
    ) -> Job[Draws]:
        """In opposite pairs. β's conditional takes a pass, so only the first few have their own."""
        prior = objective.prior
        count = self.draws or int(np.clip(_MOST_NUMBERS // prior.size, *_DRAWS))
        half = random.standard_normal(((count + 1) // 2, prior.size + len(prior.beta_sd)))
        normal = np.stack([half, -half], axis=1).reshape(-1, half.shape[1])[:count]
        normal = np.vstack([np.zeros_like(normal[0]), normal])
        thetas = objective.theta(q, normal[:, : prior.size], np)
        seconds = problem.structure.family.cost * problem.plan.solver.seconds(np.array([problem.plan.rows]))
        passes = int(np.clip(_SECONDS_FOR_BETA / seconds, 1, count + 1))
        values, found = yield from calling(_density_call(problem, thetas[:passes]), "Drawing")
        if not len(defined := np.flatnonzero(np.isfinite(values))):
            cause, remedy = problem.structure.family.failure
            raise CovregError(f"Where cr.Variational ended, {cause}. {remedy}")
        conditional = taken(found, np.resize(defined, count + 1))
        params = yield from evaluation.params_at(prior, thetas)
        params = params.replace(beta=evaluation.betas(prior, conditional, normal[:, prior.size :]))
        return Draws(params.select((None, slice(1, None))), {}, mode=params.select(0))

DEBUG = False

@functools.cache
def _adam(rate: float) -> Any:
    """One object for each rate, so that fits share their compiled programs."""
    import optax

    return optax.chain(optax.clip_by_global_norm(5.0), optax.adam(rate, b2=0.99))


def _advanced(
    problem: Problem, objective: "Objective", state: "State", work: tuple, done: float
) -> Job["Chunk"]:
    from covreg_jax.inference.elbo import run_chunk

    items, blank = stacked([(state, *work)]), np.zeros((1, objective.prior.size))
    call = Call(run_chunk, objective, items, objective.system.shards, problem.plan.rows > _MANY_ROWS)
    later = (evaluation.params_call(objective.prior, blank), _density_call(problem, blank))
    return taken((yield from calling(call, STAGE, done, 1, precompile=later)), 0)


def _density_call(problem: Problem, thetas: np.ndarray) -> Call:
    return problem.call(evaluation.density, thetas)._replace(long=False)
