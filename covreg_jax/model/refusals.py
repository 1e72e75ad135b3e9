"""The combinations of model, sampler and solver that are refused. All others work."""

from covreg_jax.errors import CovregError
from covreg_jax.inference.custom import External
from covreg_jax.inference.problem import Need, Sampler
from covreg_jax.model.methods import label
from covreg_jax.model.specification import Specification
from covreg_jax.priors.joint import Prior
from covreg_jax.solvers.protocol import Solver

_MOST_PARAMETERS = 300  # for a search with a dense Hessian


def check_sampler(sampler: Sampler, model: Specification, prior: Prior, solver: Solver) -> None:
    """Refuse the first of a sampler's `needs` that is not met, in its own words."""
    met = {
        Need.MAIN_FIELD: model.main_field,
        Need.ONE_FIELD: _is_one_field(model),
        Need.NORMAL: not model.structure.family.latent,
        Need.NOT_NORMAL: model.structure.family.latent,
        Need.DENSE: solver.exact,
        Need.PSI: "psi" in prior.blocks,
        Need.NO_PENALTY: not model.learned_roles,
    }
    for need, message in sampler.needs.items():
        if not met[need]:
            raise CovregError(message.format(solver=repr(solver)))
    own = isinstance(sampler, External)  # which starts from no search for modes
    if model.learned_roles and prior.size > _MOST_PARAMETERS and not (sampler.prepares or own):
        raise CovregError(
            f"The model's learned terms give it {prior.size:,} parameters, and {label(sampler)} "
            f"serves up to {_MOST_PARAMETERS}. Leave the sampler out, or give cr.Variational()."
        )


def check_minibatches(model: Specification, solver: Solver) -> None:
    if not (solver.subsamples and solver.scores(model.structure)):
        raise CovregError(
            "Minibatches need solver=cr.Vecchia(), a normal response, and no grouping or lasting "
            "field. log_likelihood serves any model."
        )


def check_selection(model: Specification) -> None:
    if model.learned_roles - {"mean"}:
        raise CovregError(
            "Select chooses among plain terms, and this covariance has s(), ridge(), surface() or "
            "a cr.Function. Fit the model itself: a learned term vanishes if it is not needed."
        )
    if not model.main_field:
        raise CovregError(
            "Select chooses the main field's terms, and this model has main_field=False. "
            "Compare models with cr.cross_validate."
        )
    if not _is_one_field(model):
        raise CovregError(
            "Select chooses the terms of one field, and not among groupings, further fields, "
            "separable time or several responses. Fit the sum itself, whose priors shrink a "
            "needless component, or compare a few with cr.cross_validate."
        )


def _is_one_field(model: Specification) -> bool:
    product = model.separable or model.gneiting or model.time_smoothness
    others = model.fields or model.groupings or len(model.formulas) > 1
    return model.main_field and not (product or others)
