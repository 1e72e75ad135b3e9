"""Drawing parameters from the prior, and data from the model."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from covreg_jax.covariances.params import Params
from covreg_jax.errors import CovregError
from covreg_jax.families.family import Moments
from covreg_jax.inference.chains import key_from
from covreg_jax.io.read import as_frame
from covreg_jax.model import methods
from covreg_jax.model.bound import checked_params, shapes_of
from covreg_jax.model.methods import SolverLike
from covreg_jax.model.policy import DENSE_ROWS
from covreg_jax.model.saving import dimensions, is_symmetric
from covreg_jax.model.specification import Specification
from covreg_jax.model.training import Training
from covreg_jax.prediction.conditioning import Conditioning
from covreg_jax.priors.joint import Prior
from covreg_jax.priors.standardisation import Scaling
from covreg_jax.runtime.jobs import Call, Job, calling
from covreg_jax.runtime.machine import float64
from covreg_jax.runtime.scheduler import run
from covreg_jax.util.counts import check_count
from covreg_jax.util.names import has_column

_STAND_INS = {"successes": 0.0, "counts": 1.0, "proportions": 0.5}
_SCALED_BY_RESPONSE = ("tau2", "dispersion", "scale")  # if their priors are automatic


def simulate(
    model: Specification,
    data: Any,
    params: Params | None,
    seed: int,
    nugget: bool,
    solver: SolverLike,
) -> pd.Series | pd.DataFrame:
    frame, random = as_frame(data, model.coords), methods.generator(seed)
    model = model.for_params(params)
    if params is None:
        training = _for_prior(model, frame)
        scaling, prior = training.prior()
        params = run(_drawing(prior, 1, random)).select(0)
        sites = scaling.apply(training.new_samples(frame, nugget=nugget))
    else:
        model = model.replace(censored=None)
        training = Training.learn(model, _with_stand_ins(model, frame), estimable=False)
        with float64():
            params = jax.device_get(checked_params(params, shapes_of(training, penalties=False)))
        for name, axes in dimensions(training).items():
            if is_symmetric(axes):
                _check_symmetric(name, params.as_dict()[name])
        sites = training.new_samples(frame, nugget=nugget)
    assert params is not None
    chosen = None if solver is None else methods.as_solver(solver)
    no_rows = (sites.take(np.array([-1])), np.zeros(1))
    nothing = Conditioning(model.structure, *no_rows, chosen, params, DENSE_ROWS)
    (values,) = run(nothing.surfaces(params.select(None), sites, nugget, random))
    if not np.isfinite(values[sites.mask]).all():
        raise CovregError(
            "These parameters give no valid covariance. Variances must be positive, and psi "
            "and any correlations positive definite."
        )
    family, count = model.structure.family, len(model.formulas)
    values = np.where(sites.mask, values, np.nan)[None]
    surface = Moments(
        None, values, 0 * values, family.family_params(params.select(None)), sites.extras
    )
    surface = surface.folded([k in model.presences for k in range(count)])
    given, eta = surface.observations(), surface.means
    values = family.drawn(given, eta, random) if nugget else family.predictor(given, eta)
    names = [encoder.response_name for encoder in training.encoders[:count]]
    table = pd.DataFrame(values.reshape(count, -1).T, frame.index, names)
    return table if count > 1 else table.iloc[:, 0]


def prior_draws(model: Specification, data: Any, draws: int, seed: int) -> Params:
    _, scaling, scaled = scaled_prior_draws(model, data, draws, seed)
    return scaling.report(scaled)


def scaled_prior_draws(
    model: Specification, data: Any, draws: int, seed: int
) -> tuple[Training, Scaling, Params]:
    draws = check_count("draws", draws)
    training = _for_prior(model, as_frame(data, model.coords))
    scaling, prior = training.prior()
    return training, scaling, run(_drawing(prior, draws, methods.generator(seed)))


def _check_symmetric(name: str, matrix: np.ndarray) -> None:
    sizes = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    gaps = np.abs(matrix - np.swapaxes(matrix, -1, -2))
    if (gaps > 1e-8 * sizes[..., :, None] * sizes[..., None, :]).any():
        raise CovregError(f"{name} must be symmetric, but it is {matrix.tolist()}.")


def _for_prior(model: Specification, frame: pd.DataFrame) -> Training:
    if not (automatic := _automatic_priors(model)):
        varied = not any(columns.kind for columns in model.columns_by_response)
        model = model.replace(censored=None)
        return Training.learn(model, _with_stand_ins(model, frame), estimable=varied)
    names = [name for each in model.columns_by_response for name in each.response.variables]
    if lacking := [name for name in names if not has_column(frame, name)]:
        raise CovregError(
            f"Automatic priors take their scale from the response, and there is no column "
            f"{lacking[0]!r}. Add it, give params, or state priors for {', '.join(automatic)}."
        )
    return Training.learn(model, frame)


def _automatic_priors(model: Specification) -> list[str]:
    """Those that are not stated, and would take their scale from a response."""
    families = [model.structure.family.member(k) for k in range(len(model.responses))]
    used = {name for each in families for name in (*each.shape_names, *["tau2"] * each.nugget)}
    names = ["beta", "sigma2", *(name for name in _SCALED_BY_RESPONSE if name in used)]
    names += ["groups"] * bool(model.groupings)
    fields = [
        n for n in model.fields or {} if not model.field_alone(n).full_priors.stated("sigma2")
    ]
    automatic = [name for name in names if not model.full_priors.stated(name)]
    return automatic + [f"sigma2 of the field {name!r}" for name in fields]


def _with_stand_ins(model: Specification, frame: pd.DataFrame) -> pd.DataFrame:
    """With any responses, since nothing is learned from them but a Box-Cox transform's centre."""
    kept = {name for c in model.columns_by_response for name in (*c.predictors, c.trials)}
    for k, columns in enumerate(model.columns_by_response[: len(model.formulas)]):
        family, variables = model.structure.family.member(k), columns.response.variables
        if not (family.boxcox and has_column(frame, variables[0])):
            values = _STAND_INS.get(family.support, np.linspace(2.0, 3.0, len(frame)))
            names = [name for name in reversed(variables) if name not in kept]
            frame = frame.assign(**{name: values ** (j + 1) for j, name in enumerate(names)})
    return frame


def _drawing(prior: Prior, count: int, random: np.random.Generator) -> Job[Params]:
    keys = random.integers(2**32, size=(count, 2), dtype=np.uint32)
    return calling(Call(_draw, prior, keys), "Drawing")


def _draw(prior: Prior, raw_key: jax.Array) -> Params:
    theta, beta = prior.sample(key_from(raw_key))
    return prior.params(theta).replace(beta=beta)
