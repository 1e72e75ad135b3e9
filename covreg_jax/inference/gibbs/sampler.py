"""`cr.Gibbs`: the paper's Sampler 4, as a sampler and as pure functions for one's own `scan`."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from covreg_jax.covariances.params import Params
from covreg_jax.errors import CovregError
from covreg_jax.inference.chains import MCMC, Chains
from covreg_jax.inference.custom import Target
from covreg_jax.inference.gibbs import kernel
from covreg_jax.inference.gibbs.kernel import (
    CHUNK,
    VARIANCE_MOVES,
    CustomStep,
    Info,
    Record,
    Tuning,
    adapted,
    block_index,
    init,
    run_chunk,
)
from covreg_jax.inference.modes import find_modes, starting_point
from covreg_jax.inference.problem import Draws, Need, Problem, Sampler
from covreg_jax.priors.blocks import Coefficients
from covreg_jax.runtime.jobs import Call, Job, stacked
from covreg_jax.runtime.scheduler import run
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.util.counts import check_counts
from covreg_jax.util.public import Public

_PSI_PROPOSALS = ("random_walk", "inverse_wishart")
_FIRST_STEP = 0.3
_WIDTH_IF_BATCHED = 4  # later proposals are seldom reached when three in ten are accepted
_WALKED = "tau2 and sigma2 were updated by Metropolis steps with the process integrated out"


class GibbsState(NamedTuple):
    """One chain's state.

    Attributes:
        position: θ, as the target takes it.
        beta: β, for the standardised covariates.
        step_sizes: Block-diagonal by move. A random walk's step is this times standard normals.
        walk_variances: Whether steps 3 to 5 could not be taken, so that random walks stand in.
        adapted: The number of iterations of warm-up so far.
    """

    position: Any
    beta: Any
    step_sizes: Any
    walk_variances: Any
    adapted: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class GibbsKernel(Public):
    """Every method is pure. `inference/gibbs/kernel.py` lists the steps of an iteration."""

    target: Target
    tuning: Tuning

    _public: ClassVar[tuple[str, ...]] = ("init", "warmup", "step", "params")

    def init(self, key: PRNGKeyArray) -> GibbsState:
        """Start a chain.

        Args:
            key: Different keys give dispersed starts.

        Returns:
            A state whose step sizes are not yet adapted.
        """
        beta, steps = self.target.posterior.prior.beta_mean, self.tuning.root
        rest = (jnp.asarray(beta), jnp.asarray(steps), jnp.array(False), jnp.zeros((), int))
        return GibbsState(self.target.init(key), *rest)

    @jax.jit
    def step(self, key: PRNGKeyArray, state: GibbsState) -> tuple[GibbsState, Info]:
        """One iteration, with the step sizes fixed.

        Args:
            key: A new one for each iteration.
            state: From `init`, `warmup` or `step`.

        Returns:
            The next state, and an `Info` with each move's probability of acceptance.
        """
        tuning = replace(self.tuning, root=state.step_sizes)
        inner = kernel.State(state.position, state.beta, state.walk_variances)
        (theta, beta, walk), info = kernel.step(self.target.posterior, tuning, inner, key)
        return state._replace(position=theta, beta=beta, walk_variances=walk), info

    @jax.jit
    def warmup(self, key: PRNGKeyArray, state: GibbsState, iterations: int) -> GibbsState:
        """Iterate while adapting the step sizes, toward three acceptances in ten.

        Args:
            key: For all the iterations.
            state: From `init`, or from an earlier warm-up.
            iterations: Their number.

        Returns:
            The last state, with the average step sizes of the second half.
        """
        prior = self.target.posterior.prior

        def advance(index: jax.Array, carry: tuple) -> tuple:
            state, info = self.step(jax.random.fold_in(key, index), carry[0])
            steps = adapted(prior, state.step_sizes, info.normal, info.acceptance, state.adapted)
            weight = 1 / jnp.maximum(index - iterations // 2 + 1, 1)
            average = carry[1] + weight * (steps @ steps.T - carry[1])
            return state._replace(step_sizes=steps, adapted=state.adapted + 1), average

        first = (state, state.step_sizes @ state.step_sizes.T)
        state, average = jax.lax.fori_loop(0, iterations, advance, first)
        return state._replace(step_sizes=jnp.tril(cholesky.factor(average)))

    def params(self, state: GibbsState) -> Params:
        """The chain's parameters.

        Args:
            state: Of one chain at one iteration.

        Returns:
            A `Params` for the covariates as given.
        """
        params = self.target.posterior.prior.params(state.position).replace(beta=state.beta)
        return self.target.scaling.report(params)

    def __repr__(self) -> str:
        custom = "".join(f", with your step for {name}" for name, _ in self.tuning.custom)
        return f"<Sampler 4 for {', '.join(self.target.slices)} and beta{custom}>"


@runtime_checkable
class ModelTarget(Protocol):
    """What `Model.target` gives."""

    @property
    def problem(self) -> Problem: ...

    @property
    def arrays(self) -> Target: ...

    def check(self, sampler: Sampler) -> None: ...


@dataclass(frozen=True, kw_only=True)
class Gibbs(MCMC):
    """Sampler 4 of Risser and Calder (2015).

    Args:
        draws: For each chain. By default it runs until it has converged, or to `max_draws`.
        warmup: The iterations before them, in which step sizes adapt. By default 1,000.
        chains: Their number.
        max_draws: The most for each chain, if `draws` is not given.
        psi_proposal: "random_walk", or the paper's "inverse_wishart", which is seldom accepted.
        prefetch: How many of a sweep's proposals to evaluate at once. By default 1 on a CPU, and 4
            on the batched path. The chain is the same for any number.

    Example:
        >>> cr.Gibbs(draws=2000).chains
        4
    """

    max_draws: int = 10_000
    psi_proposal: str = "random_walk"
    prefetch: int | None = None

    chooses_smoothness: ClassVar[bool] = False  # the paper's protocol has ½

    def __post_init__(self) -> None:
        super().__post_init__()
        check_counts(self, prefetch=1)
        if self.psi_proposal not in _PSI_PROPOSALS:
            raise CovregError(
                f'psi_proposal is "random_walk" or "inverse_wishart", not {self.psi_proposal!r}.'
            )

    def kernel(self, target: ModelTarget, **steps: CustomStep) -> GibbsKernel:
        """The sampler as pure functions, for one's own `scan` and `vmap`.

        Args:
            target: From `Model.target`, with the dense solver.
            **steps: By parameter, such as `psi=`, an update to take in place of ours. It is
                `step(key, u, log_density)`, and returns new coordinates `u` in a way that leaves
                their conditional `log_density(u)` invariant.

        Returns:
            A kernel with `init`, `warmup`, `step` and `params`.

        Example:
            >>> kernel = cr.Gibbs().kernel(model.target(frame))
            >>> kernel.params(kernel.init(jax.random.key(0))).psi.shape
            (2, 2)
        """
        if not isinstance(target, ModelTarget):
            raise CovregError(f"This needs model.target(frame), not a {type(target).__name__}.")
        target.check(self)
        names = ["beta", *target.problem.posterior.prior.slices]
        for name, step in steps.items():
            if name not in names or not callable(step):
                raise CovregError(
                    f"{name}= is no step to replace. Give a function step(key, u, log_density) "
                    f"for any of {', '.join(names)}."
                )
        with jax.ensure_compile_time_eval():  # it may be called within a trace
            tuning = run(self._tuning(target.problem, np.random.default_rng(0)))
        return GibbsKernel(target.arrays, replace(tuning, custom=tuple(steps.items())))

    def sample(self, problem: Problem, random: np.random.Generator) -> Job[Draws]:
        tuning, randoms = (yield from self._tuning(problem, random)), random.spawn(self.chains)
        starts = [starting_point(problem, random, k) for k, random in enumerate(randoms)]
        state = stacked([(tuning, init(problem.posterior, theta)) for theta in starts])
        moves = block_index(problem.posterior.prior).max() + 1
        chains = _Chains(problem, state, randoms, problem.plan.chunk_length(moves + 1, CHUNK))
        return (yield from chains.run(self))

    @property
    def needs(self) -> dict[Need, str]:
        needs = {
            Need.MAIN_FIELD: "cr.Gibbs is Sampler 4, whose steps are the main field's, and this "
            "model has main_field=False. Use cr.Adaptive, cr.NUTS or cr.MAP.",
            Need.ONE_FIELD: "cr.Gibbs is Sampler 4, whose steps are those of one field, with no "
            "groupings, separable time or further responses. Use cr.Adaptive, cr.NUTS or cr.MAP.",
            Need.NORMAL: "cr.Gibbs is Sampler 4, whose steps draw β, the process and the variances "
            "from conditionals that only a normal response gives, with no censoring or boxcox(). "
            "Use cr.Adaptive, cr.NUTS or cr.MAP, or cr.Exact as a check.",
            Need.NO_PENALTY: "cr.Gibbs is Sampler 4, which has no step for s(), ridge(), surface() "
            "or a cr.Function. Leave the sampler out.",
            Need.DENSE: "cr.Gibbs draws the process at every site from its dense covariance, so it "
            "needs solver=cr.Dense(). With {solver} use cr.Adaptive, cr.NUTS or cr.MAP.",
        }
        if self.psi_proposal == "inverse_wishart":
            needs[Need.PSI] = (
                "This kernel form has no psi for the inverse-Wishart to propose. "
                "Leave psi_proposal out."
            )
        return needs

    def _tuning(self, problem: Problem, random: np.random.Generator) -> Job[Tuning]:
        prior, sigma_hat = problem.posterior.prior, None
        if self.psi_proposal == "inverse_wishart":
            sigma_hat = yield from stationary_kernel(problem, random)
        width = self.prefetch or (_WIDTH_IF_BATCHED if problem.plan.batched else 1)
        conjugate = np.bool_(not _obstacle(problem))
        return Tuning(
            _FIRST_STEP * np.eye(prior.size), sigma_hat, conjugate, min(width, prior.size)
        )


def stationary_kernel(problem: Problem, random: np.random.Generator) -> Job[np.ndarray]:
    """Σ̂: the kernel at the mode of the same model with no covariates in its covariance."""
    prior = problem.posterior.prior
    blocks = {name: b for name, b in prior.blocks.items() if name not in ("alpha", "gamma", "zeta")}
    if isinstance(delta := blocks.get("delta"), Coefficients):
        blocks["delta"] = Coefficients(delta.centre[:1], delta.scale[:1], (), delta.stated)
    prior = replace(prior, blocks=blocks, periods=0, relative=())
    (laplace,) = yield from find_modes(
        problem.with_prior(prior), random, several=False, tolerance=1e-3
    )
    return np.asarray(blocks["psi"].value(laplace.point.theta[prior.slices["psi"]]))


def _obstacle(problem: Problem) -> str | None:
    """Why steps 3 to 5 cannot be taken, if that is plain before sampling."""
    sites = problem.sites
    if "zeta" in problem.posterior.prior.blocks:
        return "the nugget follows a formula"
    if sites.error_variance.any():
        return "the rows have known errors"
    places = np.column_stack(
        [x for x in (sites.position, sites.time, sites.group) if x is not None]
    )
    return "some sites are repeated" if len(np.unique(places, axis=0)) < len(places) else None


@dataclass(eq=False)
class _Chains(Chains[Record]):
    """Each adapts its own steps. All then keep the average over the second half of warm-up."""

    late_steps: list[np.ndarray] = field(default_factory=list)
    sampling: bool = False

    def call(self, keys: np.ndarray, counts: np.ndarray, adapted: float) -> Call:
        items = (self.state, keys, counts, np.full(len(keys), float(adapted)))
        return self.problem.call(run_chunk, items, chains=True)

    def adapt(self, records: list[Record], done: int, total: int) -> None:
        if 2 * done > total:
            self.late_steps += list(self.state[0].root)

    def end_window(self, records: list[Record], *, last: bool) -> None:
        if self.late_steps:
            root = np.linalg.cholesky(np.mean([x @ x.T for x in self.late_steps], axis=0))
            tunings, states = self.state
            self.state = replace(tunings, root=stacked([root] * len(self.randoms))), states

    def params(self, record: Record) -> Job[Params]:
        if not (self.sampling or np.isfinite(record.value[:, 0]).all()):
            raise CovregError(
                "A chain found no parameters at which the covariance matrix has a Cholesky "
                "factor. Check that a correlation or kernel form of your own is positive "
                "definite, and that the priors suit the data's units."
            )
        self.sampling = True
        return super().params(record)

    def result(self, params: Params, warmup: list[Record], record: Record) -> Draws:
        prior, chances = self.problem.posterior.prior, np.concatenate(record.acceptance)
        rates, records = chances[:, VARIANCE_MOVES:].mean(axis=0), (*warmup, record)
        walked = float(np.isfinite(chances[:, 0]).mean())
        statistics = {
            "acceptance": float(np.nanmean(chances)),
            "min_acceptance": float(rates.min()),
            "max_acceptance": float(rates.max()),
            "share_of_variance_walks": walked,
            "likelihoods": sum(
                int(np.isfinite(r.acceptance).sum()) + r.value.size for r in records
            ),
            "failed_factorisations": sum(int(r.failures.sum()) for r in records),
        }
        if part := prior.slices.get("psi"):
            moves = block_index(prior)[part]
            statistics["psi_acceptance"] = float(chances[:, moves].mean())
        if obstacle := _obstacle(self.problem):
            return Draws(params, statistics, (f"{_WALKED}, because {obstacle}.",))
        note = (
            f"In {100 * walked:.3g}% of the iterations {_WALKED}, because very close sites or "
            "a very smooth correlation made the process's covariance singular."
        )
        return Draws(params, statistics, (note,) if walked else ())
