"""The steps of a checkpoint of format 1, in which the optimiser and every sampler ran compiled.

`cr.Gibbs` still asks for the same chunks, so those are replayed. The optimiser's steps give the
best point that it had reached.
"""

import hashlib
import zipfile
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np

from covreg_jax.runtime.launches import Request

UNREADABLE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)
_OPTIMISER_LEAVES = 18  # θ and its log density come first, and whether it has converged last


def recall(path: Path, requests: list[Request]) -> list[np.ndarray] | None:
    """Each lane was a call of its own, with an array "CALL_LEAF" for each leaf of its result."""
    if len(requests) != 1 or not path.exists():
        return None
    (request,), digest = requests, hashlib.sha256()
    lanes, result = range(request.lanes), request.program.result
    for lane in lanes:
        for leaf in jax.tree.leaves(request.call.items):
            digest.update(np.ascontiguousarray(leaf[lane]).tobytes())
    with suppress(*UNREADABLE), np.load(path) as stored:
        if str(stored["request"]) == digest.hexdigest():
            leaves = range(len(result.leaves))
            return [np.stack([result.pack([stored[f"{k}_{j}"] for j in leaves]) for k in lanes])]
    return None


def best_point(folder: Path) -> np.ndarray | None:
    best, highest = None, -np.inf
    for path in sorted(folder.glob("[0-9]*.npz")):
        with suppress(*UNREADABLE), np.load(path) as stored:
            for call in range((len(stored) - 1) // _OPTIMISER_LEAVES):
                if stored[f"{call}_{_OPTIMISER_LEAVES - 1}"].dtype != bool:
                    break
                thetas, values = stored[f"{call}_0"], stored[f"{call}_1"]
                if thetas.ndim == 2 and values.shape == thetas.shape[:1] and values.max() > highest:
                    best, highest = thetas[values.argmax()], values.max()
    return best
