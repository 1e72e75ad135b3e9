"""The model's covariance in plain NumPy and SciPy, sharing no code with the package.

It knows formulas that are sums of columns, and periods that are numbered from 0.
"""

import numpy as np
from scipy import linalg, special, stats

RADIUS = 6371.0088


def design(formula, frame):
    names = [name.strip() for name in formula.partition("~")[2].split("+")]
    return np.column_stack([np.ones(len(frame)), *(frame[name] for name in names if name != "1")])


def matern(r, nu):
    safe = np.where(r == 0, 1, r)
    return np.where(r == 0, 1, 2 ** (1 - nu) / special.gamma(nu) * safe**nu * special.kv(nu, safe))


CORRELATIONS = {
    "matern": matern,
    "gaussian": lambda r, _: np.exp(-(r**2)),
    "powered_exponential": lambda r, power: np.exp(-(r**power)),
    "rational_quadratic": lambda r, power: (1 + r**2) ** -power,
    "heavy": lambda r, power: (1 + r) ** -power,
}
TAPERS = {
    "spherical": lambda r: np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0),
    "wendland": lambda r: np.where(r < 1, (1 - r) ** 4 * (4 * r + 1), 0),
}


def kernel(form, psi, eta, order):
    if form == "quadratic":
        return psi + sum(np.outer(term, term) for term in eta.reshape(-1, order))
    if form in ("range", "isotropic"):
        return np.exp(eta[0]) ** 2 * (psi if form == "range" else np.eye(order))
    if form == "logarithm":
        lower = np.zeros((order, order))
        lower[np.tril_indices(order)] = eta
        return linalg.expm(lower + np.tril(lower, -1).T)
    if form == "spectral":
        angle = np.pi / 2 * special.expit(eta[2])
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        return turn @ np.diag(np.exp(eta[:2])) @ turn.T
    if form == "variance_correlation":
        rho, sd = 2 * special.expit(eta[2]) - 1, np.exp(eta[:2] / 2)
        return np.outer(sd, sd) * np.array([[1, rho], [rho, 1]])
    assert form == "stretched"
    stretch = np.diag([np.exp(eta[0])] + [1] * (order - 1))
    return stretch @ psi @ stretch


def kernels(model, params, frame):
    rows = design(model.kernel, frame)[:, model.kernel_form == "range" :]
    found = []
    for k, row in enumerate(rows):
        period = frame[model.period].iloc[k] if model.period else ...
        psi = None if params.psi is None else params.psi[period]
        if params.gamma is None:
            found.append(psi)
        else:
            eta = params.gamma[period] @ row
            found.append(kernel(model.kernel_form, psi, eta, len(model.coords)))
    return np.array(found)


def in_space(model, frame, sigma):
    """Positions and kernels: as they are in the plane, and in three dimensions on the globe."""
    coords = frame[list(model.coords)].to_numpy()
    if not model.lonlat:
        return coords, sigma
    lon, lat = np.radians(coords.T)
    up = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
    east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon], axis=1)
    north = np.stack([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)], axis=1)
    frames = np.stack([east, north, up], axis=2)
    blocks = np.array([linalg.block_diag(s, np.sqrt(np.linalg.det(s))) for s in sigma])
    return RADIUS * up, frames @ blocks @ frames.transpose(0, 2, 1)


def smoothness(model, params, frame):
    if params.delta is None:
        return np.full(len(frame), model.smoothness or {"matern": 0.5}.get(model.correlation, 1))
    linear = design(model.smoothness, frame) @ params.delta
    bounded = model.correlation == "powered_exponential"
    return 2 * special.expit(linear) if bounded else np.exp(linear)


def log_linear(level, slopes, formula, frame):
    return level * np.exp(design(formula, frame) @ np.append(0, [] if slopes is None else slopes))


def variances(model, params, frame):
    """Of the process, and of the noise."""
    known = frame[model.error_sd].to_numpy() ** 2 if model.error_sd else 0
    process = log_linear(params.sigma2, params.alpha, model.variance, frame)
    return process, log_linear(params.tau2, params.zeta, model.nugget, frame) + known


def process_covariance(model, params, frame):
    position, sigma = in_space(model, frame, kernels(model, params, frame))
    offset, average = position[:, None] - position, (sigma[:, None] + sigma) / 2
    square = np.einsum("ija,ijab,ijb->ij", offset, np.linalg.inv(average), offset)
    if model.time:
        times = frame[model.time].to_numpy() / params.time_range
        square = square + np.subtract.outer(times, times) ** 2
    size = np.sqrt(variances(model, params, frame)[0]) * np.linalg.det(sigma) ** 0.25
    nu = smoothness(model, params, frame)
    middle = np.add.outer(nu, nu) / 2
    matrix = np.outer(size, size) / np.sqrt(np.linalg.det(average))
    matrix *= special.gamma(middle) / np.sqrt(np.outer(special.gamma(nu), special.gamma(nu)))
    matrix *= CORRELATIONS[model.correlation](np.sqrt(square), middle)
    if model.taper:
        matrix *= TAPERS[model.taper](np.linalg.norm(offset, axis=-1) / model.taper_range)
    if model.replicate:
        groups = frame[model.replicate].to_numpy()
        matrix *= np.equal.outer(groups, groups)
    return matrix


def covariance(model, params, frame):
    return process_covariance(model, params, frame) + np.diag(variances(model, params, frame)[1])


def log_likelihood(model, params, frame):
    mean = design(model.formula, frame) @ params.beta
    return stats.multivariate_normal(mean, covariance(model, params, frame)).logpdf(frame["z"])
