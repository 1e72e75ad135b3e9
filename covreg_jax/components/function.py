"""`cr.Function`: JAX code with weights of its own, in place of a formula of the covariance."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covreg_jax.errors import CovregError
from covreg_jax.priors.specification import is_positive
from covreg_jax.runtime.machine import float64
from covreg_jax.runtime.programs import Packing

_CHECKED_ROWS = 1024


@dataclass(frozen=True, eq=False, repr=False)
class Function:
    """A JAX function, such as a small network, for `variance`, `nugget` or `kernel`.

    Its result is added to the log variance or the log nugget. For the kernel it is the change in
    the log range, or that and the log ratios of ranges that `surface()` gives: 3 numbers in the
    plane, and 6 in space. docs/research.md trains one.

    Args:
        apply: `apply(weights, x)`, a pure function of the inputs `x` of one row.
        weights: A pytree of arrays, from which a fit starts.
        inputs: A formula whose columns are `x`, with no intercept.
        prior_sd: The weights are independent normals about zero, with this sd.

    Example:
        >>> def bend(weights, x):
        ...     return weights["slope"] * jax.numpy.tanh(x[0])
        >>> model.replace(variance=cr.Function(bend, {"slope": 0.0}, "~ w")).variance
        Function(bend, '~ w', weights=1, prior_sd=1)
    """

    apply: Callable[[Any, jax.Array], Any]
    weights: Any
    inputs: str
    prior_sd: float = 1.0

    def __post_init__(self) -> None:
        if not (callable(self.apply) and isinstance(self.inputs, str)):
            raise CovregError(
                "A Function takes a function, its weights, and a formula for its inputs, as in "
                'cr.Function(network, weights, "~ scale(x) + scale(y)").'
            )
        if not is_positive(self.prior_sd):
            raise CovregError(f"prior_sd must be a positive number, not {self.prior_sd!r}.")
        kinds = {dtype.kind for _, dtype in Packing.of(self.weights).leaves}
        if not (kinds and kinds <= set("fi") and np.isfinite(self.start).all()):
            raise CovregError(f"The weights of {self.name} must be finite numbers, one or more.")

    @property
    def name(self) -> str:
        return getattr(self.apply, "__name__", type(self.apply).__name__)

    @cached_property
    def start(self) -> np.ndarray:
        """The `weights` as one vector, as a `cr.Params` holds them."""
        return self._packing.pack(self.weights)

    def unravel(self, vector: Float[Array, "*draws weights"]) -> Any:
        """The pytree of weights, from such a vector."""
        return self._packing.unpack(vector)

    def __call__(self, vector: jax.Array, inputs: Any) -> Float[Array, "*n k"]:
        weights, rows = self.unravel(jnp.asarray(vector)), inputs.reshape(-1, inputs.shape[-1])
        found = jax.vmap(lambda x: jnp.ravel(jnp.asarray(self.apply(weights, x), float)))(rows)
        return found.reshape(*inputs.shape[:-1], found.shape[-1])

    def check(self, role: str, inputs: np.ndarray, sizes: set[int]) -> None:
        """At the starting weights, for results of one of these sizes."""
        term = f"The {role}'s function {self.name}"

        def total(vector: jax.Array) -> jax.Array:
            return self(vector, inputs[:: -(-len(inputs) // _CHECKED_ROWS)]).sum()

        try:
            with float64():
                found = np.asarray(jax.jit(self.__call__)(self.start, inputs))
                gradient = jax.jit(jax.grad(total))(self.start)
        except (TypeError, ValueError, LookupError) as error:
            raise CovregError(
                f"{term} fails on a row of {inputs.shape[1]} inputs: {error!s:.300} It must be "
                "JAX code that takes the weights and one vector."
            ) from error
        if found.shape[1] not in sizes:
            raise CovregError(
                f"{term} gives {found.shape[1]} numbers for a row. It must give "
                f"{' or '.join(map(str, sorted(sizes)))}."
            )
        if (wrong := (~np.isfinite(found)).any(axis=1)).any() or not np.isfinite(gradient).all():
            where = f"in {wrong.sum():,} rows" if wrong.any() else "in its gradient"
            raise CovregError(
                f"{term} is NaN or infinite {where}, at the weights that it starts from. Check its "
                "logarithms, roots and divisions, and standardise its inputs with scale()."
            )

    def __repr__(self) -> str:
        sizes = f"weights={len(self.start)}, prior_sd={self.prior_sd:g}"
        return f"Function({self.name}, {self.inputs!r}, {sizes})"

    @cached_property
    def _packing(self) -> Packing:
        return Packing.of(jax.tree.map(lambda x: np.asarray(x, float), self.weights))
