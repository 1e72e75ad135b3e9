"""The exact solver: one Cholesky factor for each independent group of rows."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances.matrices import site_terms_at
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.errors import CovregError
from covreg_jax.runtime.machine import by_path
from covreg_jax.solvers.dense.kriging import DenseKriging, DenseLatentKriging
from covreg_jax.solvers.latent.dense import DenseLatent
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.linalg.padding import padded, padded_size, rows_by_group

_BYTES_PER_PAIR = 80
MAX_DENSE_ROWS = 10_000


@dataclass(frozen=True)
class Dense:
    """The exact likelihood. Time grows with the cube of a group's rows, memory with the square.

    Example:
        >>> cr.Dense().exact
        True
    """

    exact: ClassVar[bool] = True
    subsamples: ClassVar[bool] = False

    def seconds(self, sizes: np.ndarray) -> float:
        size = padded_size(int(sizes.max()))
        return 5e-5 + len(sizes) * (6e-9 * size**2 + 1e-11 * size**3)

    def memory(self, sizes: np.ndarray, cores: int) -> float:
        return _BYTES_PER_PAIR * float(sizes.max()) ** 2 * cores

    def scores(self, structure: CovarianceStructure) -> bool:
        return False

    def notes(self, structure: CovarianceStructure, sites: Sites) -> list[str]:
        return []

    def geometry(self, sites: Sites) -> None:
        return None

    def prepare(
        self,
        structure: CovarianceStructure,
        sites: Sites,
        response: np.ndarray,
        group_sizes: np.ndarray | None = None,
        geometry: None = None,
    ) -> Any:
        group_sizes = np.bincount(sites.group) if group_sizes is None else group_sizes
        self.check(group_sizes)
        size, groups = (
            padded_size(int(group_sizes.max())),
            list(rows_by_group(sites.group).values()),
        )
        groups += [np.arange(0)] * (len(group_sizes) - len(groups))
        rows = np.concatenate([padded(group, size) for group in groups])
        if structure.family.latent:
            (first, label), place = sites.distinct_values(), np.argsort(rows)[-len(response) :]
            node = np.where(rows < 0, np.arange(len(rows)), place[first[label[rows]]])
            return DenseLatent(sites.take(rows), response[rows], rows, node, structure, len(groups))
        return DenseSystem(sites.take(rows), response[rows], structure, len(groups))

    def kriging(
        self,
        structure: CovarianceStructure,
        sites: Sites,
        response: np.ndarray,
        plug_in: Params | None,
        group_sizes: np.ndarray | None = None,
    ) -> DenseKriging:
        if not (structure.family.latent and sites.mask.any()):
            return DenseKriging(structure, sites, response, group_sizes)
        prepare = partial(Dense.prepare, self, structure)
        return DenseLatentKriging(structure, sites, response, group_sizes, prepare)

    def check(self, sizes: np.ndarray) -> None:
        if (rows := int(sizes.max())) > MAX_DENSE_ROWS:
            raise CovregError(
                f"The dense solver would need about {self.memory(sizes, 1) / 1e9:,.0f} GB for "
                f"{rows:,} dependent rows, and its limit is {MAX_DENSE_ROWS:,} rows. Use "
                "solver=cr.Vecchia(), or leave the solver out."
            )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseSystem:
    """Groups of equal size, one after another."""

    sites: Sites
    response: Any
    structure: CovarianceStructure = field(metadata={"static": True})
    groups: int = field(metadata={"static": True})

    @property
    def shards(self) -> None:
        return None

    def gram(self, params: Params, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        local = site_terms_at(self.structure, params, self.sites)
        columns = jnp.where(self.sites.mask[:, None], columns, 0.0)
        if self.groups == 1:
            return cholesky.gram(self.structure, local, columns)

        def one_group(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
            return cholesky.gram(self.structure, local.at(rows), columns[rows])

        rows = jnp.arange(len(columns)).reshape(self.groups, -1)
        # A CPU is quicker with small factors one by one, and a GPU with all at once.
        log_dets, grams = by_path(
            rows,
            serial=lambda rows: jax.lax.map(jax.checkpoint(one_group), rows),
            batched=jax.vmap(one_group),
        )
        return log_dets.sum(), grams.sum(axis=0)
