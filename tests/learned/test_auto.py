import numpy as np
import pandas as pd
import pytest

import covreg_jax as cr

XY = ["x", "y"]


def table(rows):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.random((rows, 9)), columns=[*"xyabcdefg"])
    return frame.assign(
        soil=random.choice(["clay", "sand"], rows), few=random.integers(9, size=rows)
    )


@pytest.mark.parametrize(
    ("rows", "given", "mean", "variance"),
    [
        (99, "a + soil", "a + soil", "1"),
        (100, "a + soil", "s(a) + soil", "1"),
        (149, "a + b + c", "a + b + c", "1"),
        (299, "a + b + c + d + e + f", "ridge(a, b, c, d, e, f)", "1"),
        (499, "sqrt(a) + few + x", "s(sqrt(a)) + few + x", "1"),
        (500, "a*b", "a*b + s(a) + s(b)", "s(a) + s(b) + surface()"),
        (500, "poly(a, 2) + soil", "poly(a, 2) + soil", "soil + s(a) + surface()"),
        (500, "0 + a+b+c+d", "0 + s(a) + s(b) + s(c) + s(d)", "ridge(a, b, c, d) + surface()"),
        (499, "a + offset(b + c) + (1 | soil)", "s(a) + offset(b + c) + (1 | soil)", "1"),
        (500, "1 + (1 | soil)", "1 + (1 | soil)", "surface()"),
    ],
)
def test_the_terms_follow_the_rows_and_need_no_response(rows, given, mean, variance):
    model = cr.auto(f"log(z + 1) ~ {given}", table(rows), XY)
    assert (model.formula, model.variance) == (f"log(z + 1) ~ {mean}", f"~ {variance}")
    assert cr.Model.from_dict(model.to_dict()) == model


def test_what_is_stated_is_kept():
    stated = {"variance": "~ b", "kernel": "~ b", "smoothness": 1.5, "time": "c"}
    model = cr.auto("z ~ a + c", table(600), XY, **stated)
    assert model == cr.Model("z ~ s(a) + c", XY, nugget="~ s(a) + surface()", **stated)
    assert cr.auto("z ~ a", table(600), XY, family="poisson") == cr.Model(
        "z ~ s(a)", XY, family="poisson"
    )
    with pytest.raises(cr.CovregError, match="'varience' is no option"):
        cr.auto("z ~ a", table(600), XY, varience="~ a")


def test_sites_count_once_however_often_they_are_visited():
    frame = table(40_000)
    assert list(cr.auto("z ~ 1", frame, XY).fields) == ["broad"]
    assert cr.auto("z ~ 1", frame.iloc[1:], XY).fields is None
    for sites, variance in [(29, "~ 1"), (30, "~ surface()")]:
        assert cr.auto("z ~ 1", frame.iloc[np.arange(600) % sites], XY).variance == variance
