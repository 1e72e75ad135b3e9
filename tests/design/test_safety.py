"""Formulas cannot run code, and cannot ask for unbounded memory."""

import json
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from support.tables import columns, learn, stations

from covreg_jax.design.encoder import Encoder
from covreg_jax.errors import CovregError
from covreg_jax.util import limits

# Those that could run would leave a file in the test's own folder.
CODE = [
    "open('ran', 'w')",
    "I(open('ran', 'w').write('1') + a)",
    "{open('ran', 'w')}",
    "__import__('pathlib').Path('ran').touch()",
    "np.save('ran', a)",
    "a.tofile(b)",
    "`open`(a)",
    "I(a).tofile(b)",
    "I(a)(b)",
    "I(a.__class__)",
    "I([v for v in a])",
    "I((lambda: a)())",
    "I(a if b else a)",
    "I(a[0])",
    "I((b := a))",
    "log(*a)",
    "poly(a, **b)",
    "poly(a, degree=eval(b))",
    "C(a, contr.sum)",
    "ｅｖａｌ(a)",
]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def saved():
    return learn(stations(), kernel="~ b").to_json()


@pytest.mark.parametrize("code", CODE)
def test_code_in_a_formula_is_refused(code, folder):
    for model in ({"mean": f"z ~ {code}"}, {"mean": f"{code} ~ x"}, {"kernel": f"~ {code}"}):
        with pytest.raises(CovregError, match="In the formula"):
            columns(**model)


@pytest.mark.parametrize("code", CODE)
def test_code_in_saved_formulas_is_refused(code, saved, folder):
    in_formula, in_transform, in_layout = (json.loads(saved) for _ in range(3))
    in_formula["columns"]["formulas"]["kernel"] = f"~ {code}"
    in_transform["transforms"][0]["factor"] = code
    in_layout["layouts"]["kernel"][1]["factors"] = [code]
    everywhere = saved.replace('"b"', json.dumps(code)).replace('"~ b"', json.dumps(f"~ {code}"))
    for text in (*map(json.dumps, (in_formula, in_transform, in_layout)), everywhere):
        with pytest.raises(CovregError):
            Encoder.from_json(text)


def test_code_in_back_ticks_is_only_a_name(frame, folder):
    name = "open('ran', 'w')"
    encoder = learn(frame.rename(columns={"a": name}), f"z ~ `{name}`")
    assert Encoder.from_json(encoder.to_json()).designs["mean"].columns == ("Intercept", name)


# Known beforehand, since a new name may happen to enlarge Python's table of all names by megabytes.
NAMES = [sys.intern(f"v{number}") for number in range(201)]


def joined(operator, count):
    return operator.join(NAMES[:count])


def assert_refused_in(megabytes, message, work):
    tracemalloc.start()
    try:
        with pytest.raises(CovregError, match=message):
            work()
        assert tracemalloc.get_traced_memory()[1] < megabytes * 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("right", "message"),
    [
        pytest.param("a + " * 3000 + "a", "limit is 10,000", id="characters"),
        pytest.param(joined("+", 201), "201 terms, and the limit is 200", id="terms"),
        pytest.param(joined("*", 40), "limit of 20,000 products", id="crossed"),
        pytest.param(f"({joined('+', 50)})**6", "limit of 20,000 products", id="power"),
        pytest.param(f"I({joined('+', 60)})", "limit of 100 parts", id="parts"),
        pytest.param("I(" * 1000 + "a" + ")" * 1000, "cannot be read", id="depth"),
        (joined(":", 7), "limit of 6 factors"),
        ("(a + b)**99999999999", "limit of 6"),
        ("I(a**9**9**9)", "limit of 100"),
        ("poly(a, 1000000000)", "limit of 10"),
        ("bs(a, 1000000000)", "limit of 100"),
        ("bs(a, 50, degree=6)", "limit of 5"),
        ("spatial(1000000000)", "limit of 100"),
    ],
)
def test_a_formula_past_a_limit_takes_no_memory(right, message):
    assert_refused_in(5, message, lambda: columns(f"z ~ {right}"))


def repeated_row(rows):
    """A long table that takes no memory of its own."""
    return pd.DataFrame(np.broadcast_to(1.5, (rows, 5)), columns=list("xyzab"), copy=False)


def test_too_many_rows_take_no_memory(frame):
    long, encoder = repeated_row(limits.MAX_ROWS + 1), learn(frame)
    for work in (learn, encoder.encode, encoder.check_new, encoder.response):
        assert_refused_in(1, "50,000,001 rows", lambda work=work: work(long))


def test_too_many_columns_take_no_memory():
    frame = stations(2000).assign(station=np.arange(2000))
    wide = "z ~ bs(a, 100):bs(b, 100):bs(x, 100)"
    assert_refused_in(2, "1,000,001 columns", lambda: learn(frame, wide))
    assert_refused_in(2, "'station' has 2,000 categories", lambda: learn(frame, "z ~ C(station)"))


def test_too_many_new_cells_take_no_memory(frame):
    encoder, long = learn(frame, "z ~ bs(a, 20)"), repeated_row(limits.MAX_ROWS)
    assert_refused_in(1, "50,000,000 rows by 24 columns", lambda: encoder.encode(long))


@pytest.mark.parametrize("term", ["spatial(100)", "bs(a, 100)"])
def test_too_many_training_cells_are_refused_before_the_basis_is_built(term, monkeypatch):
    monkeypatch.setattr(limits, "MAX_DESIGN_CELLS", 1_000_000)
    frame = stations(20_000)  # whose basis would take 15 MB
    assert_refused_in(5, "20,000 rows by 104 columns", lambda: learn(frame, f"z ~ {term}"))
