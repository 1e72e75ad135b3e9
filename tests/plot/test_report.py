import dataclasses
import html
import json
import re
import shutil
import subprocess

import pandas as pd
import pytest
from support.stand_ins import LEVELS, MARKUP

import covreg_jax as cr
from covreg_jax.plot.html import report, sections
from covreg_jax.plot.html.rendering import render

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
    verdict = f"Nonstationary, through {MARKUP}."
    chosen = cr.Selection(fit.training, "evidence", [(1.0, fit)], table, terms, True, verdict, {})
    path = tmp_path_factory.mktemp("report") / "report.html"
    with pytest.warns(cr.CovregWarning, match="No prediction in 20 rows"):
        cr.plot.report(chosen, path, grid, draws=8)
    return path


def test_the_page_says_everything_and_needs_nothing_else(page):
    source = page.read_text("utf-8")
    links = re.findall(r'<\w+[^<>]* (?:src|href)="(.{22})', source)
    assert all(link.startswith(("#", "data:image/png;base64,")) for link in links)
    assert "<script" not in source and "<b>" not in source and "url(" not in source
    text = words_of(source)
    for sentence in (
        "A <b>doubt</b>.",
        "A <i>note</i>.",
        "No prediction in 20 rows",
        "2 rows where the response 'z' is missing: rows 3, 7.",
        f"Nonstationary, through {MARKUP}.",
        "0.875",
        "The process's variance is log-linear in soil.",
        "the range is multiplied by",
        "The 95% intervals hold",
        "They have not converged",
        "The predictions mix 8 posterior draws.",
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
    assert seen["title"] == "A Gaussian process for z" and seen["scripts"] == 0
    assert MARKUP in seen["text"] and LEVELS[1] in seen["text"]
    assert len(seen["images"]) == 14 and min(seen["images"]) > 500
    assert seen["targets"] == [True] * 7 and seen["overflow"] == 0


def test_a_path_that_cannot_be_written_is_found_before_any_work(plane, tmp_path, monkeypatch):
    monkeypatch.setitem(report._SECTIONS, "Data", None)
    with pytest.raises(cr.CovregError, match="does not exist"):
        cr.plot.report(plane[0], tmp_path / "absent" / "report.html")


def test_map_draws_are_not_called_converged(plane, monkeypatch):
    fit = dataclasses.replace(plane[0], scaled_mode=plane[0].scaled.select((0, 0)))
    monkeypatch.setitem(cr.plot.FIGURES, "traces", lambda *_: cr.plot.traces(fit, "tau2"))
    content = sections.convergence(sections.Subject.of(fit, None, None))
    part = {"heading": "", "template": "convergence", "content": content}
    text = words_of(
        render("report.html", title="", doubts=[], notes=[], sections=[part], version=1)
    )
    assert "intervals are approximate" in text and "converged" not in text and "ESS" not in text
