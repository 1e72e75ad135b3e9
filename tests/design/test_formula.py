import pytest
from support.tables import columns

from covreg_jax.design.formula.parser import parse_formula
from covreg_jax.errors import CovregError


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("~ 1", ()),
        ("a + b", ("a", "b")),
        ("~ a*b", ("a", "b", "a:b")),
        ("~ a:b + c + b:a", ("c", "a:b")),
        ("~ a*b - a", ("b", "a:b")),
        ("~ a/b", ("a", "a:b")),
        ("~ b %in% a", ("a", "a:b")),
        ("~ (a + b + c)^2", ("a", "b", "c", "a:b", "a:c", "b:c")),
        ("~ spatial(5) + a:b", ("a:b", "spatial(5)")),
        ("~ I(a^2) + I( a**2 )", ("I(a ** 2)",)),
        ("~ dist.m + `dist.m` + yield + höhe", ("dist.m", "yield", "höhe")),
        ("~ log(`rain (mm)`):`a ~ b`", ("log(`rain (mm)`):`a ~ b`",)),
        ("~ poly(a, 2, raw=TRUE) + `True` + log", ("poly(a, 2, raw=True)", "`True`", "log")),
    ],
)
def test_terms_expand_and_parse_again(text, terms):
    assert parse_formula(text, response=False).terms == terms
    assert parse_formula(" + ".join(["1", *terms]), response=False).terms == terms


@pytest.mark.parametrize(
    ("left", "transform"),
    [("z", None), ("log(z)", "log"), ("sqrt(z + 1)", "sqrt"), ("2 * log(z)", None)],
)
def test_only_a_function_round_the_whole_response_is_its_transform(left, transform):
    formula = parse_formula(f"{left} ~ a + wind(u, v) - 1", response=True)
    assert (formula.response, formula.transform, formula.intercept) == (left, transform, False)
    assert formula.variables == {"z", "a", "u", "v"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("~ a", "response is missing"),
        ("z ~", "right side is empty"),
        ("z ~ a +", "cannot be read"),
        ("z ~ log(a", "cannot be read"),
        ("z ~ mean height", "back-ticks"),
        ("z ~ .", "'.' is not allowed"),
        ("z ~ a ~ b", "'~' is not allowed"),
        ("z ~ a:1", "number cannot be part of a term"),
        ("z ~ a**b", r"write I\(x\*\*2\)"),
        ("z ~ tan(a)", "'tan' is not allowed. Use log,"),
        ("z ~ log(a, 2)", "takes one argument"),
        ("z ~ log(2)", "needs a column"),
        ("z ~ log(poly(a, 2))", "term of its own"),
        ("scale(z) ~ a", "left side may hold only"),
        ("z ~ wind(a)", r"Write wind\(u, v\)"),
        ("z ~ C(a + b)", r"Write C\(column\)"),
        ("z ~ poly(a, 2, degree=2)", "wrong arguments"),
        ("z ~ bs(a)", "needs df"),
        ("z ~ bs(a, 2)", "at least the degree"),
        ("z ~ direction(a, axial=1)", "True or False"),
        ("z ~ a:spatial()", "not in an interaction"),
        ("z ~ spatial(3) + spatial(4)", "may appear once"),
        ("z ~ Intercept", "names the constant"),
        (None, "A formula is text"),
    ],
)
def test_mistakes_in_a_formula_are_named(text, message):
    with pytest.raises(CovregError, match=message):
        columns(text)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "z ~ a"}, "Only the mean has a left side"),
        ({"variance": "~ a - 1"}, "must keep its intercept"),
        ({"kernel": "~ log(z)"}, "response z is also"),
        ({"coords": ["x", "z"]}, "response z is also"),
        ({"time": "z"}, "response z is also"),
        ({"coords": ["x", "x"]}, "different columns"),
        ({"coords": list("wxyt")}, "one to three"),
        ({"coords": "x", "lonlat": True}, "two coordinates"),
        ({"lonlat": "no"}, "True or False"),
        ({"time": "x"}, "both a coordinate and time"),
        ({"time": "t", "replicate": "t"}, "both time and replicate"),
        ({"replicate": 3}, "name of a column"),
        ({"missing_codes": ["NA"]}, "finite numbers"),
    ],
)
def test_mistakes_in_the_roles_of_columns_are_named(options, message):
    with pytest.raises(CovregError, match=message):
        columns(**options)
