"""Folds that share their work must each still get the posterior of its own rows and priors."""

from contextlib import nullcontext

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import softmax

import covreg_jax as cr
from covreg_jax.inference import pooled
from covreg_jax.inference.reparameterisation import along_ridge
from covreg_jax.model.training import Training
from covreg_jax.runtime import distributed
from covreg_jax.runtime.scheduler import run
from covreg_jax.solvers.dense.loo import DenseHoldouts
from covreg_jax.storage.checkpoint import Checkpoint
from covreg_jax.validation import sweep

pytestmark = pytest.mark.filterwarnings("error::covreg_jax.errors.CovregWarning")

COORDS, FOLDS = ["longitude", "latitude"], 12
MODEL = cr.Model("z ~ scale(elevation_m)", COORDS, kernel_form="isotropic", smoothness=0.5)
SPLIT = cr.Holdout(columns=[f"fold{k}" for k in range(FOLDS)])


@pytest.fixture(scope="module")
def stations():
    table = cr.datasets.colorado()[0].iloc[::4].reset_index(drop=True)
    marks = {f"fold{k}": table.index % FOLDS == k for k in range(FOLDS)}
    return table.assign(z=np.log(table["precip_mm"]), **marks)


def validated(table, model=MODEL, split=SPLIT, **options):
    """Also the holdouts that were fitted alone, and the points that were shared."""
    alone, shared, score, densities = [], [], sweep.score_fold, pooled._Joint.densities
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweep, "score_fold", lambda f, **k: alone.append(f.holdout) or score(f, **k))
        patch.setattr(
            pooled._Joint, "densities", lambda *a: shared.append(len(a[2])) or densities(*a)
        )
        found = cr.cross_validate(model, table, split, predictions=True, **options)
    return *found, alone, sum(shared)


@pytest.fixture(scope="module")
def usual(stations):
    return validated(stations)


def by_quadrature(train, test, weighted_by=None):
    """The predictive means in plain NumPy, over a lattice of the training rows' own prior."""
    training = Training.learn(MODEL, train)
    scaling, prior = training.prior()
    thetas = stats.norm.ppf(stats.qmc.Sobol(prior.size, seed=0).random(2048))
    params = jax.tree.map(np.asarray, jax.vmap(prior.params)(thetas))
    both, n = pd.concat([train, test]), len(train)
    design = scaling.apply(training.new_sites(both)).designs["mean"]
    trend, apart = design @ prior.beta_mean, cdist(both[COORDS], both[COORDS])
    whole = params.sigma2[:, None, None] * np.exp(-apart / np.exp(params.gamma))
    whole += params.tau2[:, None, None] * np.eye(len(both)) + design * prior.beta_sd**2 @ design.T
    residual, rows = both["z"].to_numpy() - trend, weighted_by or n
    solved = np.linalg.solve(whole[:, :rows, :rows], residual[:rows, None])[..., 0]
    weights = softmax(
        -(np.linalg.slogdet(whole[:, :rows, :rows])[1] + solved @ residual[:rows]) / 2
    )
    shifts = whole[:, n:, :n] @ np.linalg.solve(whole[:, :n, :n], residual[:n, None])
    return trend[n:] + weights @ shifts[..., 0]


def test_one_inverse_gives_each_fold_s_likelihood(stations):
    training, random = Training.learn(MODEL, stations[:21]), np.random.default_rng(0)
    kept = random.random((3, 21)) < np.array([[0.9], [0.6], [0.3]])
    columns = [random.normal(size=(rows.sum(), 3)) for rows in kept]
    holdouts = DenseHoldouts.of(MODEL.structure, training.sites, kept, columns)
    found = jax.jit(holdouts.log_marginals)(cr.Params(sigma2=0.7, tau2=0.1, gamma=np.zeros((1, 1))))
    for value, rows, own in zip(found, kept, columns, strict=True):
        sites = stations[:21][COORDS][rows]
        matrix = 0.7 * np.exp(-cdist(sites, sites)) + 0.1 * np.eye(len(sites))
        normal = stats.multivariate_normal(cov=matrix + own[:, :2] @ own[:, :2].T)
        assert value == pytest.approx(normal.logpdf(own[:, 2]), rel=1e-10)


@pytest.mark.usefixtures("quick_compilation")
def test_a_point_gives_every_fold_one_covariance_whatever_it_learned(stations):
    model = MODEL.replace(
        variance="~ poly(elevation_m, 2)", kernel="~ scale(slope)", kernel_form="quadratic"
    )
    kept, random = ~stations[list(SPLIT.columns[:2])].to_numpy().T, np.random.default_rng(0)
    whole = along_ridge(Training.learn(model, stations).problem())
    trainings = [Training.learn(model, stations[rows]) for rows in kept]
    mapped = run(pooled.in_common(whole, [t.problem() for t in trainings], kept, random))
    thetas = random.normal(size=(2, whole.posterior.prior.size))
    found = run(pooled.evaluated(mapped, thetas))
    matrices = [
        model.bind(stations[rows]).covariance(t.prior()[0].report(own.params.select(1)))
        for t, own, rows in zip(trainings, found, kept, strict=True)
    ]
    both = [np.ix_(*[kept.all(axis=0)[rows]] * 2) for rows in kept]
    np.testing.assert_allclose(matrices[0][both[0]], matrices[1][both[1]], rtol=1e-5)
    assert not np.allclose(found[0].params.alpha, found[1].params.alpha, rtol=1e-3)


def test_each_fold_has_its_own_posterior_within_its_reported_error(stations, usual):
    scores, _, alone, shared = usual
    assert not alone and shared > 100
    exact = []
    for name in SPLIT.columns:
        train, test = stations[~stations[name]], stations[stations[name]]
        exact.append(np.mean((by_quadrature(train, test) - test["z"]) ** 2))
    errors = (scores["mspe"] - exact) / scores["mspe_mcse"]
    assert errors.abs().max() < 4 and 0.4 < errors.std() < 1.7


@pytest.mark.parametrize(("added", "is_alone"), [(0.9, False), (1e3, True), (1e12, True)])
def test_a_held_out_outlier_moves_no_prediction_of_its_fold(stations, usual, added, is_alone):
    changed = stations.assign(z=stations["z"] + added * (stations.index == 3))
    with pytest.warns(cr.CovregWarning, match="gross outlier") if is_alone else nullcontext():
        _, predictions, alone, _ = validated(changed)
    assert (4 in alone) == is_alone
    before, after = (table[table["holdout"] == 4] for table in (usual[1], predictions))
    train, test = changed[~changed["fold3"]], changed[changed["fold3"]]
    assert (np.abs(after["mean"] - by_quadrature(train, test)) / before["sd"]).max() < 0.06
    np.testing.assert_allclose(after["sd"], before["sd"], rtol=0.05)
    leaking = by_quadrature(train, test, weighted_by=len(changed))
    assert (np.abs(leaking - before["mean"]) / before["sd"]).max() > 0.12


def test_a_process_s_folds_do_not_depend_on_the_others(stations, usual, monkeypatch):
    monkeypatch.setattr(distributed, "stretch_of", lambda numbers: numbers[7:])
    monkeypatch.setattr(
        distributed, "exchange", lambda mine: [mine, [(k, mine[0][1]) for k in range(7)]]
    )
    pd.testing.assert_frame_equal(
        cr.cross_validate(MODEL, stations, SPLIT)[7:], usual[0][7:], check_exact=True
    )


def test_a_stopped_sweep_replays_its_shared_steps(stations, usual, tmp_path, monkeypatch):
    steps, record = [], Checkpoint.record

    def counted(*arguments):
        record(*arguments)
        steps.append(arguments[2])
        if len(steps) == 5:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "record", counted)
    with pytest.raises(KeyboardInterrupt):
        validated(stations, checkpoint=tmp_path)
    for _ in range(2):
        pd.testing.assert_frame_equal(validated(stations, checkpoint=tmp_path)[0], usual[0])
    assert len(steps) == len(set(steps)) > 5


def test_a_fold_that_cannot_be_fitted_leaves_the_others_sharing(stations):
    flat = stations.assign(elevation_m=stations["elevation_m"].where(stations["fold0"], 1.0))
    with pytest.warns(cr.CovregWarning, match="1 of 12 fits failed"):
        scores, _, alone, shared = validated(flat)
    assert alone == [1] and shared and scores["crps"][1:].notna().all()


def test_a_fold_whose_density_was_not_the_shared_one_is_fitted_alone(stations, monkeypatch):
    """As where rounding spoils the inverse for some points, but not for the first ones."""
    densities = pooled._Joint.densities

    def spoiled(self, problems, thetas, *done):
        values = yield from densities(self, problems, thetas, *done)
        values[:, 2] += 0.3 * thetas[:, 0] * bool(done)
        return values

    monkeypatch.setattr(pooled._Joint, "densities", spoiled)
    monkeypatch.setattr(pooled, "_ROUNDING", 0.01)
    assert validated(stations)[2] == [3]
