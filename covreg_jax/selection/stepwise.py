"""A best-first search for the candidates that hold the posterior probability."""

import numpy as np
from scipy.special import softmax

from covreg_jax.errors import CovregError
from covreg_jax.runtime.jobs import Job, reporting, together
from covreg_jax.selection.candidate_fits import Screen, Trial
from covreg_jax.selection.candidates import Candidate

_MOST_PROBABLE = 6  # candidates that are mixed whatever their kind
_UNTEMPERED_ROWS = 25
_LEAST_WEIGHT = 0.1  # of the largest
_RIVAL_GAP, _MOST_RIVALS = 1.5, 2  # runners-up whose neighbours are tried too
_WEIGHING_ROUNDS = 3


class Search:
    def __init__(self, screen: Screen, random: np.random.Generator) -> None:
        self.screen, self.space, self._random = screen, screen.space, random
        self.trials: dict[Candidate, Trial] = {}
        self.failed: list[Candidate] = []

    def score(self, candidate: Candidate) -> float:
        return self.trials[candidate].log_evidence + self.space.log_prior(candidate)

    def probabilities(self) -> dict[Candidate, float]:
        """The most probable first. Candidates that were not tried count as having none."""
        ranked = sorted(self.trials, key=self.score, reverse=True)
        return dict(zip(ranked, softmax([self.score(c) for c in ranked]).tolist(), strict=True))

    def top_models(self) -> dict[Candidate, float]:
        """The models to mix, the most probable first, and weights relative to the largest.

        Models that differ in kind err differently, so the best of each kind joins the few most
        probable. No candidate is true, and another sample of n rows would then move their log
        evidences apart by the order of √n: only larger gaps should decide the prediction. The
        prior guards the verdict against false claims, which cost a mixture little, so it has no
        part in the weights.
        """
        ranked, stationary = list(self.probabilities()), self.space.stationary
        best_of = {kind: c for c in reversed(ranked) for kind in self.space.kinds(c)}
        members = {*ranked[:_MOST_PROBABLE], *best_of.values(), stationary}
        evidences = {c: self.trials[c].log_evidence for c in ranked if c in members}
        power = min(np.sqrt(_UNTEMPERED_ROWS / len(self.screen.training.response)), 1.0)
        highest = max(evidences.values())
        weights = {c: float(np.exp(power * (value - highest))) for c, value in evidences.items()}
        always = (ranked[0], stationary)
        return {c: w for c, w in weights.items() if w >= _LEAST_WEIGHT or c in always}

    def start(self) -> Job[None]:
        """Fit the stationary model in each shape and at each smoothness."""
        space, stationary = self.space, self.space.stationary
        shapes = space.shapes(stationary)
        yield from self._try(
            [c._replace(smoothness=nu) for c in shapes for nu in space.smoothnesses]
        )
        if stationary not in self.trials:
            raise CovregError(
                "The stationary model's covariance matrix has no Cholesky factor. Check that a "
                "correlation of your own is positive definite, and that the priors suit the "
                "data's units."
            )

    def explore(self) -> Job[None]:
        """Try the neighbours of the best candidate until it stays the best, and of close rivals."""
        expanded, rivals = set(), 0
        while True:
            ranked = list(self.probabilities())
            base = next((candidate for candidate in ranked if candidate not in expanded), None)
            rivals += base != ranked[0]
            if base is None or rivals > _MOST_RIVALS:
                return
            if self.score(ranked[0]) - self.score(base) > _RIVAL_GAP:
                return
            expanded.add(base)
            neighbors = self.space.neighbors(base)
            yield from self._try(neighbors, base)
            # Taking at once all the terms that helped saves a round for each of them.
            better = [c for c in neighbors if c in self.trials and self.score(c) > self.score(base)]
            terms = set(base.terms).union(*(candidate.terms for candidate in better))
            best = max(self.trials, key=self.score)
            if len(better) > 1:
                yield from self._try(self.space.with_terms(best, terms), best)

    def weigh(self) -> Job[None]:
        """Importance sampling for the top models, and then for any that take their places."""
        for done in range(_WEIGHING_ROUNDS):
            rough = [self.trials[c] for c in self.top_models() if self.trials[c].weighted is None]
            job = together([self.screen.weigh(trial, self._random) for trial in rough])
            for trial in (yield from reporting(job, "Weighing models", done, _WEIGHING_ROUNDS)):
                self.trials[trial.candidate] = trial

    def _try(self, candidates: list[Candidate], base: Candidate | None = None) -> Job[None]:
        new = [
            c for c in dict.fromkeys(candidates) if c not in self.trials and c not in self.failed
        ]
        near, done = None if base is None else self.trials[base], len(self.trials)
        job = together([self.screen.fit(candidate, near, self._random) for candidate in new])
        trials = yield from reporting(job, "Screening models", done, done + len(new))
        for candidate, trial in zip(new, trials, strict=True):
            if trial is None:
                self.failed.append(candidate)
            else:
                self.trials[candidate] = trial
