import dataclasses
import html
import json
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.stand_ins import LEVELS, MARKUP, scattered, stand_in

import covreg_jax as cr
from covreg_jax.plot.html import report, sections
from covreg_jax.plot.html.rendering import render
from covreg_jax.plot.html.subject import Subject
from covreg_jax.plot.html.worries import Worry, _of_totals, of_errors, verdict

# The page forbids scripts, so the browser is asked about it from a page around it.
PROBE = """<iframe src="report.html" width="420" onload="
const page = this.contentDocument, all = (selector) => [...page.querySelectorAll(selector)];
document.querySelector('pre').textContent = JSON.stringify({
  title: page.title, text: page.body.innerText, scripts: all('script, [onerror]').length,
  images: all('img').map((image) => image.naturalWidth),
  targets: all('nav a').map((link) => page.querySelector(link.hash) !== null),
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
})"></iframe><pre></pre>"""


def words_of(source):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", source)).split())


@pytest.fixture(scope="module")
def page(plane, tmp_path_factory):
    """The report of a selection, whose names, levels, doubts and verdict all hold markup."""
    fit, grid = plane
    fit = dataclasses.replace(fit, doubts=("A <b>doubt</b>.",), notes=("A <i>note</i>.",))
    table = pd.DataFrame({"kernel": [MARKUP, "1"], "weight": [1.0, 0.0]})
    terms = pd.DataFrame({"term": [MARKUP], "probability": [0.875]})
    said = f"Nonstationary, through {MARKUP}."
    chosen = cr.Selection(fit.training, "evidence", [(1.0, fit)], table, terms, True, said, {})
    path = tmp_path_factory.mktemp("report") / "report.html"
    with pytest.warns(cr.CovregWarning, match="No prediction in 20 rows"):
        cr.plot.report(chosen, path, grid, draws=8)
    return path


def test_the_page_says_everything_and_needs_nothing_else(page):
    source = page.read_text("utf-8")
    links = re.findall(r'<\w+[^<>]* (?:src|href)="(.{22})', source)
    assert all(link.startswith(("#", "data:image/png;base64,")) for link in links)
    assert "<script" not in source and "<b>doubt" not in source and "url(" not in source
    text = words_of(source)
    for sentence in (
        "A <b>doubt</b>.",
        "A <i>note</i>.",
        "No prediction in 20 rows",
        "2 rows where the response 'z' is missing: rows 3, 7.",
        f"Nonstationary, through {MARKUP}.",
        "0.875",
        "The process's variance is log-linear in soil.",
        "clearly changes how far the correlation reaches",
        "The 95% intervals held",
        f"By '{MARKUP}', the uncertainty is misjudged",
        "predictions add up to",
        "They have not converged",
        "What to do. Fill in the covariates there",
        "The maps mix 8 posterior draws.",
    ):
        assert sentence in text
    assert "left out." not in text  # no figure failed


def test_a_browser_shows_the_figures_and_runs_no_markup(page, tmp_path):
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs Chromium, which is not installed")
    (probe := page.with_name("probe.html")).write_text(PROBE)
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--allow-file-access-from-files"]
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command = [chromium, *flags, *offline, f"--user-data-dir={tmp_path}", "--dump-dom"]
    run = subprocess.run([*command, probe.as_uri()], capture_output=True, check=True, timeout=300)
    seen = json.loads(html.unescape(re.search("<pre>(.+)</pre>", run.stdout.decode())[1]))
    assert seen["title"] == "Estimates of z" and seen["scripts"] == 0
    assert MARKUP in seen["text"] and LEVELS[1] in seen["text"]
    assert len(seen["images"]) == 15 and min(seen["images"]) > 500
    assert seen["targets"] == [True] * 10 and seen["overflow"] == 0


def test_a_path_that_cannot_be_written_is_found_before_any_work(plane, tmp_path, monkeypatch):
    monkeypatch.setitem(report._SECTIONS, "Data", None)
    with pytest.raises(cr.CovregError, match="does not exist"):
        cr.plot.report(plane[0], tmp_path / "absent" / "report.html")


def test_regions_that_err_in_opposite_ways_are_a_worry_though_the_whole_looks_right():
    frame = scattered(2000, x=(0, 9), y=(0, 9)).sort_values("x")
    frame["z"] = stats.norm.ppf(np.arange(1, 2001) * 0.618034 % 1)  # as normal as errors can be
    fit = stand_in(cr.Model("z ~ 1", ["x", "y"]), frame)

    def found(sd):
        subject = Subject.of(fit, None, None, None)
        loo = pd.DataFrame({"observed": frame["z"], "mean": 0.0, "sd": sd, "crps": 0.0})
        vars(subject)["loo"] = loo.assign(pit=stats.norm.cdf(loo["observed"] / sd))
        return list(of_errors(subject)), verdict(subject)

    assert found(1.0)[0] == []
    (worry,), coverage = found(np.where(frame["x"] < 4.5, 0.85, 1.5))
    assert coverage["coverage"] == pytest.approx(0.95, abs=0.01)
    assert (
        coverage["misjudged"] == ["part of the map"]
        and "misjudged in 4 of 4 groups" in worry.problem
    )
    assert "In 'north-west' it is too small" in worry.problem and "vary smoothly" in worry.remedy
    assert Worry.of("It is odd. Ask for more. Or less.") == ("It is odd.", "Ask for more. Or less.")


@pytest.mark.parametrize(("shift", "worried"), [(0.1, False), (0.3, True)])
def test_predictions_that_miss_the_total_are_a_worry(shift, worried):
    frame = scattered(100, x=(0, 9), y=(0, 9)).assign(z=[4.0, 6.0] * 50)
    subject = Subject.of(stand_in(cr.Model("z ~ 1", ["x", "y"]), frame), None, None, None)
    vars(subject)["loo"] = pd.DataFrame({"observed": frame["z"], "mean": 5 + shift, "sd": 1.0})
    assert subject.totals == pytest.approx((500, 500 + 100 * shift, 10 * np.hypot(1, shift)))
    assert ["where they total 500" in each.problem for each in _of_totals(subject)] == [
        True
    ] * worried


def test_map_draws_are_not_called_converged(plane, monkeypatch):
    fit = dataclasses.replace(plane[0], scaled_mode=plane[0].scaled.select((0, 0)))
    monkeypatch.setitem(cr.plot.FIGURES, "traces", lambda *_, **__: cr.plot.traces(fit, "tau2"))
    content = sections.convergence(Subject.of(fit, None, None, None))
    part = {"heading": "", "template": "convergence", "content": content}
    text = words_of(render("report.html", title="", sections=[part], version=1))
    assert "intervals are approximate" in text and "converged" not in text and "ESS" not in text
