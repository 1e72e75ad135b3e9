# What editors and type checkers see. `__init__.py` imports the same names on first use.

from covreg_jax import datasets as datasets
from covreg_jax import plot as plot
from covreg_jax.covariances.correlations import register_correlation as register_correlation
from covreg_jax.covariances.from_arrays import covariance as covariance
from covreg_jax.covariances.kernel_forms import register_kernel_form as register_kernel_form
from covreg_jax.covariances.params import Params as Params
from covreg_jax.design.splits import Blocks as Blocks
from covreg_jax.design.splits import Holdout as Holdout
from covreg_jax.design.splits import KFold as KFold
from covreg_jax.diagnostics.calibration import calibration as calibration
from covreg_jax.diagnostics.covariate_effects import covariate_effects as covariate_effects
from covreg_jax.diagnostics.covariate_effects import effect_curves as effect_curves
from covreg_jax.diagnostics.prior_predictive import prior_spread as prior_spread
from covreg_jax.diagnostics.residual_variogram import residual_variogram as residual_variogram
from covreg_jax.diagnostics.vecchia_error import check_neighbors as check_neighbors
from covreg_jax.errors import CovregError as CovregError
from covreg_jax.errors import CovregWarning as CovregWarning
from covreg_jax.inference.adaptive.sampler import Adaptive as Adaptive
from covreg_jax.inference.corrected.sampler import Corrected as Corrected
from covreg_jax.inference.gibbs.sampler import Gibbs as Gibbs
from covreg_jax.inference.mcmc.nuts import NUTS as NUTS
from covreg_jax.inference.optimize.map import MAP as MAP
from covreg_jax.io.raster.extract import add_covariates as add_covariates
from covreg_jax.io.raster.extract import raster_grid as raster_grid
from covreg_jax.io.read import read_table as read_table
from covreg_jax.io.write import write_table as write_table
from covreg_jax.loading import load as load
from covreg_jax.model.fit import Fit as Fit
from covreg_jax.model.methods import register_solver as register_solver
from covreg_jax.model.model import Model as Model
from covreg_jax.priors.specification import Priors as Priors
from covreg_jax.runtime.compilation import tuned_jit as tuned_jit
from covreg_jax.runtime.setup import setup as setup
from covreg_jax.selection.result import Selection as Selection
from covreg_jax.selection.select import Select as Select
from covreg_jax.solvers.dense.solver import Dense as Dense
from covreg_jax.solvers.vecchia.solver import Vecchia as Vecchia
from covreg_jax.validation.comparison import compare as compare
from covreg_jax.validation.cross_validation import cross_validate as cross_validate
from covreg_jax.validation.cross_validation import paired_differences as paired_differences
from covreg_jax.validation.experiment import run_experiment as run_experiment
from covreg_jax.validation.wins import win_counts as win_counts

__version__: str
