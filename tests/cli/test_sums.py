"""Groupings, further fields and several responses, from the command."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import covreg_jax as cr

FORMULAS = ["log(rain) ~ height + (1 | side)", "snow ~ 1"]
MODEL = f"--formula '{'; '.join(FORMULAS)}' --coords x,y --field lapse.by='scale(height)'"


@pytest.fixture
def stations(covreg):
    frame, random = pd.read_csv("stations.csv"), np.random.default_rng(0)
    frame["snow"] = np.log(frame["rain"]) + random.normal(0, 0.05, len(frame))
    frame["side"] = np.array(["<b>", "=1", "c"])[frame.index % 3]
    frame.loc[:9, "rain"] = np.nan
    frame.to_csv("both.csv", index=False)
    return frame


def test_flags_give_the_model(covreg, stations, fit_calls):
    covreg(f"fit both.csv {MODEL} --field broad --response snow --out fit.nc", status=2)
    fields = {"lapse": cr.Field(by="scale(height)"), "broad": cr.Field()}
    assert fit_calls[0][0] == cr.Model(FORMULAS, ["x", "y"], fields=fields, response="snow")
    tables = "[fields.lapse]\nby = 'scale(height)'\n[fields.broad]"
    Path("sum.toml").write_text(f"formula = {FORMULAS}\nresponse = 'snow'\n{tables}")
    covreg("fit both.csv --coords x,y --config sum.toml --out fit.nc", status=2)
    assert fit_calls[1][0] == fit_calls[0][0]
    shown = covreg(f"check both.csv {MODEL}").out
    assert "log(rain), in 30 rows" in shown and "side: 3 levels" in shown


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_a_sum_is_fitted_saved_predicted_and_reported(covreg, refusal, stations):
    assert (
        "response_correlation[rain,snow]"
        in covreg(f"fit both.csv {MODEL} --sampler map --out fit.nc").out
    )
    fit, options = cr.load("fit.nc"), "fit.nc both.csv --draws 4"
    for flags, keywords in {
        "--response snow": {"response": "snow"},
        "--part side": {"part": "side"},
    }.items():
        found, expected = (
            covreg(f"predict {options} {flags}").table(),
            fit.predict(stations, draws=4, **keywords),
        )
        np.testing.assert_allclose(found[["mean", "sd"]], expected[["mean", "sd"]], rtol=1e-6)
    hidden = (
        np.log(pd.read_csv("stations.csv")["rain"])[:10]
        - fit.predict(stations, draws=4)["mean"][:10]
    )
    assert hidden.abs().mean() < 0.1  # snow tells of the rain that was not measured
    assert "Choose from 'main', 'lapse', 'side'" in refusal(f"predict {options} --part none")
    covreg("report fit.nc --draws 4 --out report.html")
    text = Path("report.html").read_text("utf-8")
    assert (
        "The parts of log(rain)" in text
        and "One figure is left out" not in text
        and "<b>" not in text
    )
