"""What the report's reader should worry about, each with what to do about it."""

import re
from collections.abc import Iterator
from typing import NamedTuple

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


def of_map(subject: Subject) -> Iterator[Worry]:
    facets, _ = subject.predictions
    if subject.grid is not None or facets.panels[0].lattice is not None:
        cells = facets.frame.iloc[some_rows(len(facets.frame), _SAMPLED_CELLS)]
        share = uninformed(single(subject.fit), cells).mean()
        if share >= _LEAST_UNINFORMED:
            yield Worry(
                f"The data hardly inform about {share:.0%} of the map. There it shows little more "
                "than the mean's formula.",
                "Keep the grid near the sites with within=, or observe more: fit.suggest_sites "
                "says where.",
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
            'Try another family, or nugget="~ 1" for variation that near sites do not share.'
            if linked
            else "Look for outliers and skew in the checks of fit. A log or a root of the response "
            "often mends both.",
        )


def _of_totals(subject: Subject) -> Iterator[Worry]:
    if tie := subject.fit.tie:
        yield Worry(
            describe(tie),
            "Take totals from fit.average, and map response_median. Covariates that explain "
            "where the response is low may mend the model.",
        )
    elif (totals := subject.totals) and abs(totals.predicted - totals.observed) > 2 * totals.error:
        yield Worry(
            f"Left out in turn, the rows are predicted to total {number(totals.predicted)}, where "
            f"they total {number(totals.observed)}. Averages and totals may be as far off.",
            "Try another transform or family, or add covariates to formula=.",
        )


def _of_split(subject: Subject, name: str, table: pd.DataFrame) -> Iterator[Worry]:
    wrong = table[_failing(table, "coverage") | _failing(table, "spread")]
    if len(wrong):
        sentences = [
            f"By {name}, the uncertainty is misjudged in {len(wrong)} of {len(table)} groups."
        ]
        sentences += [
            f"In '{row.level}' it is too {'small' if row.spread > 1 else 'large'}: errors are "
            f"{row.spread:.2f} times the stated size, and 95% intervals hold {row.coverage:.1%}."
            for row in wrong.itertuples()
        ]
        yield Worry("\n".join(sentences), _for_spread(subject, name))
    biased = table[_failing(table, "bias")]
    if len(biased):
        levels = "; ".join(
            f"too {'low' if row.bias > 0 else 'high'} in '{row.level}', by {abs(row.bias):.2f} sd"
            for row in biased.itertuples()
        )
        term = _flexible_term(subject, name)
        yield Worry(f"By {name}, the predictions are {levels}.", f"Add {term} to formula=.")


def _for_spread(subject: Subject, name: str) -> str:
    fit = single(subject.fit)
    lacking = [
        f"{role}="
        for role in ("variance", "kernel", "nugget")
        if name in fit.training.frame and name not in covariates_of(fit.model, [role])
    ]
    term = _quoted(name) if lacking else _flexible_term(subject, name)
    return f"Add {term} to {' and '.join(lacking or ['variance=', 'nugget='])}, and fit again."


def _flexible_term(subject: Subject, name: str) -> str:
    training = subject.fit.training
    if name not in training.frame:
        return "the smooth surface spatial(12)"
    return _quoted(name) if is_category(training, name) else f"the spline cr({_quoted(name)}, 4)"


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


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
