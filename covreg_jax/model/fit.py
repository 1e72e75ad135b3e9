"""`cr.Fit`: a model's posterior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd
import xarray as xr

from covreg_jax.covariances.params import Params
from covreg_jax.errors import CovregError
from covreg_jax.inference import convergence
from covreg_jax.inference.identifiability import Symmetry, rotation_toward
from covreg_jax.inference.problem import Draws, Problem
from covreg_jax.model import derived, methods, saving
from covreg_jax.model.derived import overdispersion_warning
from covreg_jax.model.draws import PosteriorDraws
from covreg_jax.model.local_parameters import local_table, require_main_field
from covreg_jax.model.predictive import Predictive, check_level
from covreg_jax.model.saving import groups_of
from covreg_jax.model.training import Training
from covreg_jax.runtime.machine import float64
from covreg_jax.storage.netcdf import write_groups
from covreg_jax.util.names import values_text


@dataclass(eq=False, repr=False)
class Fit(PosteriorDraws, Predictive):
    """A model's posterior: what `Model.fit` and `cr.load` give.

    Attributes:
        model: The `Model`.
        data: The rows and columns that were fitted.
        posterior: The draws by chain, as an `xarray.Dataset`, with the sign of Γ aligned.
        mode: The parameters at the mode, if the sampler was `cr.MAP` or `cr.Variational`.
        sampler: The sampler, as given or chosen.
        solver: The solver, as given or chosen.
        seed: That of the fit.
        plan: Every choice that was made by the size of the data.
        notes: What was chosen or approximated, and what the data leave undetermined.
        doubts: The warnings that the computation may be wrong, also as `warnings`.
        statistics: The sampler's counts and the use of the devices, also as `sample_stats`.
    """

    _public: ClassVar[tuple[str, ...]] = (
        "model",
        "data",
        "posterior",
        "mode",
        "sampler",
        "solver",
        "seed",
        "plan",
        "summary",
        "ranges",
        "params",
        "aligned",
        "local",
        "save",
    )

    @classmethod
    def of(
        cls,
        training: Training,
        problem: Problem,
        draws: Draws,
        *,
        seed: int | tuple[int, ...],
        notes: Sequence[str] = (),
    ) -> "Fit":
        mode, scaled, plan = draws.mode, draws.params, problem.plan
        notes = (*notes, *plan.solver.notes(problem.structure, problem.sites))
        notes = (*notes, *problem.structure.family.approximations(plan.sampler.samples_field))
        if mode is None:
            scaled = problem.symmetry.aligned(scaled)
        else:  # aligned together with the draws
            both = jax.tree.map(lambda m, x: np.concatenate([m[None, None], x], 1), mode, scaled)
            both = problem.symmetry.aligned(both)
            mode, scaled = both.select((0, 0)), both.select((slice(None), slice(1, None)))
        fit = cls(
            training,
            problem.scaling,
            jax.tree.map(np.ascontiguousarray, scaled),
            mode,
            plan.sampler,
            plan.solver,
            seed,
            dict(draws.statistics),
            (*training.notes, *notes, *draws.notes),
            draws.doubts,
            problem.group_sizes,
        )
        fit.plan = plan
        return fit

    @property
    def model(self) -> Any:
        return self.training.stated_model

    @property
    def data(self) -> pd.DataFrame:
        """The rows and columns that were fitted."""
        return self.training.table

    @cached_property
    def posterior(self) -> xr.Dataset:
        """Draws by chain, for the covariates as given, with the sign of Γ aligned."""
        return saving.as_dataset(self.training, self.scaling.report(self.scaled))

    @property
    def mode(self) -> Params | None:
        """The parameters at the mode, if the sampler was `cr.MAP` or `cr.Variational`."""
        return self.scaled_mode and self._with_choice(self.scaling.report(self.scaled_mode))

    def params(self, chain: int = 0, draw: int = 0) -> Params:
        """One posterior draw.

        Args:
            chain: Counted from 0.
            draw: Counted from 0.

        Returns:
            A `Params` for the covariates as given.

        Example:
            >>> fit.params(draw=3).psi.shape
            (2, 2)
        """
        chains, draws = self.scaled.batch_shape
        if not (-chains <= chain < chains and -draws <= draw < draws):
            raise CovregError(
                f"There is no chain {chain} and draw {draw}: the fit has {chains} chains of "
                f"{draws:,} draws, counted from 0."
            )
        return self._with_choice(saving.as_params(self.posterior).select((chain, draw)))

    def aligned(self, truth: Params) -> "Fit":
        """The same posterior, with the sign of Γ that is nearest to a known one.

        Above rank 1 its terms are rotated. Each field and each period is turned on its own, with
        one turn for all its draws, so that none of them is drawn toward the truth.

        Args:
            truth: For the covariates as given. Only `gamma` and a further field's `gamma_NAME` are
                read. A field that it leaves out stays as it is.

        Returns:
            A `Fit` that predicts the same. Only the quadratic kernel form has a sign to change.

        Example:
            >>> found = model.replace(kernel="~ w").fit(frame, sampler=cr.MAP())
            >>> truth = cr.Params(gamma=-found.mode.gamma)
            >>> np.allclose(found.aligned(truth).mode.gamma, truth.gamma)
            True
        """
        turns = _turns(self, truth)  # of Γ's rows, which commute with the scaling of its columns

        def turned(params: Params) -> Params:
            values = params.as_dict()
            return Params.from_dict(values | {n: turn @ values[n] for n, turn in turns.items()})

        scaled, mode = turned(self.scaled), self.scaled_mode and turned(self.scaled_mode)
        fit = replace(self, scaled=scaled, scaled_mode=mode, statistics=dict(self.statistics))
        fit.plan = self.plan
        return fit

    def summary(self) -> pd.DataFrame:
        """The posterior of each parameter.

        Returns:
            A row for each, with its mean, sd, 95% interval, bulk ESS and R-hat. A sum also has
            each component's `share` of the variance, and each pair of responses their
            `response_correlation`. Learned terms are not listed by coefficient: `effect_sd` and
            `variation` say what they amount to.

        Example:
            >>> list(fit.summary())
            ['mean', 'sd', 'lower', 'upper', 'ess', 'r_hat']
        """
        return pd.concat([self._summary, self._composition])

    def ranges(self, *, level: float = 0.95) -> pd.DataFrame:
        """How far dependence reaches at a typical site, with units. Further fields add theirs.

        Args:
            level: The probability between `lower` and `upper`.

        Returns:
            The `median`, `lower`, `upper` and `unit` of: the ranges; the `spacing`, which is the
            median distance from a site to the next; and the root mean square `difference` between
            observations so far apart, which the data determine even where the range is too long.

        Example:
            >>> list(fit.ranges().index)
            ['range', 'range_major', 'range_minor', 'spacing', 'difference']
        """
        check_level(level)
        return self._ranges.table(self, level)

    def local(self, frame: Any = None, *, check: bool = True) -> pd.DataFrame:
        """The main field's covariance at each row, and the nugget.

        Args:
            frame: A table. By default the fitted rows.
            check: Whether to warn of rows that are unlike the fitted ones.

        Returns:
            Posterior means of the variance, nugget and smoothness; posterior medians of the ranges,
            as in `ranges`; and the kernel that has those ranges, with its angle.

        Example:
            >>> fit.local()[["variance", "range"]].shape
            (60, 2)
        """
        require_main_field(self, "fit.local")
        frame = self.training.frame if frame is None else self.new_rows(frame, check=check)
        return local_table(self, frame)

    def save(self, path: str | Path) -> None:
        """Write one NetCDF file, which `cr.load` and ArviZ open.

        Args:
            path: The file. One that exists is replaced only once the new one is whole.

        Example:
            >>> fit.save("fit.nc")
        """
        write_groups(groups_of(self), path)

    @property
    def components(self) -> Sequence[tuple[float, "Fit"]]:
        return [(1.0, self)]

    def __repr__(self) -> str:
        chains, draws = self.scaled.batch_shape
        how = f"{methods.label(self.sampler)} and {self.solver!r}, {chains} × {draws:,} draws"
        return f"<Fit of {self.model.formula!r} to {len(self.data):,} rows by {how}>"

    def _with_choice(self, params: Params) -> Params:
        """So that the user's model gives them the covariance that they have here."""
        smoothness = self.training.model.smoothness
        chosen = self.training.chose_smoothness and smoothness != 0.5
        return params.replace(smoothness=smoothness) if chosen else params

    def _tables(self) -> list[pd.DataFrame]:
        return [self.summary().dropna(axis=1, how="all"), self.ranges()]

    @cached_property
    def _ranges(self) -> derived.Ranges:
        return derived.Ranges.of(self)

    @property
    def range_doubt(self) -> str | None:
        return self._ranges.note(self)

    def check_result(self) -> None:
        """Note a range that is undetermined or data with no noise, and warn of overdispersion."""
        self.doubts += tuple(filter(None, [overdispersion_warning(self)]))
        found = filter(None, [self.range_doubt, derived.nugget_note(self)])
        at = len(self.training.notes + self.plan.notes)
        self.notes = (*self.notes[:at], *found, *self.notes[at:])

    @cached_property
    def _composition(self) -> pd.DataFrame | None:
        found, several = dict[str, np.ndarray](), self.training.is_several
        for each in map(self.about, self.model.responses) if several else [self]:
            found |= derived.effect_sds(each)
        found |= derived.variation(self)
        summed = len(self.model.structure.components) > 1 or len(self.model.formulas) > 1
        for response in self.model.responses if summed else ():
            for name, draws in derived.variance_shares(self.about(response)).items():
                found[f"share[{response},{name}]" if several else f"share[{name}]"] = draws
        joined = several and not self.model.parts_apart
        for pair, draws in (derived.response_correlations(self) if joined else {}).items():
            found[f"response_correlation[{pair}]"] = draws
        return _moments(found) if found else None

    @cached_property
    def _summary(self) -> pd.DataFrame:
        table = _moments(dict(saving.scalars(saving.listed(self.training, self.posterior))))
        table["ess"] = table["r_hat"] = np.nan
        if self.scaled_mode is None:
            with float64():
                rankable = saving.as_dataset(self.training, self.scaling.rankable(self.scaled))
            listed = saving.scalars(saving.listed(self.training, rankable))
            chains = np.stack([values for _, values in listed], axis=2)
            table["ess"], table["r_hat"] = convergence.ess(chains), convergence.r_hat(chains)
        return table

    def check_convergence(self, symmetry: Symmetry, *, doubt: bool = True) -> None:
        """Record the worst diagnostics, and name the parameters that have not converged."""
        if self.scaled_mode is not None:
            return
        table = self._summary[["ess", "r_hat"]]
        if symmetry.sign_unidentified and symmetry.structure.rank > 1:
            kernels = symmetry.added_kernels(self.scaled.gamma).reshape(
                *self.scaled.batch_shape, -1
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
        if doubt and not good.all():
            names = list(table[~good].sort_values("ess").index)
            self.doubts += (
                f"The chains have not converged for {values_text(names, 8)}: the smallest ESS is "
                f"{ess:.0f} and the largest R-hat {r_hat:.3f}, where at least "
                f"{convergence.ENOUGH_ESS} and at most {convergence.LARGEST_R_HAT} are wanted. "
                "Ask for more draws, or fit fewer terms.",
            )


def _moments(named: dict[str, np.ndarray]) -> pd.DataFrame:
    draws = np.reshape(list(named.values()), (len(named), -1))
    with np.errstate(all="ignore"):
        lower, upper = np.quantile(draws, [0.025, 0.975], axis=1)
        sd = draws.std(axis=1, ddof=min(draws.shape[1] - 1, 1))
        columns = {"mean": draws.mean(axis=1), "sd": sd, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, pd.Index(list(named), name="parameter"))


def _turns(fit: Fit, truth: Params) -> dict[str, np.ndarray]:
    """For each Γ with no sign of its own, the rotation that brings it nearest to the truth."""
    if not isinstance(truth, Params):
        raise CovregError(f"The truth must be a cr.Params, not {type(truth).__name__}.")
    training, designs = fit.training, fit.training.observed.sites.designs
    unsigned = Symmetry(training.model.structure, training.prior()[1], designs["kernel"]).unsigned
    draws, turns = fit.scaling.report(fit.scaled).as_dict(), {}
    given = {n: x for n, x in truth.as_dict().items() if n.startswith("gamma") and unsigned}
    if unsigned and (given.keys() - draws.keys() or not given.keys() & unsigned.keys()):
        raise CovregError(
            f"The truth has {values_text(list(given)) or 'no Γ'}, and this fit can align "
            f"{values_text(list(unsigned))}. Give one or more of those."
        )
    for name, value in given.items():
        end, mean = name.removeprefix("gamma"), draws[name].mean(axis=(0, 1))
        try:
            true = np.asarray(value, float)
        except (TypeError, ValueError):
            true = np.array(np.nan)
        if true.shape != mean.shape or not np.isfinite(true).all():
            raise CovregError(
                f"The true {name} must be finite numbers in the shape {mean.shape}, as in this "
                f"fit, not {value!r}. Give 0 for a term that it lacks."
            )
        if name in unsigned:
            ranges = np.sqrt(np.median(np.diagonal(draws[f"psi{end}"], 0, -2, -1), axis=(0, 1)))
            by_period = np.vectorize(rotation_toward, signature="(m,p),(m,p),(n,p),(d)->(m,m)")
            turns[name] = by_period(mean, true, designs[f"kernel{end}"], ranges)
    return turns
