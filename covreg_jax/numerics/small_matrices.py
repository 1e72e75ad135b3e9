"""Symmetric matrices of order one to three, written out so that XLA vectorises over sites."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Entries = tuple[Any, ...]  # the lower triangle, row by row
_ORDERS = {1: 1, 3: 2, 6: 3}
_SQUARINGS, _TERMS = 8, 12


def places(order: int) -> list[tuple[int, int]]:
    """The row and column of each entry."""
    return [(row, column) for row in range(order) for column in range(row + 1)]


def entries_of(matrix: jax.Array) -> Entries:
    return tuple(matrix[..., row, column] for row, column in places(matrix.shape[-1]))


def matrix_of(entries: Any) -> jax.Array:
    order = _ORDERS[len(entries)]
    rows = [[entries[_index(i, j)] for j in range(order)] for i in range(order)]
    return jnp.stack([jnp.stack(row, axis=-1) for row in rows], axis=-2)


def adjugate(entries: Entries) -> tuple[Entries, Any]:
    """The adjugate and the determinant."""
    if len(entries) == 1:
        return (1.0,), entries[0]
    if len(entries) == 3:
        a, b, c = entries
        return (c, -b, a), a * c - b * b
    a, b, c, d, e, f = entries
    first = (c * f - e * e, d * e - b * f, b * e - c * d)
    adjugate = (first[0], first[1], a * f - d * d, first[2], b * d - a * e, a * c - b * b)
    return adjugate, a * first[0] + b * first[1] + d * first[2]


def determinant(matrix: jax.Array) -> jax.Array:
    return adjugate(entries_of(matrix))[1]


def times(entries: Entries, vector: Sequence[Any]) -> list[Any]:
    axes = range(len(vector))
    return [sum(entries[_index(i, j)] * vector[j] for j in axes) for i in axes]


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """`left @ right` without a call to BLAS, which costs more than so small a product."""
    return sum(left[..., :, k, None] * right[..., None, k, :] for k in range(left.shape[-1]))  # type: ignore[return-value]


def outer(root: jax.Array) -> jax.Array:
    return product(root, jnp.swapaxes(root, -1, -2))


def cholesky(matrix: jax.Array) -> jax.Array:
    order = matrix.shape[-1]
    rows = [[0 * matrix[..., 0, 0]] * order for _ in range(order)]
    for i, j in places(order):
        rest = matrix[..., i, j] - sum(rows[i][k] * rows[j][k] for k in range(j))
        rows[i][j] = jnp.sqrt(rest) if i == j else rest / rows[j][j]
    return jnp.stack([jnp.stack(row, axis=-1) for row in rows], axis=-2)


def log_basis(order: int) -> np.ndarray:
    """The identity, then orthogonal traceless matrices of equal norm: no direction is special."""
    traceless = []
    for i, j in places(order)[1:]:
        matrix = np.zeros((order, order))
        matrix[i, j] = matrix[j, i] = 1.0
        if i == j:
            matrix[range(i), range(i)] = -1 / i
        traceless.append(matrix * np.sqrt(2 / (matrix**2).sum()))
    return np.stack([np.eye(order), *traceless])


def exponential(matrix: jax.Array) -> jax.Array:
    """The matrix exponential. Unlike one by eigenvalues, it is smooth where they coincide."""
    order = matrix.shape[-1]
    identity = np.eye(order)
    level = sum(matrix[..., k, k, None, None] for k in range(order)) / order
    rest = matrix - level * identity
    if order == 3:
        return jnp.exp(level) * _scaled_and_squared(rest)
    square = (rest[..., 0, :] ** 2).sum(axis=-1)[..., None, None]
    tiny = square < 1e-8
    radius = jnp.sqrt(jnp.where(tiny, 1.0, square))
    even = jnp.where(tiny, 1 + square / 2, jnp.cosh(radius))
    odd = jnp.where(tiny, 1 + square / 6, jnp.sinh(radius) / radius)
    return jnp.exp(level) * (even * identity + odd * rest)


def _scaled_and_squared(matrix: jax.Array) -> jax.Array:
    identity = jnp.broadcast_to(jnp.eye(3), matrix.shape)
    small = matrix / 2**_SQUARINGS
    series = jax.lax.fori_loop(
        0, _TERMS, lambda k, total: identity + product(small, total) / (_TERMS - k), 0 * small
    )
    return jax.lax.fori_loop(0, _SQUARINGS, lambda _, power: product(power, power), series)


def _index(row: int, column: int) -> int:
    row, column = max(row, column), min(row, column)
    return row * (row + 1) // 2 + column
