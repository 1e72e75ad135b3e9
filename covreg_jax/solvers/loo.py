"""Each row's prediction from the other rows, for given covariance parameters and with no refit."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import cKDTree

from covreg_jax.covariances import nonstationary, site_terms
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.numerics.fusion import materialise
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.linalg.padding import padded, padded_size, rows_by_group

_LOG_TWO_PI = np.log(2 * np.pi)


class LooPredictive(NamedTuple):
    """By row: the normal law of its response, and the log density of all that left with it."""

    mean: Any
    variance: Any
    log_density: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ExactLoo:
    """Exact, from the inverse covariance matrix, with β integrated out. Arrays are by group."""

    sites: Sites
    response: Any
    block: Any  # None if rows leave one at a time
    place: Any  # where each row lies in the flattened groups
    beta_mean: Any
    beta_sd: Any
    structure: CovarianceStructure = field(metadata={"static": True})
    blocks: int = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        structure: CovarianceStructure,
        sites: Sites,
        response: np.ndarray,
        block: np.ndarray | None,
        beta_prior: tuple[np.ndarray, np.ndarray],
    ) -> "ExactLoo":
        groups = rows_by_group(sites.group).values()
        size = padded_size(max(map(len, groups)))
        rows = np.stack([padded(group, size) for group in groups])
        place = np.argsort(rows.ravel())[-len(response) :]
        labels, count = (None, 0) if block is None else (block[rows], int(block.max()) + 1)
        return cls(sites.take(rows), response[rows], labels, place, *beta_prior, structure, count)

    def omit(self, params: Params) -> LooPredictive:
        grams, *by_group = jax.lax.map(
            lambda group: self._given_beta(params, *group), (self.sites, self.response, self.block)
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
        size = len(self.beta_sd)
        whole = grams.sum(axis=0) + jnp.eye(size + 1)
        # One at a time: batched LAPACK calls on several threads can deadlock.
        root, roots = cholesky.factor(whole), jax.lax.map(cholesky.factor, whole - lost)
        log_density += _log_marginal(root) - _log_marginal(roots)
        pairs = (roots[unit, :size, :size], errors[:, :size, None])
        leverage = jax.lax.map(lambda pair: cholesky.whiten(*pair), pairs)[..., 0]
        error = errors[:, size] - (leverage * roots[unit, size, :size]).sum(axis=1)
        mean = self.response.ravel()[self.place] - error
        return LooPredictive(mean, variance + (leverage**2).sum(axis=1), log_density[unit])

    def _given_beta(
        self, params: Params, sites: Sites, response: jax.Array, block: jax.Array | None
    ) -> tuple[jax.Array, ...]:
        """For the mean's columns and the response: their Gram matrix and their kriging errors.

        Then the errors' variances, the whitened errors, and the logs of the whitening's pivots.
        """
        terms = site_terms.site_terms_at(self.structure, params, sites)
        precision = cholesky.inverse(cholesky.factor(nonstationary.observed(self.structure, terms)))
        design = sites.designs["mean"]
        columns = jnp.column_stack([design * self.beta_sd, response - design @ self.beta_mean])
        columns = jnp.where(sites.mask[:, None], columns, 0.0)
        solved = precision @ columns
        if block is None:
            pivot = jnp.sqrt(jnp.diagonal(precision))
            white = solved / pivot[:, None]
            errors, variance = white / pivot[:, None], pivot**-2
        else:
            root = cholesky.factor(jnp.where(block[:, None] == block, precision, 0.0))
            pivot, white = jnp.diagonal(root), cholesky.whiten(root, solved)
            errors = cholesky.whiten(root, white, transpose=True)
            variance = jnp.diagonal(cholesky.inverse(root))
        return columns.T @ solved, errors, variance, white, jnp.log(pivot)


def _log_marginal(root: jax.Array) -> jax.Array:
    """The part of a log density that integrating β out gives, up to a constant."""
    return -(cholesky.log_determinant(root[..., :-1, :-1]) + root[..., -1, -1] ** 2) / 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NeighborLoo:
    """Each row from the nearest rows that stay, with β as drawn."""

    sites: Sites  # with one row of padding at the end, which −1 finds
    response: Any
    sets: Any  # by row: its neighbours, and last itself
    structure: CovarianceStructure = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        structure: CovarianceStructure,
        sites: Sites,
        response: np.ndarray,
        neighbors: np.ndarray,
    ) -> "NeighborLoo":
        count = len(response)
        sets = np.column_stack([neighbors, np.arange(count)])
        rows = padded(np.arange(count), count + 1)
        return cls(sites.take(rows), response[rows], sets, structure)

    def omit(self, params: Params) -> LooPredictive:
        terms = site_terms.site_terms_at(self.structure, params, self.sites)
        residual = jnp.where(
            self.sites.mask, self.response - site_terms.mean(params, self.sites), 0
        )

        def one(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
            root = cholesky.factor(
                nonstationary.observed(self.structure, materialise(terms.at(rows)))
            )
            return cholesky.whiten(root, residual[rows, None])[-1, 0], root[-1, -1]

        response = self.response[:-1]
        white, sd = jax.lax.map(one, self.sets)
        return LooPredictive(
            response - white * sd, sd**2, -jnp.log(sd) - (white**2 + _LOG_TWO_PI) / 2
        )


def staying_neighbors(
    points: np.ndarray, group: np.ndarray, block: np.ndarray | None, count: int
) -> np.ndarray:
    """For each point the nearest `count` in its group, but for itself or its block, then −1."""
    neighbors = np.full((len(points), count), -1)
    for rows in rows_by_group(group).values():
        if block is None:
            found = cKDTree(points[rows]).query(points[rows], count + 1)[1]
            # At a repeated site the row itself need not come first.
            itself_last = np.argsort(found == np.arange(len(rows))[:, None], axis=1, kind="stable")
            neighbors[rows] = np.append(rows, -1)[np.take_along_axis(found, itself_last, 1)[:, :-1]]
            continue
        for label in np.unique(block[rows]):
            leaving, staying = rows[block[rows] == label], rows[block[rows] != label]
            found = cKDTree(points[staying]).query(points[leaving], np.arange(1, count + 1))[1]
            neighbors[leaving] = np.append(staying, -1)[found]
    return neighbors
