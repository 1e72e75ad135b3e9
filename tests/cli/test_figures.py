from pathlib import Path

import pytest
from matplotlib.figure import Figure

import covreg_jax as cr


def test_named_figures_are_drawn_on_a_raster(covreg, fit):
    covreg("plot fit.nc mean variance --grid dem.tif --out maps --format pdf")
    starts = {path.name: path.read_bytes()[:4] for path in Path("maps").iterdir()}
    assert starts == {"mean.pdf": b"%PDF", "variance.pdf": b"%PDF"}
    covreg("plot fit.nc exceedance --exceed 700 --grid grid.csv --out chance.svg")
    assert "rain &gt; 700" in Path("chance.svg").read_text()


def test_by_default_every_suitable_figure_is_drawn(covreg, fit, monkeypatch):
    for name in cr.plot.FIGURES:
        monkeypatch.setitem(cr.plot.FIGURES, name, lambda *_, **__: Figure((1, 1)))
    covreg("plot fit.nc --grid dem.tif --exceed 700 --out maps")
    drawn = {path.stem for path in Path("maps").glob("*.png")}
    assert drawn == {*cr.plot.suitable(fit), "exceedance"} and "nugget" not in drawn


def test_the_report_gets_the_fit_and_the_grid(covreg, fit, monkeypatch):
    """The tutorial writes a real one."""
    calls = []
    monkeypatch.setattr(cr.plot, "report", lambda *given, **options: calls.append((given, options)))
    covreg("report fit.nc --grid dem.tif --raster z=dem.tif --draws 6 --out report.html")
    (((loaded, path), options),) = calls
    assert loaded.summary().equals(fit.summary()) and path == Path("report.html")
    assert options["grid"]["z"].equals(options["grid"]["height"]) and options["draws"] == 6


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("plot fit.nc meen --out maps", "Choose from data"),
        ("plot fit.nc --out one.png", "can hold one figure"),
        ("plot fit.nc mean --out one.jpg", "End the name with .png, .pdf, .svg"),
        ("plot fit.nc mean --out one.png --format pdf", "End the name with .pdf"),
        ("plot fit.nc mean --out maps --format gif", "--format is one of"),
        ("plot fit.nc exceedance --out maps", "--exceed"),
        ("plot fit.nc mean --raster z=dem.tif --out maps", "Give --grid too"),
        ("report fit.nc --out fit.nc", "End the name with .html"),
        ("report fit.nc --out nowhere/report.html", "does not exist"),
        ("demo --out stations.csv", "Cannot make the folder"),
    ],
)
def test_a_mistake_is_found_before_drawing(refusal, fit, line, message):
    assert message in refusal(line)
