"""The columns of a prediction, from the mixture that kriging gives."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.errors import CovregError, warn
from covreg_jax.families.family import Moments
from covreg_jax.families.gaussian import Gaussian
from covreg_jax.families.normal_mixture import Mixture, by_sites
from covreg_jax.model.back_transform import left_thresholds, linked_thresholds, response_scale
from covreg_jax.model.draws import Part
from covreg_jax.model.training import Training
from covreg_jax.runtime.jobs import Job
from covreg_jax.util.names import count_text

_WIDE = 0.95


class PredictedColumns:
    """What `predict` was asked for."""

    def __init__(
        self,
        training: Training,
        nugget: bool,
        level: float,
        thresholds: list,
        observation: bool,
        part: Part | None = None,
    ) -> None:
        """A `part` is normal given the parameters, and has no noise and no way back."""
        self._family: Any = Gaussian() if part else training.model.distribution
        self.nugget, self._level, self._observation = nugget and not part, level, observation
        self._scale = None if part else response_scale(training)
        self.part = part
        if part and observation:
            raise CovregError("A part has no observations of its own. Leave out observation=True.")
        if observation and not (self._family.linked and nugget):
            raise CovregError(
                "observation=True is for a family with a link, and includes the nugget, so it is "
                "not for blocks. With no link, lower and upper are those of a new observation."
            )
        self.names = ["mean", "sd", "lower", "upper"]
        self._probabilities = np.array([(1 - level) / 2, (1 + level) / 2])
        if self._scale is not None or self._family.linked:
            self.names += [f"response_{name}" for name in ("mean", "median", "lower", "upper")]
            self._probabilities = np.append(self._probabilities, 0.5)
        if self._family.hurdle:
            self.names += ["presence", "amount"]
        if observation:
            self.names += [f"observation_{n}" for n in ("mean", "sd", "median", "lower", "upper")]
        self.names += [f"exceeds_{value:.15g}" for value in thresholds]
        self._asked = self._limits = np.array(thresholds, float)
        if self._family.linked:
            self._thresholds, self._rising = linked_thresholds(training, thresholds)
            self._limits = np.empty(0)
        elif part is None:
            self._limits = left_thresholds(training, self._scale, thresholds)
        elif part.coefficient is not None:
            self.names += [f"coefficient_{name}" for name in ("mean", "sd", "lower", "upper")]

    def warn_of_tails(self, table: dict[str, np.ndarray]) -> None:
        """A mean that lies above a wide interval rests on a few extreme draws."""
        if not (self._family.linked and self._family.link.name == "log" and self._level >= _WIDE):
            return
        if count := int((table["response_mean"] > table["response_upper"]).sum()):
            warn(
                f"In {count_text(count, 'row')} response_mean is above response_upper. The data "
                "say little there, so the mean rests on the largest draws of the variance. Use "
                "response_median, or state a prior for sigma2."
            )

    @property
    def is_linear(self) -> bool:
        """Whether an average of the surface gives the average of the response."""
        return not self._family.linked and (self._scale is None or self._scale.straight)

    def of(
        self, mixture: Moments, slopes: np.ndarray | None = None, averages: Any = None
    ) -> Job[np.ndarray]:
        """A row for each of the `names`, and a column for each site.

        For blocks, `averages` has their arithmetic means, as `Quadrature.moments` gives them.
        """
        family, scale, order = self._family, self._scale, [2, 0, 1]
        noisy = family.with_errors(mixture) if self.nugget else mixture
        arguments = (self._probabilities, self._limits)
        moments, quantiles, chances = yield from by_sites(_summary, noisy, None, arguments)
        if family.hurdle:
            moments, quantiles = np.split(family.log_expected(mixture, self._probabilities), [2])
        back = []
        if averages is not None:
            values, shares = averages[..., 1:], self._probabilities[order]
            weights = np.repeat(mixture.weights, values.shape[2])
            values = values.swapaxes(1, 2).reshape(len(weights), -1)
            ends = np.quantile(values, shares, 0, weights=weights, method="inverted_cdf")
            back = [mixture.average(averages[..., 0]), ends]
            above = np.where(np.isnan(values), np.nan, values > self._asked[:, None, None])
            chances = weights @ above / weights.sum()
        elif family.linked:
            back = self._under_link(mixture, noisy, quantiles)
        elif scale is not None:
            if not scale.rising:
                order, chances = [2, 1, 0], 1 - chances
            back = [scale.mean(*mixture[:3]), scale.of(quantiles[order])]
        whole: Any = []
        if slopes is not None:
            shifted = mixture._replace(means=mixture.means + slopes[:, None])
            whole = (yield from by_sites(_summary, shifted, None, arguments))[:2]
        return np.vstack([moments, quantiles[:2], *back, chances, *whole])

    def _under_link(self, mixture: Moments, noisy: Moments, quantiles: np.ndarray) -> list:
        family, scale = self._family, self._scale
        middle = family.response_quantiles(noisy, self._probabilities, quantiles)[[2, 0, 1]]
        found = np.vstack([mixture.average(family.expected(mixture)), middle])
        if self._observation:
            found = np.vstack([found, family.summaries(mixture, self._level)])
        if scale is not None:
            found = scale.of(found)
            if self._observation:  # its sd has no origin
                found[5] = np.abs(found[5] - scale.of(np.float64(0)))
            for ends in ([2, 3], [7, 8])[: 1 + self._observation]:
                found[ends] = np.sort(found[ends], axis=0)
        if family.hurdle:
            chance = mixture.average(family.chance(mixture))
            found = np.insert(found, 4, [chance, found[0] / chance], axis=0)
        above = partial(family.exceedance, mixture, observation=self.nugget)
        if self._rising:
            return [found, *map(above, self._thresholds)]
        return [found, *(1 - above(np.nextafter(x, -np.inf)) for x in self._thresholds)]


def _summary(mixture: Mixture, _: None, arguments: tuple) -> tuple[jax.Array, ...]:
    quantiles = jax.lax.map(mixture.quantile, arguments[0])
    chances = jax.lax.map(mixture.exceedance, arguments[1])
    return jnp.stack([mixture.mean(), mixture.sd()]), quantiles, chances
