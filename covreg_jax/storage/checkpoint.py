"""A folder from which a stopped fit or sweep goes on.

It holds the settings, the results of each step of unfinished jobs, and the results of finished
folds. Every file appears whole or not at all, so a kill at any moment loses one step at most.

The steps of a checkpoint of format 1, in which the optimiser and every sampler ran compiled.

`cr.Gibbs` still asks for the same chunks, so those are replayed. The optimiser's steps give the
best point that it had reached.
"""

import hashlib
import json
import shutil
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError, warn
from covreg_jax.priors.defaults import PRIOR_VERSION
from covreg_jax.runtime.launches import Request
from covreg_jax.util.atomic import replacing

UNREADABLE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)
_OPTIMISER_LEAVES = 18  # θ and its log density come first, and whether it has converged last

FORMAT = 3
_CODED_FORMAT = 3  # from which the settings hold the design
_MANIFEST = "checkpoint.json"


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
    def __init__(
        self, folder: str | Path, settings: dict[str, Any], codings: Sequence[list[dict]] = ()
    ) -> None:
        """`codings` has a `Training.coding` for each model or table."""
        self._folder, self._warned = Path(folder).expanduser(), False
        self.prior_version = PRIOR_VERSION  # work goes on under the priors that it began with
        self.format = FORMAT
        settings = json.loads(json.dumps(settings | {"design": _digests(codings)}))
        self._confirmed: set[int] = set()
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
            self._write(
                self._folder / _MANIFEST,
                {"format": FORMAT, "prior_version": PRIOR_VERSION, "settings": settings},
            )

    @property
    def remedy(self) -> str:
        return f"The checkpoint {self._folder} keeps the work so far: start again with it to go on."

    def earlier_start(self, job: int) -> np.ndarray | None:
        """The best point that a job had reached, if a release of format 1 began it."""
        start = best_point(self._folder / f"steps-{job}")
        if start is not None:
            self._warn_once(
                f"A step in the checkpoint {self._folder} is of an earlier release, which "
                "sampled in another way. The fit goes on from the best point that it had found."
            )
        return start

    def recall(self, job: int, number: int, requests: list[Request]) -> list[np.ndarray] | None:
        path = self._calls(job) / f"{number}.npz"
        if not path.exists():
            return recall(self._folder / f"steps-{job}" / path.name, requests)
        if self.format < _CODED_FORMAT and job not in self._confirmed:
            return None  # until `record` has compared this step with today's
        return self._stored(path, requests)

    def _stored(self, path: Path, requests: list[Request]) -> list[np.ndarray] | None:
        ends = np.cumsum([request.results.size for request in requests])
        with suppress(*UNREADABLE), np.load(path) as stored:
            if str(stored["request"]) == _digest_of(requests):
                parts = np.split(stored["results"], ends[:-1])
                return [x.reshape(r.results.shape) for x, r in zip(parts, requests, strict=True)]
        self._warn_once(
            f"A step in the checkpoint {self._folder} is damaged, or was computed by another "
            "version or kind of machine. The work from there on is done again."
        )
        return None

    def record(self, job: int, number: int, requests: list[Request]) -> None:
        if self.format < _CODED_FORMAT and job not in self._confirmed:
            self._confirm(job, number, requests)
        results = np.concatenate([request.results.ravel() for request in requests])
        self._calls(job).mkdir(exist_ok=True)
        with replacing(self._calls(job) / f"{number}.npz") as temporary:
            np.savez(temporary, request=_digest_of(requests), results=results)

    def _confirm(self, job: int, number: int, requests: list[Request]) -> None:
        """These formats do not say how labels were coded, but a first step's results show it."""
        self._confirmed.add(job)
        path = self._calls(job) / f"{number}.npz"
        if not path.exists() or (stored := self._stored(path, requests)) is None:
            return
        pairs = list(zip(requests, stored, strict=True))
        if all(np.allclose(r.results, old, 1e-5, 1e-5, equal_nan=True) for r, old in pairs):
            for request, old in pairs:
                request.results[:] = old
            return
        shutil.rmtree(self._calls(job))
        self._warn_once(
            f"The steps in the checkpoint {self._folder} are of another design, as with another "
            "baseline for a factor, or of an earlier approximation. The work is done again."
        )

    def finished(self, job: int) -> Any:
        """What `finish` was given for this job, or None."""
        path = self._folder / f"result-{job}.json"
        return self._read(path) if path.exists() else None

    def finish(self, job: int, result: Any) -> None:
        self._write(self._folder / f"result-{job}.json", result)
        for folder in (self._calls(job), self._folder / f"steps-{job}"):
            shutil.rmtree(folder, ignore_errors=True)

    def _calls(self, job: int) -> Path:
        return self._folder / f"calls-{job}"

    def _warn_once(self, message: str) -> None:
        if not self._warned:
            self._warned = True
            warn(message)

    def _check(self, settings: dict[str, Any]) -> None:
        stored = self._read(self._folder / _MANIFEST)
        if not isinstance(stored, dict) or stored.get("format") not in range(1, FORMAT + 1):
            raise CovregError(
                f"The checkpoint {self._folder} is not of a format up to {FORMAT}. Upgrade "
                "covreg-jax, or name a new folder."
            )
        self.format, self.prior_version = stored["format"], stored.get("prior_version", 1)
        if self.format < _CODED_FORMAT:
            del settings["design"]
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


def _digests(codings: Sequence[list[dict]]) -> dict[str, str]:
    each = [coding for of_model in codings for coding in of_model]
    texts = {name: json.dumps([coding[name] for coding in each]) for name in (each or [{}])[0]}
    return {name: hashlib.sha256(text.encode()).hexdigest() for name, text in texts.items()}


def _differences(stored: Any, given: Any, name: str = "") -> list[str]:
    if isinstance(stored, dict) and isinstance(given, dict):
        keys = dict.fromkeys([*stored, *given])
        parts = [_differences(stored.get(k), given.get(k), f"{name}.{k}".lstrip(".")) for k in keys]
        return [difference for part in parts for difference in part]
    if stored == given:
        return []
    if name.endswith(".components"):
        return [f"{name} ({', '.join(stored or ['none'])}, not {', '.join(given or ['none'])})"]
    plain = isinstance(stored, int | float | str) and not name.startswith(
        ("data", "holdouts", "design")
    )
    return [f"{name} ({stored!r}, not {given!r})" if plain else name or "settings"]


def _digest_of(requests: list[Request]) -> str:
    """The settings cover the data, so the items tell one request from another."""
    digest = hashlib.sha256()
    for request in requests:
        digest.update(request.items.tobytes())
    return digest.hexdigest()
