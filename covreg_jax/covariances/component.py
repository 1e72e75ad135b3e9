"""What a term of the covariance offers. `components/` has those that a model can hold."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites

Axes = dict[str, list[str]]  # the labels along each axis of a parameter


class Regression(NamedTuple):
    """Which parameters go with the design of one formula.

    With a `level`, that parameter stands for the intercept, as in level · exp(power · slopes'x).
    """

    role: str
    slopes: str
    level: str | None = None
    power: int = 1


class Labels(NamedTuple):
    """The names from which parameters take their labels."""

    coords: list[str]
    columns: dict[str, list[str]]  # of each design, by role
    periods: list[str]
    has_time: bool
    responses: list[str]


class Part:
    """A part of a model that owns parameters: a component, or the response family.

    It is hashable and holds no arrays. `structure` is the model's `CovarianceStructure`.
    """

    def regressions(self, structure: Any) -> tuple[Regression, ...]:
        """Those of its parameters that are coefficients of a formula."""
        return ()

    def parameters(self, structure: Any, labels: Labels) -> dict[str, Axes]:
        """Each parameter that it has in this model."""
        raise NotImplementedError

    def prior_blocks(self, inputs: Any) -> dict[str, Any]:
        """A prior for each of them, from a `priors.defaults.PriorInputs`."""
        raise NotImplementedError

    def ties(self, inputs: Any, blocks: dict[str, Any]) -> Any:
        """A `priors.joint.Ties`, if some of its parameters depend on other blocks."""
        return None

    def stated(self, priors: Any, parameter: str) -> Any:
        """The prior that the user gave for one of its parameters, if any."""
        return priors.stated(parameter)


class Component(Part):
    """One of the independent Gaussian processes whose covariances add up.

    What depends on one site is computed once, as `site_terms`. The functions of a pair broadcast.
    `offset` is s − s', with an array for each axis.
    """

    @classmethod
    def of(cls, model: Any) -> Sequence["Component"]:
        """Those of this kind that a `Model` asks for."""
        raise NotImplementedError

    def site_terms(self, structure: Any, params: Params, sites: Sites) -> Any:
        """A pytree of scalars and of arrays by site. Sites that are masked covary with none."""
        raise NotImplementedError

    def variance(self, structure: Any, params: Params, sites: Sites) -> jax.Array:
        """C(s, s)."""
        raise NotImplementedError

    def between(self, structure: Any, left: Any, right: Any, offset: list[jax.Array]) -> jax.Array:
        """C(s, s'), from the terms of both sites."""
        raise NotImplementedError

    def neighborhood(self, sites: Sites) -> Sites | None:
        """The sites, changed so that the nearest in a group are the ones that tell most about it.

        None if those are simply the nearest.
        """
        return None

    def one_sided_change(
        self, structure: Any, left: Any, right: Any, offset: list[jax.Array], change: Any
    ) -> jax.Array:
        """The change in C(s, s') when the terms of s alone change, linear in `change`."""
        left = jax.tree.map(lambda x, step: x + jax.numpy.zeros(step.shape), left, change)
        change = jax.tree.map(lambda x, step: jax.numpy.broadcast_to(step, x.shape), left, change)
        return jax.jvp(lambda x: self.between(structure, x, right, offset), (left,), (change,))[1]
