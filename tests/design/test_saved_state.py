import json

import numpy as np
import pandas as pd
import pytest
from support.tables import assert_same_tables, learn, stations, with_value

from covreg_jax.design.encoder import Encoder
from covreg_jax.errors import CovregError


def dated(seed):
    frame = stations(80, seed).assign(day=pd.date_range("2020-01-01", periods=80))
    return frame.assign(**{"höhe (m)": frame.a * frame.b})


@pytest.fixture(scope="module")
def encoder():
    return learn(
        dated(0),
        "log(z) ~ g*scale(center(a) * b) + poly(`höhe (m)`, 2)",
        variance="~ bs(a, 4) + cr(b, 3) + spatial(3)",
        kernel="~ wind(a, b)",
        nugget=np.str_("~ direction(a, axial=True)"),
        smoothness="~ poly(b, 2, raw=True)",
        lonlat=True,
        time=np.str_("day"),
        replicate="g",
        period="h",
        error_sd="b",
        missing_codes=[-9999],
    )


def test_a_loaded_encoder_gives_the_same_bits(encoder):
    loaded, new = Encoder.from_json(encoder.to_json()), with_value(dated(1), "a", [3], -9999)
    assert loaded.to_json() == encoder.to_json()
    assert (loaded.columns, loaded.designs) == (encoder.columns, encoder.designs)
    assert (loaded.periods, loaded.transform) == (("dry", "wet"), "log")
    assert_same_tables(loaded.encode(new), encoder.encode(new))


@pytest.mark.parametrize("text", ["", "[]", "{}", '{"format": 1}', '{"format": 1, "colu'])
def test_foreign_or_truncated_text_is_refused(text):
    with pytest.raises(CovregError, match="damaged"):
        Encoder.from_json(text)


def test_a_later_format_asks_for_an_upgrade():
    with pytest.raises(CovregError, match=r"format 2.*Upgrade"):
        Encoder.from_json('{"format": 2}')


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (("columns", "formulas", "kernel"), "~ a"),
        (("variables", "x", "kind"), "date"),
        (("variables", "a", "kind"), "category"),
        (("transforms", 0, "basis", "levels"), ["clay", "clay", "sand"]),
        (("transforms", 0, "basis", "type"), "pickle"),
        (("transforms", 0, "basis", "unheard_of"), 1),
        (("transforms", 2, "basis"), {"type": "powers", "degree": 10**9}),
        (("transforms", 1, "standardisers"), []),
        (("transforms", 2, "basis", "norms"), [1.0]),
        (("layouts", "mean", 1, "term"), "h"),
        (("replicates",), ["clay", "clay"]),
        (("ranges",), {}),
        (("design_means", "mean"), [1.0, 2.0]),
    ],
)
def test_damage_shows_on_loading(path, value, encoder):
    part = state = json.loads(encoder.to_json())
    for key in path[:-1]:
        part = part[key]
    part[path[-1]] = value
    with pytest.raises(CovregError, match="damaged"):
        Encoder.from_json(json.dumps(state))
