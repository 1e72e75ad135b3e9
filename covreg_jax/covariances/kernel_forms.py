"""How a site's kernel matrix Σ follows from Ψ and from its linear predictors η = Γx."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covreg_jax.errors import CovregError
from covreg_jax.numerics import small_matrices
from covreg_jax.util.registry import Registry

Labels = Callable[[Sequence[str]], list[str]]


@dataclass(frozen=True)
class KernelForm:
    """`function(psi, eta)` gives one site's Σ, and `labels(axes)` names the elements of η.

    The kind says what Ψ and the intercept of x are for:
    "quadratic": η is a length, or several side by side, and only its square matters.
    "free": Ψ and an η without units, of which nothing more is known.
    "scaled": x has no intercept, and steps in η compose, so Ψ is the kernel at η = 0.
    "linked": there is no Ψ, and `function` gets the identity in its place.
    """

    function: Callable[[jax.Array, jax.Array], jax.Array]
    labels: Labels
    kind: Literal["quadratic", "free", "scaled", "linked"]
    dimensions: tuple[int, ...] = (1, 2, 3)
    # For a linked form, the η that gives about these log ranges along the axes.
    centre: Callable[[np.ndarray], Any] | None = None
    spread: float = 1.0  # the automatic prior's sd for a change of η over one sd of a covariate


def _quadratic(psi: Float[Array, "d d"], eta: Float[Array, " rank*d"]) -> Float[Array, "d d"]:
    """Σ = Ψ + Σ_k η_k η_k', the covariance regression of Hoff and Niu (2012)."""
    return psi + small_matrices.outer(eta.reshape(-1, len(psi)).T)


def _spectral(_: jax.Array, eta: Float[Array, "3"]) -> Float[Array, "2 2"]:
    """The eigenvalues are exp η₁ and exp η₂, and the angle is π/2 · logistic(η₃)."""
    angle = jnp.pi / 2 * jax.nn.sigmoid(eta[2])
    return rotated(jnp.exp(eta[0]), jnp.exp(eta[1]), angle)


def rotated(first: jax.Array, second: jax.Array, angle: jax.Array) -> jax.Array:
    """The 2×2 matrix with these eigenvalues, the first `angle` anticlockwise from the x axis."""
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    cross = (first - second) * cos * sin
    return small_matrices.matrix_of(
        (first * cos**2 + second * sin**2, cross, first * sin**2 + second * cos**2)
    )


def _variance_correlation(_: jax.Array, eta: Float[Array, "3"]) -> Float[Array, "2 2"]:
    """The diagonal is exp η₁ and exp η₂, and the correlation is tanh(η₃/2)."""
    cross = jnp.tanh(eta[2] / 2) * jnp.exp((eta[0] + eta[1]) / 2)
    return small_matrices.matrix_of((jnp.exp(eta[0]), cross, jnp.exp(eta[1])))


def _entry_labels(axes: Sequence[str]) -> list[str]:
    return [f"log_{axes[j]}:{axes[i]}" for i, j in small_matrices.places(len(axes))]


def _isotropic_entries(log_ranges: np.ndarray) -> list[float]:
    return [
        2 * log_ranges.mean() if i == j else 0.0 for i, j in small_matrices.places(len(log_ranges))
    ]


KERNEL_FORMS = Registry(
    "kernel form",
    {
        "quadratic": KernelForm(_quadratic, list, "quadratic"),
        "range": KernelForm(
            lambda psi, eta: jnp.exp(2 * eta[0]) * psi,
            lambda _: ["log_range"],
            "scaled",
            spread=0.5,
        ),
        "isotropic": KernelForm(
            lambda identity, eta: jnp.exp(2 * eta[0]) * identity,
            lambda _: ["log_range"],
            "linked",
            centre=lambda log_ranges: [log_ranges.mean()],
            spread=0.5,
        ),
        "logarithm": KernelForm(
            lambda _, eta: small_matrices.exponential(small_matrices.matrix_of(eta)),
            _entry_labels,
            "linked",
            centre=_isotropic_entries,
        ),
        "spectral": KernelForm(
            _spectral,
            lambda _: ["log_eigenvalue1", "log_eigenvalue2", "logit_angle"],
            "linked",
            dimensions=(2,),
            centre=lambda log_ranges: [2 * log_ranges.mean(), 2 * log_ranges.mean(), 0.0],
        ),
        "variance_correlation": KernelForm(
            _variance_correlation,
            lambda axes: [*(f"log_variance_{axis}" for axis in axes), "logit_correlation"],
            "linked",
            dimensions=(2,),
            centre=lambda log_ranges: [*(2 * log_ranges), 0.0],
        ),
    },
    " For your own, first call cr.register_kernel_form.",
)


def register_kernel_form(
    name: str, function: Callable[[jax.Array, jax.Array], jax.Array], predictors: Sequence[str]
) -> None:
    """Offer a JAX function as `cr.Model(kernel_form=name)`.

    Args:
        name: By which models and saved fits refer to it.
        function: `function(psi, eta)` gives one site's positive definite d×d kernel, from the d×d
            matrix Ψ and the vector η = Γx.
        predictors: A name for each element of η.

    Example:
        >>> cr.register_kernel_form("swelling", lambda psi, eta: psi * (1 + eta[0] ** 2), ["size"])
        >>> model.replace(kernel="~ w", kernel_form="swelling").kernel_form
        'swelling'
    """
    labels = [predictors] if isinstance(predictors, str) else list(predictors)
    if not labels or len(set(labels)) < len(labels):
        raise CovregError(f"Give the kernel form {name!r} a different name for each element of η.")
    KERNEL_FORMS[name] = KernelForm(function, lambda _: labels, "free", spread=0.5)
