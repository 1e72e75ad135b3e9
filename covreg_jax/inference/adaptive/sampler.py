"""`cr.Adaptive`: Metropolis-Hastings from a proposal that learns the posterior during warm-up."""

from dataclasses import dataclass

import jax
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.inference.adaptive import kernel
from covreg_jax.inference.adaptive.adaptation import Imitation
from covreg_jax.inference.adaptive.kernel import CHUNK, Info
from covreg_jax.inference.adaptive.t_mixture import Mixture
from covreg_jax.inference.mcmc.chains import by_chain, chunk_length, collect
from covreg_jax.inference.mcmc.nuts import NUTS
from covreg_jax.inference.optimize.mode import Laplace, find_mode
from covreg_jax.inference.optimize.multistart import find_modes, sign_flip_of
from covreg_jax.inference.posterior import Conditional
from covreg_jax.inference.problem import Draws, Problem
from covreg_jax.inference.reparameterisation import along_ridge
from covreg_jax.runtime.jobs import Call, Job, Step
from covreg_jax.util.counts import check_counts

_SHORT_REACH = 0.6
_FIRST_ROUND, _LONGEST_WARMUP = 60, 2000  # steps over all chains, for each dimension
_GROWTH = 1.2
_DRAWS_TO_CONVERGE = 1600  # over all chains, as a rule
_POWERS = (0.8, 1.0)  # of the posterior that is imitated, at the start and end of warm-up
_STICKY = np.log(30.0)  # times the mean of posterior/q
# Efficiencies of importance sampling at which to stop learning, and to give up for NUTS.
_GOOD, _POOR, _HOPELESS = 0.45, 0.015, 0.004
_MOST_THINNING = 32


@dataclass(frozen=True, kw_only=True)
class Adaptive:
    """The default sampler. With no `draws` it runs until it has converged, or to `max_draws`.

    All three count per chain. `warmup` counts Metropolis steps, and by default ends once the
    proposal is good. A draw is kept every few steps, at a spacing that warm-up chooses.
    """

    draws: int | None = None
    warmup: int | None = None
    chains: int = 4
    max_draws: int = 5000

    def __post_init__(self) -> None:
        check_counts(self, draws=1, warmup=0, chains=1, max_draws=1)

    def sample(self, problem: Problem, random: np.random.Generator) -> Job[Draws]:
        if problem.has_sign_flip:
            problem = along_ridge(problem)
        elif problem.sign_unidentified:
            laplace = yield from find_mode(problem, random)
            return (yield from self._by_gradients(problem, laplace, random))
        chains = _Chains(problem, self.chains, random)
        modes = yield from find_modes(problem, random, thorough=True, soon=(chains.call(0, 0),))
        efficiency = yield from chains.warm_up(modes, self.warmup, self.draws)
        if self.warmup is None and efficiency < _POOR:
            return (yield from self._by_gradients(problem, modes[0], random))
        params = yield from collect(
            chains.advance, problem, chains=self.chains, draws=self.draws, max_draws=self.max_draws
        )
        gradients = sum(mode.evaluations for mode in modes)
        return Draws(params, chains.statistics() | {"gradients": gradients})

    def _by_gradients(
        self, problem: Problem, laplace: Laplace, random: np.random.Generator
    ) -> Job[Draws]:
        nuts = NUTS(
            draws=self.draws, warmup=self.warmup, chains=self.chains, max_draws=self.max_draws
        )
        draws = yield from nuts.sample_from(problem, laplace, random)
        note = "No mixture imitates this posterior well, so the adaptive sampler used NUTS moves."
        return draws._replace(notes=(note, *draws.notes))


class _Chains:
    """The chains' states, and the moves that they now use."""

    def __init__(self, problem: Problem, count: int, random: np.random.Generator) -> None:
        self._problem, self._sign_flip = problem, sign_flip_of(problem)
        self._randoms, self._betas = random.spawn(count), len(problem.posterior.prior.beta_sd)
        # Stand-ins of the right shapes let the program compile while the modes are sought.
        zero, unit = 0 * self._sign_flip, np.eye(len(self._sign_flip))
        self._use(Mixture(1.0, self._sign_flip, np.ones(1), zero[None], unit[None]), np.inf)
        blank = Conditional(np.eye(self._betas), np.zeros(self._betas))
        self._states = [kernel.State(zero, np.float64(0), blank)] * count
        self._short_share, self._thinning = 0.0, 1
        self._steps = self._failures = 0
        self._acceptances: list[np.ndarray] = []

    def warm_up(self, modes: list[Laplace], steps: int | None, draws: int | None) -> Job[float]:
        """Refit the proposal after rounds that grow, and give its efficiency."""
        # With few rows the posterior is far from normal, and with many the likelihood is dear.
        df, width = (6.0, 1.3) if self._problem.is_inexpensive else (12.0, 1.0)
        imitation, count = Imitation(modes, self._sign_flip, df, width), len(self._states)
        points = [modes[k % len(modes)].point for k in range(count)]
        self._states = [kernel.State(p.theta, np.float64(p.value), p.conditional) for p in points]
        size = len(self._sign_flip)
        total = _LONGEST_WARMUP * size // count if steps is None else steps
        length, done = -(-_FIRST_ROUND * size // count), 0
        recent: list[float] = []
        while done < total:
            self._use(imitation.mixture, imitation.log_mean_weight)
            stop, records = total if done + 2 * length > total else done + length, []
            while done < stop:
                records.append((yield from self._run(stop - done, "Warming up", done, total))[0])
                done += records[-1].value.shape[1]
            record = Info(
                *(np.concatenate(np.concatenate(x, axis=1)) for x in zip(*records, strict=True))
            )
            if (fresh := ~record.walked).sum() > 2 * size:
                imitation.observe(record.trial[fresh], record.trial_value[fresh])
                recent = [*recent[-1:], imitation.efficiency]
                share = done / total
                if steps is None:
                    if recent[-1] > _GOOD or (share > 0.15 and max(recent) < _HOPELESS):
                        break
                    # Warm up for about as long as sampling would take with this proposal.
                    share = max(share, done * max(recent) / (draws or _DRAWS_TO_CONVERGE / count))
                imitation.refit(
                    float(np.interp(share, (0, 1), _POWERS)), record.theta, record.value
                )
                if share >= 1:
                    break
            length = int(length * _GROWTH)
        efficiency = max(recent, default=imitation.efficiency)
        self._use(imitation.mixture, imitation.log_mean_weight)
        self._short_share = 0.0 if efficiency > 0.2 else 0.3 if efficiency > 0.05 else 0.6
        self._thinning = int(np.clip(round(1 / efficiency), 1, _MOST_THINNING))
        return efficiency

    def advance(self, done: int, total: int) -> Job[Params]:
        every = self._thinning
        record, params = yield from self._run(every * (total - done), "Sampling", done, total)
        self._acceptances.append(np.nan_to_num(record.acceptance).ravel())
        return params.select((slice(None), slice(every - 1, None, every)))

    def statistics(self) -> dict[str, float]:
        return {
            "acceptance": float(np.concatenate(self._acceptances).mean()),
            "thinning": self._thinning,
            "likelihoods": self._steps,
            "failed_factorisations": self._failures,
        }

    def call(self, chain: int, steps: int) -> Call:
        random = self._randoms[chain]
        reach = np.where(random.random(CHUNK) < self._short_share, _SHORT_REACH, 1.0)
        noise = kernel.draw_variates(random, reach, self._moves.proposal, self._betas)
        arguments = (self._moves, self._states[chain], noise, np.int64(steps))
        return self._problem.call(kernel.run_chunk, *arguments)

    def _use(self, mixture: Mixture, log_mean_weight: float) -> None:
        self._moves = kernel.Moves(mixture.proposal(), np.float64(log_mean_weight + _STICKY))

    def _run(self, most: int, stage: str, done: int, total: int) -> Job[tuple[Info, Params]]:
        """Up to `most` steps of each chain, in a whole number of draws."""
        draws = max(chunk_length(self._problem, 1, CHUNK) // self._thinning, 1)
        steps = min(most, draws * self._thinning)
        calls = [self.call(chain, steps) for chain in range(len(self._states))]
        results = yield Step(calls, stage, done, total)
        self._states = [result[0] for result in results]
        record, params = jax.tree.map(lambda x: x[:, :steps], by_chain([r[1:] for r in results]))
        self._steps += record.acceptance.size
        self._failures += int(np.isnan(record.acceptance).sum())
        return record, params
