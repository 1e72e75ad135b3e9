"""What `cr.Variational` converges to, and its fit in every later use."""

import warnings

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal

import covreg_jax as cr
from covreg_jax.inference.effects import refit_effects
from covreg_jax.model.training import Training
from covreg_jax.runtime.scheduler import run

XY = ["x", "y"]


def simulated(rows, seed=0):
    """The sd varies fivefold over the map, and the mean bends with a covariate."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.random((rows, 3)), columns=["x", "y", "a"])
    apart = np.hypot(*(frame[n].to_numpy()[:, None] - frame[n].to_numpy() for n in XY))
    field = np.linalg.cholesky(np.exp(-apart / 0.1)) @ random.normal(size=rows)
    sd = 5 ** (np.sin(4 * frame["x"]) * np.cos(3 * frame["y"]) / 2)
    return frame.assign(sd=sd, z=np.sin(6 * frame["a"]) + sd * field + random.normal(0, 0.1, rows))


@pytest.fixture(scope="module")
def learned():
    frame, model = simulated(1300), cr.Model("z ~ s(a)", XY, variance="~ surface()", smoothness=0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("error", cr.CovregWarning)
        return model.fit(frame[:1000], solver=cr.Vecchia(6)), frame[1000:]


def test_it_learns_the_local_sd_and_the_curve_and_lists_neither(learned):
    fit, test = learned
    assert isinstance(fit.sampler, cr.Variational)
    assert np.corrcoef(np.sqrt(fit.local(test)["variance"]), test["sd"])[0, 1] > 0.9
    curve = cr.effect_curves(fit).astype({"value": float})
    truth = np.sin(6 * curve["value"]) - np.sin(6 * curve["value"][curve["upper"] == 0]).item()
    assert truth.between(curve["lower"], curve["upper"]).mean() >= 0.9
    assert (curve["upper"] - curve["lower"]).max() < 0.6
    summary = fit.summary()
    assert len(summary) == 9 and 2.5 < summary.loc["variation[sd]", "mean"] < 6
    predicted = fit.predict(test)
    assert 0.91 < test["z"].between(predicted["lower"], predicted["upper"]).mean() < 0.99


def test_far_from_the_data_the_surface_is_the_overall_level_with_its_doubt(learned):
    fit, test = learned
    far = fit.scaled.others["surface_variance"][0, :, 0, [9, 35, 117, 407]].sum(axis=0)
    prior_sd = 0.5 * np.sqrt(fit.scaled.others["smoothing_surface_variance"].sum(axis=-1).mean())
    assert abs(far.mean()) < 0.3 * prior_sd and far.std() == pytest.approx(prior_sd, rel=0.3)
    variance = fit.local(test[:1].assign(x=3.0), check=False)["variance"].item()
    assert variance == pytest.approx(np.mean(fit.scaled.sigma2[0] * np.exp(far)), rel=0.2)


def test_the_fit_is_saved_and_left_out_like_any(learned, tmp_path):
    fit, test = learned
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(cr.load(tmp_path / "fit.nc").predict(test), fit.predict(test))
    table = fit.loo(draws=4)
    assert 0.85 < np.std((table["observed"] - table["mean"]) / table["sd"]) < 1.1


@pytest.mark.slow
@pytest.mark.parametrize("solver", [cr.Dense(), cr.Vecchia(10)], ids=repr)
def test_with_few_parameters_it_is_near_the_exact_posterior(solver):
    model, frame = cr.Model("z ~ s(a)", XY, smoothness=0.5), simulated(300)
    exact = model.fit(frame, sampler="adaptive", solver=solver)
    found = model.fit(frame, sampler=cr.Variational(batch=96), solver=solver)
    wanted, got = (
        each.predict(frame[:50].assign(x=frame["y"]), draws=400) for each in (exact, found)
    )
    assert_allclose((got["mean"] - wanted["mean"]) / wanted["sd"], 0, atol=0.15)
    assert_allclose(got["sd"], wanted["sd"], rtol=0.06)
    for name in ("beta", "sigma2"):
        a, b = (getattr(each.scaled, name).reshape(each.size, -1) for each in (exact, found))
        a, b = (x if name == "beta" else np.log(x) for x in (a, b))
        assert_allclose((b.mean(axis=0) - a.mean(axis=0)) / a.std(axis=0), 0, atol=0.5)
        assert_allclose(b.std(axis=0), a.std(axis=0), rtol=0.4)


def network(weights, x):
    return jnp.tanh(x @ weights["first"] + weights["bias"]) @ weights["last"]


@pytest.mark.slow
def test_a_function_is_trained_stopped_resumed_and_saved(tmp_path):
    random, frame = np.random.default_rng(0), simulated(600)
    weights = {"first": random.normal(size=(2, 8)), "bias": np.zeros(8), "last": np.zeros(8)}
    function = cr.Function(network, weights, "~ scale(x) + scale(y)")
    model = cr.Model("z ~ s(a)", XY, variance=function, smoothness=0.5)
    optimizer, folder = optax.adam(0.03), tmp_path / "work"

    def fitted(checkpoint=folder, optimizer=optimizer, **options):
        sampler = cr.Variational(optimizer=optimizer, batch=128, **options)
        return model.fit(frame, sampler=sampler, checkpoint=checkpoint)

    with pytest.warns(cr.CovregWarning, match="had not settled after 200 steps"):
        fitted(max_steps=200)
    with pytest.raises(cr.CovregError, match=r"other sampler\.optimizer"):
        fitted(optimizer=optax.adam(0.02))
    with warnings.catch_warnings():
        warnings.simplefilter("error", cr.CovregWarning)
        fit, whole = fitted(), fitted(None)
    assert fit.statistics["device_calls"] < whole.statistics["device_calls"] and not fit.doubts
    pd.testing.assert_frame_equal(fit.summary(), whole.summary())
    assert np.corrcoef(np.sqrt(fit.local()["variance"]), frame["sd"])[0, 1] > 0.8
    fit.save(path := tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(cr.load(path, components=[function]).local(), fit.local())
    with pytest.raises(cr.CovregError, match=r"variance is Function\(network"):
        cr.load(path)

    def changed(weights, x):
        return 2 * network(weights, x)

    changed.__name__ = "network"
    with pytest.raises(cr.CovregError, match="gives other covariances"):
        cr.load(path, components=[cr.Function(changed, weights, function.inputs)])


@pytest.mark.slow
def test_a_family_takes_full_passes():
    frame = simulated(150)
    frame["count"] = np.random.default_rng(0).poisson(np.exp(1.5 + frame["z"] / 2))
    options = {"family": "poisson", "variance": "~ surface()", "smoothness": 0.5}
    fit = cr.Model("count ~ s(a, k=6)", XY, **options).fit(frame)
    assert not fit.doubts and any("on all rows" in note for note in fit.notes)
    assert np.corrcoef(fit.predict(frame)["mean"], frame["z"])[0, 1] > 0.8
    row = fit.summary().loc["effect_sd[s(a, k=6)]"]
    assert row["lower"] < 0.22 < row["upper"]  # half of what sin(6a) has beside its line


@pytest.mark.slow
def test_a_sum_of_two_responses_is_summarised_and_given_new_values():
    frame = simulated(120).assign(w=lambda rows: rows["z"] + rows["a"] ** 2, g=[*"abcd"] * 30)
    model = cr.Model(
        ["z ~ s(a, k=4) + (1 | g)", "w ~ s(a, k=4)"], XY, kernel="~ surface()", smoothness=0.5
    )
    with pytest.warns(cr.CovregWarning, match="had not settled"):
        fit = model.fit(frame[:100], sampler=cr.Variational(max_steps=100))
    assert {"effect_sd[z:s(a, k=4)]", "effect_sd[w:s(a, k=4)]"} < {*fit.summary().index}
    assert {"variation[range]", "share[z,g]"} < {*fit.summary().index}
    alone, helped = (fit.predict(rows) for rows in (frame[100:].drop(columns="w"), frame[100:]))
    assert helped["sd"].mean() < 0.9 * alone["sd"].mean()


@pytest.mark.usefixtures("quick_compilation")
def test_a_groupings_variance_is_fitted_again_with_its_effects_integrated_out():
    random, level = np.random.default_rng(0), np.arange(60) % 12
    frame = simulated(60).assign(g=level)
    frame["z"] += 2 * random.normal(size=12)[level]
    training = Training.learn(cr.Model("z ~ 1 + (1 | g)", XY, smoothness=0.5), frame)
    problem = training.problem(cr.Vecchia(59))
    prior, (sites, response, _) = problem.posterior.prior, training.observed
    found = run(refit_effects(problem, np.zeros(prior.size)))

    params, offset = prior.params(np.zeros(prior.size)), sites.position[:, None] - sites.position
    apart = np.sqrt(np.sum(offset @ np.linalg.inv(params.psi) * offset, axis=-1))
    rest = params.sigma2 * np.exp(-apart) + params.tau2 * np.eye(60) + prior.beta_sd[0] ** 2
    block, same = prior.blocks["sigma2_g"], level[:, None] == level

    def log_density(u):
        covariance = rest + float(block.value(np.array([u])).sum()) * same
        return multivariate_normal.logpdf(response - prior.beta_mean, cov=covariance) - u**2 / 2

    mode = minimize_scalar(lambda u: -log_density(u), bounds=(-4, 4)).x
    sd = 0.01 / np.sqrt(2 * log_density(mode) - log_density(mode - 0.01) - log_density(mode + 0.01))
    assert found.places.tolist() == [prior.slices["sigma2_g"].start] and abs(mode) > sd
    assert abs(found.mode[0] - mode) < 0.45 * sd and found.root[0, 0] == pytest.approx(sd, rel=0.2)
