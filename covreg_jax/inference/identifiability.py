"""Γ and −Γ give the same model, and so do rotations of its terms above rank 1."""

import numpy as np

_PROCRUSTES_ROUNDS = 20


def align(gamma: np.ndarray, rank: int, units: np.ndarray) -> np.ndarray:
    """Turn each of the (draws, rank · d, p) matrices toward a common orientation.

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
        turns = left @ right
        target = (turns @ scaled).mean(axis=0)
    return (turns @ terms).reshape(gamma.shape)
