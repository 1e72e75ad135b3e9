"""Chains under a poor likelihood, corrected by exact ones, converge to the exact posterior."""

import numpy as np
import pytest

import covreg_jax as cr
from covreg_jax.inference.importance import resampled

pytestmark = pytest.mark.filterwarnings("ignore::covreg_jax.CovregWarning")

STATIONS = cr.datasets.colorado()[0][::2]
MODEL = cr.Model("log(precip_mm) ~ elevation_m", ["longitude", "latitude"], smoothness=1.5)


def scalars(fit):
    p = {name: values.values for name, values in fit.posterior.items()}
    logs = np.log([p["sigma2"], p["tau2"], p["psi"][..., 0, 0], p["psi"][..., 1, 1]])
    return np.vstack([logs.reshape(4, -1), p["beta"].reshape(-1, 2).T])


def errors(fit, exact):
    found, sd = scalars(fit), exact.std(axis=1)
    return np.abs(
        [(found.mean(axis=1) - exact.mean(axis=1)) / sd, found.std(axis=1) / sd - 1]
    ).max()


@pytest.mark.slow
def test_the_correction_takes_out_the_error_of_one_neighbour(tmp_path):
    exact = scalars(MODEL.fit(STATIONS, sampler=cr.Adaptive(draws=1000)))
    plain = MODEL.fit(STATIONS, sampler=cr.Adaptive(draws=1000), solver=cr.Vecchia(1))
    fit = MODEL.fit(STATIONS, sampler=cr.Corrected(draws=1000, neighbors=1))
    assert errors(fit, exact) < 0.12 < 0.2 < errors(plain, exact), fit.notes
    assert fit.statistics["likelihood_error"] < 0.5 and "exact likelihoods" in " ".join(fit.notes)
    fit.save(tmp_path / "fit.nc")
    loaded = cr.load(tmp_path / "fit.nc")
    assert (loaded.sampler, loaded.solver) == (fit.sampler, cr.Dense())


def test_resampling_keeps_the_sd_of_a_long_tail():
    random = np.random.default_rng(0)
    logs = 2 * random.standard_normal(8000)  # weighted to a standard normal
    log_weights, values = -3 * logs**2 / 8, np.exp(logs)
    wanted = np.sqrt(np.cov(values, aweights=np.exp(log_weights)))
    for _ in range(10):
        kept = resampled(log_weights, logs, values[:, None], (4, 200), random)
        assert values[kept].std() == pytest.approx(wanted, rel=0.03)
        assert abs(logs[kept].mean()) < 0.02


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_it_serves_a_grouping_whose_modes_are_found_without_scoring():
    frame = STATIONS[:40].assign(g=np.arange(40) % 4)
    frame["z"] = np.log(frame["precip_mm"]) + 2 * frame["g"]
    fit = cr.Model("z ~ (1 | g)", MODEL.coords).fit(frame, sampler=cr.Corrected(draws=50))
    assert fit.summary().loc["share[g]", "lower"] > 0.5
