"""Γ and −Γ give the same model, and so do rotations of its terms above rank 1."""

from typing import NamedTuple

import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.priors.joint import Prior
from covreg_jax.priors.standardisation import Scaling

_PROCRUSTES_ROUNDS = 20
_MONITORED_SITES = 5


class Symmetry(NamedTuple):
    """What the data cannot tell apart in the kernel's coefficients, or can hardly tell apart."""

    structure: CovarianceStructure
    prior: Prior
    design: np.ndarray  # of the kernel

    @property
    def sign_unidentified(self) -> bool:
        """Whether Γ is identified only up to its sign, or a rotation."""
        return self.structure.form.kind == "quadratic" and "gamma" in self.prior.blocks

    @property
    def unsigned(self) -> dict[str, int]:
        """The rank of each such Γ, of any field."""
        found = {"gamma": self.structure.rank} if self.sign_unidentified else {}
        for each in self.structure.components:
            found |= each.unsigned
        return {name: rank for name, rank in found.items() if name in self.prior.blocks}

    @property
    def is_unsigned(self) -> np.ndarray:
        """Whether each coordinate of θ belongs to one of them."""
        found = np.zeros(self.prior.size, bool)
        for name in self.unsigned:
            found[self.prior.slices[name]] = True
        return found

    @property
    def has_sign_flip(self) -> bool:
        """Whether Γ and −Γ are the only images of each other."""
        return self.sign_unidentified and self.structure.rank == 1 and not self.prior.periods

    @property
    def has_reflection(self) -> bool:
        """Whether covariates are in the variance, and in a kernel that tells Γ from −Γ."""
        in_kernel = self.design.shape[1] > 1
        return "alpha" in self.prior.blocks and in_kernel and not self.sign_unidentified

    @property
    def sign_flip(self) -> np.ndarray:
        """−1 for the coordinates of θ that can change sign together, and 1 for the others."""
        signs = np.ones(self.prior.size)
        if self.sign_unidentified:
            signs[self.prior.slices["gamma"]] = -1
        return signs

    def reflected(self, theta: np.ndarray) -> np.ndarray:
        """A start with the slopes reversed, as where variance and range fall together."""
        slices, reflected = self.prior.slices, theta.copy()
        if self.has_sign_flip:  # the kernel then shrinks where it grew
            reflected[np.r_[slices["gamma"]][:: self.design.shape[1]]] *= -1
            return reflected
        reflected[np.r_[slices["alpha"], slices["gamma"]]] *= -1
        if self.structure.form.kind == "linked":  # each row of Γ begins with a level
            levels = np.r_[slices["gamma"]][:: self.design.shape[1]]
            reflected[levels] = theta[levels]
        return reflected

    def aligned(self, params: Params) -> Params:
        """Draws by chain, with every Γ oriented the same way."""
        values = params.as_dict()
        for name, rank in self.unsigned.items():
            gamma = values[name]
            sizes = np.sqrt(np.mean(self.design**2, axis=0)) if name == "gamma" else 1.0
            units = sizes * np.ones((gamma.shape[-2] // rank, gamma.shape[-1]))
            by_period = gamma.reshape(gamma.shape[0] * gamma.shape[1], -1, *gamma.shape[-2:])
            aligned = [align(draws, rank, units) for draws in by_period.swapaxes(0, 1)]
            values[name] = np.stack(aligned, axis=1).reshape(gamma.shape)
        return Params.from_dict(values)

    def monitored(self, params: Params, scaling: Scaling) -> np.ndarray:
        """The quantities by which convergence is judged, as (chain, draw, quantity)."""
        values = scaling.rankable(self.aligned(params)).as_dict()
        if self.sign_unidentified and self.structure.rank > 1:
            values["gamma"] = self.added_kernels(params.gamma)
        return np.concatenate([v.reshape(*v.shape[:2], -1) for v in values.values()], axis=2)

    def added_kernels(self, gamma: np.ndarray) -> np.ndarray:
        """Σ(s) − Ψ at a few sites, which no rotation of Γ changes."""
        rows = np.linspace(0, len(self.design) - 1, _MONITORED_SITES).astype(int)
        eta = gamma @ self.design[rows].T
        eta = eta.reshape(*eta.shape[:-2], self.structure.rank, -1, _MONITORED_SITES)
        return np.einsum("...ris,...rjs->...ijs", eta, eta)


def align(gamma: np.ndarray, rank: int, units: np.ndarray) -> np.ndarray:
    """Rotate each of the (draws, rank · d, p) matrices toward a common orientation.

    `units`, of shape (d, p), put the elements on comparable scales.
    """
    terms = gamma.reshape(len(gamma), rank, -1)
    scaled = terms * units.ravel()
    flat = scaled.reshape(-1, scaled.shape[-1])
    target = np.linalg.eigh(flat.T @ flat)[1][:, ::-1][:, :rank].T
    target *= np.sign(np.take_along_axis(target, np.abs(target).argmax(axis=1)[:, None], axis=1))
    if rank == 1:
        return gamma * np.where(scaled[:, 0] @ target[0] < 0, -1.0, 1.0)[:, None, None]
    for _ in range(_PROCRUSTES_ROUNDS):
        left, _, right = np.linalg.svd(target @ scaled.transpose(0, 2, 1))
        rotations = left @ right
        target = (rotations @ scaled).mean(axis=0)
    return (rotations @ terms).reshape(gamma.shape)


def rotation_toward(
    gamma: np.ndarray, truth: np.ndarray, design: np.ndarray, ranges: np.ndarray
) -> np.ndarray:
    """The matrix that turns the terms Γ_k of a (rank · d, p) matrix toward those of `truth`, T_k.

    It is R ⊗ I, for the orthogonal R that minimises Σ_s Σ_j |D⁻¹(Σ_k R_jk Γ_k − T_j) x(s)|². The
    x(s) are the rows of `design`, and D = diag(`ranges`), so that no unit or origin has a say.
    """
    found, true = (
        g.reshape(-1, len(ranges), g.shape[-1]) / ranges[:, None] for g in (gamma, truth)
    )
    left, _, right = np.linalg.svd(np.einsum("jdp,pq,kdq->jk", true, design.T @ design, found))
    return np.kron(left @ right, np.eye(len(ranges)))
