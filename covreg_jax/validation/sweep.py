"""Running a sweep's folds over the processes and devices: together where they can, then alone."""

from collections.abc import Callable
from typing import Any

from covreg_jax.errors import CovregError, collected_warnings, warn
from covreg_jax.runtime import distributed
from covreg_jax.runtime.jobs import Progress, Step, with_steps
from covreg_jax.runtime.launches import Usage
from covreg_jax.runtime.scheduler import run_all
from covreg_jax.storage.checkpoint import Checkpoint
from covreg_jax.validation.folds import Fold, score_fold
from covreg_jax.validation.sharing import score_together, sharing_groups

_SHARING_FORMAT = 3  # the steps in an earlier checkpoint are those of folds alone


def run_folds(
    folds: list[Fold], journal: Checkpoint | None, progress: Progress | None
) -> tuple[list[dict], Usage]:
    """Every fold's result, and what this process asked of its devices."""
    groups = [] if journal and journal.format < _SHARING_FORMAT else sharing_groups(folds)
    # Folds that share stay together. The others are dealt in turn, since models differ in cost.
    sharing = [number for group in groups for number in group]
    others = sorted(set(range(len(folds))) - set(sharing))
    mine = distributed.stretch_of(sharing) + [n for n in others if distributed.is_mine(n)]
    sweep = _Sweep(folds, mine, journal, progress or (lambda *_: None))
    with collected_warnings() as messages:
        usages = [sweep.together(groups), sweep.alone()]
    for message in dict.fromkeys(messages):
        warn(message)
    exchanged = distributed.exchange(list(sweep.results.items()))
    everyone = dict(pair for pairs in exchanged for pair in pairs)
    return [everyone[number] for number in range(len(folds))], Usage.in_turn(usages)


class _Sweep:
    def __init__(
        self, folds: list[Fold], mine: list[int], journal: Checkpoint | None, progress: Progress
    ) -> None:
        self._folds, self._mine, self._journal, self._progress = folds, mine, journal, progress
        self.results = {n: found for n in mine if journal and (found := journal.finished(n))}
        self._most = min(fold.plan.fits_at_once for fold in folds)
        self._under_way: dict[int, float] = {}  # by job, how many folds its work so far is worth
        self._done = 0
        self._report()

    def together(self, groups: list[list[int]]) -> Usage:
        """A group's job is numbered after the folds, and ends with those that must go alone."""
        journal, jobs, wanted = self._journal, {}, {}
        for group in groups:
            if not (own := [number for number in group if number in self._mine]):
                continue
            job = len(self._folds) + own[0]
            if set(own) - set(self.results) - set((journal and journal.finished(job)) or ()):
                scoring = score_together({n: self._folds[n] for n in group}, own)
                jobs[job], wanted[job] = with_steps(scoring, self._watcher(job, len(own))), own
        usages = {job: Usage() for job in jobs}
        most = max(self._most // max(map(len, groups), default=1), 1)
        for job, found in run_all(jobs, lambda *_: self._report(), journal, usages, most):
            del self._under_way[job]
            if isinstance(found, CovregError):  # each fold's own fit will meet it, or not
                continue
            if isinstance(found, Exception):
                raise found
            for number in sorted(found.keys() - self.results.keys()):
                self._keep(number, found[number])
            if journal:
                journal.finish(job, [number for number in wanted[job] if number not in found])
        return Usage.side_by_side(usages.values())

    def alone(self) -> Usage:
        journal, left = self._journal, [n for n in self._mine if n not in self.results]
        jobs = {n: score_fold(self._folds[n], **self._resumed(n)) for n in left}
        usages = {number: Usage() for number in jobs}
        for number, result in run_all(jobs, None, journal, usages, self._most):
            if isinstance(result, Exception):
                cause = result if isinstance(result, CovregError) else repr(result)
                self.results[number] = {"row": {"error": str(cause)}}
                self._report()
            else:
                self._keep(number, result)
        return Usage.side_by_side(usages.values())

    def _resumed(self, number: int) -> dict[str, Any]:
        if not (journal := self._journal):
            return {}
        return {"start": journal.earlier_start(number), "prior_version": journal.prior_version}

    def _keep(self, number: int, result: dict[str, Any]) -> None:
        if self._journal:
            self._journal.finish(number, result)
        self.results[number] = result
        self._report()

    def _watcher(self, job: int, folds: int) -> Callable[[Step], Step]:
        self._under_way[job] = 0.0

        def watch(step: Step) -> Step:
            if step.stage == "Sampling":
                self._under_way[job] = max(self._under_way[job], folds * step.done / step.total)
            return step

        return watch

    def _report(self) -> None:
        self._done = max(self._done, len(self.results) + int(sum(self._under_way.values())))
        self._progress("Validating", self._done, len(self._mine))
