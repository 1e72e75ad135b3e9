import dataclasses

import numpy as np
import pytest
from support.stand_ins import observed, scattered, stand_in

import covreg_jax as cr


@pytest.fixture(scope="package")
def fit():
    """Every draw is the same, and the variance, kernel and mean all change within a block."""
    frame = observed(scattered(64, x=(0, 9), y=(0, 9)))
    model = cr.Model("z ~ x", ["x", "y"], variance="~ y", kernel="~ x")
    return stand_in(model, frame, draws=1, wobble=0.0)


@pytest.fixture(scope="package")
def vecchia_fit(fit):
    """With every observation as a neighbour."""
    return dataclasses.replace(fit, solver=cr.Vecchia(64))


@pytest.fixture(scope="package")
def posterior(fit):
    """The surface's mean and covariance at any sites, in NumPy from the paper's equation."""
    params, count = fit.params(), len(fit.data)

    def at(sites):
        xy = np.vstack([fit.data[["x", "y"]], sites[["x", "y"]]])
        lean = np.column_stack([np.ones(len(xy)), xy[:, 0]]) @ params.gamma.T
        kernels = params.psi + lean[:, :, None] * lean[:, None]
        a, b, c = (
            (k[:, None] + k) / 2 for k in (kernels[:, 0, 0], kernels[:, 0, 1], kernels[:, 1, 1])
        )
        dx, dy = (axis[:, None] - axis for axis in xy.T)
        scale = (
            np.sqrt(params.sigma2 * np.exp(params.alpha[0] * xy[:, 1]))
            * np.linalg.det(kernels) ** 0.25
        )
        squares = (c * dx**2 - 2 * b * dx * dy + a * dy**2) / (a * c - b**2)
        matrix = np.outer(scale, scale) / np.sqrt(a * c - b**2) * np.exp(-np.sqrt(squares))
        mean, cross = params.beta[0] + params.beta[1] * xy[:, 0], matrix[:count, count:]
        weights = np.linalg.solve(matrix[:count, :count] + params.tau2 * np.eye(count), cross)
        shift = (fit.data["z"].to_numpy() - mean[:count]) @ weights
        return mean[count:] + shift, matrix[count:, count:] - cross.T @ weights

    return at
