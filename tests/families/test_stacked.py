"""Several responses with families of their own, against expectation propagation in NumPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit
from support.stand_ins import stand_in

import covreg_jax as cr
from covreg_jax.families.family import Moments
from covreg_jax.model.derived import overdispersion_warning
from covreg_jax.model.training import Training

pytestmark = pytest.mark.usefixtures("quick_compilation")

XY, NAMES = ["x", "y"], ["seen", "weight", "rain", "snow", "lead"]
MODEL = cr.Model(
    ["seen ~ 1", "log(weight) ~ 1", "rain ~ 1", "snow ~ 1", "lead ~ 1"],
    XY,
    family=["binomial", "gaussian", "gamma", "gamma", "gaussian"],
    trials=["n", None, None, None, None],
    error_sd=[None, "sd", None, None, None],
    censored=[None, None, None, None, True],
    smoothness=0.5,
)
VALUES = {
    "beta": np.array([-0.3, 0.5, 0.2, 1.0, -2.0]),
    "sigma2": 0.8,
    "psi": 0.16 * np.eye(2),
    "variance_ratio": np.array([0.5, 0.7, 1.2, 3.0]),
    "correlation": np.array([0.6, 0.3, 0.2, -0.2, 0.1, 0.4, 0.3, 0.5, 0.1, 0.0]),
    "tau2": 0.3,
    "nugget_ratio": np.array([2.0]),
    "nugget_correlation": np.array([0.8]),
    "dispersion_rain": 0.2,
    "dispersion_snow": 0.9,
}
PARAMS = cr.Params.from_dict(VALUES)
NODES = np.linspace(-9, 9, 1201)


def table():
    random = np.random.default_rng(0)
    return pd.DataFrame(random.random((8, 2)), columns=XY).assign(
        n=[3, 5, 1, 4, 6, np.nan, 2, 2],
        seen=[1, 5, 0, 2, 1, np.nan, 0, 1],
        weight=[2.0, 0.7, np.nan, 3.1, 1.2, 5.0, 0.9, 1.6],
        sd=[0.1, 0.4, np.nan, 0.0, 0.2, 0.3, 0.1, 0.1],
        rain=random.gamma(4, 0.3, 8),
        snow=[np.nan, 0.4, 6.0, 2.0, np.nan, 1.5, 3.3, 0.8],
        lead=["-1.2", "<-3", "-0.4", None, ">0", "-2.5", "-1.9", "-3.3"],
    )


def rows_of(frame):
    """Each observed value's row and response."""
    response, row = np.nonzero(frame[NAMES].notna().to_numpy().T)
    return row, response


def covariance(values, frame, row, response):
    """Of η with its nugget. The samples are the table's rows."""
    correlation = np.zeros((5, 5))
    correlation[np.tril_indices(5, -1)] = values["correlation"]
    sds = np.sqrt(values["sigma2"] * np.append(1, values["variance_ratio"]))
    field = (correlation + correlation.T + np.eye(5)) * np.outer(sds, sds)
    nugget, ratio = np.zeros((5, 5)), values["nugget_ratio"][0]
    nugget[1, 1], nugget[4, 4] = 1, ratio
    nugget[1, 4] = nugget[4, 1] = values["nugget_correlation"][0] * np.sqrt(ratio)
    at, pairs = frame[XY].to_numpy()[row], np.ix_(response, response)
    errors = np.where(response == 1, frame["sd"].fillna(0).to_numpy()[row] ** 2, 0)
    shared = values["tau2"] * nugget[pairs] * (row[:, None] == row)
    shared += np.diag(values.get("beta_sd", np.zeros(5)) ** 2)[pairs]
    return field[pairs] * np.exp(-cdist(at, at) / 0.4) + shared + np.diag(errors)


def tilted(values, cells, name, mean, sd):
    """The log total, mean and variance of a value's likelihood times a normal."""
    if name == "lead":
        limit = (float(cells[name][1:]) - mean) / sd
        ends = (-np.inf, limit) if cells[name][0] == "<" else (limit, np.inf)
        chance = np.diff(stats.norm.cdf(ends))[0]
        return np.log(chance), *stats.truncnorm.stats(*ends, mean, sd)
    eta = mean + sd * NODES
    if name == "seen":
        likelihood = stats.binom.pmf(cells[name], cells["n"], expit(eta))
    else:
        phi = values[f"dispersion_{name}"]
        likelihood = stats.gamma.pdf(cells[name], 1 / phi, scale=phi * np.exp(eta))
    weights = likelihood * stats.norm.pdf(NODES) * (NODES[1] - NODES[0])
    first = np.average(eta, weights=weights)
    return np.log(weights.sum()), first, np.average((eta - first) ** 2, weights=weights)


def propagated(values, frame, new=((), ())):
    """The log evidence, and the means and variances of new values, by row and response.

    A measured normal value is η itself. Each other value is replaced in turn by a normal one.
    """
    row, response = rows_of(frame)
    count, every = (
        len(row),
        [np.append(*x).astype(int) for x in zip((row, response), new, strict=True)],
    )
    whole, mean = covariance(values, frame, *every), values["beta"][every[1]]
    cells = [frame.iloc[i][NAMES[j]] for i, j in zip(row, response, strict=True)]
    exact = [j == 1 or (j == 4 and z[0] not in "<>") for z, j in zip(cells, response, strict=True)]
    z, noise, logs = np.zeros(count), np.where(exact, 0.0, 1e3), np.zeros(count)
    for k in np.flatnonzero(exact):
        z[k] = np.log(cells[k]) if response[k] == 1 else float(cells[k])
    for k in np.tile(np.flatnonzero(noise), 6):
        inverse = np.linalg.inv(whole[:count, :count] + np.diag(noise))
        m = z[k] - inverse[k] @ (z - mean[:count]) / inverse[k, k]
        v = 1 / inverse[k, k] - noise[k]
        total, first, second = tilted(values, frame.iloc[row[k]], NAMES[response[k]], m, v**0.5)
        noise[k] = 1 / (1 / second - 1 / v)
        z[k] = noise[k] * (first / second - m / v)
        logs[k] = total - stats.norm.logpdf(z[k], m, np.sqrt(v + noise[k]))
    known = whole[:count, :count] + np.diag(noise)
    weights = np.linalg.solve(known, whole[:count, count:])
    return (
        stats.multivariate_normal.logpdf(z, mean[:count], known) + logs.sum(),
        mean[count:] + (z - mean[:count]) @ weights,
        np.diag(whole[count:, count:] - whole[count:, :count] @ weights),
    )


@pytest.fixture(scope="module")
def fit():
    return stand_in(MODEL, table(), draws=1, wobble=0.0, **VALUES)


def test_the_evidence_under_vecchia():
    frame = table()[:5]  # whose values are all neighbours
    value = MODEL.bind(frame, solver=cr.Vecchia(23)).log_likelihood(PARAMS)
    assert value == pytest.approx(propagated(VALUES, frame)[0], abs=2e-4)


def test_the_evidence_and_its_gradient():
    bound = MODEL.bind(frame := table())
    value, gradient = jax.jit(jax.value_and_grad(bound.log_likelihood))(PARAMS)
    assert value == pytest.approx(propagated(VALUES, frame)[0], abs=2e-4)
    for name in ("nugget_correlation", "dispersion_snow", "tau2"):
        low, high = (propagated(VALUES | {name: VALUES[name] + h}, frame)[0] for h in (-1e-4, 1e-4))
        assert gradient.as_dict()[name] == pytest.approx((high - low) / 2e-4, rel=2e-3, abs=2e-4)


def test_predictions_complete_a_sample_and_take_their_own_family(fit):
    """Row 2 lacks its weight, whose noise is correlated with that of the lead there."""
    frame = table()
    new = frame.iloc[[2]][XY]
    _, mean, variance = propagated(VALUES, frame, ([2, 2], [1, 3]))
    weight, snow = (fit.predict(new, response=name) for name in ("weight", "snow"))
    both = pd.concat([weight, snow])
    np.testing.assert_allclose(both[["mean", "sd"]].T, [mean, variance**0.5], atol=2e-3)
    np.testing.assert_allclose(both["response_mean"], np.exp(mean + variance / 2), rtol=3e-3)
    apart = propagated(VALUES | {"nugget_correlation": np.zeros(1)}, frame, ([2], [1]))
    assert abs(apart[1][0] - mean[0]) > 0.02
    expected = tilted(VALUES, {"snow": 3.0}, "snow", mean[1], variance[1] ** 0.5)[0]
    found = fit.log_density(new.assign(snow=3.0), response="snow")
    assert found.item() == pytest.approx(expected, abs=3e-3)


def test_a_sample_leaves_with_all_its_responses(fit):
    prior, frame = fit.training.prior()[1], table()
    values = VALUES | {"beta": prior.beta_mean, "beta_sd": prior.beta_sd}
    frame.loc[1, NAMES] = np.nan
    _, mean, variance = propagated(values, frame, ([1], [1]))
    found = fit.loo(response="weight", draws=2).loc[1, ["mean", "sd"]]
    np.testing.assert_allclose(found, [mean[0], variance[0] ** 0.5], atol=3e-3)


def test_known_errors_leave_normal_responses_exact():
    model = cr.Model(["log(weight) ~ 1", "rain ~ 1"], XY, error_sd=["sd", None])
    of_pair = {"variance_ratio": [2.0], "correlation": [0.3], "nugget_correlation": [0.5]}
    params = cr.Params.from_dict(of_pair | {"nugget_ratio": [3.0]})
    params = params.replace(sigma2=1.0, tau2=0.1, psi=np.eye(2))
    variances = np.diag(model.bind(table()).covariance(params))
    np.testing.assert_allclose(variances, [*(1.1 + table()["sd"].dropna() ** 2), *[2.3] * 8])
    assert model.structure.family == cr.Model("z ~ 1", XY).structure.family


def test_each_row_has_its_own_working_variance():
    own = {"dispersion_rain": np.array([0.2]), "dispersion_snow": np.array([0.9])}
    extras = {"response": np.array([3, 1, 2])}
    moments = Moments(np.ones(1), np.zeros((1, 3)), np.ones((1, 3)), own, extras)
    np.testing.assert_allclose(MODEL.structure.family.working_variance(moments), [0.9, 0, 0.2])


def test_other_responses_in_new_rows_are_read_as_in_the_fit(fit):
    new = pd.DataFrame({"x": [0.5], "y": 0.5, "lead": "<-4", "seen": 4, "n": 4})
    _, mean, variance = propagated(VALUES, pd.concat([table(), new]), ([8], [1]))
    found = fit.predict(new, response="weight")
    np.testing.assert_allclose(found[["mean", "sd"]].T, [mean, variance**0.5], atol=2e-3)
    with pytest.warns(cr.CovregWarning, match="seen is not used, since it needs 'n'"):
        fit.given(new.drop(columns="n"), ["weight"])


@pytest.mark.filterwarnings("ignore:.*far outside its training range")
def test_joint_observations_have_each_response_s_family(fit):
    new = pd.DataFrame({"x": [50.0], "y": 50.0, "n": 7})  # far from the data
    names = ["lead", "seen", "snow", "weight"]
    drawn = fit.simulate(new, 3000, response=names, observation=True).stack("draw")
    assert set(drawn["seen"]) == set(range(8))
    assert np.log(drawn["snow"]).var() == pytest.approx(0.96 + 1.409, rel=0.1)  # ψ'(1/0.9)
    expected = 0.8 * 0.5 * np.sqrt(0.5 * 3.0) + 0.3 * 0.8 * np.sqrt(2.0)
    assert drawn["lead"].cov(drawn["weight"]) == pytest.approx(expected, abs=0.1)


@pytest.mark.slow
def test_a_fit_is_validated_summarised_and_saved(tmp_path):
    random = np.random.default_rng(1)
    frame = pd.DataFrame(random.random((28, 2)), columns=XY)
    level = 2 * np.sin(5 * frame["x"])
    frame["present"] = np.where(random.random(28) < expit(level), "yes", "no")
    frame["weight"] = (1000 * (level + random.normal(0, 0.5, 28))).mask(frame.index < 4)
    formulas, families = ["present ~ 1", "weight ~ 1"], ["binomial", "gaussian"]
    model = cr.Model(formulas, XY, family=families, smoothness=0.5)
    fit = model.fit(frame, sampler=cr.MAP(draws=8))
    assert "In present, 'yes' counts as a success and 'no' does not." in fit.notes
    assert 1e4 < fit.mode.tau2 < 1e6 and 0.1 < fit.mode.sigma2 < 20
    assert fit.summary().loc["response_correlation[present,weight]", "mean"] > 0.2
    left_out = fit.loo(response="weight", draws=2)
    assert "20 random sets" in " ".join(left_out.attrs["notes"]) and "residual" not in left_out
    assert (left_out["observed"] - left_out["mean"]).std() < 0.7 * frame["weight"].std()
    fit.save(tmp_path / "fit.nc")
    loaded = cr.load(tmp_path / "fit.nc")
    assert loaded.model == model
    pd.testing.assert_frame_equal(loaded.predict(frame[XY]), fit.predict(frame[XY]))


def test_priors_are_those_of_each_response_alone():
    frame = table()
    several = Training.learn(MODEL, frame, estimable=False).prior()[1]
    for k, name, block, alone in [
        (3, "dispersion_snow", "dispersion", cr.Model("snow ~ 1", XY, family="gamma")),
        (1, "tau2", "tau2", cr.Model("log(weight) ~ 1", XY)),
        (0, "sigma2", "sigma2", cr.Model("seen ~ 1", XY, family="binomial", trials="n")),
    ]:
        prior = Training.learn(alone, frame.dropna(subset=NAMES[k]), estimable=False).prior()[1]
        assert several.blocks[name].typical == pytest.approx(prior.blocks[block].typical)
        assert several.beta_sd[k] == pytest.approx(prior.beta_sd[0])


def test_secondary_values_leave_a_box_cox_transform_s_centre():
    model = cr.Model(["weight ~ 1", "boxcox(rain) ~ 1"], XY)
    fit = stand_in(model, table())
    given = fit.given(pd.DataFrame({"x": [0.5], "y": 0.5, "rain": 900.0})).training.about("rain")
    assert len(given.response) == 9
    np.testing.assert_allclose(given.sites.extras["log_centre"], np.log(table()["rain"]).mean())


def test_each_count_is_checked_for_overdispersion():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(np.tile(random.random((15, 2)), (4, 1)), columns=XY)
    rows = rows.assign(a=random.poisson(20, 60), b=random.poisson(random.gamma(2, 10, 60)))
    doubt = overdispersion_warning(
        stand_in(cr.Model(["a ~ 1", "b ~ 1"], XY, family="poisson"), rows)
    )
    assert "of b are overdispersed" in doubt and "of a" not in doubt


def test_stated_priors_need_no_response():
    stated = {"beta": "normal(1, 0.1)", "sigma2": "half_normal(0.1)", "tau2": "half_normal(0.1)"}
    model = cr.Model(["z ~ 1", "count ~ (1 | g)"], XY, family=["gaussian", "negative_binomial"])
    frame = table()[XY].assign(g=list("aabbccdd"))
    with pytest.raises(cr.CovregError, match=r"state priors for dispersion, groups\."):
        model.replace(priors=stated).simulate(frame)
    stated |= {"dispersion": "half_normal(0.1)", "groups": "half_normal(0.1)"}
    drawn = model.replace(priors=stated).simulate(frame)
    assert (drawn["count"] % 1 == 0).all() and (drawn["z"] % 1 != 0).all()


def test_options_are_one_value_or_a_list():
    assert cr.Model.from_dict(MODEL.to_dict()) == MODEL
    assert MODEL.nugget == (None, "~ 1", None, None, "~ 1") and "nugget" not in repr(MODEL)
    two = cr.Model(["a ~ 1", "b ~ 1"], XY)
    assert two.replace(family=["gaussian"] * 2, trials=["", None], censored=[False] * 2) == two
    assert two.replace(family="poisson").nugget is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": ["poisson"]}, "family is a list of 1, but the model has 2 responses"),
        ({"family": ["poisson", None]}, "For b: There is no family None"),
        ({"family": ["binomial", "gamma"], "trials": "n"}, "For b: trials is for .* is a list"),
        ({"censored": "flag"}, "no other response can use it"),
        ({"nugget": ["~ w", None]}, "share its formula"),
        ({"error_sd": [None, 3]}, "error_sd must be the name of a column"),
    ],
)
def test_wrong_lists_are_refused(options, message):
    with pytest.raises(cr.CovregError, match=message):
        cr.Model(["a ~ 1", "b ~ 1"], XY, **options)
