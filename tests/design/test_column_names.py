import unicodedata

import numpy as np
import pytest
from support.tables import learn, mean_design

from covreg_jax.errors import CovregError


@pytest.mark.parametrize(
    ("written", "column"),
    [
        ("`height (m)`", "height (m)"),
        ("`2m temperature`", "2m temperature"),
        ("dist.m", "dist.m"),
        ("dist_m", "Dist. m"),
        ("élévation", "ÉLÉVATION"),
        ("élévation", unicodedata.normalize("NFD", "élévation")),
        ("µg", "µg"),
        ("高度", "高度"),
        ("class", "\ufeff Class "),
        ("`1981`", 1981),
    ],
)
def test_a_column_is_found_as_people_spell_it(written, column, frame):
    design = mean_design(frame.rename(columns={"a": column}), f"z ~ {written} + log({written})")
    assert list(design) == ["Intercept", written.strip("`"), f"log({written})"]
    np.testing.assert_array_equal(design.T[1:], [frame.a, np.log(frame.a)])


def test_new_rows_may_spell_the_columns_another_way(frame):
    design = mean_design(frame, "z ~ a + g", frame.rename(columns=str.upper))
    assert design.equals(mean_design(frame, "z ~ a + g"))


@pytest.mark.parametrize("mean", ["z ~ A", "z ~ a + A"])
def test_names_that_the_training_table_tells_apart_stay_apart(mean, frame):
    both = frame.assign(A=frame.b)
    np.testing.assert_array_equal(mean_design(both, mean)["A"], frame.b)
    with pytest.raises(CovregError, match="no column 'A', which the model tells apart from 'a'"):
        learn(both, mean).encode(frame)


@pytest.mark.parametrize("model", [{"mean": "Y ~ a"}, {"mean": "z ~ Z"}, {"coords": ["x", "X"]}])
def test_two_names_never_read_one_column(model, frame):
    with pytest.raises(CovregError, match="both match the column"):
        learn(frame, **model)


@pytest.mark.parametrize("names", [("dist m", "dist.m"), ("dist_m", "dist_m")])
def test_an_ambiguous_name_is_refused(names, frame):
    with pytest.raises(CovregError, match="2 columns could be 'dist_m'"):
        learn(frame.rename(columns=dict(zip("ab", names, strict=True))), "z ~ dist_m")
