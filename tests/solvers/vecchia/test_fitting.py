"""Fits and predictions through the public interface, on data simulated from the model."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import covreg_jax as cr
from covreg_jax.inference import evaluation
from covreg_jax.inference.modes import with_information_sample
from covreg_jax.inference.optimisers import approximate, fisher_scoring, scored
from covreg_jax.model.training import Training
from covreg_jax.prediction.conditioning import Conditioning
from covreg_jax.runtime.jobs import taken
from covreg_jax.runtime.scheduler import run

MODEL = cr.Model("z ~ w", coords=["x", "y"], variance="~ w")
PSI = np.array([[100.0, 18.0], [18.0, 4.0]])
TRUTH = cr.Params(beta=np.array([3.0, 1.0]), sigma2=1.0, tau2=0.1, psi=PSI, alpha=np.array([0.5]))
SOLVER = cr.Vecchia(7)


def landscape(rows):
    x, y = np.random.default_rng(0).uniform(0, np.sqrt(rows), (2, rows))
    return pd.DataFrame({"x": x, "y": y, "w": np.sin(x / 9) * np.cos(y / 7)})


@pytest.fixture(scope="module")
def frame():
    frame = landscape(12_000)
    z = MODEL.simulate(frame, TRUTH)
    assert "12,000 new sites is Vecchia's approximation" in z.attrs["notes"][0]
    return frame.assign(z=z)


@pytest.fixture(scope="module")
def fit(frame):
    return MODEL.fit(frame, solver=SOLVER)


def test_the_true_parameters_are_recovered_in_a_few_passes(fit):
    truth = [*TRUTH.beta, TRUTH.sigma2, TRUTH.tau2, PSI[0, 0], PSI[1, 1], PSI[0, 1], *TRUTH.alpha]
    table = fit.summary()
    assert (np.abs(table["mean"] - truth) < 3.5 * table["sd"]).all()
    assert (table["sd"] < 0.2 * np.abs(truth)).all()
    assert fit.statistics["gradients"] < 20 and not fit.doubts


def test_the_notes_say_what_was_chosen_and_approximated(fit):
    notes = " ".join(fit.notes)
    assert (
        "Chose cr.MAP" in notes and "with 7 neighbours, chosen by the fitted correlation" in notes
    )


def test_a_saved_fit_predicts_the_same_and_marks_incomplete_rows(fit, frame, tmp_path):
    new = frame.iloc[:5000].assign(x=lambda f: f["x"] * 0.99)  # more than one part
    new.loc[[0, 77], "w"] = np.nan
    fit.save(tmp_path / "fit.nc")
    loaded = cr.load(tmp_path / "fit.nc")
    with pytest.warns(cr.CovregWarning):
        first, second = fit.predict(new, draws=1), loaded.predict(new[::-1], draws=1)
    pd.testing.assert_frame_equal(first, second[::-1])
    assert loaded.solver == SOLVER and list(first.index[first["mean"].isna()]) == [0, 77]


@pytest.fixture(scope="module")
def problem(frame):
    return Training.learn(MODEL, frame).problem(SOLVER)


def test_a_subsample_weighs_as_much_as_all_rows(problem):
    sample = problem.posterior.system.subsample(1500, np.random.default_rng(0))
    visits, weights = sample.blocks.visits.ravel(), sample.blocks.weights.ravel()
    assert 1300 < sample.counts[visits] @ (weights > 0) < 1500 + 64 * sample.layout.shape.targets
    assert sample.counts[visits] @ weights == pytest.approx(12_000, rel=0.03)
    assert not weights[sample.blocks.iterations[0] :].any()


def test_scoring_ends_at_the_exact_mode_and_its_information_is_near_the_curvature(problem):
    start, random = np.zeros(problem.posterior.prior.size), np.random.default_rng(0)
    plan = dataclasses.replace(problem.plan, negligible_gain=0.0, information_rows=3000)
    problem = dataclasses.replace(problem, plan=plan)
    point = run(fisher_scoring(problem, start, 1e-3, 40)).point
    there = taken(run(evaluation.points(problem, point.theta[None], "")), 0)
    exact = run(approximate(problem, there))
    assert point.value == pytest.approx(there.value, abs=1e-6) and exact.at_mode
    np.testing.assert_allclose(exact.root.T @ (point.gradient - there.gradient), 0, atol=0.02)
    sampled = with_information_sample(problem, random)
    for each in (point, run(scored(sampled, point.theta, point))):
        ratios = np.linalg.eigvalsh(exact.root.T @ each.information @ exact.root)
        np.testing.assert_allclose(np.sqrt(ratios), 1, atol=0.15)


@pytest.mark.slow
def test_a_kernel_term_that_does_nothing_keeps_a_narrow_interval(frame):
    """At Γ = 0 the quadratic form has no Fisher information."""
    rows = frame[frame["x"] < 40].assign(v=lambda f: np.cos(f["x"] * f["y"]))
    fit = MODEL.replace(kernel="~ v").fit(rows, sampler=cr.MAP(), solver=SOLVER)
    slopes = np.abs(fit.posterior["gamma"].sel(kernel_term="v").values[0])
    assert (
        np.quantile(slopes, 0.975, axis=0) < 0.6 * np.sqrt(np.diag(PSI))
    ).all() and not fit.doubts


@pytest.mark.slow
def test_a_default_fit_of_a_few_thousand_rows_is_checked_against_more_neighbours(frame):
    fit = MODEL.fit(frame[:3050])
    assert "Chose Vecchia" in " ".join(fit.notes)
    assert 0 < fit.statistics["likelihood_error"] < 0.5
    assert "Vecchia(neighbors=90)" in fit.notes[-1] and "corrected by importance" in fit.notes[-2]


@pytest.mark.slow
def test_markov_chains_agree_with_laplace(frame):
    small = frame[(frame["x"] < 25) & (frame["y"] < 25)]
    model = cr.Model("z ~ w", coords=["x", "y"], kernel_form="isotropic")
    laplace, chains = (model.fit(small, sampler=s, solver=SOLVER) for s in ("map", "adaptive"))
    assert not chains.doubts
    gap = (laplace.summary()["mean"] - chains.summary()["mean"]) / chains.summary()["sd"]
    assert gap.abs().max() < 0.5

    table = cr.check_neighbors(laplace, (7, 1), new=small.assign(x=small["x"] * 0.97))
    other = model.fit(small, sampler="map", solver=cr.Vecchia(1))
    assert list(table.index) == [1, 7] and table.loc[7, "shift"] == table.loc[7, "mean_shift"] == 0
    assert table.loc[1, "log_posterior"] == pytest.approx(other.statistics["log_posterior"])
    assert table.loc[1, "log_posterior"] < table.loc[7, "log_posterior"] - 10
    before, after = (
        np.hstack([m.beta, m.sigma2, m.tau2, m.gamma.ravel()]) for m in (other.mode, laplace.mode)
    )
    moved = (np.abs(before - after) / laplace.summary()["sd"]).max()
    assert table.loc[1, "shift"] == pytest.approx(moved) and moved > 0.1
    assert table.loc[1, "mean_shift"] > 0.05


def test_mean_and_uncertainty_are_right_inside_a_large_gap():
    random = np.random.default_rng(0)
    points = np.indices((60, 60)).reshape(2, -1).T + random.uniform(-0.3, 0.3, (3600, 2))
    matrix = np.exp(-cdist(points, points) / 30) + 0.01 * np.eye(3600)
    z = np.linalg.cholesky(matrix) @ random.normal(size=3600)
    radius = np.linalg.norm(points - 30, axis=1)
    old, new = np.flatnonzero(radius > 18), np.flatnonzero(radius < 15)
    weights = np.linalg.solve(matrix[np.ix_(old, old)], matrix[np.ix_(old, new)])
    mean, sd = z[old] @ weights, np.sqrt(1.01 - np.sum(weights * matrix[np.ix_(old, new)], axis=0))

    frame = pd.DataFrame(points, columns=["x", "y"]).assign(z=z)
    training = Training.learn(cr.Model("z ~ 1", coords=["x", "y"]), frame)
    params = cr.Params(beta=np.zeros(1), sigma2=np.array(1.0), tau2=np.array(0.01))
    params, sites = params.replace(psi=900 * np.eye(2)), training.sites
    given = Conditioning(
        training.model.structure, sites.take(old), z[old], cr.Vecchia(), params, 3000
    )
    (means,), (variances,) = run(given.moments(params.select(None), sites.take(new), True))
    error = np.sqrt(np.mean(((means - mean) / sd) ** 2))
    ratios = np.sqrt(variances) / sd
    # An error of a fifth of an sd adds 2% to the RMSE. Fewer observations never lessen the sd.
    assert error < 0.2 and ratios.min() >= 1 and ratios.max() < 1.03

    nearest = old[np.argsort(cdist(points[new], points[old]))[:, :60]]
    one_sided = [
        matrix[i, k] @ np.linalg.solve(matrix[np.ix_(k, k)], z[k])
        for i, k in zip(new, nearest, strict=True)
    ]
    assert np.sqrt(np.mean(((one_sided - mean) / sd) ** 2)) > 2 * error


def test_a_very_smooth_process_is_simulated_without_jitter():
    frame = pd.DataFrame(np.indices((40, 40)).reshape(2, -1).T / 1.0, columns=["x", "y"])
    model = cr.Model("z ~ 1", coords=["x", "y"], correlation="gaussian")
    params = cr.Params(beta=np.zeros(1), sigma2=1.0, tau2=1.0, psi=400 * np.eye(2))
    field = model.simulate(frame, params, nugget=False, solver=cr.Vecchia()).to_numpy()
    # The sd of a second difference of this process is √12/400.
    assert 0.1 < np.diff(field.reshape(40, 40), 2).std() / (np.sqrt(12) / 400) < 3


def test_what_cannot_be_done_is_refused_with_the_remedy(fit, frame):
    refusals = {
        "Use solver=cr.Vecchia": lambda: MODEL.fit(frame, solver=cr.Dense(), sampler="map"),
        "limit is 10,000 rows": lambda: MODEL.simulate(frame, TRUTH, solver=cr.Dense()),
        "more than the limit of 500": lambda: MODEL.bind(frame, solver=cr.Vecchia(501)),
        "Sampler 4|Gibbs": lambda: MODEL.fit(frame, solver=SOLVER, sampler="gibbs"),
        "neighbors must be a whole number": lambda: cr.Vecchia(2.5),
        "surroundings must be a whole number": lambda: dataclasses.replace(SOLVER, surroundings=0),
        "at least two different": lambda: cr.check_neighbors(fit, 30),
        "fit of one model": lambda: cr.check_neighbors(MODEL),
    }
    for message, attempt in refusals.items():
        with pytest.raises(cr.CovregError, match=message):
            attempt()


@pytest.mark.slow
def test_the_search_finds_the_higher_mode_of_the_us_stations(shared):
    """Under the first priors the exact modes are at 394.2 and 389.4. Most starts end lower."""
    frame = pd.read_csv(shared / "data" / "conus_precip_2018.csv")
    coords, terms = ["longitude", "latitude"], "~ elevation"
    model = cr.Model("logPR ~ elevation", coords, variance=terms, kernel=terms)
    with pytest.warns(cr.CovregWarning, match="look like degrees"):
        fit = run(model.fit_job(frame, 1, seed=0, sampler=cr.MAP(), solver=cr.Dense()))
    assert fit.statistics["log_posterior"] == pytest.approx(394.24, abs=0.01)
    assert "modes. The next is 4.8 lower" in " ".join(fit.notes)
