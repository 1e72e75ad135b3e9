"""Turning a posterior's Γ toward a known one, so that the two can be compared."""

import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.errors import CovregError
from covreg_jax.inference.identifiability import Symmetry, rotation_toward
from covreg_jax.model.draws import PosteriorDraws
from covreg_jax.util.names import values_text


def toward(fit: PosteriorDraws, truth: Params) -> tuple[Params, Params | None]:
    """The scaled draws and mode. A turn of Γ's rows commutes with the scaling of its columns."""
    if not isinstance(truth, Params):
        raise CovregError(f"The truth must be a cr.Params, not {type(truth).__name__}.")
    training, designs = fit.training, fit.training.observed.sites.designs
    unsigned = Symmetry(training.model.structure, training.prior()[1], designs["kernel"]).unsigned
    if not unsigned:
        return fit.scaled, fit.scaled_mode
    draws, turns = fit.scaling.report(fit.scaled).as_dict(), {}
    for name, true in _checked(truth, draws, list(unsigned)).items():
        if name not in unsigned:
            continue
        end, mean = name.removeprefix("gamma"), draws[name].mean(axis=(0, 1))
        ranges = np.sqrt(np.median(np.diagonal(draws[f"psi{end}"], 0, -2, -1), axis=(0, 1)))
        by_period = np.vectorize(rotation_toward, signature="(m,p),(m,p),(n,p),(d)->(m,m)")
        turns[name] = by_period(mean, true, designs[f"kernel{end}"], ranges)

    def turned(params: Params) -> Params:
        values = params.as_dict()
        return Params.from_dict(values | {n: turn @ values[n] for n, turn in turns.items()})

    return turned(fit.scaled), fit.scaled_mode and turned(fit.scaled_mode)


def _checked(
    truth: Params, draws: dict[str, np.ndarray], unsigned: list[str]
) -> dict[str, np.ndarray]:
    given = {n: value for n, value in truth.as_dict().items() if n.startswith("gamma")}
    if given.keys() - draws.keys() or not given.keys() & set(unsigned):
        raise CovregError(
            f"The truth has {values_text(list(given)) or 'no Γ'}, and this fit can align "
            f"{values_text(unsigned)}. Give one or more of those."
        )
    for name, value in given.items():
        shape = draws[name].shape[2:]
        try:
            given[name] = np.asarray(value, float)
        except (TypeError, ValueError):
            given[name] = np.array(np.nan)
        if given[name].shape != shape or not np.isfinite(given[name]).all():
            raise CovregError(
                f"The true {name} must be finite numbers in the shape {shape}, as in this fit, "
                f"not {value!r}. Give 0 for a term that it lacks."
            )
    return given
