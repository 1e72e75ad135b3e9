"""The paper's model written plainly, with nothing from this package's mathematics."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions
from scipy import linalg, special

from covreg_jax.covariances.params import Params


class Arrays(NamedTuple):
    position: Any
    design: Any  # of the mean, the variance and the kernel alike
    response: Any

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Arrays":
        a, b = frame["a"].to_numpy(), frame["b"].to_numpy()
        design = np.column_stack([np.ones(len(frame)), a, b, a * b])
        return cls(frame[["x", "y"]].to_numpy(), design, np.log(frame["rain"].to_numpy()))


def covariance(xp: Any, params: Params, data: Arrays) -> Any:
    """With `xp` NumPy or jax.numpy. Terms are found once a site, and the 2×2 algebra is by hand."""
    u, v = params.gamma @ data.design.T
    xx, yy, xy = params.psi[0, 0] + u * u, params.psi[1, 1] + v * v, params.psi[0, 1] + u * v
    variance = params.sigma2 * xp.exp(data.design[:, 1:] @ params.alpha)
    amplitude = xp.sqrt(variance * xp.sqrt(xx * yy - xy * xy))
    xx, yy, xy = (half[:, None] + half for half in (xx / 2, yy / 2, xy / 2))
    dx, dy = (axis[:, None] - axis for axis in data.position.T)
    det = xx * yy - xy * xy
    square = (yy * dx * dx - 2 * xy * dx * dy + xx * dy * dy) / det
    r = xp.sqrt(square + 1e-300)  # the root has no derivative at zero
    correlation = xp.exp(-r) if params.delta is None else _matern(r, params.delta, data.design)
    matrix = amplitude[:, None] * amplitude / xp.sqrt(det) * correlation
    if xp is not np:
        return matrix + params.tau2 * xp.eye(len(matrix))
    matrix.flat[:: len(matrix) + 1] += params.tau2
    return matrix


def numpy_log_likelihood(params: Params, data: Arrays) -> float:
    matrix = covariance(np, params, data).T  # in LAPACK's order, so that nothing is copied
    root, _ = linalg.cho_factor(matrix, lower=True, overwrite_a=True, check_finite=False)
    return log_likelihood_from(root, params, data)


def log_likelihood_from(root: np.ndarray, params: Params, data: Arrays) -> float:
    residual = data.response - data.design @ params.beta
    white = linalg.solve_triangular(root, residual, lower=True, check_finite=False)
    return -np.log(root.diagonal()).sum() - (white @ white + len(root) * np.log(2 * np.pi)) / 2


def jax_log_likelihood(params: Params, data: Arrays) -> jax.Array:
    mean, matrix = data.design @ params.beta, covariance(jnp, params, data)
    return jnp.asarray(jax.scipy.stats.multivariate_normal.logpdf(data.response, mean, matrix))


def tinygp_log_likelihood(params: Params, data: Arrays) -> jax.Array:
    """The stationary model."""
    import tinygp

    position = data.position @ jnp.linalg.inv(jnp.linalg.cholesky(params.psi)).T
    kernel = params.sigma2 * tinygp.kernels.Exp(distance=tinygp.kernels.L2Distance())
    process = tinygp.GaussianProcess(kernel, position, diag=params.tau2)
    return process.log_probability(data.response - data.design @ params.beta)


def numpyro_model(data: Arrays) -> None:
    """FNS-M2 with the paper's priors, and with Y integrated out."""
    diagonal = numpyro.sample("diagonal", distributions.HalfCauchy(1.0).expand([2]))
    across = numpyro.sample("rho", distributions.Uniform(-1.0, 1.0)) * jnp.sqrt(diagonal.prod())
    params = Params(
        beta=numpyro.sample("beta", distributions.Normal(0.0, 100.0).expand([4])),
        sigma2=numpyro.sample("sigma2", distributions.InverseGamma(2.0, 0.5)),
        tau2=numpyro.sample("tau2", distributions.InverseGamma(2.0, 0.05)),
        psi=numpyro.deterministic("psi", jnp.where(jnp.eye(2), diagonal, across)),
        alpha=numpyro.sample("alpha", distributions.Normal(0.0, 10.0).expand([3])),
        gamma=numpyro.sample("gamma", distributions.Normal(0.0, np.sqrt(5)).expand([2, 4])),
    )
    normal = distributions.MultivariateNormal(
        data.design @ params.beta, covariance(jnp, params, data)
    )
    numpyro.sample("response", normal, obs=data.response)


def _matern(r: np.ndarray, delta: np.ndarray, design: np.ndarray) -> np.ndarray:
    """By SciPy's Bessel function, which is slow: this serves as a check and is not timed."""
    nu, (i, j) = np.exp(design[:, : len(delta)] @ delta), np.triu_indices(len(r), 1)
    mean, gamma, matrix = (nu[i] + nu[j]) / 2, special.gamma(nu), np.ones_like(r)
    bessel = 2 * (r[i, j] / 2) ** mean * special.kv(mean, r[i, j])
    matrix[i, j] = matrix[j, i] = bessel / np.sqrt(gamma[i] * gamma[j])
    return matrix
