"""Samplers, judged by what they converge to."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import softmax
from support.colorado_reference import COORDS, STATIONS, stored

import covreg_jax as cr
from covreg_jax.inference.modes import find_modes
from covreg_jax.inference.reparameterisation import along_ridge
from covreg_jax.model.training import Training
from covreg_jax.runtime.scheduler import run

FULL = "~ a * b"
COLORADO = {
    "S-M1": {},
    "FNS-M2": {"variance": FULL, "kernel": FULL},
    "RNS-M3": {"kernel": "~ a"},
}


@pytest.fixture(scope="module")
def transect():
    random = np.random.default_rng(0)
    x = np.sort(random.uniform(0, 10, 24))
    spread = np.exp(-np.abs(x[:, None] - x)) + 0.2 * np.eye(len(x))
    return pd.DataFrame({"x": x, "z": random.multivariate_normal(np.ones(len(x)), spread)})


LINE = cr.Model(
    "z ~ 1",
    coords=["x"],
    priors=cr.Priors(
        beta="normal(0, 3)",
        sigma2="inverse_gamma(3, 2)",
        tau2="log_normal(-1.5, 0.7)",
        psi="gamma(2, 1)",
    ),
)


def line_posterior(transect, logs):
    """The log density of log (sigma2, tau2, psi), and the mean and variance of beta given them."""
    sigma2, tau2, psi = np.exp(np.reshape(logs, (-1, 3))).T[..., None, None]
    x, z = transect["x"].to_numpy(), transect["z"].to_numpy()
    whole = sigma2 * np.exp(-np.abs(x[:, None] - x) / np.sqrt(psi)) + tau2 * np.eye(len(x)) + 9
    precision = np.linalg.inv(whole)
    prior = stats.invgamma.logpdf(sigma2, 3, scale=2) + stats.gamma.logpdf(psi, 2)
    prior += stats.lognorm.logpdf(tau2, 0.7, scale=np.exp(-1.5)) + np.log(sigma2 * tau2 * psi)
    normal = np.linalg.slogdet(2 * np.pi * whole)[1] + z @ precision @ z
    return prior.ravel() - normal / 2, 9 * (precision @ z).sum(1), 9 - 81 * precision.sum((1, 2))


@pytest.mark.parametrize("sampler", [cr.Adaptive(draws=4000), cr.NUTS(draws=2500)])
@pytest.mark.slow
def test_chains_agree_with_quadrature(transect, sampler):
    axes = np.linspace(-2.5, 2.5, 26), np.linspace(-5, 1.5, 26), np.linspace(-5, 3.5, 30)
    logs = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    density, beta, beta_variance = line_posterior(transect, logs)
    weights, fit = softmax(density), LINE.fit(transect, sampler=sampler)
    names = ("sigma2", "tau2", "psi")
    draws = np.log([fit.posterior[name].to_numpy().ravel() for name in names]).T
    mean = weights @ logs
    sd = np.sqrt(weights @ (logs - mean) ** 2)
    error = 4 / np.sqrt(fit.statistics["min_ess"])
    assert error < 0.08
    assert (np.abs(draws.mean(axis=0) - mean) < error * sd).all()
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=error)
    found = fit.summary().loc["beta[Intercept]"]
    beta_sd = np.sqrt(weights @ (beta_variance + (beta - weights @ beta) ** 2))
    assert found["mean"] == pytest.approx(weights @ beta, abs=error * beta_sd)
    assert found["sd"] == pytest.approx(beta_sd, rel=error)


@pytest.mark.filterwarnings("ignore:The chains have not converged")
@pytest.mark.parametrize(("chains", "draws"), [(1, 1), (3, 50), (200, 2)])
def test_the_walkers_give_the_chains_that_were_asked_for(transect, chains, draws):
    fit = LINE.fit(transect, sampler=cr.Adaptive(chains=chains, draws=draws, warmup=10))
    assert fit.posterior["beta"].shape == (chains, draws, 1)
    assert fit.statistics["device_calls"] < 60


def test_map_finds_the_mode_and_its_curvature(transect):
    def loss(logs):
        return -line_posterior(transect, logs)[0][0]

    best = optimize.minimize(loss, np.zeros(3), tol=1e-9).x
    steps = 1e-3 * np.eye(3)
    hessian = [
        [sum(s * t * loss(best + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps]
        for b in steps
    ]
    covariance = np.linalg.inv(np.array(hessian) / 4e-6)
    fit = LINE.fit(transect, sampler=cr.MAP(draws=20_000))
    mode = np.log([fit.mode.sigma2, fit.mode.tau2, fit.mode.psi[0, 0]])
    draws = np.log([fit.posterior[name].to_numpy().ravel() for name in ("sigma2", "tau2", "psi")])
    np.testing.assert_allclose(mode, best, atol=5e-3)
    np.testing.assert_allclose(np.cov(draws), covariance, atol=0.04 * covariance.max())
    assert fit.summary()[["ess", "r_hat"]].isna().all(axis=None)


@pytest.mark.parametrize("priors", ["auto", cr.Priors(gamma="normal(0, 1)")])
def test_the_ridge_coordinates_have_the_right_jacobian(priors):
    stations = cr.datasets.colorado()[0].iloc[::4]
    model = cr.Model("log(precip_mm) ~ 1", ["longitude", "latitude"], kernel="~ elevation_m")
    plain = Training.learn(model.replace(priors=priors), stations).problem(cr.Dense())
    prior, ridge = plain.posterior.prior, along_ridge(plain).posterior.prior
    theta = np.random.default_rng(0).normal(size=prior.size)
    same = jax.jit(lambda theta: ridge.plain(theta)[0])
    volume = np.linalg.slogdet(jax.jacfwd(same)(theta))[1]
    assert ridge.log_density(theta) == pytest.approx(prior.log_density(same(theta)) + volume)
    np.testing.assert_allclose(ridge.params(theta).gamma, prior.params(same(theta)).gamma)


@pytest.mark.parametrize("name", ["S-M1", "RNS-M3", pytest.param("FNS-M2", marks=pytest.mark.slow)])
def test_the_default_sampler_recovers_the_reference_posterior(name):
    reference = pd.DataFrame(stored()["posterior"][name]).T
    fit = cr.Model("log(precip_mm) " + FULL, COORDS, priors="paper", **COLORADO[name]).fit(STATIONS)
    table = fit.summary()
    assert list(table.index) == list(reference.index)
    error = np.sqrt(1 / table["ess"] + 1 / reference["ess"])
    assert (np.abs(table["mean"] - reference["mean"]) < 4 * error * reference["sd"]).all()
    for label, row in reference.iterrows():
        variable, _, labels = label.removesuffix("]").partition("[")
        draws = fit.posterior[variable]
        draws = draws.sel(dict(zip(draws.dims[2:], labels.split(","), strict=False))).to_numpy()
        for share in (np.mean(draws < row["lower"]), np.mean(draws > row["upper"])):
            assert share == pytest.approx(0.025, abs=4 * np.sqrt(0.025 * 0.975) * error[label])


def test_both_orders_of_the_eigenvalues_are_found():
    model = cr.Model("log(precip_mm) " + FULL, COORDS, priors="paper")
    problem = Training.learn(model, STATIONS).problem(cr.Dense())
    for seed in range(3):
        modes = run(find_modes(problem, np.random.default_rng(seed)))
        first, second = (problem.posterior.prior.params(m.point.theta).psi for m in modes[:2])
        assert first[0, 1] < 0 < second[0, 1]


@pytest.mark.slow
def test_modes_are_sought_with_a_covariate_in_variance_and_kernel(shared):
    stations, terms = (
        pd.read_csv(shared / "data" / "conus_precip_2018.csv"),
        "~ elevation + longitude",
    )
    model = cr.Model("logPR ~ elevation * longitude", ["longitude", "latitude"], lonlat=True)
    model = model.replace(variance=terms, nugget=terms, kernel=terms, kernel_form="logarithm")
    problem = Training.learn(model, stations).problem(cr.Vecchia(10))
    highest, next_highest = (
        problem.scaling.report(problem.posterior.prior.params(mode.point.theta)).gamma[::2, 1]
        for mode in run(find_modes(problem, np.random.default_rng(0)))[:2]
    )
    assert highest.max() < 0 < next_highest.min()  # how both ranges follow elevation


@pytest.mark.slow
def test_meuse_converges_in_metres_and_in_kilometres(shared):
    soil, grid = (pd.read_csv(shared / "data" / name) for name in ("meuse.csv", "meuse_grid.csv"))
    model, found = cr.Model("log(zinc) ~ sqrt(dist)", ["x", "y"], kernel="~ dist"), []
    for unit in (1, 1000):
        fit = model.fit(soil.assign(x=soil["x"] / unit, y=soil["y"] / unit))
        assert not fit.doubts
        found.append(
            fit.predict(grid.assign(x=grid["x"] / unit, y=grid["y"] / unit)[::50], draws=1000)
        )
    assert (np.abs(found[0]["mean"] - found[1]["mean"]) < 0.08 * found[0]["sd"]).all()
    np.testing.assert_allclose(found[0]["sd"], found[1]["sd"], rtol=0.05)
