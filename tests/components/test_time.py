"""Courses in time, seasons, a smoothness in time and Gneiting's covariance, against NumPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.distance import cdist

import covreg_jax as cr

XY, COUNT = ["x", "y"], 36
FIELDS = {
    "course": cr.Field(space=False, smoothness=1.5),
    "year": cr.Field(season=5.0),
    "week": cr.Field(season=1.5, space=False, by="w"),
    "product": cr.Field(time_smoothness=2.5),
}
MODEL = cr.Model(
    "z ~ 1", XY, time="t", variance="~ w", smoothness=1.5, gneiting=True, fields=FIELDS
)


def rows_and_values(seed):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.random((6, 2)).repeat(6, axis=0), columns=XY)
    frame["t"] = random.permuted(np.tile(np.arange(12.0), (6, 1)), axis=1)[:, :6].ravel()
    frame[["w", "z"]] = random.normal(size=(COUNT, 2))
    values = {"beta": np.array([0.3]), "tau2": 0.2, "alpha": random.normal(size=1)}
    for end in ("", *(f"_{name}" for name in FIELDS)):
        values[f"sigma2{end}"], values[f"time_range{end}"] = np.exp(random.normal(size=2))
    for end in ("", "_year", "_product"):
        values[f"psi{end}"] = stats.wishart(3, 0.1 * np.eye(2)).rvs(random_state=random)
    values |= dict(zip(("time_smoothness", "interaction"), random.random(2), strict=True))
    return frame, values | {"time_decay": random.exponential(0.3)}


def matern(r, nu):
    r = np.maximum(r, 1e-30)
    return 2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r)


def gneiting(r, lag, v, dimension):
    psi = 1 + (lag / v["time_range"]) ** (2 * v["time_smoothness"])
    power = v["time_decay"] + v["interaction"] * dimension / 2
    return psi**-power * matern(r / psi ** (v["interaction"] / 2), 1.5)


def plain(frame, v):
    lag, w = np.abs(np.subtract.outer(*[frame["t"].to_numpy()] * 2)), frame["w"].to_numpy()

    def apart(end):
        return cdist(frame[XY], frame[XY], "mahalanobis", VI=np.linalg.inv(v[f"psi{end}"]))

    def season(name, period):
        length = 2 * np.pi * v[f"time_range_{name}"] / period
        return v[f"sigma2_{name}"] * np.exp(-2 * np.sin(np.pi * lag / period) ** 2 / length**2)

    sd = np.sqrt(v["sigma2"] * np.exp(v["alpha"] * w))
    product = np.exp(-apart("_product")) * matern(lag / v["time_range_product"], 2.5)
    return (
        np.outer(sd, sd) * gneiting(apart(""), lag, v, 2)
        + v["sigma2_course"] * matern(lag / v["time_range_course"], 1.5)
        + season("year", 5.0) * np.exp(-apart("_year"))
        + season("week", 1.5) * np.outer(w, w)
        + v["sigma2_product"] * product
        + v["tau2"] * np.eye(len(frame))
    )


def test_the_covariance_is_numpys():
    for seed in range(5):
        frame, values = rows_and_values(seed)
        found = MODEL.bind(frame).covariance(cr.Params.from_dict(values))
        assert_allclose(found, plain(frame, values), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", ["", *(f"_{name}" for name in FIELDS)])
def test_each_term_alone_is_positive_definite(name):
    for seed in range(20):
        frame, values = rows_and_values(seed)
        others = {n: 0.0 for n in values if n.startswith("sigma2") and n != f"sigma2{name}"}
        params = cr.Params.from_dict(values | others | {"tau2": 0.0})
        eigenvalues = np.linalg.eigvalsh(MODEL.bind(frame).covariance(params))
        assert eigenvalues[0] > -1e-12 * eigenvalues[-1] < 0


def test_vecchias_likelihood_and_gradient_are_numpys():
    frame, values = rows_and_values(0)
    bound, random = MODEL.bind(frame, solver=cr.Vecchia(COUNT)), np.random.default_rng(1)

    def wanted(v):
        return stats.multivariate_normal(np.full(COUNT, v["beta"]), plain(frame, v)).logpdf(frame.z)

    value, gradient = jax.jit(jax.value_and_grad(bound.log_likelihood))(cr.Params.from_dict(values))
    assert value == pytest.approx(wanted(values), rel=1e-8)
    for name, here in values.items():
        step = 1e-6 * random.normal(size=np.shape(here))
        step = step + np.transpose(step)
        ends = [wanted(values | {name: here + sign * step}) for sign in (1, -1)]
        slope = np.sum(gradient.as_dict()[name] * step)
        assert slope == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-4), name


def test_on_the_globe_gneitings_distance_is_the_chord_in_three_dimensions():
    frame, v = rows_and_values(2)
    frame[XY] = [360, 170] * (frame[XY] - 0.5)
    model = cr.Model("z ~ 1", XY, lonlat=True, time="t", smoothness=1.5, gneiting=True)
    names = ("beta", "sigma2", "tau2", "time_range", "time_smoothness", "interaction", "time_decay")
    params = cr.Params.from_dict({n: v[n] for n in names} | {"gamma": np.log([[4000.0]])})
    bound = model.bind(frame)
    lon, lat = np.radians(frame[XY].to_numpy().T)
    points = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    chords = 6371.0088 * cdist(points, points) / np.sqrt(bound.kernels(params)[0, 0, 0])
    lag = np.abs(np.subtract.outer(*[frame["t"].to_numpy()] * 2))
    wanted = v["sigma2"] * gneiting(chords, lag, v, 3) + v["tau2"] * np.eye(COUNT)
    assert_allclose(bound.covariance(params), wanted, rtol=1e-8)


def test_a_separable_fields_smoothness_in_time_can_be_estimated():
    frame, v = rows_and_values(3)
    names = ("beta", "sigma2", "tau2", "psi", "time_range", "time_smoothness")
    bound = cr.Model("z ~ 1", XY, time="t", time_smoothness="~ 1").bind(frame)
    lag = np.abs(np.subtract.outer(*[frame["t"].to_numpy()] * 2)) / v["time_range"]
    in_space = np.exp(-cdist(frame[XY], frame[XY], "mahalanobis", VI=np.linalg.inv(v["psi"])))
    wanted = v["sigma2"] * in_space * matern(lag, v["time_smoothness"]) + v["tau2"] * np.eye(COUNT)
    found = bound.covariance(cr.Params.from_dict({name: v[name] for name in names}))
    assert_allclose(found, wanted, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fields": {"year": {"season": 365.25}}}, "'year' is a season.*time="),
        ({"fields": {"course": {"space": False}}}, "'course' has space=False.*time="),
        ({"gneiting": True}, "gneiting is about space and time"),
        ({"time_smoothness": 1.5}, "time_smoothness is about space and time"),
        ({"time": "t", "fields": {"a": {"season": 0}}}, "length of a period"),
        ({"time": "t", "fields": {"a": {"season": True}}}, "length of a period"),
        ({"time": "t", "fields": {"a": {"season": 7, "time": False}}}, "changes in time"),
        (
            {"time": "t", "fields": {"a": {"space": False, "kernel": "~ w"}}},
            "kernel has no meaning",
        ),
        (
            {"time": "t", "fields": {"a": {"season": 7, "gneiting": True}}},
            "gneiting has no meaning",
        ),
        ({"time": "t", "gneiting": True, "kernel": "~ w"}, "while the kernel is the same"),
        ({"time": "t", "gneiting": True, "period": "g"}, "while the kernel is the same"),
        ({"time": "t", "gneiting": True, "smoothness": "~ w"}, "while the smoothness is the same"),
        ({"time": "t", "gneiting": True, "time_smoothness": 1.01}, "to 1, or"),
        ({"time": "t", "gneiting": True, "separable": True}, "separable or Gneiting's"),
        ({"time": "t", "time_smoothness": "~ w"}, "to estimate it"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(cr.CovregError, match=words):
        cr.Model("z ~ 1", XY, **options)


def test_the_options_are_written_down_and_read_back():
    assert cr.Model.from_dict(MODEL.to_dict()) == MODEL
    assert not {"gneiting", "time_smoothness"} & cr.Model("z ~ 1", XY).to_dict().keys()
