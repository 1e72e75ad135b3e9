"""Running a program on the mixtures that kriging gives."""

from collections.abc import Callable
from typing import Any

from covreg_jax.families.family import Family, Moments
from covreg_jax.families.normal_mixture import by_sites
from covreg_jax.runtime.jobs import Job


def by_rows(program: Callable, family: Family, moments: Moments, arguments: Any) -> Job[Any]:
    return by_sites(program, moments, None, arguments)
