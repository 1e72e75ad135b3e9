"""Several responses, each with its own family, as one likelihood of all their rows."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.families.family import IDENTITY, Family, Link, Moments
from covreg_jax.families.latent_family import LatentFamily
from covreg_jax.priors.blocks import Block
from covreg_jax.priors.defaults import PriorInputs
from covreg_jax.runtime.jobs import taken
from covreg_jax.solvers.latent.quadrature import Observations, Tilted

_BLANK = {"trials": 1.0, "censoring": 0.0, "log_centre": 0.0, "ceiling": 1.0}


def stacked(families: Sequence[Family], responses: Sequence[str]) -> Family:
    """One likelihood for these responses. Normal ones alone need no expectation propagation."""
    if len(families) == 1 or not any(each.latent for each in families):
        return families[0]
    words = [re.sub(r"\W+", "_", name).strip("_") for name in responses]
    ends = words if len(set(words)) == len(words) else range(1, len(words) + 1)
    members = tuple(replace(f, suffix=f"_{end}") for f, end in zip(families, ends, strict=True))
    if len(families) == 2 and families[0].hurdle:  # whose presence has no parameters to tell apart
        members = tuple(families)
    link = min((each.link for each in members), key=lambda link: link.first_variance)
    nugget, concave = any(f.nugget for f in members), all(f.log_concave for f in members)
    return Stacked(nugget, members=members, log_concave=concave, link=link)


@dataclass(frozen=True, kw_only=True)
class Stacked(LatentFamily):
    """Row i has the family of its extra `response`. Propagation is exact for the normal rows.

    Predictions and scores are of one response, so they ask its `member`.
    """

    members: tuple[Family, ...]
    log_concave: bool
    link: Link = IDENTITY  # the one that needs the most cautious first sweep

    @property
    def approximate(self) -> bool:
        return any(each.approximate for each in self.members)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name + each.suffix for each in self.members for name in each.names)

    def member(self, response: int) -> Family:
        return self.members[response]

    def own_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        return {
            name + each.suffix: block
            for k, each in enumerate(self.members)
            for name, block in each.own_blocks(inputs.of_response(k)).items()
        }

    def blank_extras(self, response: int) -> dict[str, float]:
        return _BLANK | {"response": float(response)}

    def tilted(self, observations: Observations, mean: Any, variance: Any, start: Any) -> Tilted:
        return self._by_row(lambda family: family.tilted, observations, mean, variance, start)

    def constant(self, observations: Observations) -> Any:
        return self._by_row(lambda family: family.constant, observations)

    def predictor(self, given: Observations, eta: np.ndarray) -> np.ndarray:
        """The rows of any other response are certain to be present."""
        return next((f for f in self.members if f.hurdle), Family()).predictor(given, eta)

    def drawn(
        self,
        given: Observations,
        eta: np.ndarray,
        random: np.random.Generator,
        *,
        observation: bool = True,
    ) -> np.ndarray:
        values, params = np.empty(eta.shape), Params.from_dict(given.family_params)
        for k, each in enumerate(self.members):
            if (rows := given.extras["response"] == k).any():
                extras = taken(given.extras, np.s_[..., rows])
                part = Observations(None, extras, each.family_params(params))
                values[..., rows] = each.drawn(
                    part, eta[..., rows], random, observation=observation
                )
        return values

    def working_variance(self, moments: Moments) -> np.ndarray:
        values, params = (
            np.empty(moments.means.shape[1]),
            Params.from_dict(moments.family_params or {}),
        )
        for k, each in enumerate(self.members):
            if (rows := moments.observations().extras["response"] == k).any():
                values[rows] = each.working_variance(
                    moments.at(rows)._replace(family_params=each.family_params(params))
                )
        return values

    def _by_row(
        self, method: Callable[[Family], Callable], observations: Observations, *by_row: Any
    ) -> Any:
        """Each kind of family is evaluated once, on all rows, with each row's own parameters.

        Rows of other kinds are first replaced by one of its own: a value outside its support
        would make the gradient NaN, even though it is not used.
        """
        response, params = (
            observations.extras["response"],
            Params.from_dict(observations.family_params),
        )
        kinds: dict[Family, list[int]] = {}
        for k, each in enumerate(self.members):
            kinds.setdefault(replace(each, suffix=""), []).append(k)
        found = None
        for family, numbers in kinds.items():
            mine = jnp.isin(response, np.array(numbers, float))
            z, extras, *rest = jax.tree.map(partial(_kept, mine), (*observations[:2], *by_row))
            rows = [extras["response"] == k for k in numbers]
            values = [self.members[k].family_params(params) for k in numbers]
            own = {name: _chosen(rows, [each[name] for each in values]) for name in family.names}
            new = method(family)(Observations(z, extras, own), *rest)
            found = new if found is None else jax.tree.map(partial(jnp.where, mine), new, found)
        return found


def _kept(mine: jax.Array, values: Any) -> jax.Array:
    return jnp.where(mine, values, jnp.asarray(values)[..., jnp.argmax(mine), None])


def _chosen(rows: list[jax.Array], values: list[Any]) -> Any:
    """A scalar stays one, so that its gamma functions are not computed for every row."""
    return values[0] if len(values) == 1 else jnp.select(rows, values)
