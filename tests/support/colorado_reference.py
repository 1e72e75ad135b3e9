"""The paper's likelihood and posteriors on the shipped stations, in NumPy and SciPy alone.

Run as a script, it writes colorado_reference.json again, in about three minutes on one core.
Nothing here imports covreg_jax.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

NUMBERS = Path(__file__).with_suffix(".json")
STATIONS = pd.read_csv(Path(__file__).parents[2] / "covreg_jax/datasets/colorado_stations.csv")
STATIONS[["a", "b"]] = stats.zscore(STATIONS[["elevation_m", "slope"]].to_numpy())
COORDS, TERMS = ["longitude", "latitude"], ["Intercept", "a", "b", "a:b"]
X = np.column_stack([np.ones(len(STATIONS)), STATIONS.a, STATIONS.b, STATIONS.a * STATIONS.b])
Z = np.log(STATIONS["precip_mm"].to_numpy())

# The posterior means of the paper's Table 1, for FNS-M2.
TABLE_1 = {
    "beta": np.array([6.308, 0.477, 0.053, 0.074]),
    "sigma2": 0.163,
    "tau2": 0.01,
    "alpha": np.array([0.147, 0.101, -0.124]),
    "psi": np.array([[0.602, -0.153], [-0.153, 1.24]]),
    "gamma": np.array([[-0.292, 1.77, -0.752, 0.571], [-0.312, -0.869, 0.876, 0.134]]),
}
# The lengths of α and of a row of Γ, and the chain's steps.
MODELS = {"S-M1": (0, 0, 8_000), "RNS-M3": (0, 2, 14_000), "FNS-M2": (3, 4, 66_000)}

_ROW, _COLUMN = np.nonzero(_BELOW := np.tri(len(Z), k=-1, dtype=bool))
_DX, _DY = (axis[_ROW] - axis[_COLUMN] for axis in STATIONS[COORDS].to_numpy().T)
_DXX, _DXY, _DYY = _DX * _DX, 2 * _DX * _DY, _DY * _DY


def stored():
    return json.loads(NUMBERS.read_text())


def lower_covariance(sigma2, tau2, psi, alpha, gamma, nu=0.5):
    """The lower triangle of K = Ω + τ²I, with Ω = √(vᵢvⱼ) |Σᵢ|^¼ |Σⱼ|^¼ / |S|^½ M_ν(√(h'S⁻¹h))."""
    u, v = gamma @ X[:, : gamma.shape[1]].T
    variance = sigma2 * np.exp(X[:, 1 : 1 + len(alpha)] @ alpha)
    xx, yy, xy = psi[0, 0] + u * u, psi[1, 1] + v * v, psi[0, 1] + u * v
    amplitude = np.sqrt(variance * np.sqrt(xx * yy - xy * xy))
    xx, yy, xy = (
        half.repeat(np.arange(len(Z))) + half[_COLUMN] for half in (xx / 2, yy / 2, xy / 2)
    )
    det = xx * yy - xy * xy
    r = np.sqrt((yy * _DXX - xy * _DXY + xx * _DYY) / det)
    if nu == 0.5:
        correlation = np.exp(-r)
    else:
        r = r.clip(1e-100)
        correlation = 2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r)
    matrix = np.diag(variance + tau2)
    matrix[_BELOW] = np.outer(amplitude, amplitude)[_BELOW] / np.sqrt(det) * correlation
    return matrix


def likelihood_case(nu):
    parameters = dict(TABLE_1)
    mean, matrix = X @ parameters.pop("beta"), lower_covariance(**parameters, nu=nu)
    matrix += np.tril(matrix, -1).T
    weights = np.linalg.solve(matrix[3:, 3:], matrix[3:, :3]).T
    return {
        "log_likelihood": stats.multivariate_normal.logpdf(Z, mean, matrix),
        "covariance_of_first_three": matrix[:3, :3].tolist(),
        "first_three_given_the_rest": {
            "mean": (mean[:3] + weights @ (Z - mean)[3:]).tolist(),
            "variance": np.diag(matrix[:3, :3] - weights @ matrix[3:, :3]).tolist(),
        },
    }


def unpack(theta, alphas):
    """θ is log σ², log τ², two logarithms and a logit for Ψ, then α and Γ.

    With no Γ, those three are Ψ's eigenvalues and their angle as a share of 90°. Otherwise they
    are its diagonal and (1 + ρ)/2.
    """
    (sigma2, tau2, first, second), share = np.exp(theta[:4]), special.expit(theta[4])
    alpha, gamma = theta[5 : 5 + alphas], theta[5 + alphas :].reshape(2, -1)
    if gamma.size:
        across = (2 * share - 1) * np.sqrt(first * second)
        return sigma2, tau2, np.array([[first, across], [across, second]]), alpha, gamma
    cos, sin = np.cos(share * np.pi / 2), np.sin(share * np.pi / 2)
    turn = np.array([[cos, -sin], [sin, cos]])
    return sigma2, tau2, turn * [first, second] @ turn.T, alpha, gamma


def log_posterior(theta, alphas, random):
    """The log density of θ with β ~ N(0, 100²) integrated out, and a draw of β given θ."""
    sigma2, tau2, _, alpha, gamma = parameters = unpack(theta, alphas)
    prior = -2 * theta[:2].sum() - 0.5 / sigma2 - 0.05 / tau2  # inverse gammas of shape 2
    prior -= np.logaddexp(theta[2:4], -theta[2:4]).sum()  # half-Cauchy
    prior += special.log_expit([theta[4], -theta[4]]).sum()  # uniform
    prior -= np.sum(alpha**2) / 200 + np.sum(gamma**2) / 10
    root, failed = linalg.lapack.dpotrf(lower_covariance(*parameters).T, overwrite_a=True)
    if failed or not np.isfinite(root.diagonal()).all():
        return -np.inf, None
    white = linalg.solve_triangular(root, np.column_stack([X, Z]), "T", check_finite=False)
    small = np.linalg.cholesky(white.T @ white + np.diag([1e-4] * 4 + [0]))
    beta = np.linalg.solve(small[:4, :4].T, small[4, :4] + random.normal(size=4))
    log_roots = np.log(root.diagonal()).sum() + np.log(small.diagonal()[:4]).sum()
    return prior - log_roots - small[4, 4] ** 2 / 2, beta


def fold(draws, start):
    """Γ and −Γ are one model. Each Γ takes the sign of the draws' leading eigenvector."""
    draws, gamma = draws.copy(), draws[:, start:]
    if gamma.size:
        leading = np.linalg.eigh(gamma.T @ gamma)[1][:, -1]
        draws[:, start:] *= np.sign(gamma @ leading * leading[np.abs(leading).argmax()])[:, None]
    return draws


def mixture_of(draws, random, count=6):
    """Weights and Student's t components, with the moments that EM finds for normal ones."""
    shares, whole = random.dirichlet(np.full(count, 0.1), len(draws)).T, np.cov(draws.T)
    for _ in range(25):
        moments = [
            (each @ draws / each.sum(), np.cov(draws.T, aweights=each, bias=True) + 0.02 * whole)
            for each in shares + 1e-9
        ]
        logs = np.array([stats.multivariate_normal.logpdf(draws, *each) for each in moments])
        shares = special.softmax(logs + np.log(shares.mean(axis=1, keepdims=True)), axis=0)
    return shares.mean(axis=1), [stats.multivariate_t(*each, df=10) for each in moments]


def chain(theta, steps, earlier, alphas, random):
    """Metropolis-Hastings with proposals fitted to `earlier` draws, and then held fixed.

    A third of the steps are a random walk. The others are independent draws of a mixture, whose
    density is averaged over the sign of Γ.
    """
    weights, parts = mixture_of(fold(earlier, 5 + alphas), random)
    mirror = np.where(np.arange(len(theta)) < 5 + alphas, 1, -1)
    whitening = np.linalg.inv(np.linalg.cholesky([part.shape for part in parts]))
    centres = np.array([part.loc for part in parts])
    heights = weights * np.linalg.det(whitening)

    def log_proposal(point):
        white = np.einsum(
            "kij,skj->ski", whitening, np.array([[point], [mirror * point]]) - centres
        )
        return np.log(np.sum(heights * (1 + np.sum(white**2, 2) / 10) ** -(5 + len(point) / 2)))

    counts = random.multinomial(steps, weights)
    fresh = [np.reshape(p.rvs(n, random), (n, -1)) for p, n in zip(parts, counts, strict=True) if n]
    fresh = random.permutation(np.concatenate(fresh))
    local = sum(weight * part.shape for weight, part in zip(weights, parts, strict=True))
    moves = random.multivariate_normal(0 * theta, 3 / len(theta) * local, steps)
    (density, beta), draws = log_posterior(theta, alphas, random), []
    for step in range(steps):
        if step % 3:
            new, correction = fresh[step], log_proposal(theta) - log_proposal(fresh[step])
        else:
            new, correction = theta + moves[step] * mirror ** random.integers(2), 0.0
        new_density, new_beta = log_posterior(new, alphas, random)
        if -random.exponential() < new_density - density + correction:
            theta, density, beta = new, new_density, new_beta
        draws.append(np.concatenate([beta, theta]))
    return np.array(draws)


def posterior(alphas, gammas, steps, random):
    start = np.concatenate([[-1.5, -4.5, 1, 1, 0], np.zeros(alphas + 2 * gammas)])
    draws = start + 0.2 * random.normal(size=(1000, len(start)))
    for share in (0.02, 0.03, 0.05, 0.1, 0.15):  # warm-up
        earlier = draws[len(draws) // 2 :]
        thinned = earlier[:: 1 + len(earlier) // 4000]
        more = chain(draws[-1], max(int(share * steps), 1000), thinned, alphas, random)
        draws = np.concatenate([draws, more[:, 4:]])
    kept = chain(draws[-1], steps, draws[len(draws) // 4 :: 4], alphas, random)
    rows = []
    for beta, theta in zip(kept[:, :4], fold(kept[:, 4:], 5 + alphas), strict=True):
        sigma2, tau2, psi, alpha, gamma = unpack(theta, alphas)
        rows.append([*beta, sigma2, tau2, *psi.diagonal(), psi[0, 1], *alpha, *gamma.ravel()])
    names = [*(f"beta[{term}]" for term in TERMS), "sigma2", "tau2"]
    names += [f"psi[{COORDS[i]},{COORDS[j]}]" for i, j in [(0, 0), (1, 1), (0, 1)]]
    names += [f"alpha[{term}]" for term in TERMS[1 : 1 + alphas]]
    names += [f"gamma[{axis},{term}]" for axis in COORDS for term in TERMS[:gammas]]
    return dict(zip(names, map(summary, np.transpose(rows)), strict=True))


def summary(draws):
    """The effective size is from the means of 50 batches."""
    ess = 50 * draws.var() / draws.reshape(50, -1).mean(axis=1).var(ddof=1)
    values = draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975]), ess
    names = ("mean", "sd", "lower", "upper", "ess")
    return {name: float(f"{value:.4g}") for name, value in zip(names, values, strict=True)}


if __name__ == "__main__":
    random = np.random.default_rng(0)
    numbers = {
        "likelihood": {nu: likelihood_case(nu) for nu in (0.5, 1.5, 2.5, 0.8)},
        "posterior": {name: posterior(*model, random) for name, model in MODELS.items()},
    }
    NUMBERS.write_text(json.dumps(numbers, indent=1) + "\n")
