"""The released home of `cr.tuned_jit`."""

from covreg_jax.runtime.compilation import tuned_jit

__all__ = ["tuned_jit"]
