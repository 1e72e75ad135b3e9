"""Repeated sites, outliers and counts that vary too much."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.stand_ins import stand_in

import covreg_jax as cr
from covreg_jax.model.derived import overdispersion_warning
from covreg_jax.model.training import Training
from covreg_jax.solvers.latent.propagation import LatentModel, propagate

pytestmark = pytest.mark.usefixtures("quick_compilation")


def visits(sites, times):
    random = np.random.default_rng(1)
    frame = pd.DataFrame(random.random((sites, 2)), columns=["x", "y"])
    frame["level"] = np.sin(7 * frame["x"]) + np.cos(5 * frame["y"])
    return pd.concat([frame] * times, ignore_index=True), random


@pytest.mark.parametrize("variance", [1.0, 1e6])
def test_visits_to_a_site_share_its_value_however_large_the_variance(variance):
    """Poisson counts given their sum are multinomial, whatever the field."""
    rows, random = visits(8, 3)
    rows["z"] = random.poisson(random.gamma(2, 75 * np.exp(rows["level"])))
    sums = rows.groupby(["x", "y"], as_index=False)["z"].sum()
    model = cr.Model("z ~ 1", ["x", "y"], family="poisson")
    params = cr.Params(beta=np.array([5.0]), sigma2=variance, psi=0.04 * np.eye(2))
    split = sum(
        stats.multinomial.logpmf(own.to_numpy(), own.sum(), [1 / 3] * 3)
        for _, own in rows.groupby(["x", "y"])["z"]
    )
    summed = model.bind(sums).log_likelihood(params.replace(beta=params.beta + np.log(3)))
    assert model.bind(rows).log_likelihood(params) == pytest.approx(float(summed) + split, abs=0.1)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("excess", [0.0, 0.7])
def test_overdispersed_visits_are_named(family, excess):
    rows, random = visits(40, 4)
    eta = rows["level"] + excess * random.normal(size=len(rows))
    if family == "poisson":
        rows, options = rows.assign(z=random.poisson(30 * np.exp(eta))), {}
    else:
        rows, options = (
            rows.assign(z=random.binomial(50, stats.logistic.cdf(eta)), n=50),
            {"trials": "n"},
        )
    model = cr.Model("z ~ 1", ["x", "y"], family=family, **options)
    doubt = overdispersion_warning(stand_in(model, rows))
    assert ("overdispersed" in doubt and "nugget" in doubt) if excess else doubt is None
    assert overdispersion_warning(stand_in(model.replace(nugget="~ 1"), rows)) is None
    assert overdispersion_warning(stand_in(model, rows[:45])) is None  # five visits too many


@pytest.mark.parametrize(("slope", "outlier"), [(0.5, 5000.0), (1000.0, 300.0), (0.5, -1e12)])
def test_an_outlier_sets_no_scale_under_student_s_t(slope, outlier):
    rows, random = visits(150, 1)
    rows["c"] = random.normal(size=150)
    rows["z"] = slope * rows["c"] + rows["level"]
    wrong = rows.assign(z=rows["z"] + outlier * (rows.index < 3))
    model = cr.Model("z ~ c", ["x", "y"], family="student_t")
    clean, found = (Training.learn(model, table).prior()[1] for table in (rows, wrong))
    assert clean.blocks["sigma2"].typical == pytest.approx(rows["level"].var(), rel=0.05)
    assert 1 < found.blocks["sigma2"].typical / clean.blocks["sigma2"].typical < 1.6
    np.testing.assert_allclose(found.beta_sd, clean.beta_sd, rtol=0.25)
    stored = Training.learn(model, wrong, prior_version=2).prior()[1]
    assert stored.blocks["sigma2"].typical > 100


def test_sweeps_that_cycle_settle_without_negative_precisions():
    rows, random = visits(40, 2)
    rows["z"] = rows["level"] + 0.05 * random.normal(size=80) + 3 * (rows.index < 8)
    system = cr.Model("z ~ 1", ["x", "y"], family="student_t").bind(rows).system

    @jax.jit
    def both(psi, scale):
        others = {"scale": scale, "df": 2.2}
        params = cr.Params(beta=np.zeros(1), sigma2=1.0, psi=psi * np.eye(2), others=others)
        model = LatentModel.of(system, params)
        return [propagate(system, model, 5e-3, persist=persist) for persist in (False, True)]

    found = [both(psi, scale) for psi in (0.003, 0.01, 0.03, 0.1) for scale in (0.02, 0.05)]
    mended = [second for first, second in found if not first.converged and second.converged]
    assert mended and all(np.abs(each.cavity.mean).max() < 6 for each in mended)
    for first, second in filter(lambda pair: pair[0].converged, found):
        np.testing.assert_allclose(first.marginal.mean, second.marginal.mean, atol=1e-9)
