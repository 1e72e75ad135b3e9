"""What the report's reader should worry about, each with what to do about it."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from covreg_jax.diagnostics import calibration
from covreg_jax.diagnostics.accessors import covariates_of, is_category, single
from covreg_jax.diagnostics.information import uninformed
from covreg_jax.errors import CovregError
from covreg_jax.model.expected_response import describe
from covreg_jax.plot.html.subject import Subject
from covreg_jax.plot.style import number
from covreg_jax.priors.scales import some_rows
from covreg_jax.util.names import count_text, rows_text

_ADVICE = re.compile(
    r"(?<=\. )(Ask|Check|Choose|Correct|Fill|Fit|Give|Install|Leave|Put|Report|Set|Use|cr\.)"
)
_FAR = 1.6  # times the half width of a 95% band: over three standard errors
_LEAST = {"coverage": 0.01, "spread": 0.05, "bias": 0.1}  # smaller faults matter to no map
_IDEAL = {"coverage": 0.95, "spread": 1.0, "bias": 0.0}
_LEAST_UNINFORMED, _SAMPLED_CELLS = 0.05, 2048


class Worry(NamedTuple):
    problem: str
    remedy: str

    @classmethod
    def of(cls, message: str) -> "Worry":
        """A warning of the library's, which ends with its advice if it has any."""
        if advice := _ADVICE.search(message):
            return cls(message[: advice.start()].strip(), message[advice.start() :])
        if message.startswith("No prediction"):
            return cls(message, "Fill in the covariates there, or leave those cells blank.")
        return cls(message, "Look into this before you rely on the results that it touches.")


def of_errors(subject: Subject) -> Iterator[Worry]:
    """What the leave-one-out errors show."""
    if isinstance(subject.loo, CovregError):
        yield Worry.of(f"There are no leave-one-out checks. {subject.loo}")
    else:
        yield from _overall(subject.loo, linked=single(subject.fit).model.distribution.linked)
        for name, table in subject.calibration.groupby("by", sort=False):
            yield from _of_split(subject, str(name), table)
        yield from _outliers(subject.loo)
        yield from _of_totals(subject)


def verdict(subject: Subject) -> dict[str, Any]:
    """The one judgement of the intervals, by the rules of the worries, for every section."""
    overall = pd.DataFrame([calibration.summarise_errors(subject.loo)])
    splits = dict(list(subject.calibration.groupby("by", sort=False)))
    return {
        "coverage": overall["coverage"].iloc[0],
        "off": bool(_failing(overall, "coverage").any()),
        "misjudged": [
            _split_name(subject, str(name))
            for name, table in splits.items()
            if len(_misjudged(table))
        ],
    }


def of_map(subject: Subject) -> Iterator[Worry]:
    facets, _ = subject.predictions
    if subject.grid is not None or facets.panels[0].lattice is not None:
        cells = facets.frame.iloc[some_rows(len(facets.frame), _SAMPLED_CELLS)]
        share = uninformed(single(subject.fit), cells).mean()
        if share >= _LEAST_UNINFORMED:
            yield Worry(
                f"The data hardly inform about {share:.0%} of the map. There it shows little more "
                "than the mean's formula.",
                "Keep the map near the sites, or observe more in the hatched parts.",
            )


def _failing(table: pd.DataFrame, measure: str) -> pd.Series:
    """One level in 20 is outside its band by chance, so one alone must be far outside."""
    error = (table[measure] - _IDEAL[measure]).abs()
    outside = calibration.is_outside(table, measure) & (error > _LEAST[measure])
    far = error > _FAR * (table[f"{measure}_upper"] - table[f"{measure}_lower"]) / 2
    return outside if outside.sum() > 1 else outside & far


def _overall(loo: pd.DataFrame, *, linked: bool) -> Iterator[Worry]:
    table = pd.DataFrame([calibration.summarise_errors(loo)])
    if _failing(table, "coverage").any():
        share = table["coverage"].iloc[0]
        yield Worry(
            f"Over all rows the 95% intervals are too {'narrow' if share < 0.95 else 'wide'}: "
            f"they hold {share:.1%}.",
            "Try another family, or a nugget for variation that near sites do not share."
            if linked
            else "Look for outliers and skew in the checks of fit. A log or a root of the response "
            "often mends both.",
        )


def totals_are_off(subject: Subject) -> bool:
    totals = subject.totals
    return bool(totals and abs(totals.predicted - totals.observed) > 2 * totals.error)


def _of_totals(subject: Subject) -> Iterator[Worry]:
    if tie := subject.fit.tie:
        yield Worry(
            describe(tie),
            "Take totals and averages from this page, and do not add up the maps. Covariates that "
            "explain where the response is low may mend the model.",
        )
    elif (totals := subject.totals) and totals_are_off(subject):
        yield Worry(
            f"Left out in turn, the rows are predicted to total {number(totals.predicted)}, where "
            f"they total {number(totals.observed)}. Averages and totals may be as far off.",
            "Try another transform or family, or add covariates to the mean.",
        )


def _split_name(subject: Subject, name: str) -> str:
    """A client's own regions are not the quarters that the checks use."""
    return name if name in subject.fit.training.frame else "part of the map"


def _misjudged(table: pd.DataFrame) -> pd.DataFrame:
    """The levels of one split. Where coverage and spread disagree, the coverage decides."""
    by_coverage = _failing(table, "coverage")
    narrow = np.where(by_coverage, table["coverage"] < 0.95, table["spread"] > 1)
    return table.assign(narrow=narrow)[by_coverage | _failing(table, "spread")]


def _of_split(subject: Subject, name: str, table: pd.DataFrame) -> Iterator[Worry]:
    split = f"'{name}'" if name in subject.fit.training.frame else _split_name(subject, name)
    if len(wrong := _misjudged(table)):
        sentences = [
            f"By {split}, the uncertainty is misjudged in {len(wrong)} of {len(table)} groups."
        ]
        for row in wrong.itertuples():
            signs = [f"errors are {row.spread:.2f} times the stated size"] * (
                row.narrow == (row.spread > 1)
            )
            signs += [f"95% intervals hold {row.coverage:.1%}"] * (
                row.narrow == (row.coverage < 0.95)
            )
            size = "small" if row.narrow else "large"
            sentences.append(f"In '{row.level}' it is too {size}: {', and '.join(signs)}.")
        yield Worry("\n".join(sentences), _for_spread(subject, name))
    biased = table[_failing(table, "bias")]
    if len(biased):
        levels = "; ".join(
            f"too {'low' if row.bias > 0 else 'high'} in '{row.level}', by {abs(row.bias):.2f} sd"
            for row in biased.itertuples()
        )
        yield Worry(
            f"By {split}, the predictions are {levels}.",
            f"Let the mean {_follow(subject, name)}.",
        )


def _for_spread(subject: Subject, name: str) -> str:
    roles = {"variance": "the variance", "nugget": "the noise", "kernel": "the range"}
    lacking = [
        words
        for role, words in roles.items()
        if name not in covariates_of(subject.best.model, [role])
    ]
    if name in subject.fit.training.frame and lacking:
        return f"Let {' and '.join(lacking[:2])} depend on '{name}', and fit again."
    if subject.best.model.columns.surfaces and name not in subject.fit.training.frame:
        return "Allow for that when you read the intervals there."
    return f"Let the variance and the noise {_follow(subject, name)}, and fit again."


def _follow(subject: Subject, name: str) -> str:
    training = subject.fit.training
    if name not in training.frame:
        return "vary smoothly over the map"
    return (
        f"differ by '{name}'"
        if is_category(training, name)
        else f"follow a freer curve in '{name}'"
    )


def _outliers(loo: pd.DataFrame) -> Iterator[Worry]:
    """Beyond what the worst row of one data set in a hundred would be."""
    sizes, limit = np.abs(calibration.standardised_errors(loo)), stats.norm.isf(0.005 / len(loo))
    if count := int((sizes > limit).sum()):
        worst = loo.index[np.argsort(-sizes)[:count]]
        yield Worry(
            f"In {count_text(count, 'row')} the value is over {limit:.1f} standard deviations from "
            f"what the other rows predict: {rows_text(worst)}.",
            "Check their values and coordinates. If they are right, expect some errors on the map "
            "to be far larger than its intervals.",
        )
