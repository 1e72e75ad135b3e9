"""Exact predictions and likelihoods with rows left out, from one inverse for all the rows."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covreg_jax.covariances import matrices
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.priors.joint import BetaPrior
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.linalg.padding import each, padded, padded_size, rows_by_group
from covreg_jax.solvers.protocol import LooPredictive

_LOG_TWO_PI = np.log(2 * np.pi)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ExactLoo:
    """Exact, from the inverse covariance matrix, with β integrated out. Arrays are by group."""

    sites: Sites
    response: Any
    block: Any  # None if rows leave one at a time
    place: Any  # where each row lies in the flattened groups
    prior: BetaPrior
    structure: CovarianceStructure = field(metadata={"static": True})
    blocks: int = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        structure: CovarianceStructure,
        sites: Sites,
        response: np.ndarray,
        block: np.ndarray | None,
        beta_prior: BetaPrior,
    ) -> "ExactLoo":
        groups = rows_by_group(sites.group).values()
        size = padded_size(max(map(len, groups)))
        rows = np.stack([padded(group, size) for group in groups])
        place = np.argsort(rows.ravel())[-len(response) :]
        labels, count = (None, 0) if block is None else (block[rows], int(block.max()) + 1)
        return cls(sites.take(rows), response[rows], labels, place, beta_prior, structure, count)

    @property
    def notes(self) -> list[str]:
        return []

    def omit(self, params: Params) -> LooPredictive:
        grams, *by_group = each(
            lambda group: self._given_beta(params, *group),
            (self.sites, self.response, self.block),
            self.response.shape[1],
        )
        errors, variance, white, log_pivot = (
            values.reshape(-1, *values.shape[2:])[self.place] for values in by_group
        )
        lost, log_density = white[:, :, None] * white[:, None, :], log_pivot - _LOG_TWO_PI / 2
        unit = jnp.arange(len(white))
        if self.block is not None:
            unit = self.block.ravel()[self.place]
            lost, log_density = (
                jax.ops.segment_sum(values, unit, self.blocks) for values in (lost, log_density)
            )
        # The rows that stay have the whole Gram matrix, less the share of those that leave.
        size = len(self.prior.mean)
        whole = grams.sum(axis=0) + jnp.eye(size + 1)
        chol, chols = cholesky.factor(whole), jax.vmap(cholesky.factor)(whole - lost)
        log_density += _log_marginal(chol) - _log_marginal(chols)
        pairs = (chols[unit, :size, :size], errors[:, :size, None])
        leverage = jax.vmap(cholesky.whiten)(*pairs)[..., 0]
        error = errors[:, size] - (leverage * chols[unit, size, :size]).sum(axis=1)
        mean = self.response.ravel()[self.place] - error
        return LooPredictive(mean, variance + (leverage**2).sum(axis=1), log_density[unit])

    def _given_beta(
        self, params: Params, sites: Sites, response: jax.Array, block: jax.Array | None
    ) -> tuple[jax.Array, ...]:
        """For the mean's columns and the response: their Gram matrix and their kriging errors.

        Then the errors' variances, the whitened errors, and the logs of the whitening's pivots.
        """
        terms = matrices.site_terms_at(self.structure, params, sites)
        precision = cholesky.inverse(cholesky.factor(matrices.observed(self.structure, terms)))
        design = sites.designs["mean"]
        residual = response - sites.offset - design @ self.prior.mean
        columns = jnp.column_stack([design * self.prior.sds(params), residual])
        columns = jnp.where(sites.mask[:, None], columns, 0.0)
        solved = precision @ columns
        if block is None:
            pivot = jnp.sqrt(jnp.diagonal(precision))
            white = solved / pivot[:, None]
            errors, variance = white / pivot[:, None], pivot**-2
        else:
            chol = cholesky.factor(jnp.where(block[:, None] == block, precision, 0.0))
            pivot, white = jnp.diagonal(chol), cholesky.whiten(chol, solved)
            errors = cholesky.whiten(chol, white, transpose=True)
            variance = jnp.diagonal(cholesky.inverse(chol))
        return columns.T @ solved, errors, variance, white, jnp.log(pivot)


def _log_marginal(chol: jax.Array) -> jax.Array:
    """The part of a log density that integrating β out gives, up to a constant."""
    return -(cholesky.log_determinant(chol[..., :-1, :-1]) + chol[..., -1, -1] ** 2) / 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseHoldouts:
    """No held-out response is in here, so none can leak, even by rounding."""

    sites: Sites
    held_out: Any  # (fold, row), padded with −1
    columns: Any  # (fold, column, row): each fold's U and r, which are zero in its held-out rows
    structure: CovarianceStructure = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        structure: CovarianceStructure,
        sites: Sites,
        kept: np.ndarray,
        columns: list[Any],
    ) -> "DenseHoldouts":
        """`kept` marks each fold's training rows, for which it has `columns`."""
        size, most = padded_size(kept.shape[1]), int((~kept).sum(axis=1).max())
        whole = np.zeros((len(kept), columns[0].shape[1], size))
        for fold, rows, own in zip(whole, kept, columns, strict=True):
            fold[:, np.flatnonzero(rows)] = own.T
        held_out = np.array([padded(np.flatnonzero(~rows), most) for rows in kept])
        return cls(sites.take(padded(np.arange(kept.shape[1]), size)), held_out, whole, structure)

    @staticmethod
    def seconds(rows: int, folds: int, held_out: int, columns: int) -> float:
        """Roughly what `log_marginals` takes on one core."""
        each = 5e-6 + 4e-11 * columns * rows**2 + 5e-9 * (held_out + columns) ** 2
        return 1e-4 + 8e-9 * rows**2 + 3e-11 * rows**3 + folds * each

    def log_marginals(self, params: Params) -> Float[Array, " folds"]:
        """log N(r; 0, K_TT + UU') for each fold's training rows T.

        Leaving out the rows H is giving each a coefficient with a flat prior. With Q = K⁻¹, let

            LL' = [E_H U r]' Q [E_H U r] + diag(0, I, 0)

        Its last pivot is the root of the quadratic form, and the others with |K| the determinant.
        """
        chol = cholesky.factor(matrices.covariance(self.structure, params, self.sites))
        precision, (_, width, size) = cholesky.inverse(chol), self.columns.shape
        solved = (self.columns.reshape(-1, size) @ precision).reshape(self.columns.shape)

        def of_fold(rows: jax.Array, columns: jax.Array, solved: jax.Array) -> jax.Array:
            real = rows >= 0
            corner = jnp.where(real & real[:, None], precision[rows[:, None], rows], 0.0)
            side = jnp.where(real, solved[:, rows], 0.0)
            added = jnp.concatenate([~real, np.arange(width) < width - 1])
            gram = jnp.block([[corner, side.T], [side, solved @ columns.T]])
            return jnp.diagonal(cholesky.factor(gram + jnp.diag(added)))

        pivots = jax.vmap(of_fold)(self.held_out, self.columns, solved)
        log_dets = cholesky.log_determinant(chol) + 2 * jnp.log(pivots[:, :-1]).sum(axis=1)
        rows = jnp.sum(self.sites.mask) - jnp.sum(self.held_out >= 0, axis=1)
        return -(log_dets + pivots[:, -1] ** 2 + rows * np.log(2 * np.pi)) / 2
