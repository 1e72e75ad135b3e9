"""One parameter each: its value and its prior density, from unconstrained coordinates u.

u = 0 is a sensible start in every block. Scales that come from the data are arrays, not static
fields, so that the folds of a sweep share one compiled program.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr, ndtri

from covreg_jax.covariances.kernel_forms import rotated
from covreg_jax.numerics import small_matrices
from covreg_jax.priors.specification import Distribution

_STATIC = {"static": True}
_SHRINKAGE_DF = 3.0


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


def _standard_normal(u: jax.Array) -> jax.Array:
    return -jnp.sum(u**2 + math.log(2 * math.pi)) / 2


class _StandardNormal:
    """A block whose u is standard normal, by default with an element for each of `typical`."""

    @property
    def size(self) -> int:
        return jnp.size(self.typical)  # type: ignore[attr-defined]

    def log_density(self, u: jax.Array) -> jax.Array:
        return _standard_normal(u)

    def sample(self, key: jax.Array) -> jax.Array:
        return jax.random.normal(key, (self.size,))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Positive(_StandardNormal):
    """typical · exp(spread · u), where u is standard normal unless a distribution is stated."""

    typical: Any
    spread: Any
    stated: Distribution | None = field(metadata=_STATIC)

    def value(self, u: jax.Array) -> jax.Array:
        return self.typical * jnp.exp(self.spread * u.reshape(jnp.shape(self.typical)))

    def locate(self, value: jax.Array) -> jax.Array:
        return jnp.log(value / self.typical).ravel() / self.spread

    def log_density(self, u: jax.Array) -> jax.Array:
        if self.stated is None:
            return _standard_normal(u)
        value = self.value(u)
        return jnp.sum(self.stated.distribution.log_prob(value) + jnp.log(self.spread * value))

    def sample(self, key: jax.Array) -> jax.Array:
        if self.stated is None:
            return super().sample(key)
        return self.locate(self.stated.distribution.sample(key, jnp.shape(self.typical)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shrinking(_StandardNormal):
    """Variances whose roots are exponential, with the mean √typical/2. u is standard normal.

    That is the penalised complexity prior of Simpson and others (2017). Its density is greatest at
    zero, so a component that the data do not need vanishes.
    """

    typical: Any

    def value(self, u: jax.Array) -> jax.Array:
        return self.typical * (log_ndtr(-u.reshape(jnp.shape(self.typical))) / 2) ** 2

    def locate(self, value: jax.Array) -> jax.Array:
        return -ndtri(jnp.exp(-2 * jnp.sqrt(value / self.typical))).ravel()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bounded(_StandardNormal):
    """A number between two bounds, whose logit there is normal about that of `typical`."""

    low: float = field(metadata=_STATIC)
    high: float = field(metadata=_STATIC)
    typical: float = field(metadata=_STATIC)
    spread: float = field(metadata=_STATIC)

    def value(self, u: jax.Array) -> jax.Array:
        share = jax.nn.sigmoid(self._logit(self.typical) + self.spread * u[0])
        return self.low + (self.high - self.low) * share

    def locate(self, value: jax.Array) -> jax.Array:
        return (self._logit(value) - self._logit(self.typical))[None] / self.spread

    def _logit(self, value: Any) -> jax.Array:
        return jnp.log((value - self.low) / (self.high - value))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Coefficients:
    """centre + scale · u, with a column for each column of a design.

    The columns of a shrunken term are jointly Student's t, which is a normal with a scale of its
    own integrated out. The others follow the stated distribution, or else u is standard normal.
    """

    centre: Any
    scale: Any
    shrunken: tuple[tuple[int, ...], ...] = field(metadata=_STATIC)
    stated: Distribution | None = field(metadata=_STATIC)
    learned: tuple[int, ...] = field(default=(), metadata=_STATIC)  # normal, whatever is stated

    @property
    def size(self) -> int:
        return math.prod(self.scale.shape)

    def value(self, u: jax.Array) -> jax.Array:
        return self.centre + self.scale * u.reshape(self.scale.shape)

    def locate(self, value: jax.Array) -> jax.Array:
        return ((value - self.centre) / self.scale).ravel()

    def log_density(self, u: jax.Array) -> jax.Array:
        u, plain = u.reshape(self.scale.shape), self._plain()
        if self.stated is None:
            total = _standard_normal(u * plain) + (~plain).sum() * math.log(2 * math.pi) / 2
        else:
            each = self.stated.distribution.log_prob(self.value(u)) + jnp.log(self.scale)
            total = jnp.sum(jnp.where(plain, each, 0.0))
            total += _standard_normal(u[..., np.array(self.learned, int)]) if self.learned else 0.0
        return total + sum(_student(u[..., np.array(columns)]) for columns in self.shrunken)

    def sample(self, key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, 2 + len(self.shrunken))
        u = jax.random.normal(keys[0], self.scale.shape)
        if self.stated is not None:
            value = self.stated.distribution.sample(keys[1], self.scale.shape)
            u = jnp.where(self._plain(), (value - self.centre) / self.scale, u)
        for key, columns in zip(keys[2:], self.shrunken, strict=True):
            width = jnp.sqrt(_SHRINKAGE_DF / jax.random.chisquare(key, _SHRINKAGE_DF))
            u = u.at[..., np.array(columns)].multiply(width)
        return u.ravel()

    def _plain(self) -> np.ndarray:
        others = sum(self.shrunken, self.learned if self.stated else ())
        columns = np.isin(np.arange(self.scale.shape[-1]), others, invert=True)
        return np.broadcast_to(columns, self.scale.shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Weights(_StandardNormal):
    """Independent normals about zero, whose search starts from the `typical` values."""

    typical: Any
    sd: Any

    def value(self, u: jax.Array) -> jax.Array:
        return self.sd * u

    def locate(self, value: jax.Array) -> jax.Array:
        return value / self.sd


def _student(u: jax.Array) -> jax.Array:
    df, size = _SHRINKAGE_DF, u.size
    constant = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * math.log(df * math.pi)
    return constant - (df + size) / 2 * jnp.log1p(jnp.sum(u**2) / df)


@dataclass(frozen=True)
class _Psi:
    """Ψ = root · root', near the diagonal matrix of the squared `ranges`."""

    ranges: Any

    @property
    def size(self) -> int:
        return len(small_matrices.places(len(self.ranges)))

    def value(self, u: jax.Array) -> jax.Array:
        return small_matrices.outer(self.root(u))

    def root(self, u: jax.Array) -> jax.Array:
        raise NotImplementedError


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LogNormalPsi(_Psi, _StandardNormal):
    """Ψ = A exp(M) A' with A = diag(ranges) · `axes`, and a normal prior on the symmetric M."""

    anisotropy: Any = 1.0  # the sd of M in each traceless direction
    level: Any = 3.0  # and along the identity
    axes: Any = None  # with rows of unit length; by default the identity

    def root(self, u: jax.Array) -> jax.Array:
        logarithm = (
            (self._sds() * u)[:, None, None] * small_matrices.log_basis(len(self.ranges))
        ).sum(axis=0)
        return small_matrices.product(self._centre(), small_matrices.exponential(logarithm / 2))

    def locate(self, psi: jax.Array) -> jax.Array:
        inverse = jnp.linalg.inv(self._centre())
        values, vectors = jnp.linalg.eigh(inverse @ psi @ inverse.T)
        basis = small_matrices.log_basis(len(self.ranges))
        logarithm = (vectors * jnp.log(values)) @ vectors.T
        return (basis * logarithm).sum(axis=(1, 2)) / (basis**2).sum(axis=(1, 2)) / self._sds()

    def _sds(self) -> jax.Array:
        return jnp.where(np.arange(self.size) == 0, self.level, self.anisotropy)

    def _centre(self) -> jax.Array:
        return self.ranges[:, None] * (np.eye(len(self.ranges)) if self.axes is None else self.axes)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CorrelationPsi(_Psi):
    """A stated prior for the diagonal, and a uniform correlation matrix."""

    stated: Distribution = field(metadata=_STATIC)

    def root(self, u: jax.Array) -> jax.Array:
        order = len(self.ranges)
        return (self.ranges * jnp.exp(u[:order] / 2))[:, None] * Correlations(order).root(u[order:])

    def locate(self, psi: jax.Array) -> jax.Array:
        variances = jnp.log(jnp.diagonal(psi) / self.ranges**2)
        return jnp.concatenate([variances, Correlations(len(psi)).locate_covariance(psi)])

    def log_density(self, u: jax.Array) -> jax.Array:
        order = len(self.ranges)
        variances = self.ranges**2 * jnp.exp(u[:order])
        diagonal = self.stated.distribution.log_prob(variances) + jnp.log(variances)
        return jnp.sum(diagonal) + Correlations(order).log_density(u[order:])

    def sample(self, key: jax.Array) -> jax.Array:
        first, second = jax.random.split(key)
        variances = self.stated.distribution.sample(first, self.ranges.shape) / self.ranges**2
        return jnp.concatenate([jnp.log(variances), Correlations(len(self.ranges)).sample(second)])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SpectralPsi(_Psi):
    """A distribution for the two eigenvalues, and an angle that is uniform from 0 to π/2."""

    stated: Distribution = field(metadata=_STATIC)

    def root(self, u: jax.Array) -> jax.Array:
        lengths = self.ranges * jnp.exp(u[:2] / 2)
        return rotated(lengths[0], lengths[1], jnp.pi / 2 * jax.nn.sigmoid(u[2]))

    def locate(self, psi: jax.Array) -> jax.Array:
        # The first axis lies in the first quadrant, so it is the longer one if ψ12 is positive.
        sign, difference = jnp.where(psi[0, 1] < 0, -1.0, 1.0), psi[0, 0] - psi[1, 1]
        gap = sign * jnp.hypot(difference, 2 * psi[0, 1])
        values = (jnp.trace(psi) + jnp.stack([gap, -gap])) / 2
        share = jnp.arctan2(2 * sign * psi[0, 1], sign * difference) / jnp.pi
        return jnp.append(jnp.log(values / self.ranges**2), jnp.log(share / (1 - share)))

    def log_density(self, u: jax.Array) -> jax.Array:
        values = self.ranges**2 * jnp.exp(u[:2])
        eigenvalues = jnp.sum(self.stated.distribution.log_prob(values) + jnp.log(values))
        return eigenvalues + jax.nn.log_sigmoid(u[2]) + jax.nn.log_sigmoid(-u[2])

    def sample(self, key: jax.Array) -> jax.Array:
        first, second = jax.random.split(key)
        values = self.stated.distribution.sample(first, (2,))
        return jnp.append(jnp.log(values / self.ranges**2), jax.random.logistic(second))


PsiBlock = LogNormalPsi | CorrelationPsi | SpectralPsi
Block = (
    Positive
    | Bounded
    | Shrinking
    | Coefficients
    | Weights
    | Correlations
    | CovarianceMatrix
    | PsiBlock
)
