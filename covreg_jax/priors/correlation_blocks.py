"""Blocks for correlation and covariance matrices of any order. `blocks.py` says what a block is."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Correlations:
    """The entries below the diagonal, row by row, of a matrix that is uniform among all such.

    tanh(u) are its partial correlations (Lewandowski, Kurowicka and Joe, 2009).
    """

    order: int = field(metadata={"static": True})

    @property
    def size(self) -> int:
        return len(self._below[0])

    def value(self, u: jax.Array) -> jax.Array:
        return ((root := self.root(u)) @ root.T)[self._below]

    def root(self, u: jax.Array) -> jax.Array:
        """The matrix's Cholesky factor."""
        partial = self._lower(jnp.tanh(u))
        left = jnp.exp(jnp.log1p(-(partial**2)) @ np.tri(self.order, k=-1).T / 2)
        return (partial + np.eye(self.order)) * left

    def factor(self, value: Any) -> jax.Array:
        """The same, from the entries."""
        return jnp.linalg.cholesky((lower := self._lower(value)) + lower.T + np.eye(self.order))

    def locate(self, value: jax.Array) -> jax.Array:
        return self.locate_covariance((root := self.factor(value)) @ root.T)

    def locate_covariance(self, matrix: jax.Array) -> jax.Array:
        root = jnp.linalg.cholesky(matrix)
        left = jnp.sqrt(root**2 @ np.tri(self.order))
        return jnp.arctanh(root[self._below] / left[self._below])

    def log_density(self, u: jax.Array) -> jax.Array:
        logistic = jax.nn.log_sigmoid(2 * u) + jax.nn.log_sigmoid(-2 * u)
        constant = sum(math.log(2) + math.lgamma(2 * a) - 2 * math.lgamma(a) for a in self._shapes)
        return jnp.sum(self._shapes * logistic) + constant

    def sample(self, key: jax.Array) -> jax.Array:
        return jnp.arctanh(2 * jax.random.beta(key, self._shapes, self._shapes) - 1)

    @property
    def _below(self) -> tuple[np.ndarray, np.ndarray]:
        return np.tril_indices(self.order, -1)

    @property
    def _shapes(self) -> np.ndarray:
        """Beta distributions with these shapes make the matrix uniform."""
        return (self.order - self._below[1]) / 2

    def _lower(self, entries: Any) -> jax.Array:
        return jnp.zeros((self.order, self.order)).at[self._below].set(entries)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CovarianceMatrix:
    """M S M', where S has these variances and correlations, and M is fixed."""

    variances: Any
    correlations: Correlations
    matrix: Any

    @property
    def size(self) -> int:
        return self.variances.size + self.correlations.size

    def value(self, u: jax.Array) -> jax.Array:
        first, rest = jnp.split(u, [self.variances.size])
        root = self.matrix * jnp.sqrt(self.variances.value(first)) @ self.correlations.root(rest)
        return root @ root.T

    def locate(self, value: jax.Array) -> jax.Array:
        inner = (inverse := jnp.linalg.inv(self.matrix)) @ value @ inverse.T
        first = self.variances.locate(jnp.diagonal(inner))
        return jnp.concatenate([first, self.correlations.locate_covariance(inner)])

    def log_density(self, u: jax.Array) -> jax.Array:
        first, rest = jnp.split(u, [self.variances.size])
        return self.variances.log_density(first) + self.correlations.log_density(rest)

    def sample(self, key: jax.Array) -> jax.Array:
        first, second = jax.random.split(key)
        return jnp.concatenate([self.variances.sample(first), self.correlations.sample(second)])
