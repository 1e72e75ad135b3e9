"""A small study, run as a script by the tests of devices, processes and checkpoints."""

import os
import signal
from dataclasses import dataclass

import jax

import covreg_jax as cr
from covreg_jax.storage.checkpoint import Checkpoint


@dataclass
class Settings:
    checkpoint: str | None = None
    killed_after: int | None = None  # recorded steps
    signal: int = signal.SIGKILL.value
    seed: int = 0


def study(settings, folder):
    record, steps = Checkpoint.record, []

    def counted(self, job, *arguments):
        record(self, job, *arguments)
        steps.append(job)
        if len(steps) == settings.killed_after:
            os.kill(os.getpid(), settings.signal)

    Checkpoint.record = counted
    stations = cr.datasets.colorado()[0].iloc[::6]
    model = cr.Model("log(precip_mm) ~ elevation_m", ["longitude", "latitude"])
    sampler = cr.Adaptive(draws=30, warmup=100, chains=3)
    options = {"sampler": sampler, "seed": settings.seed, "checkpoint": settings.checkpoint}
    scores = cr.cross_validate({"a": model}, stations, cr.KFold(5), **options)
    scores.assign(steps=len(steps)).to_csv(folder / f"scores-{jax.process_index()}.csv")


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
