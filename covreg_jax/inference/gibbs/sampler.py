"""`cr.Gibbs`: the paper's Sampler 4, with its warm-up and its choice of steps."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from covreg_jax.components.summed_field import SummedField
from covreg_jax.covariances.params import Params
from covreg_jax.errors import CovregError
from covreg_jax.inference.gibbs import proposals
from covreg_jax.inference.gibbs.functional import GibbsKernel
from covreg_jax.inference.gibbs.kernel import CHUNK, OwnStep, Record, Tuning, init, run_chunk
from covreg_jax.inference.gibbs.proposals import VARIANCE_MOVES
from covreg_jax.inference.mcmc.chains import collect, in_chunks, raw_key
from covreg_jax.inference.optimize.mode import find_mode, starting_point
from covreg_jax.inference.problem import Draws, Problem
from covreg_jax.inference.target import Target
from covreg_jax.priors.blocks import Coefficients
from covreg_jax.priors.joint import Prior
from covreg_jax.runtime.jobs import Job, calling, stacked, taken
from covreg_jax.runtime.scheduler import run
from covreg_jax.solvers.protocol import Solver
from covreg_jax.util.counts import check_counts

_PSI_PROPOSALS = ("random_walk", "inverse_wishart")
_WARMUP = 1000
_FIRST_STEP = 0.3
_WIDTH_IF_BATCHED = 4  # later proposals are seldom reached when three in ten are accepted
_WALKED = "tau2 and sigma2 were updated by Metropolis steps with the process integrated out"


@dataclass(frozen=True, kw_only=True)
class Gibbs:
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

    draws: int | None = None
    warmup: int | None = None
    chains: int = 4
    max_draws: int = 10_000
    psi_proposal: str = "random_walk"
    prefetch: int | None = None

    def __post_init__(self) -> None:
        check_counts(self, draws=1, warmup=0, chains=1, max_draws=1, prefetch=1)
        if self.psi_proposal not in _PSI_PROPOSALS:
            raise CovregError(
                f'psi_proposal is "random_walk" or "inverse_wishart", not {self.psi_proposal!r}.'
            )

    def kernel(self, target: Any, **steps: OwnStep) -> GibbsKernel:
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
        if not hasattr(target, "problem"):
            raise CovregError(f"This needs model.target(frame), not a {type(target).__name__}.")
        self.check_family(target.problem.structure.family)
        self.check_structure(target.problem.structure)
        names = ["beta", *target.slices]
        for name, step in steps.items():
            if name not in names or not callable(step):
                raise CovregError(
                    f"{name}= is no step to replace. Give a function step(key, u, log_density) "
                    f"for any of {', '.join(names)}."
                )
        with jax.ensure_compile_time_eval():  # it may be called within a trace
            tuning = run(self._tuning(target.problem, np.random.default_rng(0)))
        return GibbsKernel(
            Target(target.posterior, target.scaling), replace(tuning, own=tuple(steps.items()))
        )

    def sample(self, problem: Problem, random: np.random.Generator) -> Job[Draws]:
        tuning, obstacle = (yield from self._tuning(problem, random)), _obstacle(problem)
        chains = _Chains(problem, tuning, random.spawn(self.chains))
        yield from chains.warm_up(_WARMUP if self.warmup is None else self.warmup)
        params = yield from collect(
            in_chunks(chains.advance),
            problem,
            chains=self.chains,
            draws=self.draws,
            max_draws=self.max_draws,
        )
        statistics, notes = chains.statistics(), []
        if obstacle:
            notes.append(f"{_WALKED}, because {obstacle}.")
        elif share := statistics["share_of_variance_walks"]:
            notes.append(
                f"In {100 * share:.3g}% of the iterations {_WALKED}, because very close sites or "
                "a very smooth correlation made the process's covariance singular."
            )
        return Draws(params, statistics, tuple(notes))

    def check_structure(self, structure: Any) -> None:
        if "main" not in structure.by_name:
            raise CovregError(
                "cr.Gibbs is Sampler 4, whose steps are the main field's, and this model has "
                "main_field=False. Use cr.Adaptive, cr.NUTS or cr.MAP."
            )
        if isinstance(structure.components[0], SummedField):
            raise CovregError(
                "cr.Gibbs is Sampler 4, whose steps are those of one field, with no groupings, "
                "separable time or further responses. Use cr.Adaptive, cr.NUTS or cr.MAP."
            )

    def check_family(self, family: Any) -> None:
        if family.latent:
            raise CovregError(
                "cr.Gibbs is Sampler 4, whose steps draw β, the process and the variances from "
                "conditionals that only a normal response gives, with no censoring or boxcox(). "
                "Use cr.Adaptive, cr.NUTS or cr.MAP, or cr.Exact as a check."
            )

    def check_solver(self, solver: Solver) -> None:
        if not solver.exact:
            raise CovregError(
                "cr.Gibbs draws the process at every site from its dense covariance, so it needs "
                f"solver=cr.Dense(). With {solver!r} use cr.Adaptive, cr.NUTS or cr.MAP."
            )

    def check_prior(self, prior: Prior) -> None:
        if self.psi_proposal == "inverse_wishart" and "psi" not in prior.blocks:
            raise CovregError(
                "This kernel form has no psi for the inverse-Wishart to propose. "
                "Leave psi_proposal out."
            )

    def _tuning(self, problem: Problem, random: np.random.Generator) -> Job[Tuning]:
        prior, sigma_hat = problem.posterior.prior, None
        self.check_solver(problem.plan.solver)
        self.check_prior(prior)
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
    stationary = replace(problem, posterior=replace(problem.posterior, prior=prior))
    laplace = yield from find_mode(stationary, random, tolerance=1e-3)
    return np.asarray(blocks["psi"].value(laplace.point.theta[prior.slices["psi"]]))


def _obstacle(problem: Problem) -> str | None:
    """Why steps 3 to 5 cannot be taken, if that is plain before sampling."""
    sites = problem.sites
    if len(problem.structure.components) > 1:
        return "the process has several components"
    if "zeta" in problem.posterior.prior.blocks:
        return "the nugget follows a formula"
    if sites.error_variance.any():
        return "the rows have known errors"
    places = np.column_stack(
        [x for x in (sites.position, sites.time, sites.group) if x is not None]
    )
    return "some sites are repeated" if len(np.unique(places, axis=0)) < len(places) else None


class _Chains:
    def __init__(self, problem: Problem, tuning: Tuning, randoms: list) -> None:
        self._problem, self._randoms, self._tunings = (
            problem,
            randoms,
            stacked([tuning] * len(randoms)),
        )
        starts = [starting_point(problem, random, k) for k, random in enumerate(randoms)]
        self._states = stacked([init(problem.posterior, theta) for theta in starts])
        self._block_index = proposals.block_index(problem.posterior.prior)
        self._acceptances: list[np.ndarray] = []
        self._failures = self._likelihoods = 0

    def warm_up(self, total: int) -> Job[None]:
        """Each chain adapts its own steps. All then keep the average over the second half."""
        done, roots = 0, []
        while done < total:
            record = yield from self._run("Warming up", done, total, age=done)
            done += record.value.shape[1]
            if 2 * done > total:
                roots += list(self._tunings.root)
        if roots:
            root = np.linalg.cholesky(np.mean([root @ root.T for root in roots], axis=0))
            self._tunings = replace(self._tunings, root=stacked([root] * len(self._randoms)))

    def advance(self, done: int, total: int) -> Job[Params]:
        record = yield from self._run("Sampling", done, total, age=np.nan)
        if done == 0 and not np.isfinite(record.value[:, 0]).all():
            raise CovregError(
                "A chain found no parameters at which the covariance matrix has a Cholesky "
                "factor. Check that a correlation or kernel form of your own is positive "
                "definite, and that the priors suit the data's units."
            )
        self._acceptances.append(record.acceptance.reshape(-1, record.acceptance.shape[-1]))
        return record.params

    def statistics(self) -> dict[str, float]:
        chances = np.concatenate(self._acceptances)
        rates = chances[:, VARIANCE_MOVES:].mean(axis=0)
        found = {
            "acceptance": float(np.nanmean(chances)),
            "min_acceptance": float(rates.min()),
            "max_acceptance": float(rates.max()),
            "share_of_variance_walks": float(np.isfinite(chances[:, 0]).mean()),
            "likelihoods": self._likelihoods,
            "failed_factorisations": self._failures,
        }
        if part := self._problem.posterior.prior.slices.get("psi"):
            found["psi_acceptance"] = float(chances[:, self._block_index[part]].mean())
        return found

    def _run(self, stage: str, done: int, total: int, age: float) -> Job[Record]:
        problem = self._problem
        length = problem.plan.chunk_length(self._block_index.max() + 2, CHUNK)
        count = min(total - done, length)
        rest = stacked([(raw_key(r), np.int64(count), np.float64(age)) for r in self._randoms])
        call = problem.call(run_chunk, (self._tunings, self._states, *rest), chains=True)
        self._tunings, self._states, record = yield from calling(call, stage, done, total)
        record = taken(record, np.s_[:, :count])
        self._failures += int(record.failures.sum())
        self._likelihoods += int(np.isfinite(record.acceptance).sum()) + record.value.size
        return record
