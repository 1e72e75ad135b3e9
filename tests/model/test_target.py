"""The posterior for other people's samplers, and samplers and solvers of their own in `fit`."""

import pickle
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import covreg_jax as cr
from covreg_jax.covariances import matrices

pytestmark = pytest.mark.filterwarnings("ignore::covreg_jax.CovregWarning")

STATED = {"sigma2": "inverse_gamma(3, 2)", "tau2": "gamma(2, 8)", "psi": "log_normal(-3, 0.7)"}
MODEL = cr.Model("z ~ w", ["x"], priors=cr.Priors(beta="normal(1, 2)", **STATED))
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def frame():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.random((25, 3)), columns=["x", "y", "w"])
    frame["z"] = np.sin(9 * frame["x"]) + frame["w"] + random.normal(0, 0.4, 25)
    return frame.assign(v=50 + 9 * random.random(25), year=np.arange(25) % 2)


@pytest.fixture(scope="module")
def target(frame):
    return MODEL.target(frame)


def log_posterior(frame, sigma2, tau2, psi):
    """Of the three logs, with β integrated out."""
    x, design = frame["x"].to_numpy(), np.column_stack([np.ones(25), frame["w"]])
    matrix = sigma2 * np.exp(-np.abs(x[:, None] - x) / np.sqrt(psi)) + tau2 * np.eye(25)
    normal = stats.multivariate_normal(design.sum(axis=1), matrix + 4 * design @ design.T)
    priors = stats.invgamma.logpdf(sigma2, 3, scale=2) + stats.gamma.logpdf(tau2, 2, scale=1 / 8)
    return (
        normal.logpdf(frame["z"])
        + priors
        + np.log(sigma2 * tau2)
        + stats.norm.logpdf(np.log(psi), -3, 0.7)
    )


def logs_of(params):
    return jnp.log(jnp.stack([params.sigma2, params.tau2, params.psi[..., 0, 0]], axis=-1))


@pytest.fixture(scope="module")
def moments(frame):
    """The mean and sd of the three logs, by quadrature."""
    axes = [np.linspace(-2.5, 1.5, 11), np.linspace(-5, 0, 17), np.linspace(-5.5, -0.5, 11)]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    weights = np.exp([log_posterior(frame, *np.exp(point)) for point in grid])
    mean = weights @ grid / weights.sum()
    return mean, np.sqrt(weights @ (grid - mean) ** 2 / weights.sum())


def assert_converged_to(moments, logs):
    logs = np.reshape(logs, (-1, 3))
    np.testing.assert_allclose((logs.mean(axis=0) - moments[0]) / moments[1], 0, atol=0.15)
    np.testing.assert_allclose(logs.std(axis=0), moments[1], rtol=0.12)


def test_the_density_has_the_priors_jacobians_and_constants(frame, target):
    theta = target.init(KEY)
    jacobian = jax.jacfwd(lambda theta: logs_of(target.params(theta, KEY)))(theta)
    expected = log_posterior(frame, *np.exp(logs_of(target.params(theta, KEY))))
    expected += np.linalg.slogdet(jacobian)[1]
    assert theta.shape == (3,) and target.log_density(theta) == pytest.approx(expected, rel=1e-10)
    assert target.log_density(jnp.full(3, jnp.nan)) == -np.inf


@pytest.mark.parametrize(
    "options",
    [
        {"variance": "~ v", "kernel": "~ v", "nugget": "~ v + w", "period": "year"},
        {"kernel": "~ v", "kernel_form": "range", "smoothness": "~ v"},
        {"priors": "paper", "time": "v"},
    ],
    ids=["quadratic", "range", "paper"],
)
@pytest.mark.usefixtures("quick_compilation")
def test_parameters_are_for_the_covariates_as_given_and_lead_back(frame, options):
    model = cr.Model("z ~ v", ["x", "y"], **options)
    target = model.target(frame)
    theta = target.init(KEY)
    params = target.params(theta, KEY)
    np.testing.assert_allclose(jax.jit(target.unconstrain)(params), theta, atol=1e-8)
    scaled = target.posterior.prior.params(theta)
    expected = matrices.covariance(model.structure, scaled, target.problem.sites)
    np.testing.assert_allclose(model.bind(frame).covariance(params), expected, atol=1e-9)


def random_walk(key, u, log_density, size=0.4):
    first, second = jax.random.split(key)
    trial = u + size * jax.random.normal(first, u.shape)
    accepted = -jax.random.exponential(second) < log_density(trial) - log_density(u)
    return jnp.where(accepted, trial, u)


def run_chains(kernel):
    def chain(key):
        def step(state, key):
            state, _ = kernel.step(key, state)
            return state, (state.position, kernel.params(state))

        first, second, third = jax.random.split(key, 3)
        state = kernel.warmup(second, kernel.init(first), 300)
        return jax.lax.scan(step, state, jax.random.split(third, 3000))[1]

    return jax.jit(jax.vmap(chain))(jax.random.split(KEY, 3))


@pytest.mark.slow
def test_sampler_4_converges_under_scan_and_vmap_and_its_draws_make_a_fit(target, frame, moments):
    thetas, params = run_chains(cr.Gibbs().kernel(target))
    assert_converged_to(moments, logs_of(params))
    fit = target.fit(thetas, seed=1)
    np.testing.assert_allclose(fit.posterior["tau2"], params.tau2, rtol=1e-10)
    beta, sd = fit.posterior["beta"].values, params.beta.std(axis=(0, 1))
    np.testing.assert_allclose((beta - params.beta).mean(axis=(0, 1)) / sd, 0, atol=0.08)
    np.testing.assert_allclose(beta.std(axis=(0, 1)), sd, rtol=0.06)
    assert np.corrcoef(fit.predict(frame)["mean"], frame["z"])[0, 1] > 0.8
    with pytest.raises(cr.CovregError, match=r"shape \(chain, draw, 3\)"):
        target.fit(thetas[0])
    with pytest.raises(cr.CovregError, match="density is zero at 4 of the draws"):
        target.fit(np.full((2, 2, 3), 1e9))


@pytest.mark.slow
def test_replaced_steps_keep_the_posterior_and_ours_are_not_taken(target, moments):
    steps = dict.fromkeys(("psi", "tau2", "beta"), random_walk)
    assert_converged_to(moments, logs_of(run_chains(cr.Gibbs().kernel(target, **steps))[1]))
    still = cr.Gibbs().kernel(target, **dict.fromkeys(("psi", "sigma2"), lambda key, u, _: u))
    start = still.init(KEY)
    moved = still.warmup(KEY, start, 30).position != start.position
    assert {name: bool(moved[part][0]) for name, part in target.slices.items()} == {
        "psi": False,
        "sigma2": False,
        "tau2": True,
    }
    with pytest.raises(cr.CovregError, match="any of beta, psi, sigma2, tau2"):
        cr.Gibbs().kernel(target, gamma=random_walk)


class State(NamedTuple):
    position: jax.Array


@dataclass
class Walk:
    draws: int = 4000

    def init(self, target, key):
        return State(target.init(key))

    def step(self, target, key, state):
        return State(random_walk(key, state.position, target.log_density)), None


@dataclass(frozen=True)
class Halves(cr.Dense):
    """Takes the west and the east as independent."""

    exact = False

    def prepare(self, structure, sites, response, group_sizes=None, geometry=None):
        halves = sites._replace(group=np.where(sites.position[:, 0] > 0, 1, 0))
        return super().prepare(structure, halves, response)


def test_a_sampler_of_one_s_own_is_run_saved_and_resumed(frame, moments, tmp_path):
    fit = MODEL.fit(frame, sampler=Walk(), checkpoint=tmp_path / "steps")
    assert_converged_to(moments, logs_of(cr.Params(**{n: fit.posterior[n].values for n in STATED})))
    again = MODEL.fit(frame, sampler=Walk(), checkpoint=tmp_path / "steps")
    assert again.posterior.equals(fit.posterior)
    assert again.statistics["device_calls"] < fit.statistics["device_calls"]
    fit.save(tmp_path / "fit.nc")
    assert "by Walk and Dense()" in repr(cr.load(tmp_path / "fit.nc"))


def test_a_solver_of_one_s_own_is_used_and_loads_once_registered(frame, target, tmp_path):
    west, theta = frame["x"] < (frame["x"].min() + frame["x"].max()) / 2, target.init(KEY)
    grouped = MODEL.replace(replicate="west").target(frame.assign(west=west))
    found = MODEL.target(frame, solver=Halves()).log_density(theta)
    assert found == pytest.approx(float(grouped.log_density(theta)))
    assert found != pytest.approx(float(target.log_density(theta)))
    MODEL.fit(frame, solver=Halves(), sampler=cr.MAP(draws=8)).save(tmp_path / "fit.nc")
    with pytest.raises(cr.CovregError, match="register_solver"):
        cr.load(tmp_path / "fit.nc")
    cr.register_solver(Halves)
    assert cr.load(tmp_path / "fit.nc").solver == Halves()
    with pytest.raises(cr.CovregError, match=r"lacks exact, .*kriging"):
        MODEL.fit(frame, solver=type("Partial", (), {"prepare": None})())


def test_a_target_pickles(target):
    theta = target.init(KEY)
    assert pickle.loads(pickle.dumps(target)).log_density(theta) == target.log_density(theta)
