"""A folder from which a stopped fit or sweep goes on.

It holds the settings, the results of each step of unfinished jobs, and the results of finished
folds. Every file appears whole or not at all, so a kill at any moment loses one step at most.
"""

import hashlib
import json
import shutil
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError, warn
from covreg_jax.model import methods
from covreg_jax.runtime.devices import result_structure
from covreg_jax.runtime.jobs import Call
from covreg_jax.util.atomic import replacing

FORMAT = 1
_MANIFEST = "checkpoint.json"


def fit_settings(frame: pd.DataFrame, model: Any, seed: Any, sampler: Any, solver: Any) -> dict:
    """What must be the same for a checkpoint to be taken up."""
    methods.generator(seed)
    return {
        "data": digest_of_frame(frame),
        "model": model,
        "seed": int(seed),
        "sampler": sampler
        and methods.describe(methods.resolve(sampler, methods.SAMPLERS, "sampler")),
        "solver": solver and methods.describe(methods.resolve(solver, methods.SOLVERS, "solver")),
    }


def digest_of_frame(frame: pd.DataFrame) -> str:
    digest = hashlib.sha256()
    for name, column in frame.items():
        digest.update(repr(str(name)).encode())
        if pd.api.types.is_numeric_dtype(column):
            digest.update(column.to_numpy("<f8", na_value=np.nan).tobytes())
        else:
            digest.update(json.dumps([str(value) for value in column]).encode())
    return digest.hexdigest()


class Checkpoint:
    def __init__(self, folder: str | Path, settings: dict[str, Any]) -> None:
        self._folder, self._warned = Path(folder).expanduser(), False
        settings = json.loads(json.dumps(settings))
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            names = [path.name for path in self._folder.iterdir() if path.name[0] != "."]
        except OSError as error:
            raise CovregError(
                f"Cannot use {folder} as a checkpoint folder: {error.strerror}. Choose another."
            ) from None
        if _MANIFEST in names:
            self._check(settings)
        elif names:
            raise CovregError(
                f"{folder} holds other files and is no checkpoint. Name a new folder."
            )
        else:
            self._write(self._folder / _MANIFEST, {"format": FORMAT, "settings": settings})

    def recall(self, job: int, number: int, calls: list[Call]) -> list[Any] | None:
        path = self._steps(job) / f"{number}.npz"
        if not path.exists():
            return None
        structures = [result_structure(call) for call in calls]
        try:
            with np.load(path) as stored:
                if str(stored["request"]) == _digest_of_calls(calls):
                    return [
                        tree.unflatten([stored[f"{k}_{j}"] for j in range(tree.num_leaves)])
                        for k, tree in enumerate(structures)
                    ]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            pass
        if not self._warned:
            self._warned = True
            warn(
                f"A step in the checkpoint {self._folder} is damaged, or was computed by another "
                "version or kind of machine. The work from there on is done again."
            )
        return None

    def record(self, job: int, number: int, calls: list[Call], results: list[Any]) -> None:
        arrays: dict[str, Any] = {
            f"{k}_{j}": leaf
            for k, result in enumerate(results)
            for j, leaf in enumerate(jax.tree.leaves(result))
        }
        self._steps(job).mkdir(exist_ok=True)
        with replacing(self._steps(job) / f"{number}.npz") as temporary:
            np.savez(temporary, request=_digest_of_calls(calls), **arrays)

    def finished(self, job: int) -> Any:
        """What `finish` was given for this job, or None."""
        path = self._folder / f"result-{job}.json"
        return self._read(path) if path.exists() else None

    def finish(self, job: int, result: Any) -> None:
        self._write(self._folder / f"result-{job}.json", result)
        shutil.rmtree(self._steps(job), ignore_errors=True)

    def _steps(self, job: int) -> Path:
        return self._folder / f"steps-{job}"

    def _check(self, settings: dict[str, Any]) -> None:
        stored = self._read(self._folder / _MANIFEST)
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise CovregError(
                f"The checkpoint {self._folder} is not of format {FORMAT}. Upgrade covreg-jax, "
                "or name a new folder."
            )
        if differences := _differences(stored.get("settings"), settings):
            raise CovregError(
                f"The checkpoint {self._folder} was made with other {', '.join(differences)}. "
                "Restore them, or name a new folder."
            )

    def _read(self, path: Path) -> Any:
        try:
            return json.loads(path.read_text("utf-8"))
        except (OSError, ValueError):
            raise CovregError(f"{path} is damaged. Delete it, or name a new folder.") from None

    def _write(self, path: Path, content: Any) -> None:
        with replacing(path) as temporary:
            temporary.write_text(json.dumps(content), "utf-8")


def _differences(stored: Any, given: Any, name: str = "") -> list[str]:
    if isinstance(stored, dict) and isinstance(given, dict):
        keys = dict.fromkeys([*stored, *given])
        parts = [_differences(stored.get(k), given.get(k), f"{name}.{k}".lstrip(".")) for k in keys]
        return [difference for part in parts for difference in part]
    if stored == given:
        return []
    plain = isinstance(stored, int | float | str) and name not in ("data", "holdouts")
    return [f"{name} ({stored!r}, not {given!r})" if plain else name or "settings"]


def _digest_of_calls(calls: list[Call]) -> str:
    """The settings cover the data, so the other arguments tell one request from another."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves([call.arguments for call in calls]):
        digest.update(np.ascontiguousarray(leaf).tobytes())
    return digest.hexdigest()
