"""The way back to the response's units, against inverses and integrals worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from support.stand_ins import stand_in
from support.tables import stations

import covreg_jax as cr
from covreg_jax.diagnostics.accessors import response_label
from covreg_jax.families.family import Moments
from covreg_jax.model.back_transform import left_thresholds, log_jacobian, response_scale
from covreg_jax.model.predicted_columns import PredictedColumns
from covreg_jax.model.training import Training
from covreg_jax.runtime.scheduler import run

FRAME = stations().assign(z=np.linspace(5, 95, 60))
INVERSES = {
    "log(z + 1)": np.expm1,
    "log1p(z)": np.expm1,
    "log10(100 - z)": lambda t: 100 - 10**t,
    "sqrt(100 - z)": lambda t: 100 - np.maximum(t, 0) ** 2,
    "I(z^(1/3))": lambda t: np.maximum(t, 0) ** 3,
    "I(z^2)": lambda t: np.sqrt(np.maximum(t, 0)),
    "log(z / (100 - z))": lambda t: 100 * special.expit(t),
    "-log10(z)": lambda t: 10**-t,
    "I((z^0.2 - 1) / 0.2)": lambda t: np.maximum(1 + 0.2 * t, 0) ** 5,
    "I(z / 1000 - 3)": lambda t: 1000 * (t + 3),
    "log(z + sqrt(z^2 + 1))": np.sinh,
    "log(log(z))": lambda t: np.exp(np.exp(t)),
}


def trained(left, frame=FRAME):
    return Training.learn(cr.Model(f"{left} ~ 1", coords=["x", "y"]), frame)


@pytest.mark.parametrize("left", INVERSES)
def test_values_means_and_thresholds_go_back_to_the_response(left):
    training, inverse = trained(left), INVERSES[left]
    scale, response = response_scale(training), training.response
    assert (response_label(training), scale.rising) == ("z", response[1] > response[0])
    sd = np.ptp(response) / 12
    values = np.linspace(response.min() - 3 * sd, response.max() + 3 * sd, 31)
    np.testing.assert_allclose(scale.of(values), inverse(values), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(left_thresholds(training, scale, FRAME.z), response, atol=1e-12)
    centre = response[40]
    exact = integrate.quad(lambda u: inverse(centre + sd * u) * stats.norm.pdf(u), -8, 8)[0]
    mean = scale.mean(np.ones(1), np.full((1, 1), centre), np.full((1, 1), sd**2))
    np.testing.assert_allclose(mean, exact, rtol=1e-5)


@pytest.mark.parametrize(
    ("left", "expected"),
    [
        ("log(z / (100 - z))", [-np.inf, np.inf]),
        ("sqrt(100 - z)", [np.sqrt(101), -np.inf]),
        ("I(1 / z)", [np.inf, 0.01]),
    ],
)
def test_a_threshold_beyond_every_response_is_certain(left, expected):
    training = trained(left)
    found = left_thresholds(training, response_scale(training), [-1, 100])
    np.testing.assert_allclose(found, expected)


def test_a_mean_that_is_infinite_is_missing_with_a_warning():
    scale = response_scale(trained("I(1 / z)"))
    with pytest.warns(cr.CovregWarning, match="mean of z is infinite"):
        means = scale.mean(np.ones(1), np.array([[0.1, 0.1]]), np.array([[1e-6, 0.01]]))
    np.testing.assert_allclose(means, [10.001, np.nan], rtol=1e-6)
    assert scale.of(np.array([-0.1])) == np.inf


@pytest.mark.parametrize(
    "left", ["I((z - 50)^2)", "log(abs(z - 50))", "I(z // 10)", "I(1 / (z - 50))", "I((z / a)^0.3)"]
)
def test_a_threshold_is_refused_where_there_is_no_way_back(left):
    training = trained(left)
    assert response_scale(training) is None
    with pytest.raises(cr.CovregError, match="cannot be turned back"):
        left_thresholds(training, None, [3])


@pytest.mark.parametrize(
    ("left", "label", "limit"),
    [("z", "z", 3), ("I(z / a)", "I(z / a)", 3), ("log(z / a)", "z / a", np.log(3))],
)
def test_a_ratio_is_a_response_of_its_own(left, label, limit):
    training = trained(left)
    assert response_label(training) == label
    assert left_thresholds(training, response_scale(training), [3]) == pytest.approx(limit)


def test_a_falling_left_side_turns_the_interval_and_the_chances_round():
    fit = stand_in(cr.Model("log(100 - z) ~ 1", coords=["x", "y"]), FRAME)
    table = fit.predict(FRAME[:3], draws=1, exceed=[40, 100])
    np.testing.assert_allclose(table.response_lower, 100 - np.exp(table.upper))
    np.testing.assert_allclose(table.response_upper, 100 - np.exp(table.lower))
    np.testing.assert_allclose(
        table.exceeds_40, stats.norm.cdf(np.log(60), table["mean"], table.sd)
    )
    assert not table.exceeds_100.any()


def test_a_total_is_in_the_response_s_units():
    def total(left):
        fit = stand_in(cr.Model(f"{left} ~ 1", coords=["x", "y"]), FRAME, wobble=0.0)
        return fit.average(FRAME[:3], total=True, draws=4).iloc[0], fit.simulate(FRAME[:3], 4)

    found, logs = total("log(z)")
    assert (
        found["mean"] == found["response_mean"] == pytest.approx(np.exp(logs + 0.05).sum().mean())
    )
    found, thousands = total("I(z / 1000)")
    assert (found["mean"], found["response_mean"] / 1000) == pytest.approx(
        [thousands.sum().mean()] * 2
    )
    with pytest.raises(cr.CovregError, match="cannot be turned back"):
        total("I(log(z) - log(a))")


def test_under_a_link_per_cent_stay_per_cent():
    z = np.linspace(20, 80, len(FRAME))
    frame, eta = FRAME.assign(z=z, p=z / 100, rest=100 - z), np.array([[-1.0, 0.5]])
    moments = Moments(np.ones(1), eta, 0 * eta + 1e-12, {"dispersion": np.array([0.1])}, None)

    def predicted(left, threshold):
        training = Training.learn(cr.Model(f"{left} ~ 1", ["x", "y"], family="beta"), frame)
        wanted = PredictedColumns(training, True, 0.9, [threshold], True)
        return training, pd.DataFrame(run(wanted.of(moments)).T, columns=wanted.names)

    (training, own), (_, turned) = predicted("I(z / 100)", 30), predicted("I(1 - rest / 100)", 70)
    share = stats.beta(10 * special.expit(eta[0]), 10 * special.expit(-eta[0]))
    np.testing.assert_allclose(own["exceeds_30"], share.sf(0.3), 1e-4)
    np.testing.assert_allclose(turned["exceeds_70"], share.cdf(0.3), 1e-4)
    np.testing.assert_allclose(own["response_mean"], 100 * share.mean())
    np.testing.assert_allclose(turned["observation_sd"], 100 * share.std(), 0.05)
    np.testing.assert_allclose(turned["observation_lower"], 100 - 100 * share.ppf(0.95), 0.1)
    np.testing.assert_allclose(log_jacobian(training, np.array([0.4])), -np.log(100))
    with pytest.raises(cr.CovregError, match=r"For 30%, write 0\.3"):
        predicted("p", 30)
    with pytest.warns(cr.CovregWarning, match="give 30"):
        predicted("I(z / 100)", 0.3)
