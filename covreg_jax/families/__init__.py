"""Distributions of the response given the process. A new one is a file here, and an entry below."""

from covreg_jax.families.family import Family
from covreg_jax.families.gaussian import Gaussian

FAMILIES: dict[str, Family] = {"gaussian": Gaussian()}
