"""Samplers and solvers by name."""

import dataclasses
from numbers import Integral
from typing import Any

import numpy as np

from covreg_jax.errors import CovregError
from covreg_jax.inference.adaptive.sampler import Adaptive
from covreg_jax.inference.gibbs.sampler import Gibbs
from covreg_jax.inference.mcmc.nuts import NUTS
from covreg_jax.inference.optimize.map import MAP
from covreg_jax.inference.problem import Sampler
from covreg_jax.solvers.dense.solver import Dense
from covreg_jax.solvers.protocol import Solver
from covreg_jax.solvers.vecchia.solver import Vecchia
from covreg_jax.util.config import from_keywords

SAMPLERS: dict[str, Any] = {"adaptive": Adaptive, "gibbs": Gibbs, "nuts": NUTS, "map": MAP}
SOLVERS: dict[str, Any] = {"dense": Dense, "vecchia": Vecchia}


def as_solver(solver: Any) -> Solver:
    return resolve(solver, SOLVERS, "solver")


def as_sampler(sampler: Any) -> Sampler:
    return resolve(sampler, SAMPLERS, "sampler")


def resolve(method: Any, known: dict[str, Any], what: str) -> Any:
    """An instance, from itself, its class, its name, or a table with its `name` and options."""
    if isinstance(method, tuple(known.values())):
        return method
    if isinstance(method, type) and method in known.values():
        return method()
    options = dict(method) if isinstance(method, dict) else {"name": method}
    name = options.pop("name", None)
    if not isinstance(name, str) or name.lower() not in known:
        raise CovregError(f"{name!r} is no {what}. Choose from {', '.join(known)}.")
    return from_keywords(known[name.lower()], options, f"the {name} {what}")


def describe(method: Any) -> dict[str, Any]:
    """The table that `resolve` reads."""
    name = next(name for name, kind in (SAMPLERS | SOLVERS).items() if isinstance(method, kind))
    return {"name": name, **dataclasses.asdict(method)}


def generator(seed: Any) -> np.random.Generator:
    """Randomness from a whole number, or a sequence of them."""
    parts = seed if isinstance(seed, tuple | list) else [seed]
    if not all(isinstance(part, Integral) and int(part) >= 0 for part in parts):
        raise CovregError(f"The seed must be a whole number from 0, not {seed!r}.")
    return np.random.default_rng([int(part) for part in parts])
