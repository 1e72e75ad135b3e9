"""Flags and configs become the models and methods that Python would be given."""

import dataclasses
import re
from pathlib import Path
from typing import get_type_hints

import pandas as pd
import pytest

import covreg_jax as cr
from covreg_jax import bench
from covreg_jax.cli.config import read_config
from covreg_jax.cli.flags import MethodFlags, ModelFlags, SplitFlags
from covreg_jax.covariances.correlations import CORRELATIONS, TAPERS
from covreg_jax.covariances.kernel_forms import KERNEL_FORMS
from covreg_jax.design.splits import SPLITS
from covreg_jax.model.methods import SAMPLERS, SOLVERS

FIT = "fit stations.csv --out fit.nc"
EVERY_OPTION = {
    "formula": "rain ~ height",
    "coords": ["x", "y"],
    "variance": "~ a",
    "kernel": "~ b",
    "smoothness": 1.5,
    "nugget": "~ c",
    "priors": "paper",
    "lonlat": True,
    "correlation": "rational_quadratic",
    "kernel_form": "quadratic",
    "rank": 2,
    "taper": "wendland",
    "taper_range": 50.0,
    "time": "t",
    "separable": True,
    "time_smoothness": 1.5,
    "replicate": "r",
    "period": "p",
    "error_sd": "e",
    "drop_incomplete": True,
    "missing_codes": [-9999, -99.9],
}
# These go neither with error_sd nor with separable.
APART = [
    {"family": "binomial", "trials": "n"},
    {"censored": "flag"},
    {"family": "delta_gamma", "presence": "~ w"},
    {"gneiting": True, "time": "t"},
]
OF_SUMS = {"fields", "response"}  # whose flags test_sums.py tries
OF_OBJECTS = {"components", "main_field"}  # which only Python can give


@pytest.fixture
def given(refusal, fit_calls):
    def model_frame_and_options(flags, config=None):
        if config is not None:
            Path("more.toml").write_text(config)
            flags += " --config more.toml"
        assert "recorded" in refusal(f"{FIT} {flags}")
        return fit_calls[-1]

    return model_frame_and_options


def with_rain(more):
    return 'formula = "log(rain) ~ height"\ncoords = ["x", "y"]\n' + more


def test_every_option_is_a_flag_and_a_key(given):
    names = {option.name for option in dataclasses.fields(cr.Model)} - OF_OBJECTS
    assert (
        names
        == set(EVERY_OPTION).union(*APART, OF_SUMS)
        <= {flag.name for flag in dataclasses.fields(ModelFlags)}
    )
    for options in (
        EVERY_OPTION,
        *({"formula": "z ~ 1", "coords": ["x"]} | x for x in APART),
    ):
        check_as_flags_and_keys(given, options)


def check_as_flags_and_keys(given, options):
    flags, keys = [], []
    for name, value in options.items():
        text = ",".join(map(str, value)) if isinstance(value, list) else value
        flags.append(f"--{name.replace('_', '-')}" + ("" if value is True else f" '{text}'"))
        keys.append(f"{name} = {'true' if value is True else repr(value)}")
    assert given(" ".join(flags))[0] == given("", "\n".join(keys))[0] == cr.Model(**options)


def test_flags_override_the_config(given):
    config = with_rain('kernel = "~ height"\nnugget = "~ height"\nlonlat = true\nseed = 3\n')
    model, _, options = given("--kernel '~ 1' --no-lonlat --seed 0 --smoothness '~ 1'", config)
    assert model == cr.Model("log(rain) ~ height", ["x", "y"], nugget="~ height", smoothness="~ 1")
    assert (options["seed"], options["sampler"], options["solver"]) == (0, None, None)


@pytest.mark.parametrize(
    ("flags", "sampler"),
    [
        ("", cr.NUTS(draws=7, chains=2, target_acceptance=0.9)),
        ("--sampler NUTS --draws 9", cr.NUTS(draws=9, chains=2, target_acceptance=0.9)),
        ("--sampler map", cr.MAP()),
        ("--sampler gibbs --warmup 5", cr.Gibbs(warmup=5)),
    ],
)
def test_a_samplers_options_go_with_its_name(given, flags, sampler):
    config = with_rain('chains = 2\n[sampler]\nname = "nuts"\ndraws = 7\ntarget_acceptance = 0.9')
    assert given(flags, config)[2]["sampler"] == sampler


def test_options_imply_their_method(given):
    options = given("--chains 2 --neighbors 12", with_rain(""))[2]
    assert (options["sampler"], options["solver"]) == (cr.Adaptive(chains=2), cr.Vecchia(12))
    assert given("--sampler nuts", with_rain("draws = 5"))[2]["sampler"] == cr.NUTS(draws=5)


def test_single_priors_join_the_configs(given):
    config = with_rain('variance = "~ height"\n[priors]\ntau2 = "half_cauchy(1)"')
    model = given("--prior shrink=.25 --prior 'beta=normal(0, 5)'", config)[0]
    assert model.priors == cr.Priors(tau2="half_cauchy(1)", beta="normal(0, 5)", shrink=0.25)


@pytest.mark.parametrize(
    ("flags", "more", "options"),
    [
        ("--select", "", {}),
        ("--select-method intervals", "", {"method": "intervals"}),
        ("--select", 'select = { method = "intervals" }', {"method": "intervals"}),
        ("", "select = true", {}),
        ("--stationary-floor 0", "", {"stationary_floor": 0}),
        ("--stationary-floor .5", "select.stationary_floor = 0.1", {"stationary_floor": 0.5}),
        ("--select-method evidence", "select.stationary_floor = 0.1", {"stationary_floor": 0.1}),
        ("--select-method intervals", "select.stationary_floor = 0.1", {"method": "intervals"}),
    ],
)
def test_select_wraps_the_model(given, monkeypatch, flags, more, options):
    monkeypatch.setattr(cr.Select, "fit", cr.Model.fit)
    model = given("--no-select", with_rain(more))[0]
    assert given(flags, with_rain(more))[0] == cr.Select(model, **options)


def test_the_benchmark_gets_its_settings(covreg, refusal, monkeypatch):
    calls = []
    monkeypatch.setattr(bench, "run_benchmark", lambda *given: calls.append(given) or "A table")
    Path("more.toml").write_text("repeats = 2\nseed = 4")
    assert (
        covreg("bench --config more.toml --seed 1 --sections all --sizes 20,40").out == "A table\n"
    )
    assert calls[0][0] == bench.Settings(sections=bench.SECTIONS, sizes=(20, 40), repeats=2, seed=1)
    assert "ratios, throughput" in refusal("bench --sections speed")
    assert "The options are: sections" in refusal("bench --config rain.toml")


def test_one_of_several_models_is_fitted(given, refusal):
    config = with_rain('nugget = "~ height"\n[models.a]\n[models.b]\nkernel = "~ height"')
    model = given("--model b", config)[0]
    assert (model.kernel, model.nugget) == ("~ height", "~ height")
    assert "a, b. Choose one with --model" in refusal(f"{FIT} --config more.toml")
    assert "no model 'c'" in refusal(f"{FIT} --config more.toml --model c")


def test_a_config_from_windows_is_read_or_its_encoding_is_named(refusal):
    Path("more.toml").write_text(with_rain("seed = 3"), "utf-8-sig", newline="\r\n")
    assert read_config(Path("more.toml")).seed == 3
    Path("more.toml").write_text(with_rain("seed = 3"), "utf-16")
    assert "Save it as UTF-8" in refusal(f"{FIT} --config more.toml")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (
            'kernal = "~ height"',
            "Did you mean 'kernel'? The options are: formula, coords, variance",
        ),
        ("[models.a]\nseed = 1", "'seed' is no option of [models.a]"),
        ('[sampler]\nname = "map"\nchains = 2', "The options are: draws, starts"),
        ('seed = "one"', "Expected `int`, got `str` - at `seed`"),
        ("seed = -1", "whole number from 0"),
        ("models = 3", "at `models`"),
        ("kernel = 3", "formula"),
        ("select = 1", "select is true, false"),
        ("priors = 3", "Priors are"),
        ("[rasters]\nz = 1", "Expected `str`"),
        ("kernel = ", "not valid TOML"),
        ("kernel = \"~ __import__('os').mkdir('ran')\"", "__import__"),
        ('plugin = "evil.py"', "may not run code"),
    ],
)
def test_a_bad_config_is_named(refusal, more, message):
    Path("evil.py").write_text("import os; os.mkdir('ran')")
    Path("more.toml").write_text(with_rain(more))
    assert message in refusal(f"{FIT} --config more.toml")
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--sampler hmc", "Choose from adaptive"),
        ("--solver dense --neighbors 5", "'neighbors' is no option of the dense solver"),
        ("--formula 'rain ~ hight'", "Did you mean 'height'?"),
        ("--formula \"rain ~ open('ran', 'w')\"", "open"),
        ("--raster dem.tif", "--raster takes a name, '=' and a value"),
        ("--missing-codes none", "finite numbers"),
        ("--crs EPSG:32613 --lonlat", "--lonlat needs degrees"),
        ("--correlation mine", "--plugin FILE.py"),
        ("--draws many", "--draws"),
        ("--devices 0", "whole number from 1"),
    ],
)
def test_a_bad_flag_is_named(refusal, flags, message):
    assert message in refusal(f"{FIT} --config rain.toml {flags}")
    assert not Path("ran").exists() and not Path("fit.nc").exists()


def test_a_model_needs_a_formula(refusal):
    assert "Give --formula" in refusal(f"{FIT} --coords x,y")


def test_reading_flags_settle_a_doubtful_file(given, refusal):
    text = "заметка;a;b\nx;y;дождь;day\n1,234;1;n.d.;01/02/2024\n2,345;2;3;03/04/2024\n"
    Path("stations.csv").write_bytes(text.encode("cp1251"))
    flags = "--decimal , --dates dmy --missing n.d. --header 2 --encoding cp1251"
    keys = 'decimal = ","\ndates = "dmy"\nmissing = ["n.d."]\nheader = 2\nencoding = "cp1251"'
    for _, frame, _ in (given(flags, with_rain("")), given("", with_rain(keys))):
        assert list(frame["x"]) == [1.234, 2.345]
        assert list(frame["дождь"].isna()) == [True, False]
        assert list(frame["day"].dt.month) == [2, 4]
    Path("stations.csv").write_text("x\ty\n1,234\t1\n2,345\t2\n")
    assert "--decimal" in refusal("check stations.csv")


def test_sheets_and_layers_are_chosen(covreg, refusal):
    import geopandas

    stations = pd.read_csv("stations.csv")
    points = geopandas.points_from_xy(stations.x, stations.y, crs="EPSG:32613")
    layer = geopandas.GeoDataFrame(stations[["rain"]], geometry=points)
    with pd.ExcelWriter("two.xlsx") as book:
        for name, count in (("old", 10), ("new", 20)):
            stations.head(count).to_excel(book, sheet_name=name, index=False)
            layer.head(count).to_file("two.gpkg", layer=name)
    for file, flag in (("two.xlsx", "--sheet"), ("two.gpkg", "--layer")):
        assert flag in refusal(f"check {file}")
        assert "Read 20 rows" in covreg(f"check {file} {flag} new").out


@pytest.mark.parametrize(
    ("group", "flag", "choices"),
    [
        (ModelFlags, "correlation", CORRELATIONS._built_in),
        (ModelFlags, "kernel_form", KERNEL_FORMS._built_in),
        (ModelFlags, "taper", TAPERS._built_in),
        (MethodFlags, "sampler", SAMPLERS),
        (MethodFlags, "solver", list(SOLVERS)),
        (SplitFlags, "split", SPLITS),
    ],
)
def test_help_lists_the_choices_that_exist(group, flag, choices):
    # Help spells them out, since importing their homes would load JAX.
    text = get_type_hints(group, include_extras=True)[flag].__metadata__[0].help
    listed = re.split(r"[;.]", text.replace(" (the default)", ""))[0]
    assert set(re.split(r", | or ", listed)) == set(choices)
