"""Nonstationary Gaussian processes whose variance, range and smoothness follow covariates."""

import gc
import sys
from importlib import import_module
from importlib.util import find_spec
from typing import Any

__version__ = "0.1.0"

# Imported on first use, so that the command's help does not wait for JAX.
_HOMES = {
    "CovregError": "errors",
    "CovregWarning": "errors",
    "Model": "model.model",
    "Field": "model.terms",
    "auto": "model.automatic",
    "Function": "components.function",
    "Component": "components.custom",
    "Parameter": "components.custom",
    "Fit": "model.fit",
    "load": "loading",
    "Params": "covariances.params",
    "covariance": "covariances.nonstationary",
    "register_solver": "model.methods",
    "Priors": "priors.specification",
    "register_correlation": "covariances.correlations",
    "register_family": "families.own",
    "register_kernel_form": "covariances.kernel_forms",
    "Adaptive": "inference.adaptive",
    "Corrected": "inference.corrected",
    "Exact": "inference.exact",
    "Gibbs": "inference.gibbs.sampler",
    "MAP": "inference.modes",
    "NUTS": "inference.nuts",
    "Variational": "inference.variational",
    "Dense": "solvers.dense.solver",
    "Vecchia": "solvers.vecchia.solver",
    "check_neighbors": "diagnostics.vecchia_error",
    "cross_validate": "validation.cross_validation",
    "scores_by_lead": "validation.forecasts",
    "paired_differences": "validation.cross_validation",
    "Select": "selection.select",
    "Selection": "selection.result",
    "scores": "validation.folds",
    "compare": "validation.comparison",
    "covariate_effects": "diagnostics.covariate_effects",
    "effect_curves": "diagnostics.covariate_effects",
    "residual_variogram": "diagnostics.residual_variogram",
    "calibration": "diagnostics.calibration",
    "prior_spread": "diagnostics.prior_predictive",
    "win_counts": "validation.comparison",
    "Holdout": "design.splits",
    "KFold": "design.splits",
    "Blocks": "design.splits",
    "Forecast": "design.splits",
    "run_experiment": "validation.experiment",
    "tuned_jit": "runtime.compilation",
    "setup": "runtime.setup",
    "at_times": "design.cubes",
    "read_table": "io.read",
    "write_table": "io.write",
    "add_covariates": "io.raster_covariates",
    "raster_grid": "io.raster_covariates",
    "grid": "design.grids",
    "variogram": "diagnostics.variogram",
    "Regressor": "estimator",
}
_MODULES = ("datasets", "plot")

__all__ = [*_HOMES, *_MODULES]
if find_spec("sklearn") is None:  # so that `import *` and `help` work without that extra
    __all__.remove("Regressor")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return _imported(name)
    if name in _HOMES:
        return getattr(_imported(_HOMES[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def _imported(module: str) -> Any:
    """Imports make many objects and no garbage, and the collector would visit them many times."""
    if (name := f"{__name__}.{module}") in sys.modules:
        return import_module(name)
    collecting = gc.isenabled()
    gc.disable()
    try:
        return import_module(name)
    finally:
        if collecting:
            if not gc.get_freeze_count():  # straight to the oldest generation, unvisited
                gc.freeze()
                gc.unfreeze()
            gc.enable()


def __dir__() -> list[str]:
    return __all__
