"""docs/other-tools.md shows how to run all of scikit-learn's checks; these are the quick ones."""

import subprocess
import sys

import geopandas
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks
from support.stand_ins import scattered, stand_in

import covreg_jax as cr

FRAME = scattered(64, x=(0, 9), y=(0, 9), w=(0, 1))
TARGET = (3 * FRAME["w"] + np.sin(FRAME["x"])).to_numpy()


@pytest.fixture
def models(monkeypatch):
    """The models that are fitted, with made-up draws in place of a sampler's."""
    seen = []

    def fit(model, frame, **options):
        seen.append((model, options))
        return stand_in(
            model, frame, draws=1, beta=np.zeros(len(model.columns.formula("mean").terms) + 1)
        )

    monkeypatch.setattr(cr.Model, "fit", fit)
    return seen


def test_arrays_and_tables_give_the_fit_s_own_predictions(models):
    regressor = cr.Regressor("~ x2", ["x0", "x1"], variance="~ x2", sampler="map", seed=3)
    mean, sd = regressor.fit(FRAME.to_numpy(), TARGET).predict(FRAME.to_numpy(), return_std=True)
    options = {"sampler": "map", "solver": None, "seed": 3}
    assert models == [(cr.Model("y ~ x2", ["x0", "x1"], variance="~ x2"), options)]
    direct = cr.Model("z ~ w", ["x", "y"], variance="~ w").fit(FRAME.assign(z=TARGET))
    np.testing.assert_allclose(np.c_[mean, sd], direct.predict(FRAME)[["mean", "sd"]])
    named = cr.Regressor(variance="~ w").fit(FRAME, TARGET)  # whose column y is no response
    np.testing.assert_allclose(named.predict(FRAME), mean)


def test_a_search_reaches_the_model_s_options_through_a_pipeline(models):
    pipeline = make_pipeline(StandardScaler(), cr.Regressor("~ 1"))
    ranges = {"regressor__smoothness": [0.5, 1.5]}
    search = GridSearchCV(pipeline, ranges, cv=2, refit=False).fit(FRAME, np.sin(FRAME["x"]))
    assert [model.smoothness for model, _ in models] == [0.5, 0.5, 1.5, 1.5]
    assert (search.cv_results_["mean_test_score"] > 0.5).all()
    assert clone(cr.Regressor(kernel="~ x2")).get_params()["kernel"] == "~ x2"


@pytest.mark.parametrize(
    "name",
    [
        "parameters_default_constructible",
        "no_attributes_set_in_init",
        "set_params",
        "estimators_unfitted",
        "fit1d",
        "fit2d_1sample",
        "estimators_empty_data_messages",
        "supervised_y_no_nan",
    ],
)
def test_scikit_learn_s_checks_that_need_no_fit(name):
    getattr(estimator_checks, f"check_{name}")("Regressor", cr.Regressor())


def test_mistakes_are_value_errors_with_a_remedy():
    for formula, message in (
        ("log(y) ~ w", "TransformedTargetRegressor"),
        ("~ v", "no column 'v'"),
    ):
        with pytest.raises(ValueError, match=message) as caught:
            cr.Regressor(formula).fit(FRAME, TARGET)
        assert isinstance(caught.value, cr.CovregError)


def test_the_package_needs_no_scikit_learn():
    code = "import sys; sys.modules['sklearn'] = None; import covreg_jax as cr\n"
    code += "print(dir(cr)); cr.Regressor"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "Model" in done.stdout and "Regressor" not in done.stdout
    assert 'pip install ".[sklearn]"' in done.stderr


def test_a_layer_s_points_are_the_sites_in_any_system(models):
    points = geopandas.points_from_xy(5e5 + 1e3 * FRAME["x"], 55e5 + 1e3 * FRAME["y"])
    layer = geopandas.GeoDataFrame(FRAME[["w"]], geometry=points, crs=32633)
    regressor = cr.Regressor().fit(layer, TARGET)
    assert models[0][0] == cr.Model("y_observed ~ 1 + `w`", ["x", "y"])
    np.testing.assert_array_equal(regressor.fit_.data["x"], points.x)
    np.testing.assert_allclose(
        regressor.predict(layer.to_crs(4326)), regressor.predict(layer), atol=1e-6
    )


def test_with_trials_a_prediction_is_a_number_of_successes(models):
    rows = FRAME.assign(n=np.arange(64) + 10)[:16]
    regressor = cr.Regressor("~ 1", family="binomial", trials="n").fit(rows, rows["n"] // 3)
    chances = regressor.fit_.predict(rows)["response_mean"]
    np.testing.assert_allclose(regressor.predict(rows), rows["n"] * chances)
