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
from covreg_jax.inference.effects import Refitted, refit_effects
from covreg_jax.inference.modes import prepare_system, starting_point
from covreg_jax.inference.problem import GRADIENT_COST, Draws, Plan, Problem, Sampler
from covreg_jax.priors.specification import is_positive
from covreg_jax.runtime.jobs import Call, Job, calling, stacked, taken
from covreg_jax.runtime.machine import float64
from covreg_jax.solvers.vecchia.solver import Vecchia
from covreg_jax.util.counts import check_counts

if TYPE_CHECKING:
    from covreg_jax.inference.elbo import Chunk, Normal, Objective

STAGE = "Learning"
_STEPS_BY_ROOT, _STEPS = 0.6, (100, 600)  # in a chunk: for the root of the rows, and their limits
_MEASURING = 0.12  # steps, for each one of a chunk
_GAIN = 6e-3  # in the ELBO by row and unit of the rate, below which a chunk halves that rate
_HALVINGS, _USUAL_CHUNKS = 4, 10
_CHUNKS_FOR_METRIC = 2  # after which the neighbours may be chosen again, by the fitted kernel
_FAILING = 0.1  # the share of steps that may be skipped with no doubt
_DRAWS, _MOST_NUMBERS = (100, 1000), 1_500_000
_MANY_ROWS = 50_000  # from which a slower compilation pays
_SECONDS_FOR_BETA = 0.3


@dataclass(frozen=True, kw_only=True)
class Variational(Sampler):
    """A normal approximation that serves thousands of parameters, by any Optax optimiser.

    It is the default where the covariance has `s()`, `surface()` or a `cr.Function`. A normal
    response takes minibatches of Vecchia's conditionals. Other families take all rows in each
    step. docs/learned.md has the method.

    Args:
        optimizer: An `optax.GradientTransformation`. By default Adam. Its steps are halved whenever
            the bound stops rising, and the fit ends after four halvings.
        learning_rate: Of that default.
        batch: About so many rows are in each step.
        max_steps: A fit that has not settled stops with the chunk that reaches so many. Its
            checkpoint can go on to more.
        draws: From the approximation. By default 1,000, or down to 100 for very many parameters.

    Example:
        >>> cr.Variational(batch=1024).batch
        1024
    """

    optimizer: Any = None
    learning_rate: float = 0.05
    batch: int = 384
    max_steps: int = 20_000
    draws: int | None = None

    prepares: ClassVar[bool] = True
    resumable: ClassVar[tuple[str, ...]] = ("max_steps",)

    def __post_init__(self) -> None:
        check_counts(self, batch=1, max_steps=1, draws=1)
        if not is_positive(self.learning_rate):
            raise CovregError(f"learning_rate must be positive, not {self.learning_rate!r}.")
        given = self.optimizer
        if not (
            isinstance(given, str | None) or all(hasattr(given, n) for n in ("init", "update"))
        ):
            raise CovregError(
                f"optimizer is one of Optax's, as in optax.adam(0.03), not {given!r}."
            )

    def described(self) -> "Variational":
        """An optimiser is code, so it is known by its steps on a small problem."""
        if isinstance(self.optimizer, str | None):
            return self
        import optax

        optimizer = optax.with_extra_args_support(self.optimizer)
        with float64():
            state = optimizer.init(point := jax.numpy.array([1.0, -20.0]))
            for _ in range(3):
                extras = {
                    "value": point @ point / 2,
                    "grad": point,
                    "value_fn": lambda x: x @ x / 2,
                }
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
        if isinstance(self.optimizer, str):
            raise CovregError(
                f"The optimizer {self.optimizer!r} is text, which does not hold its code. Give one "
                "of Optax's in Python, or set learning_rate."
            )
        whole = problem
        plan = replace(problem.plan, solver=problem.plan.minibatch_solver or problem.plan.solver)
        geometry: Any = plan.solver.geometry(problem.sites)
        problem, objective = self._prepared(replace(problem, plan=plan), geometry)
        state = objective.start(starting_point(problem, random, 0))
        length, fixed = self._chunk_steps(plan), raw_key(random)
        steps, halvings, skipped, best = 0, 0, 0, -np.inf
        while halvings < _HALVINGS and steps < self.max_steps:
            rate = 0.5**halvings
            done = (halvings + 1 - 0.8 ** (steps / length)) / (_HALVINGS + 1)
            chunk = yield from _advanced(
                problem, objective, (state, raw_key(random), length, rate), done
            )
            if chunk.failures == length:
                raise CovregError(
                    f"cr.Variational found no finite gradient, after {steps:,} steps. Lower the "
                    "learning rate, and check that any function, correlation or kernel form of "
                    "your own is finite and positive definite."
                )
            state, steps, skipped = chunk.state, steps + length, skipped + int(chunk.failures)
            if geometry and steps <= _CHUNKS_FOR_METRIC * length:
                theta = objective.theta(chunk.average, np.zeros(objective.prior.size), np)
                params = yield from evaluation.params_at(objective.prior, theta)
                if found := geometry.with_metric(problem.structure, params, problem.sites):
                    geometry, best = found, -np.inf
                    del problem, objective  # whose rows are as large as the next
                    problem, objective = self._prepared(replace(whole, plan=plan), geometry)
            # The same minibatches and normals every time, so that the gain has little noise.
            measuring = (state._replace(q=chunk.average), fixed, int(_MEASURING * length), 0.0)
            elbo = (yield from _advanced(problem, objective, measuring, done)).elbo
            halvings, best = halvings + (not elbo > best + _GAIN * rate), np.fmax(best, elbo)
        effects = None
        if plan.minibatch_solver and problem.structure.low_rank:  # which β is confounded with
            solver = Vecchia(geometry.neighbors)
            problem = prepare_system(replace(whole, plan=replace(plan, solver=solver)), geometry)
            centre = objective.theta(chunk.average, np.zeros(objective.prior.size), np)
            effects = yield from refit_effects(problem, centre)
        draws = yield from self._draws(problem, objective, chunk.average, effects, random)
        bound = float(chunk.elbo) * len(problem.response)
        return draws._replace(
            statistics={"steps": steps, "skipped_steps": skipped, "elbo": bound},
            notes=(self._note(plan, steps),),
            doubts=_doubts(steps, skipped, settled=halvings == _HALVINGS),
        )

    def _prepared(self, problem: Problem, geometry: Any) -> tuple[Problem, "Objective"]:
        from covreg_jax.inference.elbo import Objective  # Optax is slow to import

        problem = prepare_system(problem, geometry)
        batch = self.batch if problem.plan.minibatch_solver else None
        optimizer = self.optimizer or _adam(float(self.learning_rate))
        return problem, Objective.of(problem, optimizer, batch)

    def _note(self, plan: Plan, steps: int) -> str:
        batch = f"minibatches of about {min(self.batch, plan.rows):,}"
        near = getattr(plan.solver, "neighbors", None)
        return (
            f"The draws are from a normal approximation, after {steps:,} steps on "
            f"{batch if plan.minibatch_solver else 'all'} rows"
            f"{f', each given {near} neighbours' if near else ''}. Its intervals for the "
            "covariance's parameters tend to be too narrow."
        )

    def _chunk_steps(self, plan: Plan) -> int:
        if plan.minibatch_solver is None:
            return _STEPS[0] // 2
        return int(np.clip(_STEPS_BY_ROOT * np.sqrt(plan.rows), *_STEPS))

    def _draws(
        self,
        problem: Problem,
        objective: "Objective",
        q: "Normal",
        effects: Refitted | None,
        random: np.random.Generator,
    ) -> Job[Draws]:
        """In opposite pairs. β's conditional takes a pass, so only the first few have their own."""
        prior = objective.prior
        count = self.draws or int(np.clip(_MOST_NUMBERS // prior.size, *_DRAWS))
        half = random.standard_normal(((count + 1) // 2, prior.size + len(prior.beta_sd)))
        normal = np.stack([half, -half], axis=1).reshape(-1, half.shape[1])[:count]
        normal = np.vstack([np.zeros_like(normal[0]), normal])
        thetas = objective.theta(q, normal[:, : prior.size], np)
        if effects:
            thetas[:, effects.places] = effects.mode + normal[:, effects.places] @ effects.root
        seconds = problem.structure.family.cost * problem.plan.solver.seconds(
            np.array([problem.plan.rows])
        )
        passes = int(np.clip(_SECONDS_FOR_BETA / seconds, 1, count + 1))
        values, found = yield from calling(
            _density_call(problem, thetas[:passes]), "Drawing", recorded=False
        )
        if not len(defined := np.flatnonzero(np.isfinite(values))):
            cause, remedy = problem.structure.family.failure
            raise CovregError(f"Where cr.Variational ended, {cause}. {remedy}")
        conditional = taken(found, np.resize(defined, count + 1))
        params = yield from evaluation.params_at(prior, thetas)
        params = params.replace(beta=evaluation.betas(prior, conditional, normal[:, prior.size :]))
        return Draws(params.select((None, slice(1, None))), {}, mode=params.select(0))


@functools.cache
def _adam(rate: float) -> Any:
    """One object for each rate, so that fits share their compiled programs."""
    import optax

    return optax.chain(optax.clip_by_global_norm(5.0), optax.adam(rate, b2=0.99))


def _doubts(steps: int, skipped: int, *, settled: bool) -> tuple[str, ...]:
    unsettled = (
        f"The fit had not settled after {steps:,} steps. Give cr.Variational a larger max_steps, "
        "with which any checkpoint goes on from here, or another learning rate."
    )
    failing = (
        f"{skipped:,} of {steps:,} steps had no finite gradient and were skipped, so the fit may "
        "be poor. Lower the learning rate, or fit fewer terms."
    )
    return (unsettled,) * (not settled) + (failing,) * (skipped > _FAILING * steps)


def _advanced(problem: Problem, objective: "Objective", item: tuple, done: float) -> Job["Chunk"]:
    from covreg_jax.inference.elbo import run_chunk

    items, blank = stacked([item]), np.zeros((1, objective.prior.size))
    call = Call(
        run_chunk, objective, items, objective.system.shards, problem.plan.rows > _MANY_ROWS
    )
    later = (evaluation.params_call(objective.prior, blank), _density_call(problem, blank))
    return taken((yield from calling(call, STAGE, done, 1, precompile=later)), 0)


def _density_call(problem: Problem, thetas: np.ndarray) -> Call:
    return problem.call(evaluation.density, thetas)._replace(long=False)
