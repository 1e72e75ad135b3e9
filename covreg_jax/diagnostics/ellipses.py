"""Kernel matrices as shapes: ellipses on a map, and points in the cone of valid matrices."""

import numpy as np

from covreg_jax.covariances.sites import EARTH_RADIUS_KM, Sites
from covreg_jax.model.fit import Fit
from covreg_jax.model.local_parameters import local_draws, typical_kernels
from covreg_jax.priors.scales import some_rows

_TURN = np.linspace(0, 2 * np.pi, 73)
_DRAWS, _SITES = 200, 64


def outlines(kernels: np.ndarray, latitudes: np.ndarray | None = None) -> np.ndarray:
    """For each kernel, offsets h with h'Σ⁻¹h = 1. With `latitudes`, km become degrees.

    In three dimensions this is the ellipsoid's shadow on the first two.
    """
    values, vectors = np.linalg.eigh(kernels[:, :2, :2])
    circle = np.column_stack([np.cos(_TURN), np.sin(_TURN)])
    offsets = np.einsum("nij,nj,tj->nti", vectors, np.sqrt(values.clip(0)), circle)
    if latitudes is not None:
        offsets = np.degrees(offsets / EARTH_RADIUS_KM)
        offsets[..., 0] /= np.cos(np.radians(latitudes))[:, None]
    return offsets


def cone_points(fit: Fit, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    """(Σ11, Σ22, Σ12) at each site, and that of each Ψ which the form only adds to.

    Both are of the draw that is nearest to the median kernels, since those leave the surface.
    """
    draws, sample = (
        fit.thinned(min(_DRAWS, fit.size)),
        sites.take(some_rows(len(sites.mask), _SITES)),
    )
    drawn = local_draws(fit.training.model.structure, draws, sample)["kernel"]
    middle = typical_kernels(fit, sample)[0]
    both = np.linalg.solve(middle, drawn) + np.linalg.solve(drawn, middle)  # 2I where they agree
    typical = draws.select(int(np.einsum("dnii->d", both).argmin()))
    kernels = local_draws(fit.training.model.structure, typical.select(None), sites)["kernel"][0]
    tips = np.empty((0, 2, 2))
    if fit.training.model.structure.form.kind == "quadratic":
        tips = np.reshape(typical.psi, (-1, 2, 2))
    entries = (slice(None), [0, 1, 0], [0, 1, 1])
    return kernels[entries], tips[entries]


def cone_surface(tip: np.ndarray, trace: float) -> np.ndarray:
    """Matrices `tip` + one of rank 1, up to this trace, by (entry, step from the tip, turn)."""
    rim = np.stack([1 + np.cos(_TURN), 1 - np.cos(_TURN), np.sin(_TURN)]) / 2
    steps = np.linspace(0, trace - tip[0] - tip[1], 5)
    return tip[:, None, None] + steps[:, None] * rim[:, None, :]
