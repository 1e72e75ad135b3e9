"""A field of a delta model: one for the amount, and an independent one for the presence."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.components.coregionalisation import Coregionalisation
from covreg_jax.components.field import NonstationaryField, Terms
from covreg_jax.covariances.component import Axes, Labels
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.priors.blocks import Block, Positive
from covreg_jax.priors.defaults import PriorInputs
from covreg_jax.util.part_names import suffix

IN_SPACE, IN_TIME = "presence_range_ratio", "presence_time_ratio"
_LOG_RATIO_SD = 1.0


@dataclass(frozen=True)
class TwoParts(NonstationaryField):
    """The presence has its own variance and ranges, as ratios to the amount's."""

    def site_terms(self, structure: CovarianceStructure, params: Params, sites: Sites) -> Terms:
        if sites.time is not None:
            sites = sites._replace(time=sites.time / self._ratio(IN_TIME, params, sites))
        terms = super().site_terms(structure, params, sites)
        field, ratio = terms.field, self._ratio(IN_SPACE, params, sites)
        order = sites.position.shape[-1] * self.space
        if field.half:
            half = tuple(entry * ratio**2 for entry in field.half)
            field = field._replace(half=half, amplitude=field.amplitude * ratio ** (order / 2))
        else:
            scaled = (*(axis / ratio for axis in field.scaled[:order]), *field.scaled[order:])
            field = field._replace(scaled=scaled)
        return terms._replace(field=field)

    def kernel(self, structure: CovarianceStructure, params: Params, sites: Sites) -> jax.Array:
        ratio = self._ratio(IN_SPACE, params, sites)
        return super().kernel(structure, params, sites) * ratio[..., None, None] ** 2

    def neighborhood(self, sites: Sites) -> Sites | None:
        """The parts are in different groups already."""
        return super().neighborhood(sites) if self.is_shared or self._season else None

    def parameters(self, structure: CovarianceStructure, labels: Labels) -> dict[str, Axes]:
        ratios: dict[str, Axes] = {name: {} for name in self._ratios(labels.has_time)}
        return super().parameters(structure, labels) | ratios

    def prior_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        names = self._ratios(inputs.sites.time is not None)
        ratios = dict.fromkeys(names, Positive(np.float64(1), _LOG_RATIO_SD, None))
        return super().prior_blocks(inputs) | ratios

    @property
    def _sharing(self) -> Coregionalisation:
        return super()._sharing._replace(correlation=None)

    def _ratios(self, has_time: bool) -> list[str]:
        """A season's time cannot be stretched, since that would change its period."""
        names = [IN_SPACE] * self.space + [IN_TIME] * (has_time and self.timed and not self._season)
        return [name + suffix(self.name) for name in names]

    def _ratio(self, name: str, params: Params, sites: Sites) -> jax.Array:
        value = params.as_dict().get(name + suffix(self.name), 1.0)
        return jnp.where(sites.label("response") == 1, value, 1.0)
