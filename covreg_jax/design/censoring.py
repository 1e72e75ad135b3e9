"""Non-detects as laboratories report them: marks such as <0.5, flags, and limits in a column."""

import re

import numpy as np
import pandas as pd

from covreg_jax.design.columns import Columns
from covreg_jax.errors import CovregError, warn
from covreg_jax.io import coercion
from covreg_jax.io.tables.numerals import TWO_WAYS
from covreg_jax.util.names import count_text, find_column, has_column, rows_text, values_text

MEASURED, BELOW, ABOVE = 0.0, 1.0, 2.0
_SIGNS = ("=", "<", ">")

_NON_DETECT = (
    r"n\.?d\.?|b\.?[dq]\.?l\.?|bl?o?[dq]|bl[dq]|uj?|(?:non?|not|un)[ _-]?detect\w*"
    r"|(?:[<≤]|below) ?(?:lo[dqr]|m?[dqr]l|(?:detection )?limit)|lo[dq]"
)
_YES, _NO = r"1|true|t|yes|y", r"0|false|f|no|n"
_FLAGS = {
    rf"[<≤]=?|lt|less than|left|below|censored|{_NON_DETECT}": BELOW,
    r"2|[>≥]=?|gt|greater than|right|above": ABOVE,
    r"=|j|d|detect(?:ed)?|measured|quantified|uncensored|none|ok": MEASURED,
}
_MARKS = {
    r"^[<≤]=?\s*(?=[-+]?[.,]?\d)|(?<=\d) ?(?:UJ?|<)$": BELOW,
    r"^[>≥]=?\s*(?=[-+]?[.,]?\d)": ABOVE,
    r"(?<=\d) ?J$": MEASURED,
}
_SAYS_DETECTED = r"\b(?:is)?(?:detect\w*|quantified|measured|det)\b|^d\b"
_SAYS_CENSORED = r"\b(?:non?|not|un|nd|below|under|bdl|lt)\b|(?:non|not|un)detect|cens|limit"
_LIMIT = r"[mi]?dl|lo[dqr]|m?[rq]l|pql|lloq|limit"
_BESIDE_LIMIT = (
    r"method|lower|detect\w*|report\w*|quanti\w*|of|value|measure|[mnuµp]?g|k?g|m?l|pp[mb]"
)
_FEWEST_TIES = 3


def flags_mean_detected(frame: pd.DataFrame, columns: Columns) -> bool:
    """Whether 1 or true marks the measured rows, by the flags' name and the values beside them."""
    if not (columns.kind and isinstance(columns.kind.censored, str)):
        return False
    column = find_column(frame, columns.kind.censored)
    labels = _labels(column, columns)
    yes, no = (labels.str.fullmatch(words).to_numpy(bool) for words in (_YES, f"{_NO}|"))
    name = " ".join(_words(str(column.name)))
    says_censored = bool(re.search(_SAYS_CENSORED, name))
    says_detected = not says_censored and bool(re.search(_SAYS_DETECTED, name))
    if not (yes | no).all() or not yes.any():
        return False
    values, marks = _results(frame, columns)
    ones, zeros = (values[rows & ~np.isnan(values)] for rows in (yes, no))
    is_higher = not len(zeros) or (len(ones) > 0 and np.median(ones) > np.median(zeros))
    # Limits take a few values, and measurements many.
    ties = len(zeros) >= _FEWEST_TIES * max(len(np.unique(zeros)), 1)
    varies = len(np.unique(ones)) > max(len(ones) / _FEWEST_TIES, 2 * len(np.unique(zeros)))
    looks_reversed = (is_higher and ties and varies) or (
        (marks[no] == BELOW).any() and not (marks[yes] == BELOW).any()
    )
    if looks_reversed and says_censored:
        raise CovregError(
            f"Column {column.name!r} should be 1 or true for non-detects, but the other rows look "
            "like them: their values are the low ones, and repeat as limits do. Turn the flags "
            "round, or confirm them by writing < for a non-detect and = for a measured value."
        )
    if is_reversed := looks_reversed or (says_detected and is_higher):
        below = no & ~(np.isnan(values) & (labels == ""))  # of several responses, one may be blank
        warn(
            f"Column {column.name!r} is read as 1 or true where the response was detected, so the "
            f"other {count_text(below.sum(), 'row')} count as below a limit. Write = for a "
            "measured value and < for a non-detect to confirm or change that."
        )
    return bool(is_reversed)


def with_flags(
    frame: pd.DataFrame, columns: Columns, detected: bool, *, training: bool = False
) -> pd.DataFrame:
    """The same table with flags of 0, 1 and 2, and with each non-detect's limit as its result."""
    assert columns.kind is not None and columns.flags is not None
    frame, name, flags = frame.copy(deep=False), columns.flags, np.zeros(len(frame))
    if columns.kind.censored is not True or has_column(frame, name):
        given = find_column(frame, name)
        name, flags = given.name, _flags(given, columns, detected)
    values, marks = _results(frame, columns)
    flags = np.where(np.isnan(marks), flags, marks)
    if (blank := np.isnan(values) & (flags > 0)).any():
        values = np.where(blank, _limits(frame, columns, blank, flags, training), values)
    frame[find_column(frame, columns.response.variables[0]).name], frame[name] = values, flags
    return frame


def with_signs(rows: pd.DataFrame, columns: Columns, detected: bool) -> pd.DataFrame:
    """Flags that were turned round become signs, which are not turned again when they are read."""
    if not detected:
        return rows
    codes = rows[columns.flags].fillna(-1).to_numpy(int)
    return rows.assign(**{str(columns.flags): pd.Categorical.from_codes(codes, _SIGNS)})


def _labels(column: pd.Series, columns: Columns) -> pd.Series:
    """In lower case, and empty where missing."""
    labels = coercion.clean(column, "category", columns.missing_codes)
    return pd.Series(
        np.append(labels.categories.str.lower(), "")[labels.codes], column.index, object
    )


def _flags(column: pd.Series, columns: Columns, detected: bool) -> np.ndarray:
    """A blank is 0, unless other rows have a 0: then it is unknown."""
    codes, labels = pd.factorize(_labels(column, columns))
    no = _NO if labels.str.fullmatch(_NO).any() else f"{_NO}|"
    meanings = _FLAGS | {_YES: float(not detected), no: float(detected)}
    fits = [labels.str.fullmatch(words) for words in meanings]
    flags = np.select(fits, list(meanings.values()), np.nan)[codes]
    if (wrong := np.isnan(flags) & (labels != "")[codes]).any():
        raise CovregError(
            f"Column {column.name!r} says which rows are censored, but has "
            f"{values_text(list(column[wrong].unique()))} in {rows_text(column.index[wrong])}. "
            "Write 0, false or = for a measured value; 1, true or < where the true value is at "
            "most the one given; and 2 or > where it is at least that."
        )
    return flags


def _results(frame: pd.DataFrame, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
    """The numbers in the response's column, and the flag of each that has a mark, or else NaN."""
    column, marks = find_column(frame, columns.response.variables[0]), np.full(len(frame), np.nan)
    if column.dtype.kind not in "iufb" and len(columns.response.variables) == 1:
        text = column.astype(object).where(column.notna(), "").map(str).astype(object).str.strip()
        for pattern, flag in _MARKS.items():
            marks[text.str.contains(pattern).to_numpy(bool)] = flag
            text = text.str.replace(pattern, "", regex=True)
        marks[words := text.str.fullmatch(_NON_DETECT, case=False).to_numpy(bool)] = BELOW
        column = text.mask(words, "")
        # pandas leaves a column with marks as text, and its decimal commas with it.
        commas = column[column.str.fullmatch(r"[-+]?\d*,\d+")]
        if not (commas.str.fullmatch(TWO_WAYS).all() or column.str.contains(r"\.\d").any()):
            column = column.str.replace(",", ".")
    return coercion.clean(column, "number", columns.missing_codes), marks


def _limits(
    frame: pd.DataFrame, columns: Columns, blank: np.ndarray, flags: np.ndarray, training: bool
) -> np.ndarray:
    """For censored rows with no result. To leave them out would bias the fit, but not a score."""
    response, *others = columns.response.variables
    names = [] if others else _limit_columns(frame, response)
    limits = np.full(len(frame), np.nan)
    if len(names) == 1:
        found = coercion.clean(frame[names[0]][blank], "number", columns.missing_codes)
        limits[blank] = np.where(flags[blank] == BELOW, found, np.nan)
    if training and (lacking := blank & np.isnan(limits)).any():
        choice = f" It could be in {values_text(names)}: keep only one." if names[1:] else ""
        raise CovregError(
            f"The response {response!r} is censored but has no number in "
            f"{rows_text(frame.index[lacking])}, and leaving out non-detects would bias the map. "
            f"Write each one's limit as its result, or in a column called 'limit'.{choice}"
        )
    if training:
        warn(
            f"The response {response!r} has no number in {count_text(blank.sum(), 'row')} marked "
            f"as censored. Their limits are taken from {names[0]!r}. Write the limits as "
            "their results to confirm or change that."
        )
    return limits


def _limit_columns(frame: pd.DataFrame, response: str) -> list[str]:
    """Those named as this response's limit, or else as a limit of nothing in particular."""
    own, found = set(_words(response)), {}
    for name in frame.columns.drop(find_column(frame, response).name):
        words = _words(str(name))
        rest = {word for word in words if not re.fullmatch(f"{_LIMIT}|{_BESIDE_LIMIT}", word)}
        if rest <= own and any(re.fullmatch(_LIMIT, word) for word in words):
            found[name] = bool(rest)
    return [name for name, is_own in found.items() if is_own == any(found.values())]


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower())
