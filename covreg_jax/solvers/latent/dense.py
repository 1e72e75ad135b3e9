"""The latent field by exact algebra: Ω⁻¹ + W is factored for each independent group."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covreg_jax.covariances import matrices
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.numerics.fusion import materialise
from covreg_jax.runtime.jobs import Call, Job, Step
from covreg_jax.solvers.latent.protocol import Solved, field_terms
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.linalg.batches import each
from covreg_jax.solvers.linalg.padding import bucket, padded, padded_size, rows_by_group

_PART_ROWS, _TILE_ROWS = 4096, 256
ByGroup = Float[Array, "groups n n"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseLatent:
    """Groups of equal size, one after another. Its `work` is Σ and Ω⁻¹S.

    Of rows that observe one value of the field, the first stands for all, and the others are
    padding in Ω. With a jitter each, a huge variance could serve them as a nugget.
    """

    tolerance: ClassVar[float] = 1e-6

    sites: Sites
    response: Any
    source: Any
    node: Any  # for each row, the first with its value
    structure: CovarianceStructure = field(metadata={"static": True})
    groups: int = field(metadata={"static": True})

    @property
    def shards(self) -> None:
        return None

    def field(self, params: Params) -> ByGroup:
        first = self.sites.mask & (self.node == np.arange(len(self.node)))
        terms = field_terms(self.structure, params, self.sites._replace(mask=first))
        grouped = jax.tree.map(lambda x: self._grouped(x) if x.ndim else x, terms)
        return matrices.observed(self.structure, grouped)

    def begin(self, field: ByGroup, columns: int) -> tuple[Any, Any]:
        blank = (jnp.zeros_like(field), jnp.zeros((len(self.source), columns)))
        return self._inverses(field), blank

    def solve(self, prepared: Any, precision: jax.Array, columns: jax.Array, work: Any) -> Solved:
        (inverse, log_det), size = prepared, len(precision) // self.groups
        precision, columns = self._by_node(precision), self._by_node(columns)
        added = jnp.where(jnp.eye(size, dtype=bool), self._grouped(precision)[:, None], 0.0)
        covariance, gained = self._inverses(inverse + added)
        solution = (covariance @ self._grouped(columns)).reshape(columns.shape)
        pull = columns - precision[:, None] * solution  # Ω⁻¹S, without Ω's rounding
        variance = jnp.diagonal(covariance, axis1=1, axis2=2).ravel()
        gram, still = solution.T @ pull, jnp.zeros_like(solution)
        log_det, by_row = jnp.sum(log_det + gained), (variance[self.node], solution[self.node])
        return Solved(log_det, *by_row, (gram + gram.T) / 2, still, (covariance, pull))

    def slopes(self, field: ByGroup, precision: jax.Array, work: Any, mix: jax.Array) -> ByGroup:
        """(Ω + W⁻¹)⁻¹ − Ω⁻¹CC'Ω⁻¹."""
        pull, precision = self._grouped(work[1] @ mix), self._grouped(self._by_node(precision))
        return jax.vmap(_explained)(work[0], precision) - pull @ pull.swapaxes(1, 2)

    def summary(self, precision: jax.Array, solved: Solved, key: jax.Array) -> jax.Array:
        return jnp.column_stack([self._by_node(precision), solved.work[1]])

    def root(self, solved: Solved) -> ByGroup:
        """Of Σ, for exact sampling."""
        root = jnp.tril(each(cholesky.factor, solved.work[0], solved.work[0].shape[1]))
        return self._grouped(root.reshape(len(self.node), -1)[self.node])

    def _by_node(self, values: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(values, self.node, len(self.node))

    def _grouped(self, values: jax.Array) -> jax.Array:
        return values.reshape(self.groups, len(values) // self.groups, *values.shape[1:])

    def _inverses(self, matrix: ByGroup) -> tuple[ByGroup, jax.Array]:
        if self.groups == 1:
            return jax.tree.map(lambda x: x[None], _inverse(matrix[0]))
        return each(_inverse, matrix, matrix.shape[1])


class DenseLatentKriging:
    def __init__(self, structure: CovarianceStructure, sites: Sites, size: int | None) -> None:
        self._structure, self._sites, self._groups = structure, sites, rows_by_group(sites.group)
        self._size = padded_size(size or max(map(len, self._groups.values())))

    def distinct_draws(self, surfaces: int, usual: int) -> int:
        return surfaces

    def moments(
        self, params: Params, summaries: np.ndarray, new: Sites
    ) -> Job[tuple[np.ndarray, np.ndarray]]:
        groups = rows_by_group(new.group)
        size = min(bucket(max(map(len, groups.values()))), _PART_ROWS)
        parts = [rows[k : k + size] for rows in groups.values() for k in range(0, len(rows), size)]
        calls = [self._call(_Predictor.moments, params, summaries, new, p, size) for p in parts]
        results = np.empty((len(summaries), 2, len(new.mask)))
        found = yield Step(calls, "Predicting", recorded=False)
        for rows, values in zip(parts, found, strict=True):
            results[:, :, rows] = values[..., : len(rows)]
        return results[:, 0], results[:, 1]

    def surfaces(
        self,
        params: Params,
        summaries: np.ndarray,
        new: Sites,
        count: int,
        random: np.random.Generator,
    ) -> Job[np.ndarray]:
        parts = list(rows_by_group(new.group).values())
        largest = max(map(len, parts))
        size = min(bucket(largest), -(-largest // _TILE_ROWS) * _TILE_ROWS)
        normals = random.standard_normal((len(parts), count, size))
        calls = [
            self._call(_Predictor.draw, params, summaries, new, rows, size, normal)
            for rows, normal in zip(parts, normals, strict=True)
        ]
        results = np.empty((count, len(new.mask)))
        found = yield Step(calls, "Predicting", recorded=False)
        for rows, values in zip(parts, found, strict=True):
            results[:, rows] = values[:, : len(rows)]
        return results

    def _call(
        self,
        program: Any,
        params: Params,
        summaries: np.ndarray,
        new: Sites,
        rows: np.ndarray,
        size: int,
        *more: np.ndarray,
    ) -> Call:
        old = padded(self._groups.get(int(new.group[rows[0]]), np.arange(0)), self._size)
        predictor = _Predictor(self._sites.take(old), new.take(padded(rows, size)), self._structure)
        known = np.where(old[:, None] >= 0, summaries[:, old], 0.0)
        return Call(program, predictor, (params, known, *more))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Predictor:
    """mean = Ω*'Ω⁻¹μ and cov = Ω** − Ω*'(Ω + W⁻¹)⁻¹Ω*, for the posterior mean μ of one group."""

    sites: Sites
    new: Sites
    structure: CovarianceStructure = field(metadata={"static": True})

    def moments(self, item: tuple) -> jax.Array:
        (params, summary), count = item, len(self.new.mask)
        old, new, explained = self._prepared(params, summary[:, 0])

        def tile(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
            cross = materialise(matrices.cross(self.structure, old, materialise(new.at(rows))))
            return summary[:, 1] @ cross, jnp.ones(len(cross)) @ (cross * (explained @ cross))

        mean, lost = jax.lax.map(tile, jnp.arange(count).reshape(-1, min(count, _TILE_ROWS)))
        variance = matrices.variance(self.structure, params, self.new) - lost.ravel()
        return jnp.stack([mean.ravel(), jnp.maximum(variance, 0.0)])

    def draw(self, item: tuple) -> jax.Array:
        params, summary, normal = item
        old, new, explained = self._prepared(params, summary[:, 0])
        cross = matrices.cross(self.structure, old, new)
        cov = matrices.cross(self.structure, new, new) - cross.T @ explained @ cross
        values, vectors = jnp.linalg.eigh(cov)
        spread = vectors @ (jnp.sqrt(jnp.maximum(values, 0.0)) * (vectors.T @ normal))
        return summary[:, 1] @ cross + spread

    def _prepared(self, params: Params, precision: jax.Array) -> tuple:
        old = field_terms(self.structure, params, self.sites)
        inverse, _ = _inverse(matrices.observed(self.structure, old))
        covariance, _ = _inverse(inverse + jnp.diag(precision))
        return old, field_terms(self.structure, params, self.new), _explained(covariance, precision)


def _inverse(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    chol = cholesky.factor(matrix)
    return cholesky.inverse(chol), cholesky.log_determinant(chol)


def _explained(covariance: Float[Array, "n n"], precision: Float[Array, " n"]) -> jax.Array:
    """(Ω + W⁻¹)⁻¹ = W − WΣW, which holds where W is zero or negative too."""
    return jnp.diag(precision) - precision[:, None] * covariance * precision
