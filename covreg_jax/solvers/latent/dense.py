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
from covreg_jax.solvers.latent.protocol import Solved, field_terms
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.linalg.padding import each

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
        natural = columns - precision[:, None] * solution  # Ω⁻¹S, without Ω's rounding
        variance = jnp.diagonal(covariance, axis1=1, axis2=2).ravel()
        gram, still = solution.T @ natural, jnp.zeros_like(solution)
        log_det, by_row = jnp.sum(log_det + gained), (variance[self.node], solution[self.node])
        return Solved(log_det, *by_row, (gram + gram.T) / 2, still, (covariance, natural))

    def gradient(self, field: ByGroup, precision: jax.Array, work: Any, mix: jax.Array) -> ByGroup:
        """(Ω + W⁻¹)⁻¹ − Ω⁻¹CC'Ω⁻¹."""
        natural, precision = self._grouped(work[1] @ mix), self._grouped(self._by_node(precision))
        return jax.vmap(explained)(work[0], precision) - natural @ natural.swapaxes(1, 2)

    def state(self, precision: jax.Array, solved: Solved, key: jax.Array) -> jax.Array:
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
            return jax.tree.map(lambda x: x[None], inverse_and_log_det(matrix[0]))
        return each(inverse_and_log_det, matrix, matrix.shape[1])


def inverse_and_log_det(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    chol = cholesky.factor(matrix)
    return cholesky.inverse(chol), cholesky.log_determinant(chol)


def explained(covariance: Float[Array, "n n"], precision: Float[Array, " n"]) -> jax.Array:
    """(Ω + W⁻¹)⁻¹ = W − WΣW, which holds where W is zero or negative too."""
    return jnp.diag(precision) - precision[:, None] * covariance * precision
