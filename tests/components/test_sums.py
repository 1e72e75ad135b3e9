"""Likelihoods, predictions and left-out rows of sums, against their matrices in plain NumPy."""

from functools import cache
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import differences, plain_sums

import covreg_jax as cr
from covreg_jax.model.training import Training
from covreg_jax.runtime.scheduler import run

pytestmark = pytest.mark.usefixtures("quick_compilation")
ROWS, NEW = 20, 6
PSI = np.array([[0.5, 0.1], [0.1, 0.3]])
SOLVERS = [cr.Dense(), cr.Vecchia(64)]


class Case(NamedTuple):
    model: cr.Model
    lefts: list
    means: list
    groupings: dict
    params: cr.Params

    def matrices(self, rows, params=None):
        return plain_sums.components(self.model, self.groupings, params or self.params, rows)

    def mean(self, rows, params=None):
        return plain_sums.side_by_side(self.means, rows) @ (params or self.params).beta


CASES = {
    "one response": Case(
        cr.Model(
            "z ~ w + (1 + w | g) + (1 | h)",
            ["x", "y"],
            variance="~ w",
            time="t",
            replicate="r",
            separable=True,
            fields={
                "lasting": cr.Field(time=False, replicate=False, kernel="~ w"),
                "slope": cr.Field(by="w", separable=False, smoothness=1.5),
            },
        ),
        ["z"],
        [["1", "w"]],
        {"g": [["1", "w"]], "h": [["1"]]},
        cr.Params.from_dict(
            {"beta": np.array([0.3, -0.5]), "sigma2": 0.8, "tau2": 0.2, "psi": PSI}
            | {"alpha": np.array([0.3]), "time_range": 2.0, "sigma2_h": 0.3}
            | {"sigma2_g": np.array([[0.6, -0.2], [-0.2, 0.4]]), "sigma2_lasting": 0.5}
            | {"psi_lasting": 3 * PSI, "gamma_lasting": np.array([[0.2, 0.4], [-0.1, 0.3]])}
            | {"sigma2_slope": 0.7, "psi_slope": PSI[::-1, ::-1], "time_range_slope": 3.0}
        ),
    ),
    "three responses": Case(
        cr.Model(
            ["z ~ w + (1 || g)", "log(p) ~ 1 + (1 | g)", "q ~ w"],
            ["x", "y"],
            nugget="~ w",
            fields={"broad": cr.Field()},
        ),
        ["z", "log(p)", "q"],
        [["1", "w"], ["1"], ["1", "w"]],
        {"g": [["1"], ["1"], []]},
        cr.Params.from_dict(
            {"beta": np.array([0.3, -0.5, 1, 0, 0.2]), "sigma2": 0.8, "tau2": 0.2, "psi": PSI}
            | {"zeta": np.array([0.4]), "sigma2_g": np.array([0.3, 0.5]), "psi_broad": 9 * PSI}
            | {"variance_ratio": np.array([2, 0.5]), "correlation": np.array([0.7, -0.3, 0.1])}
            | {"nugget_ratio": np.array([0.6, 3]), "nugget_correlation": np.array([0.5, 0.6, 0.2])}
            | {"sigma2_broad": 0.4, "variance_ratio_broad": np.array([1.5, 0.7])}
            | {"correlation_broad": np.array([-0.4, 0.2, 0.3])}
        ),
    ),
}
every_case = pytest.mark.parametrize("name", CASES)
both_solvers = pytest.mark.parametrize("solver", SOLVERS, ids=repr)


@cache
def tables():
    """The fitted rows, and new ones: at a site that lacks z, in new levels, and in none."""
    random, count = np.random.default_rng(0), ROWS + NEW
    frame = pd.DataFrame(random.normal(size=(count, 6)), columns=list("xywzpq"))
    frame = frame.assign(
        p=np.exp(frame["p"]),
        t=random.integers(4, size=count).astype(float),
        r=np.arange(count) % 2,
        g=np.arange(count) % 3 * 1.0,
        h=np.arange(count) % 5,
    )
    frame.loc[[0, 1, ROWS + 1], "w"] = 0.0  # where the varying coefficient vanishes
    frame.loc[[3, 4, 5], "p"] = frame.loc[[5, 6], "q"] = np.nan
    frame.loc[ROWS + 2 :, "g"] = [7, 7, np.nan, np.nan]
    frame.loc[ROWS, ["x", "y", "w"]] = frame.loc[2, ["x", "y", "w"]]
    return frame[:ROWS], frame[ROWS:]


def fitted_rows(name):
    frame = tables()[0]
    return frame.assign(z=frame["z"].mask(frame.index == 2)) if "three" in name else frame


@cache
def fit_at_the_parameters(name, solver):
    training = Training.learn(CASES[name].model, fitted_rows(name))
    scaling = training.prior()[0]
    scaled = scaling.standardise(jax.tree.map(np.asarray, CASES[name].params))
    draws = jax.tree.map(np.asarray, scaled).select((None, None))
    return cr.Fit(training, scaling, draws, draws.select((0, 0)), cr.MAP(), solver, 0, {})


def with_new_rows(name, k=0):
    """All rows, and the observed ones' residuals."""
    case = CASES[name]
    old = plain_sums.long_table(fitted_rows(name), case.lefts)
    sample = ROWS + np.arange(NEW)
    sample[0] = 2 if "three" in name and k == 0 else ROWS
    rows = pd.concat([old, tables()[1].assign(k=k, sample=sample)], ignore_index=True)
    return rows, old["value"].to_numpy() - case.mean(old)


@every_case
@both_solvers
def test_the_likelihood_and_its_gradient(name, solver):
    case, random = CASES[name], np.random.default_rng(0)
    rows = plain_sums.long_table(fitted_rows(name), case.lefts)

    def exact(params):
        matrix = sum(case.matrices(rows, params).values())
        return stats.multivariate_normal(case.mean(rows, params), matrix).logpdf(rows["value"])

    bound = case.model.bind(fitted_rows(name), solver=solver)
    value, gradient = jax.jit(jax.value_and_grad(bound.log_likelihood))(case.params)
    assert value == pytest.approx(exact(case.params), abs=1e-9)
    values = case.params.as_dict()
    for varied, size in values.items():
        step = random.normal(size=np.shape(size))
        step = step + step.T if varied.startswith(("psi", "sigma2")) else step
        ends = [cr.Params.from_dict(values | {varied: size + h * step}) for h in (1e-6, -1e-6)]
        slope = differences.inner(gradient.as_dict()[varied], step)
        assert slope == pytest.approx((exact(ends[0]) - exact(ends[1])) / 2e-6, abs=1e-6), varied


@every_case
@both_solvers
def test_predictions_of_each_response_with_and_without_noise(name, solver):
    case, fit = CASES[name], fit_at_the_parameters(name, solver)
    for k, response in enumerate(case.model.responses):
        rows, residual = with_new_rows(name, k)
        parts, new = case.matrices(rows), np.arange(len(rows)) >= len(residual)
        for nugget in (True, False):
            matrix = sum(parts.values()) - (not nugget) * parts["nugget"] * (new | new[:, None])
            shift, covariance = plain_sums.conditional(matrix, residual)
            places = tables()[1].drop(columns=list("zpq"))
            found = fit.predict(places, response=response, nugget=nugget, draws=1)
            np.testing.assert_allclose(found["mean"], case.mean(rows[new]) + shift, atol=1e-9)
            np.testing.assert_allclose(found["sd"] ** 2, np.diag(covariance), atol=1e-9)


@both_solvers
def test_each_part_alone(solver):
    case, fit = CASES["one response"], fit_at_the_parameters("one response", solver)
    rows, residual = with_new_rows("one response")
    values, n = case.params.as_dict(), len(residual)
    parts, w = case.matrices(rows), rows["w"].to_numpy()
    own = {name: (parts[name], np.diag(parts[name])) for name in ("main", "lasting", "g", "h")}
    slope = plain_sums.field(case.model, "slope", values, rows)
    own["slope"] = (w[:, None] * slope, np.diag(slope))
    with_slope = np.column_stack([np.ones(len(w)), w]) @ values["sigma2_g"][1]
    own["g[w]"] = (with_slope[:, None] * plain_sums.same(rows["g"]), np.full(len(w), 0.4))
    assert fit.parts == ["main", "lasting", "slope", "g", "g[Intercept]", "g[w]", "h"]
    for name, (cross, variance) in own.items():
        weights = np.linalg.solve(sum(parts.values())[:n, :n], cross[:n, n:])
        found = fit.predict(tables()[1], part=name, draws=1)
        np.testing.assert_allclose(found["mean"], residual @ weights, atol=1e-9, err_msg=name)
        left = variance[n:] - (weights * cross[:n, n:]).sum(axis=0)
        np.testing.assert_allclose(found["sd"] ** 2, left, atol=1e-9, err_msg=name)
        assert ("coefficient_mean" in found) == (name in ("slope", "g[w]"))
    np.testing.assert_allclose(found["coefficient_mean"], found["mean"] - 0.5)


def test_a_table_without_the_grouping_is_predicted_from_the_population():
    fit, new = fit_at_the_parameters("one response", SOLVERS[1]), tables()[1]
    found = fit.predict(new.drop(columns="h"), part="h", draws=1)
    np.testing.assert_allclose(found[["mean", "sd"]], [[0, np.sqrt(0.3)]] * NEW, atol=1e-12)


@both_solvers
def test_the_joint_distribution_of_new_rows(solver):
    name, new = "three responses", tables()[1]
    case, fit = CASES[name], fit_at_the_parameters(name, solver)
    rows, residual = with_new_rows(name)
    parts = case.matrices(rows)
    shift, covariance = plain_sums.conditional(sum(parts.values()), residual)
    exact = stats.multivariate_normal(case.mean(rows[-NEW:]) + shift, covariance)
    assert run(fit.scored_job(new, 1, NEW))[2] == pytest.approx(exact.logpdf(new["z"]))
    found = run(fit.conditioning.covariance(fit.scaled_sites(new, nugget=True)))
    np.testing.assert_allclose(found, covariance, atol=1e-9)

    rows = pd.concat([rows, with_new_rows(name, 1)[0][-NEW:]])
    shift, covariance = plain_sums.conditional(sum(case.matrices(rows).values()), residual)
    draws = fit.simulate(new, 1500, response=["z", "p"], nugget=True)
    centred = np.vstack([draws["z"], draws["p"]]).T - case.mean(rows[-2 * NEW :]) - shift
    white = np.linalg.solve(np.linalg.cholesky(covariance), centred.T)
    np.testing.assert_allclose(white @ white.T / 1500, np.eye(2 * NEW), atol=0.13)


@both_solvers
@pytest.mark.parametrize(("hide", "blocked"), [("site", 0), ("response", 0), ("site", 4)])
def test_leaving_out_a_site_or_one_response(solver, hide, blocked):
    """The first `blocked` rows leave together, and the others alone."""
    name = "three responses"
    blocks = np.maximum(np.arange(ROWS), blocked - 1)
    case, fit = CASES[name], fit_at_the_parameters(name, solver)
    rows = plain_sums.long_table(fitted_rows(name), case.lefts)
    matrix, mean = sum(case.matrices(rows).values()), case.mean(rows)
    if solver.exact:  # which integrates β out
        prior, design = fit.training.prior()[1], fit.conditioning.sites.designs["mean"]
        matrix, mean = matrix + design * prior.beta_sd**2 @ design.T, design @ prior.beta_mean
    expected = []
    for row in np.flatnonzero(rows["k"] == 1):
        block = np.where(fitted_rows(name)["p"].notna(), blocks, -1)[rows["sample"]]
        leaves = block == block[row] if hide == "site" else rows.index == row
        order = [*np.flatnonzero(~leaves), row]
        residual = (rows["value"].to_numpy() - mean)[order[:-1]]
        shift, variance = plain_sums.conditional(matrix[np.ix_(order, order)], residual)
        expected.append([mean[row] + shift[0], np.sqrt(variance[0, 0])])
    found = fit.loo(blocks if blocked else None, response="p", hide=hide, draws=1)
    assert list(found.index) == list(fitted_rows(name).dropna(subset="p").index)
    np.testing.assert_allclose(found[["mean", "sd"]], expected, atol=1e-8)


def test_the_summary_has_the_shares_and_the_correlations():
    name = "three responses"
    case, table = CASES[name], fit_at_the_parameters(name, SOLVERS[0]).summary()["mean"]
    rows = plain_sums.long_table(fitted_rows(name).assign(z=0.0, p=1.0, q=0.0), case.lefts)
    parts = case.matrices(rows)
    totals = sum(parts.values()).reshape(3, ROWS, 3, ROWS).trace(axis1=1, axis2=3)
    expected = totals[0, 2] / np.sqrt(totals[0, 0] * totals[2, 2])
    assert table["response_correlation[z,q]"] == pytest.approx(expected, rel=1e-9)
    observed = np.flatnonzero(fitted_rows(name)["p"].notna()) + ROWS
    centring = np.eye(len(observed)) - 1 / len(observed)
    variances = {n: np.sum(centring * m[np.ix_(observed, observed)]) for n, m in parts.items()}
    for part, variance in variances.items():
        assert table[f"share[p,{part}]"] == pytest.approx(variance / sum(variances.values()))
    assert "share[q,g]" not in table
