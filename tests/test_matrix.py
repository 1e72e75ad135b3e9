"""Every family with every kind of term, under each solver, through each operation.

The reference is plain NumPy: expectation propagation by quadrature turns the rows into normal
pseudo-observations, and all else is the algebra of one normal vector. Vecchia has every row as a
neighbour here, so it must be exact too.
"""

from functools import cache
from itertools import product
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

import covreg_jax as cr

pytestmark = [
    pytest.mark.usefixtures("quick_compilation"),
    pytest.mark.filterwarnings("ignore:Column 'year' names a replicate with no training rows"),
]
ROWS, NEW, BETA, TRIALS = 16, 6, np.array([0.4, -0.3]), 5
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(120)
WEIGHTS /= WEIGHTS.sum()

# The left side, options, parameters, log density and inverse link.
FAMILIES = {
    "lognormal": (
        "log(amount)",
        {},
        {"tau2": 0.2},
        lambda d, eta: stats.norm.logpdf(np.log(d["amount"]), eta, 0.2**0.5),
        lambda eta: np.exp(eta + 0.1),
    ),
    "poisson": (
        "count",
        {"family": "poisson"},
        {},
        lambda d, eta: stats.poisson.logpmf(d["count"], np.exp(eta)),
        np.exp,
    ),
    "binomial": (
        "count",
        {"family": "binomial", "trials": "n"},
        {},
        lambda d, eta: stats.binom.logpmf(d["count"], TRIALS, special.expit(eta)),
        special.expit,
    ),
}
# What each adds to the formula, the options, the parameters and the covariance.
TERMS = {
    "field": ("", {}, {}, lambda a, b: 0 * same(a, b, "g")),
    "grouping": (
        " + (1 + w | g)",
        {},
        {"sigma2_g": np.array([[0.4, 0.1], [0.1, 0.2]])},
        lambda a, b: same(a, b, "g") * (design(a) @ [[0.4, 0.1], [0.1, 0.2]] @ design(b).T),
    ),
    "lasting": (
        "",
        {"replicate": "year", "fields": {"lasting": cr.Field(time=False, replicate=False)}},
        {"sigma2_lasting": 0.3, "psi_lasting": np.eye(2)},
        lambda a, b: 0.3 * np.exp(-distances(a, b)),
    ),
}
SOLVERS = {"dense": cr.Dense(), "vecchia": cr.Vecchia(ROWS + NEW)}
QUICK = {
    ("lognormal", "lasting", "vecchia"),
    ("poisson", "grouping", "vecchia"),
    ("binomial", "field", "dense"),
}


def distances(a, b):
    return cdist(a[["x", "y"]], b[["x", "y"]])


def same(a, b, name):
    return np.equal.outer(a[name].to_numpy(), b[name].to_numpy())


def design(rows):
    return np.column_stack([np.ones(len(rows)), rows["w"]])


@cache
def tables():
    """Sites recur in the second year. New rows have old and new sites, and old and new levels."""
    random, count = np.random.default_rng(0), ROWS + NEW
    places = random.uniform(size=(11, 2))[np.r_[range(8), range(8), 0, 1, 8, 8, 9, 10]]
    frame = pd.DataFrame(places, columns=["x", "y"]).assign(
        w=random.normal(size=count),
        g=np.r_[np.arange(ROWS) % 3, 0, 1, 2, 7, 7, 0],
        year=np.r_[np.arange(ROWS) // 8, 0, 2, 0, 1, 1, 1],
        amount=random.lognormal(size=count),
        count=random.integers(TRIALS + 1, size=count),
        n=TRIALS,
    )
    return frame[:ROWS], frame[ROWS:]


def propagated(log_density, mean, matrix):
    """The pseudo-observations, their variances, and the log evidence."""
    precision, shift = np.ones(len(mean)), np.zeros(len(mean))
    for _ in range(100):
        posterior = np.linalg.solve(np.eye(len(mean)) + matrix * precision, matrix)
        variance = 1 / (1 / np.diag(posterior) - precision)
        cavity = variance * (posterior @ shift / np.diag(posterior) - shift)
        away = cavity + np.sqrt(variance) * NODES[:, None]
        weights = WEIGHTS[:, None] * np.exp(log_density(mean + away))
        first = np.average(away, 0, weights)
        second = np.average((away - first) ** 2, 0, weights)
        precision = (precision + 1 / second - 1 / variance) / 2
        shift = (shift + first / second - cavity / variance) / 2
    values, noise = shift / precision, 1 / precision
    own = np.log(weights.sum(axis=0)) - stats.norm.logpdf(values, cavity, np.sqrt(variance + noise))
    joint = stats.multivariate_normal(cov=matrix + np.diag(noise)).logpdf(values)
    return SimpleNamespace(values=values, noise=noise, evidence=joint + own.sum(), cavity=cavity)


class Cell:
    def __init__(self, family, term, solver):
        left, options, own, self.log_density, self.inverse = FAMILIES[family]
        added, more, values, self.term = TERMS[term]
        self.replicated, self.solver = "replicate" in more, SOLVERS[solver]
        self.part = {"field": "main", "grouping": "g"}.get(term, term)
        self.nugget, (self.old, self.new) = own.get("tau2", 0.0), tables()
        self.model = cr.Model(f"{left} ~ w{added}", ["x", "y"], smoothness=0.5, **options, **more)
        main = {"beta": BETA, "sigma2": 0.5, "psi": 0.25 * np.eye(2)}
        self.params = cr.Params.from_dict(main | own | values)
        self.fit = self.model.from_draws(self.old, self.params, solver=self.solver)
        self.sites = self.propagated(self.old)

    def covariance(self, a, b):
        main = 0.5 * np.exp(-distances(a, b) / 0.5)
        return main * (same(a, b, "year") if self.replicated else 1) + self.term(a, b)

    def propagated(self, rows, mean=None, extra=0.0):
        columns = {name: rows[name].to_numpy() for name in rows}
        mean = design(rows) @ BETA if mean is None else mean
        matrix = self.covariance(rows, rows) + extra
        return propagated(lambda eta: self.log_density(columns, eta), mean, matrix)

    def posterior(self, new, covariance=None):
        """Of the surface, or with its `covariance` of one term."""
        trend = 0 if covariance else design(new) @ BETA
        cross = (covariance := covariance or self.covariance)(self.old, new)
        observed = self.covariance(self.old, self.old) + np.diag(self.sites.noise)
        weights = np.linalg.solve(observed, cross)
        return trend + self.sites.values @ weights, covariance(new, new) - cross.T @ weights


def close(found, wanted, tolerance=3e-3):
    np.testing.assert_allclose(found, wanted, atol=tolerance)


def likelihood(cell):
    found = cell.model.bind(cell.old, solver=cell.solver).log_likelihood(cell.params)
    close(found, cell.sites.evidence)


def prediction(cell):
    (mean, covariance), found = cell.posterior(cell.new), cell.fit.predict(cell.new, draws=1)
    close([found["mean"], found["sd"] ** 2], [mean, np.diag(covariance) + cell.nugget])
    expected = WEIGHTS @ cell.inverse(mean + np.sqrt(np.diag(covariance)) * NODES[:, None])
    close(found["response_mean"] / expected, 1)


def part(cell):
    mean, covariance = cell.posterior(
        cell.new, cell.covariance if cell.part == "main" else cell.term
    )
    found = cell.fit.predict(cell.new, part=cell.part, draws=1)
    close([found["mean"], found["sd"] ** 2], [mean, np.diag(covariance)])


def block(cell):
    """Against the same 16 points, so that only the kriging and the arithmetic mean are judged."""
    found = cell.fit.predict(cell.new[3:4], block=0.1, exceed=0.6, draws=1).iloc[0]
    nodes, weights = np.polynomial.legendre.leggauss(4)
    points, weights = cell.new.iloc[[3] * 16].copy(), np.outer(weights, weights).ravel() / 4
    points[["x", "y"]] += 0.05 * np.array(list(product(nodes, nodes)))
    mean, covariance = cell.posterior(points)
    close([found["mean"], found["sd"] ** 2], [weights @ mean, weights @ covariance @ weights])
    expected = WEIGHTS @ cell.inverse(mean + np.sqrt(np.diag(covariance)) * NODES[:, None])
    close(found["response_mean"] / (weights @ expected), 1)
    drawn = np.random.default_rng(0).multivariate_normal(mean, covariance, 100_000)
    averages = cell.inverse(drawn) @ weights
    ends = found[["response_lower", "response_median", "response_upper"]].to_numpy(float)
    close((averages[:, None] < ends).mean(axis=0), [0.025, 0.5, 0.975], 0.006)
    close(found["exceeds_0.6"], np.mean(averages > 0.6), 0.006)


def joint_draws(cell):
    (mean, covariance), count = cell.posterior(cell.new), 4096
    drawn, sds = cell.fit.simulate(cell.new, count).to_numpy(), np.sqrt(np.diag(covariance))
    close((drawn.mean(axis=1) - mean) / sds, 0, 4 / np.sqrt(count))
    close((np.cov(drawn) - covariance) / np.outer(sds, sds), 0, 6 / np.sqrt(count))
    found = cell.fit.average(cell.new, draws=count).iloc[0]
    close(found["sd"] / np.sqrt(covariance.mean()), 1, 4 / np.sqrt(2 * count))


def held_out(cell):
    together = cell.propagated(pd.concat([cell.old, cell.new]))
    found = cr.scores(cell.fit, cell.new)["log_score"]
    close(found, together.evidence - cell.sites.evidence)


def leaving_out(cell):
    """β is integrated out, but for a normal response under Vecchia."""
    prior, columns = cell.fit.training.prior()[1], cell.fit.sites.designs["mean"]
    mean, extra = columns @ prior.beta_mean, columns * prior.beta_sd**2 @ columns.T
    if cell.nugget and not cell.solver.exact:
        mean, extra = design(cell.old) @ BETA, 0.0
    sites = cell.propagated(cell.old, mean, extra)
    precision = np.linalg.inv(cell.covariance(cell.old, cell.old) + extra + np.diag(sites.noise))
    eta = mean + sites.cavity + np.sqrt(1 / np.diag(precision) - sites.noise) * NODES[:, None]
    densities = np.exp(cell.log_density({n: x.to_numpy() for n, x in cell.old.items()}, eta))
    close(cell.fit.loo(draws=1)["log_density"], np.log(WEIGHTS @ densities), 0.01)


def suggestion(cell):
    """The best site lowers the mean variance by what its expected information gives."""
    found, (mean, covariance) = cell.fit.suggest_sites(cell.new, n=1), cell.posterior(cell.new)
    variance = np.diag(covariance)
    rate = cell.inverse(mean + np.sqrt(variance) * NODES[:, None])
    information = rate if cell.inverse is np.exp else TRIALS * rate * (1 - rate)
    information = np.full(rate.shape, 1 / cell.nugget) if cell.nugget else information
    left = WEIGHTS @ (1 / (1 / variance + information))
    gains = (covariance**2).mean(axis=0) * (variance - left) / variance**2
    assert found.index[0] == cell.new.index[gains.argmax()]
    close(found["gain"].iloc[0] / gains.max(), 1, 0.01)


def variogram(cell):
    found = cr.residual_variogram(cell.fit, pd.Series("all", cell.old.index), bins=1).iloc[0]
    apart, matrix = distances(cell.old, cell.old), cell.covariance(cell.old, cell.old)
    together = np.triu(same(cell.old, cell.old, "year") | (not cell.replicated), 1)
    first, second = np.nonzero(together & (apart <= np.quantile(apart[together], 0.7) + 1e-9))
    random, trend = np.random.default_rng(0), design(cell.old) @ BETA
    eta = random.multivariate_normal(trend, matrix + cell.nugget * np.eye(ROWS), 5000)
    if cell.inverse is np.exp:
        counts = random.poisson(np.exp(eta))
        eta = np.log(
            counts + np.minimum(0.5, counts.sum(axis=1, keepdims=True).clip(1) / (2 * ROWS))
        )
    elif cell.inverse is special.expit:
        counts = random.binomial(TRIALS, special.expit(eta))
        overall = (counts.sum(axis=1, keepdims=True) + 0.5) / (TRIALS * ROWS + 1)
        eta = special.logit((counts + overall) / (TRIALS + 1))
    halves = ((eta - trend)[:, first] - (eta - trend)[:, second]) ** 2 / 2
    assert found["pairs"] == len(first)
    close(found["expected"] / halves.mean(), 1, 0.1)


OPERATIONS = (
    *(likelihood, prediction, part, block, joint_draws),
    *(held_out, leaving_out, suggestion, variogram),
)


def cells(keys):
    return [
        pytest.param(key, id="-".join(key), marks=() if key in QUICK else pytest.mark.slow)
        for key in keys
    ]


@pytest.mark.parametrize("key", cells(product(FAMILIES, TERMS, SOLVERS)))
def test_every_operation_of_every_model(key, subtests):
    cell = Cell(*key)
    for operation in OPERATIONS:
        with subtests.test(operation.__name__):
            operation(cell)


@pytest.mark.parametrize("key", cells([*sorted(QUICK), ("lognormal", "field", "dense")]))
def test_the_predictor_is_pure_and_has_the_gradient_of_the_reference(key):
    cell = Cell(*key)
    predict = cell.model.bind(cell.old, solver=cell.solver).predictor(cell.new)
    moved, step = cell.new[["x", "y"]].to_numpy() + 0.03, 1e-5

    def total(sigma2, coords):
        mean, variance = predict(cell.params.replace(sigma2=sigma2), coords=coords)
        return mean.sum() + variance @ np.arange(NEW)

    def wanted(sigma2, coords):
        def covariance(a, b):
            return cell.term(a, b) + (Cell.covariance(cell, a, b) - cell.term(a, b)) * sigma2 / 0.5

        cell.covariance = covariance
        cell.sites = cell.propagated(cell.old)
        mean, covariance = cell.posterior(cell.new.assign(x=coords[:, 0], y=coords[:, 1]))
        return mean.sum() + (np.diag(covariance) + cell.nugget) @ np.arange(NEW)

    value, (by_sigma2, by_coords) = jax.jit(jax.value_and_grad(total, (0, 1)))(0.5, moved)
    direction = np.random.default_rng(0).normal(size=moved.shape)
    close(value, wanted(0.5, moved))
    close(by_sigma2, (wanted(0.5 + step, moved) - wanted(0.5 - step, moved)) / (2 * step))
    ends = [wanted(0.5, moved + h * direction) for h in (step, -step)]
    close(np.sum(by_coords * direction), (ends[0] - ends[1]) / (2 * step))
    with pytest.raises(cr.CovregError, match=r"coords must have the shape \(6, 2\)"):
        predict(cell.params, coords=moved[1:])
