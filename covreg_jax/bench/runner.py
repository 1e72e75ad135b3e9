"""Running the sections, and writing what is known after every measurement."""

import dataclasses
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from covreg_jax.bench import likelihoods, sampling, tasks
from covreg_jax.bench.children import CAN_PIN, in_child
from covreg_jax.bench.figures import Figure, Section, draw
from covreg_jax.bench.gpu_check import device_work
from covreg_jax.bench.settings import Settings
from covreg_jax.errors import CovregError
from covreg_jax.runtime.environment import environment
from covreg_jax.runtime.jobs import Progress
from covreg_jax.util.atomic import check_writable, replacing

# Each section's title, and a generator of its figures and notes.
MEASURES: dict[str, tuple[str, Callable[[Settings], Iterator[Figure | str]]]] = {
    "ratios": ("One likelihood on one core", likelihoods.ratios),
    "throughput": ("Throughput on all devices", likelihoods.throughput),
    "ratios_large": ("One large likelihood on one core", likelihoods.ratios_large),
    "sampler": ("The default sampler against plain NUTS", sampling.against_nuts),
    "gibbs": ("The paper's sampler on one core", tasks.gibbs),
    "prediction": ("Predicting a grid", tasks.prediction),
    "sweep": ("A sweep of holdouts", tasks.sweep),
    "memory": ("The memory of a dense fit", tasks.memory),
    "cache": ("The compilation cache", tasks.cache),
    "devices": ("What each job asks of the devices", device_work),
}
_TELLING_VARIABLES = ("XLA_FLAGS", "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")


def run_benchmark(settings: Settings, folder: str | Path, progress: Progress | None = None) -> str:
    """Write benchmark.md, benchmark.json and benchmark.png in `folder`, and return the first.

    A section that fails does not stop the others: a CovregError names it at the end. All work is
    done in child processes, so this one's JAX settings do not matter, and it holds no GPU.
    """
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise CovregError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    for suffix in ("md", "json", "png"):
        check_writable(folder / f"benchmark.{suffix}")
    report, names = progress or (lambda *_: None), list(dict.fromkeys(settings.sections))
    report("Benchmarking", 0, len(names))
    machine = in_child(environment) | {
        "variables": {name: os.environ[name] for name in _TELLING_VARIABLES if name in os.environ},
        "pinned": CAN_PIN,
    }
    sections: dict[str, Section] = {}
    for done, name in enumerate(names):
        title, measure = MEASURES[name]
        report(title, done, len(names))
        section, start = sections.setdefault(name, Section()), time.perf_counter()
        try:
            for found in measure(settings):
                if isinstance(found, str):
                    section.notes.append(found)
                else:
                    section.figures.append(found)
                _write(folder, settings, machine, sections)
        except CovregError as error:
            section.error = str(error)
        section.seconds = time.perf_counter() - start
        _write(folder, settings, machine, sections)
        with replacing(folder / "benchmark.png") as temporary:
            draw({MEASURES[key][0]: s.figures for key, s in sections.items()}).savefig(temporary)
    report("Benchmarking", len(names), len(names))
    if failed := [f"{name}: {s.error}" for name, s in sections.items() if s.error]:
        raise CovregError(
            f"Some sections failed. What was measured is in {folder / 'benchmark.md'}.\n"
            + "\n".join(failed)
        )
    return _text(machine, sections)


def _write(
    folder: Path, settings: Settings, machine: dict[str, Any], sections: dict[str, Section]
) -> None:
    import msgspec  # which the GPU check does without

    record = {
        "settings": dataclasses.asdict(settings),
        "machine": machine,
        "sections": {name: section.to_dict() for name, section in sections.items()},
    }
    with replacing(folder / "benchmark.json") as temporary:
        temporary.write_bytes(msgspec.json.format(msgspec.json.encode(record)) + b"\n")
    with replacing(folder / "benchmark.md") as temporary:
        temporary.write_text(_text(machine, sections), "utf-8")


def _text(machine: dict[str, Any], sections: dict[str, Section]) -> str:
    devices = machine["devices"]
    about = [
        f"{machine['processor']}; cores: {machine['cores']};",
        f"devices: {len(devices)} × {devices[0]}; JAX {machine['versions']['jax']}.",
        "Float64, with BLAS on one thread.",
        *(f"{name} is {value}." for name, value in machine["variables"].items()),
    ]
    if not machine["pinned"]:
        about.append('This system cannot pin a process, so "one core" may have used more.')
    parts = ["# Benchmark", " ".join(about)]
    for name, section in sections.items():
        parts += [f"## {MEASURES[name][0]}", *section.paragraphs()]
    return "\n\n".join(parts) + "\n"
