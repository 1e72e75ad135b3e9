"""How far along a whole fit is, from what each of its stages reports about itself."""

from collections.abc import Mapping

from covreg_jax.runtime.jobs import Job, Result, Step, with_steps

PILOT, NEIGHBORS = "Searching among some rows", "Choosing neighbours"
SUBSAMPLES, MODE = "Nearing the mode", "Finding the mode"
WARM_UP, SAMPLING, CHECKING = "Warming up", "Sampling", "Checking against the exact likelihood"

# A stage starts again for each new search, and whenever its chains must grow. So one run through
# it counts for only this share of what is left.
_FIRST_RUN = {PILOT: 0.4, SUBSAMPLES: 0.5, MODE: 0.6, SAMPLING: 0.8}


def named(job: Job[Result], stage: str) -> Job[Result]:
    """The same job, as one stage."""
    return with_steps(job, lambda step: step._replace(stage=stage))


def as_one_task(job: Job[Result], seconds: Mapping[str, float]) -> Job[Result]:
    """Its steps report a share of the whole that never falls. `seconds` has the stages in order."""
    return with_steps(job, _Tally(seconds))


class _Tally:
    def __init__(self, seconds: Mapping[str, float]) -> None:
        total = sum(seconds.values())
        self._ends: dict[str, float] = {}
        for stage, expected in seconds.items():
            self._ends[stage] = max(self._ends.values(), default=0.0) + expected / total
        self._done = self._end = 0.0
        self._last = self._first = self._start = 0.0

    def __call__(self, step: Step) -> Step:
        end = self._ends.get(step.stage, -1.0)
        if end >= self._end:  # other stages are short, or take turns with this one
            fraction = min(step.done / step.total, 1.0) if step.total else 0.0
            if end > self._end:
                self._done, self._end, self._last = self._end, end, 1.0
            if fraction < self._last:
                self._first, self._start = fraction, self._done
            run = (fraction - self._first) / (1 - self._first) if self._first < 1 else 0.0
            share, self._last = _FIRST_RUN.get(step.stage, 0.95), fraction
            self._done = self._start + (end - self._start) * share * run
        return step._replace(done=self._done, total=1.0)
