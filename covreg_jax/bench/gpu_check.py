"""Compare every public job on the GPUs with the CPU's answer, time both, and write a table."""

import argparse
import json
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from covreg_jax.bench.children import in_child
from covreg_jax.bench.figures import Figure, aligned_table
from covreg_jax.bench.public_jobs import JOBS, LARGEST_GAP, SMALL, Answer, Sizes
from covreg_jax.bench.settings import Settings
from covreg_jax.errors import CovregError
from covreg_jax.runtime import scheduler
from covreg_jax.runtime.environment import environment
from covreg_jax.runtime.launches import Usage
from covreg_jax.runtime.machine import cores
from covreg_jax.util.atomic import replacing

_MINUTES = 7.5
REHEARSAL: dict[str, Any] = {"on_cores": cores(), "cpu_devices": 4, "batched": True}
_REPEATED_BELOW = 40.0  # seconds


class Measured(NamedTuple):
    answer: Answer
    seconds: float
    cpu_seconds: float
    compiled_seconds: float | None  # of a second run
    counts: dict[str, float]


def measure(name: str, sizes: Sizes, folder: Path, repeat: bool = False) -> Measured:
    """One job in this process."""
    runs: list[Usage] = []
    scheduler.listeners.append(runs.append)
    start, cpu_start = time.perf_counter(), time.process_time()
    try:
        answer = JOBS[name](sizes, folder)
    finally:
        scheduler.listeners.pop()
    seconds, cpu_seconds, again = time.perf_counter() - start, time.process_time() - cpu_start, None
    if repeat and seconds < _REPEATED_BELOW:
        JOBS[name](sizes, folder)
        again = time.perf_counter() - start - seconds
    return Measured(answer, seconds, cpu_seconds, again, Usage.in_turn(runs).statistics())


def measure_all(sizes: Sizes, folder: Path) -> dict[str, Measured]:
    return {name: measure(name, sizes, folder) for name in JOBS}


def compare(
    name: str, sizes: Sizes, folder: Path, *, rehearse: bool, deadline: float | None = None
) -> dict[str, Any]:
    """The job's row of the table. Each side has a process of its own, so it may even crash."""
    row: dict[str, Any] = {"job": name}
    sides = {
        "cpu": partial(in_child, measure, name, sizes, folder, on_cores=cores()),
        "batched": partial(
            in_child, measure, name, sizes, folder, not rehearse, **(REHEARSAL if rehearse else {})
        ),
    }
    answers = []
    for side, run in sides.items():
        try:
            answer, *rest = run(deadline=deadline)
        except CovregError as error:
            return row | {"error": f"On the {side} side: {error}"}
        answers.append(answer)
        row[side] = dict(zip(Measured._fields[1:], rest, strict=True))
    gap = answers[0].gap(answers[1])
    return row | {"gap": min(gap, 1e300), "agrees": gap <= LARGEST_GAP, "remark": answer.remark}


def device_work(settings: Settings) -> Iterator[Figure | str]:
    """The benchmark's section on the batched path."""
    on_cpu = in_child(environment)["platform"] == "cpu"
    place, sizes = (REHEARSAL if on_cpu else {}), SMALL if settings.small_jobs else Sizes()
    yield f"The batched path on {'four CPU' if on_cpu else 'all'} devices, with compilation."
    with tempfile.TemporaryDirectory(prefix="covreg-jobs-") as folder:
        for name, found in in_child(measure_all, sizes, Path(folder), **place).items():
            yield Figure(f"{name}: time", "s", [found.seconds])
            for title, (value, unit) in _counts(found.counts).items():
                yield Figure(f"{name}: {title.lower()}", unit, [value])


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/gpu"), help="the results' folder")
    parser.add_argument("--jobs", nargs="+", choices=list(JOBS), default=list(JOBS))
    parser.add_argument("--minutes", type=float, default=_MINUTES, help="when to stop")
    parser.add_argument("--rehearse", action="store_true", help="on four CPU devices")
    parser.add_argument("--small", action="store_true", help="tiny data, for a quick look")
    options = parser.parse_args(arguments)
    deadline = time.monotonic() + 60 * options.minutes
    rows: list[dict[str, Any]] = []
    try:
        machine = in_child(environment, **(REHEARSAL if options.rehearse else {}))
        if machine["platform"] == "cpu" and not options.rehearse:
            raise CovregError(
                'JAX finds no GPU. Install its CUDA build, as with pip install "jax[cuda13]", or '
                "give --rehearse to take the GPU's path on the CPU."
            )
        options.out.mkdir(parents=True, exist_ok=True)
        text, sizes = "", SMALL if options.small else Sizes()
        with tempfile.TemporaryDirectory(prefix="covreg-gpu-") as folder:
            names = list(filter(options.jobs.__contains__, JOBS))
            for name in names:
                if rows and time.monotonic() > deadline:
                    left = " ".join(names[len(rows) :])
                    text += f"\nNot reached: {left}. Give more --minutes, or choose --jobs.\n"
                    break
                print(f"Checking {name}", file=sys.stderr, flush=True)
                how = {"rehearse": options.rehearse, "deadline": deadline}
                rows.append(compare(name, sizes, Path(folder), **how))
                text = _write(options.out, machine, sizes, rows)
    except (CovregError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    print(text, end="")
    return 0 if sum(bool(row.get("agrees")) for row in rows) == len(names) else 1


def _counts(counts: dict[str, float]) -> dict[str, tuple[float, str]]:
    return {
        "Dependent calls": (counts["device_calls"], ""),
        "Padding": (100 * counts["padded_lanes"] / max(counts["lanes"], 1), "%"),
        "Uploaded": (counts["uploaded_bytes"] / 1e6, "MB"),
        "Least device's work": (100 * counts["least_device_share"], "%"),
    }


def _cells(row: dict[str, Any]) -> dict[str, str]:
    verdict = "FAILED" if "error" in row else "yes" if row["agrees"] else "NO"
    cells = {
        "Job": row["job"],
        "Agrees": verdict,
        "Gap": f"{row['gap']:.2g}" if "gap" in row else "",
    }
    cpu, batched = row.get("cpu", {}), row.get("batched", {})
    times = {
        "CPU path, s": cpu.get("seconds"),
        "Batched, s": batched.get("seconds"),
        "Once compiled, s": batched.get("compiled_seconds"),
    }
    cells |= {title: "" if value is None else f"{value:.1f}" for title, value in times.items()}
    for title, (value, unit) in _counts(batched.get("counts", Usage().statistics())).items():
        cells[title] = f"{value:,.{int(bool(unit))}f} {unit}".rstrip() if batched else ""
    return cells


def _write(folder: Path, machine: dict[str, Any], sizes: Sizes, rows: list[dict]) -> str:
    devices, both = machine["devices"], [row for row in rows if "batched" in row]
    parts = [
        "# The batched path against the CPU's",
        f"Devices: {len(devices)} × {devices[0]}. Host: {machine['processor']}, "
        f"{machine['cores']} cores. JAX {machine['versions']['jax']}. {sizes}.",
        aligned_table([_cells(row) for row in rows], texts=("Job", "Agrees")),
        "A gap is the largest difference between the two answers, in rounding errors or Monte "
        f"Carlo errors. They agree up to {LARGEST_GAP:g}. Times include compilation.",
    ]
    if both:
        cpu, batched = (
            sum(row[side]["cpu_seconds"] for row in both) for side in ("cpu", "batched")
        )
        parts.append(f"The host's CPU time was {batched:.0f} s batched, and {cpu:.0f} s otherwise.")
    parts += [row["remark"] for row in rows if row.get("remark")]
    parts += [f"{row['job']} failed. {row['error']}" for row in rows if "error" in row]
    text, record = "\n\n".join(parts) + "\n", {"machine": machine, "jobs": rows}
    for name, content in (("gpu.md", text), ("gpu.json", json.dumps(record, indent=2) + "\n")):
        with replacing(folder / name) as temporary:
            temporary.write_text(content, "utf-8")
    return text
