"""`cr.Fit`: a model's posterior."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.errors import CovregError
from covreg_jax.inference.mcmc import convergence
from covreg_jax.inference.problem import Draws, Problem, Sampler
from covreg_jax.model import parameter_names
from covreg_jax.model.local_parameters import local_table
from covreg_jax.model.predictive import Predictive
from covreg_jax.model.training import Training
from covreg_jax.prediction.conditioning import Conditioning
from covreg_jax.priors.standardisation import Scaling
from covreg_jax.runtime.devices import float64
from covreg_jax.solvers.dense.solver import Dense
from covreg_jax.solvers.protocol import Solver
from covreg_jax.util.names import values_text

_DRAWS, _DRAWS_IF_LARGE, _DRAWS_IF_VECCHIA = 200, 50, 16
_LARGE_GROUP = 1000
_HUGE, _DRAWS_IF_HUGE = 50_000, 4  # so many rows leave little doubt about the parameters


@dataclass(eq=False, repr=False)
class Fit(Predictive):
    """What `Model.fit` and `cr.load` give.

    `notes` says what was chosen or approximated, `doubts` repeats the warnings, and `statistics`
    holds the sampler's counts, such as failed factorisations.
    """

    training: Training
    scaling: Scaling
    scaled: Params  # by chain and draw, for the scaled covariates; predictions use these
    scaled_mode: Params | None
    sampler: Sampler
    solver: Solver
    seed: Any
    statistics: dict[str, float]
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    group_sizes: np.ndarray | None = field(default=None)

    @classmethod
    def of(
        cls,
        training: Training,
        problem: Problem,
        draws: Draws,
        *,
        sampler: Sampler,
        seed: Any,
        notes: Sequence[str] = (),
        group_sizes: np.ndarray | None = None,
    ) -> "Fit":
        mode, scaled = draws.mode, draws.params
        if mode is None:
            scaled = problem.aligned(scaled)
        else:  # turned together with the draws
            both = jax.tree.map(lambda m, x: np.concatenate([m[None, None], x], 1), mode, scaled)
            both = problem.aligned(both)
            mode, scaled = both.select((0, 0)), both.select((slice(None), slice(1, None)))
        fit = cls(
            training,
            problem.scaling,
            jax.tree.map(np.ascontiguousarray, scaled),
            mode,
            sampler,
            problem.solver,
            seed,
            dict(draws.statistics),
            (*notes, *draws.notes),
            draws.doubts,
            group_sizes,
        )
        if mode is None:
            fit._judge(problem)
        return fit

    @property
    def model(self) -> Any:
        return self.training.model

    @property
    def data(self) -> pd.DataFrame:
        """The rows and columns that were fitted."""
        return self.training.frame

    @cached_property
    def posterior(self) -> xr.Dataset:
        """Draws by chain, for the covariates as given, with the sign of Γ aligned."""
        with float64():
            return parameter_names.as_dataset(self.training, self.scaling.report(self.scaled))

    @property
    def mode(self) -> Params | None:
        """The parameters at the mode, if the sampler was `cr.MAP`."""
        return None if self.scaled_mode is None else self.scaling.report(self.scaled_mode)

    def params(self, chain: int = 0, draw: int = 0) -> Params:
        chains, draws = self.scaled.sigma2.shape
        if not (-chains <= chain < chains and -draws <= draw < draws):
            raise CovregError(
                f"There is no chain {chain} and draw {draw}: the fit has {chains} chains of "
                f"{draws:,} draws, counted from 0."
            )
        return parameter_names.as_params(self.posterior).select((chain, draw))

    def summary(self) -> pd.DataFrame:
        """Each parameter's mean, sd, 95% interval, bulk ESS and R-hat."""
        return self._summary.copy()

    def local(self, frame: Any = None, *, check: bool = True) -> pd.DataFrame:
        """The covariance at each row: its variance, nugget, smoothness, kernel and ellipse."""
        frame = self.data if frame is None else self.new_rows(frame, check=check)
        return local_table(self, frame)

    def save(self, path: str | Path) -> None:
        """Write one NetCDF file, which `cr.load` and ArviZ open."""
        from covreg_jax.storage.fits import save  # which needs this class

        save(self, path)

    @property
    def components(self) -> Sequence[tuple[float, "Fit"]]:
        return [(1.0, self)]

    @property
    def size(self) -> int:
        """The number of draws, over all chains."""
        return self.scaled.sigma2.size

    @property
    def default_draws(self) -> int:
        if not isinstance(self.solver, Dense):
            return _DRAWS_IF_VECCHIA if len(self.data) < _HUGE else _DRAWS_IF_HUGE
        group_sizes = self.training.group_sizes if self.group_sizes is None else self.group_sizes
        return _DRAWS if group_sizes.max() <= _LARGE_GROUP else _DRAWS_IF_LARGE

    def thinned(self, count: int) -> Params:
        """So many draws for the scaled covariates, along one axis. Too few are repeated."""
        if self.scaled_mode is not None and count == 1:
            return self.scaled_mode.select(None)
        chosen = np.arange(count) % self.size  # Laplace draws come in opposite pairs
        if self.scaled_mode is None:
            chosen = (2 * np.arange(count) + 1) * self.size // (2 * count)
        return self.scaled.select(np.unravel_index(chosen, self.scaled.sigma2.shape))

    def scaled_sites(self, frame: pd.DataFrame) -> Sites:
        return self.scaling.apply(self.training.new_sites(frame))

    @cached_property
    def conditioning(self) -> Conditioning:
        training, typical = self.training, self.scaled_mode
        if typical is None:
            typical = jax.tree.map(lambda draws: draws.mean(axis=(0, 1)), self.scaled)
        sites = self.scaling.apply(training.sites)
        structure = training.model.structure
        return Conditioning(
            structure, sites, training.response, self.solver, typical, self.group_sizes
        )

    def __repr__(self) -> str:
        chains, draws = self.scaled.sigma2.shape
        how = f"{type(self.sampler).__name__} and {self.solver!r}, {chains} × {draws:,} draws"
        return f"<Fit of {self.model.formula!r} to {len(self.data):,} rows by {how}>"

    @cached_property
    def _summary(self) -> pd.DataFrame:
        names, draws = zip(*parameter_names.scalars(self.posterior), strict=True)
        flat = np.reshape(draws, (len(names), -1))
        with np.errstate(all="ignore"):
            lower, upper = np.quantile(flat, [0.025, 0.975], axis=1)
            sd = flat.std(axis=1, ddof=min(flat.shape[1] - 1, 1))
            columns = {"mean": flat.mean(axis=1), "sd": sd, "lower": lower, "upper": upper}
        columns["ess"] = columns["r_hat"] = np.full(len(names), np.nan)
        if self.scaled_mode is None:
            with float64():
                rankable = parameter_names.as_dataset(
                    self.training, self.scaling.rankable(self.scaled)
                )
            chains = np.stack([values for _, values in parameter_names.scalars(rankable)], axis=2)
            columns["ess"], columns["r_hat"] = convergence.ess(chains), convergence.r_hat(chains)
        return pd.DataFrame(columns, pd.Index(names, name="parameter"))

    def _judge(self, problem: Problem) -> None:
        """Record the worst diagnostics, and name the parameters that have not converged."""
        table = self._summary[["ess", "r_hat"]]
        if problem.sign_unidentified and problem.structure.rank > 1:
            kernels = problem.added_kernels(self.scaled.gamma).reshape(
                *self.scaled.sigma2.shape, -1
            )
            table = table[~table.index.str.startswith("gamma[")].copy()
            table.loc["the kernel"] = (
                convergence.ess(kernels).min(),
                convergence.r_hat(kernels).max(),
            )
        ess, r_hat = table["ess"].min(skipna=False), table["r_hat"].max(skipna=False)
        self.statistics |= {"min_ess": float(ess), "max_r_hat": float(r_hat)}
        good = (table["ess"] >= convergence.ENOUGH_ESS) & (
            table["r_hat"] <= convergence.LARGEST_R_HAT
        )
        if not good.all():
            names = list(table[~good].sort_values("ess").index)
            self.doubts += (
                f"The chains have not converged for {values_text(names, 8)}: the smallest ESS is "
                f"{ess:.0f} and the largest R-hat {r_hat:.3f}, where at least "
                f"{convergence.ENOUGH_ESS} and at most {convergence.LARGEST_R_HAT} are wanted. "
                "Ask for more draws, or fit fewer terms.",
            )
