"""What a run records of its surroundings: versions, hardware and memory."""

import platform
import sys
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import jax

from covreg_jax import __version__
from covreg_jax.runtime.machine import backend, cores, is_batched

_PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "pandas", "numpyro")
_PEERS = ("gpboost", "pykrige", "tinygp")


def environment() -> dict[str, Any]:
    """The versions and the hardware."""
    versions = {"python": platform.python_version(), "covreg-jax": __version__}
    versions |= {name: metadata.version(name) for name in _PACKAGES}
    versions |= {name: metadata.version(name) for name in _PEERS if name in sys.modules}
    kind = backend()
    return {
        "versions": versions,
        "devices": [device.device_kind for device in jax.devices()],
        "platform": kind,
        "batched": is_batched(),
        "processes": jax.process_count(),
        "processor": _processor(),
        "cores": cores(),
    }


def has_peer(name: str) -> bool:
    """Whether another package can be compared with. If not, this says so."""
    try:
        import_module(name)
    except (ImportError, OSError) as error:
        print(f"{name} is left out of this run: {error}.", file=sys.stderr)
        return False
    return True


def peak_memory_mb() -> float:
    """The most memory that this process has held. NaN on Windows, which has no such count."""
    if sys.platform == "win32":
        return float("nan")
    status = Path("/proc/self/status")  # on Linux, getrusage would count a parent's peak too
    for line in status.read_text().splitlines() if status.exists() else []:
        if line.startswith("VmHWM:"):
            return int(line.split()[1]) * 1024 / 1e6
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()
