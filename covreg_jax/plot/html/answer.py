"""The report's first sections: how much, where, when and how sure, in the response's own units."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.diagnostics import accessors, calibration
from covreg_jax.diagnostics.covariate_effects import multiplies
from covreg_jax.errors import CovregError
from covreg_jax.plot.html.rendering import Picture, Values, picture
from covreg_jax.plot.html.subject import Subject
from covreg_jax.plot.html.worries import verdict
from covreg_jax.plot.maps.answers import answers
from covreg_jax.plot.maps.axes import latitude_text, longitude_text
from covreg_jax.plot.maps.basemap import checked
from covreg_jax.plot.maps.predictions import chance_map, mean_map, thresholds_in
from covreg_jax.plot.maps.quantities import Quantity, flat, quantities
from covreg_jax.plot.maps.scale_bar import stated_unit
from covreg_jax.plot.style import number
from covreg_jax.plot.time_series import series

_SURE, _MOST_LISTED = 0.95, 30
_COMPASS = (
    ("south-west", "south", "south-east"),
    ("west", "middle", "east"),
    ("north-west", "north", "north-east"),
)


def findings(subject: Subject) -> Values:
    fit, asked = subject.fit, subject.question
    facets, predictions = subject.predictions
    found, (regional, regions) = _quantities(subject, asked.overall), _of_regions(subject)
    changes = subject.mean_effects[subject.mean_effects["clear"]]
    sizes = np.abs(np.log(changes["median"]) if multiplies(subject.best) else changes["median"])
    largest = changes.loc[sizes.sort_values(ascending=False).index].drop_duplicates("covariate")
    return _names(subject) | {
        "places": asked.places,
        "kind": "observed site" if asked.grid is None else "cell",
        "period": _period(subject),
        "mean": _estimate(found["mean"], asked.overall),
        "total": (table := asked.grand_total) is not None
        and _estimate(_quantities(subject, table)["mean"], table),
        "summed": asked.total,
        "weights": asked.weights,
        "per_km2": "km2" in asked.overall,
        "area_unit": asked.overall.attrs["answer"]["area_unit"]
        or (asked.weights is None and (length := stated_unit(facets)) and f"{length}²"),
        "extremes": _extremes(subject),
        "limits": [_of_limit(subject, found, limit) for limit in asked.exceed],
        "course": None if asked.course is None else _ranked(subject, asked.course),
        "regions": regions,
        "effects": list(largest[:3].itertuples()),
        "typical": _typical_interval(predictions),
        "of_expected": fit.model.distribution.linked and not fit.model.distribution.additive,
        "error": _error(subject),
        "verdict": None if isinstance(subject.loo, CovregError) else verdict(subject),
        "pictures": [
            *_period_maps(subject),
            subject.shown(mean_map),
            *[subject.shown(chance_map, [name]) for name in thresholds_in(predictions)],
        ],
        "regional": regional,
        "region_maps": [picture(_region_map, subject)] if regions else [],
        "thinned": asked.thinned,
    }


def course(subject: Subject) -> Values:
    fit, asked, basemap = subject.fit, subject.question, subject.basemap
    assert asked.course is not None
    tables = [t for t in (asked.course, asked.of_regions(in_time=True)) if t is not None]
    pictures = [picture(series, fit, table, basemap=basemap) for table in tables]
    if asked.per:
        periods = asked.over_time(asked.per)
        pictures += [
            picture(answers, fit, periods, column=name, basemap=basemap)
            for name in _quantities(subject, periods)
        ]
    return {
        "changing": asked.grid is None and asked.of_cells is None,
        "pictures": pictures,
        "tables": [(_table(subject, table), len(table) <= _MOST_LISTED) for table in tables],
    }


def mean_effects(subject: Subject) -> Values:
    found, sign = subject.mean_effects, "×" if multiplies(subject.best) else ""

    def shown(value: float) -> str:
        return f"{sign or '+' * (value > 0)}{number(value)}"

    rows = [
        (
            e.covariate,
            f"{number(e.reference, 4)} → {number(e.value, 4)}",
            shown(e.median),
            f"{shown(e.lower)} to {shown(e.upper)}",
        )
        for e in found.itertuples()
    ]
    return _names(subject) | {
        "table": pd.DataFrame(rows, columns=["covariate", "from → to", "change", "95% interval"]),
        "marked": list(found["clear"]),
        "pictures": subject.pictures("effects", of="mean"),
    }


def _names(subject: Subject) -> Values:
    training = subject.fit.training
    name = accessors.response_label(training)
    return {
        "name": name,
        "is_chance": training.model.distribution.support == "successes"
        and not training.model.columns.trials,
        "unit": f" {unit}" if (unit := checked(subject.basemap).unit(name)) else "",
        "multiplies": multiplies(subject.best),
    }


def _quantities(subject: Subject, table: pd.DataFrame) -> dict[str, Quantity]:
    return quantities(subject.fit.training, table, checked(subject.basemap))


def _estimate(quantity: Quantity, table: pd.DataFrame, row: int = 0) -> Values:
    """With digits enough to tell the interval's ends apart."""
    mean, lower, upper = (quantity.of(table, end).iloc[row] for end in ("mean", "lower", "upper"))
    digits = next((k for k in (3, 4, 5) if abs(mean) < 10 ** (k - 1) * (upper - lower)), 3)
    ends = {"mean": mean, "lower": lower, "upper": upper}
    return {name: _rounded(value, digits) for name, value in ends.items()}


def _rounded(value: float, digits: int) -> str:
    value = float(f"{value:.{digits}g}")
    for word, size in (("trillion", 1e12), ("billion", 1e9), ("million", 1e6)):
        if size <= abs(value) < 1000 * size:
            return f"{number(value / size, digits)} {word}"
    return number(value, digits)


def _period(subject: Subject) -> Values | None:
    training, cells = subject.fit.training, subject.question.cells
    if not (names := accessors.occasion_columns(training.model)):
        return None
    times = accessors.column_of(training, cells, names[-1]).dropna().drop_duplicates().sort_values()
    ends = {"first": number(times.iloc[0], 8), "last": number(times.iloc[-1], 8)}
    return {"name": names[-1], "count": len(times)} | ends


def _extremes(subject: Subject) -> Values | None:
    """The highest and the lowest place: over the whole period, or else on the maps."""
    (facets, table), rows = subject.predictions, subject.predictions[0].frame
    when = {row: panel.title for panel in facets.panels for row in panel.rows}
    if (over_time := subject.question.of_cells) is not None:
        table, rows, when = over_time, over_time, {}
    quantity = _quantities(subject, table)["mean"]
    values = quantity.of(table).to_numpy()
    if not np.isfinite(values).any() or np.nanmin(values) == np.nanmax(values):
        return None
    return {
        name: _estimate(quantity, table, row) | _place(subject, rows, row) | {"when": when.get(row)}
        for name, row in (("high", int(np.nanargmax(values))), ("low", int(np.nanargmin(values))))
    }


def _place(subject: Subject, rows: pd.DataFrame, row: int) -> Values:
    plane = subject.predictions[0].plane
    points = plane.points(rows)
    x, y = points[row]
    names = subject.fit.training.model.coords
    text = ", ".join(f"{n} {number(v, 6)}" for n, v in zip(names, (x, y), strict=False))
    if plane.degrees and plane.east_first.step == 1:
        digits = 2 if np.nanmax(np.ptp(points, axis=0)) > 1 else 4
        text = f"{latitude_text(round(y, digits))}, {longitude_text(round(x, digits))}"
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    if (high == low).any():
        return {"place": text, "side": None}
    east, north = np.minimum(3 * (points[row] - low) // (high - low), 2).astype(int)[
        plane.east_first
    ]
    return {"place": text, "side": _COMPASS[north][east]}


def _of_limit(subject: Subject, found: dict[str, Quantity], limit: float) -> Values:
    asked, key = subject.question, f"above_{limit:.15g}"
    area = found.get(f"area_{key}")
    values: Values = {
        "limit": number(limit, 10),
        "share": _estimate(found[f"share_{key}"], asked.overall),
        "area": area and _estimate(area, asked.overall),
        "times": None,
    }
    if (cells := asked.of_cells) is not None:
        times = _quantities(subject, cells)[f"times_{key}"]
        row = int(np.nanargmax(times.of(cells)))
        most = _estimate(times, cells, row) | _place(subject, cells, row)
        return values | {
            "times": most | {"usual": times.of(cells).median(), "of": cells["times"].max()}
        }
    chances = subject.predictions[1][f"exceeds_{limit:.15g}"].dropna()
    return values | {"above": (chances > _SURE).mean(), "below": (chances < 1 - _SURE).mean()}


def _ranked(subject: Subject, table: pd.DataFrame) -> Values | None:
    """The highest, the lowest and the last of a table's groups."""
    quantity = _quantities(subject, table)["mean"]
    rows, by = flat(table.dropna(subset=quantity.prefix + "mean"))
    if len(rows) < 2:
        return None
    values = quantity.of(rows).to_numpy()
    return {"by": by, "count": len(rows), "total": table.attrs["answer"]["total"]} | {
        name: _estimate(quantity, rows, row)
        | {"label": ", ".join(number(rows[key].iloc[row], 8) for key in by)}
        for name, row in (("high", values.argmax()), ("low", values.argmin()), ("last", -1))
    }


def _of_regions(subject: Subject) -> tuple[pd.DataFrame | None, Values | None]:
    table = subject.question.of_regions()
    return (None, None) if table is None else (_table(subject, table), _ranked(subject, table))


def _table(subject: Subject, table: pd.DataFrame) -> pd.DataFrame:
    rows, by = flat(table)
    shown = {name: [number(value, 8) for value in rows[name]] for name in by}
    for quantity in _quantities(subject, table).values():
        found = [_estimate(quantity, rows, row) for row in range(len(rows))]
        unit = quantity.label.partition(" (")[2] if quantity.label.endswith(")") else ""
        shown[quantity.title + f" ({unit}" * bool(unit and "_above_" in quantity.prefix)] = [
            "no cells" if e["mean"] == "nan" else "{mean} ({lower} to {upper})".format(**e)
            for e in found
        ]
    return pd.DataFrame(shown)


def _period_maps(subject: Subject) -> list[Picture]:
    if (table := subject.question.of_cells) is None:
        return []
    options = {"column": None if subject.question.exceed else "mean", "basemap": subject.basemap}
    return [picture(answers, subject.fit, table, **options)]


def _region_map(subject: Subject) -> Any:
    asked, basemap = subject.question, checked(subject.basemap)
    if asked.regions is not None and basemap.borders is None:
        basemap = dataclasses.replace(basemap, borders=asked.regions)
    return answers(subject.fit, asked.of_regions(cells=True), basemap=basemap)


def _typical_interval(predictions: pd.DataFrame) -> Values | None:
    """That of the mapped row whose prediction is the median."""
    quantity = Quantity("response_" * ("response_mean" in predictions), "", "")
    rows = predictions.dropna(subset=quantity.prefix + "mean").sort_values(quantity.prefix + "mean")
    return _estimate(quantity, rows, len(rows) // 2) if len(rows) else None


def _error(subject: Subject) -> Values | None:
    if isinstance(subject.loo, CovregError):
        return None
    observed, predicted = calibration.in_own_units(subject.fit, subject.loo)
    found = {"rows": len(observed), "rmse": np.sqrt(np.mean((observed - predicted) ** 2))}
    if not np.isfinite(found["rmse"]):
        return None
    if _names(subject)["is_chance"] and np.ptp(observed):
        found |= {"yes": predicted[observed > 0].mean(), "no": predicted[observed == 0].mean()}
    return found | {"sd": observed.std(ddof=1)}
