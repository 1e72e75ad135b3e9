"""Whether the process is nonstationary, and through what, in plain words."""

import numpy as np
import pandas as pd

from covreg_jax.selection.candidates import Space

CONVINCING = 0.9
_UNCLEAR = 0.5
_NO_TERMS = (
    "Nonstationarity was not tested: the model has no covariates in its variance, kernel, nugget "
    "or smoothness. Put the candidates in those formulas."
)
_SCOPE = " Only the terms that were offered have been tested."


def term_table(space: Space, support: list[float], needed: float) -> pd.DataFrame:
    table = pd.DataFrame([term[:2] for term in space.terms], columns=["role", "term"])
    return table.assign(support=np.array(support), selected=np.array(support) > needed)


def by_evidence(table: pd.DataFrame, terms: pd.DataFrame, probability: float) -> tuple[bool, str]:
    if terms.empty:
        return False, _NO_TERMS
    ranked = terms.sort_values("support", ascending=False, kind="stable")
    chosen, factors = ranked[ranked["selected"]], table["log_bayes_factor"]
    gain = factors[table["terms"] > 0].max() - factors[table["terms"] == 0].max()
    evidence = (
        f" The probability of nonstationarity is {_chance(probability)}, from 0.5 before the "
        f"data, over {len(table)} models. The best nonstationary one has a log Bayes factor of "
        f"{gain:.1f} against the best stationary one.{_SCOPE}"
    )
    if probability >= CONVINCING and len(chosen):
        answer = f"The process is nonstationary, through {_listed(chosen)}."
    elif probability >= CONVINCING:
        answer = (
            "The process is nonstationary, but no one term stands out. The likeliest are "
            f"{_listed(ranked[:3])}."
        )
    elif probability >= _UNCLEAR:
        answer = (
            "The data do not settle whether the process is nonstationary. They lean toward "
            f"{_listed(ranked[:1])}."
        )
    else:
        answer = "The data give no evidence that the process is nonstationary."
    return bool(probability >= CONVINCING), answer + evidence


def by_intervals(terms: pd.DataFrame) -> tuple[bool, str]:
    if terms.empty:
        return False, _NO_TERMS
    caution = f" This rule makes no allowance for how many intervals it looks at.{_SCOPE}"
    if (chosen := terms[terms["selected"]]).empty:
        answer = "The data give no evidence that the process is nonstationary: every term's 95% "
        return False, f"{answer}intervals cover zero.{caution}"
    return True, (
        f"The process is nonstationary, through {_listed(chosen)}: each has a 95% interval that "
        f"leaves out zero.{caution}"
    )


def _listed(terms: pd.DataFrame) -> str:
    *others, last = (
        f"{row.term} in the {row.role} (support {_chance(row.support)})"
        for row in terms.itertuples()
    )
    return f"{', '.join(others)} and {last}" if others else last


def _chance(probability: float) -> str:
    if probability > 0.99:
        return "over 0.99"
    return "under 0.01" if probability < 0.01 else f"{probability:.2f}"
