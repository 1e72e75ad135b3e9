"""Samplers and solvers by name."""

import dataclasses
from numbers import Integral
from typing import Any, cast

import numpy as np

from covreg_jax.errors import CovregError
from covreg_jax.inference.adaptive import Adaptive
from covreg_jax.inference.corrected import Corrected
from covreg_jax.inference.custom import Custom, External, Kernel
from covreg_jax.inference.exact import Exact
from covreg_jax.inference.gibbs.sampler import Gibbs
from covreg_jax.inference.modes import MAP
from covreg_jax.inference.nuts import NUTS
from covreg_jax.inference.problem import Sampler
from covreg_jax.inference.variational import Variational
from covreg_jax.solvers.dense.solver import Dense
from covreg_jax.solvers.protocol import Solver
from covreg_jax.solvers.vecchia.solver import Vecchia
from covreg_jax.util.config import from_keywords

SAMPLERS: dict[str, type] = {
    "adaptive": Adaptive,
    "corrected": Corrected,
    "gibbs": Gibbs,
    "nuts": NUTS,
    "map": MAP,
    "exact": Exact,
    "variational": Variational,
}
SOLVERS: dict[str, type] = {"dense": Dense, "vecchia": Vecchia}
# As users give them: an object, its class, its name, or a table with its `name` and options.
SamplerLike = Sampler | Kernel | type | str | dict[str, Any] | None
SolverLike = Solver | type | str | dict[str, Any] | None
_BUILT_IN_SOLVERS = tuple(SOLVERS)
_SOLVER_MEMBERS = [n for n in (*Solver.__annotations__, *vars(Solver)) if not n.startswith("_")]


def register_solver(kind: type) -> None:
    """Let saved fits, configs and the command name a solver of one's own.

    `fit` takes such a solver without this. `cr.load` needs it, since files hold no code.

    Args:
        kind: A frozen dataclass with the members of `solvers.protocol.Solver`. Its name is the
            class's, in lower case, and its options are its fields.

    Example:
        >>> class Mine(cr.Dense): ...
        >>> cr.register_solver(Mine)
    """
    if not (isinstance(kind, type) and dataclasses.is_dataclass(kind)):
        raise CovregError(f"register_solver takes a dataclass, not {kind!r}.")
    if (name := kind.__name__.lower()) in _BUILT_IN_SOLVERS:
        raise CovregError(f"The solver {name!r} is built in. Give your class another name.")
    SOLVERS[name] = kind


def as_solver(given: SolverLike) -> Solver:
    if not hasattr(given, "prepare"):
        return resolve(given, SOLVERS, "solver", " For your own, first call cr.register_solver.")
    if lacking := [name for name in _SOLVER_MEMBERS if not hasattr(given, name)]:
        raise CovregError(
            f"The solver {given!r} lacks {', '.join(lacking)}. Derive it from cr.Dense or "
            "cr.Vecchia, and replace what differs."
        )
    return cast(Solver, given() if isinstance(given, type) else given)


def as_sampler(given: SamplerLike) -> Sampler:
    if hasattr(given, "sample") or (hasattr(given, "init") and hasattr(given, "step")):
        given = given() if isinstance(given, type) else given
    if isinstance(given, Sampler):
        return given
    if hasattr(given, "init") and hasattr(given, "step"):
        return Custom.of(cast(Kernel, given))
    return resolve(given, SAMPLERS, "sampler", " Your own needs `init` and `step`.")


def stored_sampler(record: dict[str, Any]) -> Sampler:
    """One's own sampler is not needed to use its draws."""
    return as_sampler(record) if record["name"] in SAMPLERS else External(record["label"])


def label(sampler: Sampler) -> str:
    """For sentences."""
    return sampler.label or type(sampler.source).__name__


def describe_solver(solver: Solver) -> dict[str, Any]:
    """The table that `as_solver` reads."""
    return {"name": type(solver).__name__.lower(), **_options(solver)}


def describe_sampler(sampler: Sampler) -> dict[str, Any]:
    if type(sampler) in SAMPLERS.values():
        return {"name": type(sampler).__name__.lower(), **_options(sampler.described())}
    return {"name": "external", "label": label(sampler), "options": repr(_options(sampler.source))}


def checkpointed(sampler: Sampler) -> dict[str, Any]:
    """What a checkpoint must match."""
    return {n: x for n, x in describe_sampler(sampler).items() if n not in sampler.resumable}


def _options(method: Any) -> dict[str, Any]:
    is_dataclass = dataclasses.is_dataclass(type(method))
    return dataclasses.asdict(method) if is_dataclass else dict(getattr(method, "__dict__", {}))


def resolve(method: Any, known: dict[str, type], what: str, remedy: str = "") -> Any:
    """An instance, from itself, its class, its name, or a table with its `name` and options."""
    if isinstance(method, tuple(known.values())):
        return method
    if isinstance(method, type) and method in known.values():
        return method()
    options = dict(method) if isinstance(method, dict) else {"name": method}
    name = options.pop("name", None)
    if not isinstance(name, str) or name.lower() not in known:
        raise CovregError(f"{name!r} is no {what}. Choose from {', '.join(known)}.{remedy}")
    return from_keywords(known[name.lower()], options, f"the {name} {what}")


def generator(seed: Any) -> np.random.Generator:
    """Randomness from a whole number, or a sequence of them."""
    parts = seed if isinstance(seed, tuple | list) else [seed]
    if not all(isinstance(part, Integral) and int(part) >= 0 for part in parts):
        raise CovregError(f"The seed must be a whole number from 0, not {seed!r}.")
    return np.random.default_rng([int(part) for part in parts])
