"""What a plan chooses from the sizes, and what it refuses. Nothing is fitted."""

import numpy as np
import pandas as pd
import pytest

import covreg_jax as cr
from covreg_jax.model.fitting import stationary_problem
from covreg_jax.model.training import Training

FAMILIES = ["gaussian", "poisson"]


def training_of(sizes, formula="z ~ 1", **options):
    random, replicate = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    frame = pd.DataFrame(random.uniform(size=(len(replicate), 2)), columns=["x", "y"])
    frame = frame.assign(r=replicate, z=random.poisson(3, len(frame)), g=frame.index % 3)
    return Training.learn(cr.Model(formula, ["x", "y"], replicate="r", **options), frame)


@pytest.fixture(scope="module")
def plan_of():
    trainings = {family: training_of([20, 20], family=family) for family in FAMILIES}

    def plan(family, sizes, solver=None, sampler=None):
        return trainings[family].plan(solver, sampler, np.array(sizes))

    return plan


@pytest.mark.parametrize(
    ("family", "sizes", "solver", "sampler"),
    [
        ("gaussian", [320], cr.Dense(), cr.Adaptive()),
        ("gaussian", [321], cr.Dense(), cr.Corrected()),
        ("gaussian", [3000], cr.Dense(), cr.Corrected()),
        ("gaussian", [3001], cr.Vecchia(30), cr.Corrected()),
        ("gaussian", [10_000], cr.Vecchia(30), cr.Corrected()),
        ("gaussian", [10_001], cr.Vecchia(30), cr.MAP()),
        ("gaussian", [150] * 90, cr.Dense(), cr.Adaptive()),
        ("gaussian", [2500] * 10, cr.Vecchia(30), cr.MAP()),
        ("gaussian", [200] * 4000, cr.Dense(), cr.MAP()),
        ("gaussian", [30] + [3] * 1000, cr.Dense(), cr.Adaptive()),  # still quicker than Vecchia
        ("gaussian", [200] + [3] * 400, cr.Vecchia(30), cr.Adaptive()),
        ("poisson", [320], cr.Dense(), cr.Corrected()),
        ("poisson", [321], cr.Dense(), cr.MAP()),
        ("poisson", [600], cr.Dense(), cr.MAP()),
        ("poisson", [601], cr.Vecchia(15), cr.MAP()),
        ("poisson", [200] * 50, cr.Dense(), cr.MAP()),
        ("poisson", [200] + [3] * 400, cr.Vecchia(15), cr.MAP()),
    ],
)
def test_solver_and_sampler_follow_the_sizes_and_are_named(plan_of, family, sizes, solver, sampler):
    plan = plan_of(family, sizes)
    assert (plan.solver, plan.sampler) == (solver, sampler)
    for chosen, note in zip((solver, sampler), plan.notes, strict=True):
        assert type(chosen).__name__.lower() in note.lower()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("others", [[3] * 400, [20] * 2000, [120] * 100, [200] * 4000])
def test_one_more_row_in_the_largest_replicate_changes_the_cost_little(plan_of, family, others):
    first, second = (plan_of(family, [largest, *others]) for largest in (200, 201))
    assert first.sampler == second.sampler
    assert 1 / 3 < first.likelihood_seconds / second.likelihood_seconds < 3


def test_the_work_of_sampling_and_predicting_does_not_jump(plan_of):
    plans = [plan_of("gaussian", [rows]) for rows in (320, 321, 1000, 1001, 2000, 2001, 3000)]
    draws = [plan.representatives for plan in plans]
    assert draws == sorted(draws, reverse=True) and (draws[0], draws[-1]) == (64, 8)
    assert np.abs(np.subtract(draws[:6:2], draws[1::2])).max() <= 2
    seconds = [plan.points * plan.surrogate.likelihood_seconds for plan in plans[1:]]
    assert max(seconds) < 1.01 * min(seconds)


def test_nothing_else_pads_very_unequal_replicates(plan_of):
    assert plan_of("gaussian", [3001] + [3] * 400).checking_solver == cr.Vecchia(90)
    corrected = plan_of("gaussian", [1000] + [3] * 400)
    assert corrected.corrections and not corrected.surrogate.solver.exact
    assert not stationary_problem(training_of([190] + [1] * 190), None).plan.solver.exact
    assert stationary_problem(training_of([190] * 2), None).plan.solver.exact


def test_a_sampler_that_needs_the_dense_solver_keeps_it_at_any_padding(plan_of):
    assert plan_of("gaussian", [200] + [3] * 400, sampler="gibbs").solver == cr.Dense()


@pytest.mark.parametrize(
    ("options", "solver", "sampler", "message"),
    [
        ({"formula": "z ~ (1 | g)"}, None, "gibbs", "those of one field"),
        ({"family": "poisson"}, None, "gibbs", "only a normal response"),
        ({}, cr.Vecchia(5), "gibbs", r"needs solver=cr.Dense\(\). With Vecchia\(neighbors=5\)"),
        ({"kernel_form": "isotropic"}, None, cr.Gibbs(psi_proposal="inverse_wishart"), "no psi"),
        ({"family": "poisson"}, "vecchia", "exact", "not from Vecchia"),
        ({}, None, "exact", "exact already"),
    ],
)
def test_a_sampler_is_refused_before_any_work(options, solver, sampler, message):
    training = training_of([20, 20], **options)
    with pytest.raises(cr.CovregError, match=message):
        training.plan(solver, sampler)
    assert training.plan(solver, "nuts").sampler == cr.NUTS()
