"""A factor is one operand of a formula: a column, arithmetic on columns, or a basis of them."""

import ast
import functools
from dataclasses import dataclass, field
from typing import NamedTuple

from covreg_jax.design.formula import expressions
from covreg_jax.errors import CovregError
from covreg_jax.util import limits


class _Option(NamedTuple):
    default: int | None
    most: int | None = None  # None for a switch


class _Signature(NamedTuple):
    usage: str
    inputs: int | None  # None for any number
    options: dict[str, _Option]


_BASIS_SIZE = limits.MAX_BASIS_FUNCTIONS
_SIGNATURES = {
    "C": _Signature("C(column)", 1, {}),
    "poly": _Signature(
        "poly(x, degree, raw=False)",
        1,
        {"degree": _Option(1, limits.MAX_POLYNOMIAL_DEGREE), "raw": _Option(False)},
    ),
    "bs": _Signature(
        "bs(x, df, degree=3)",
        1,
        {"df": _Option(None, _BASIS_SIZE), "degree": _Option(3, limits.MAX_SPLINE_DEGREE)},
    ),
    "cr": _Signature("cr(x, df)", 1, {"df": _Option(None, _BASIS_SIZE)}),
    "direction": _Signature("direction(degrees, axial=False)", 1, {"axial": _Option(False)}),
    "wind": _Signature("wind(u, v)", 2, {}),
    "spatial": _Signature("spatial(k=12)", 0, {"k": _Option(12, _BASIS_SIZE)}),
    "s": _Signature("s(x, k=10), or s(x, z) for two", None, {"k": _Option(10, _BASIS_SIZE)}),
    "ridge": _Signature("ridge(a, b, ...)", None, {}),
    "surface": _Signature("surface()", 0, {}),
}
LEARNED = ("s", "ridge")  # whose coefficients have a prior variance that the data choose


@dataclass(frozen=True)
class Factor:
    label: str  # as it is written in a formula
    basis: str | None = field(compare=False)  # None for a single column or expression
    inputs: tuple[ast.expr, ...] = field(compare=False, repr=False)
    options: dict[str, int] = field(compare=False, repr=False)

    @property
    def is_column(self) -> bool:
        return self.basis is None and isinstance(self.inputs[0], ast.Name)

    @property
    def name(self) -> str:
        """As it is written in the name of a design column."""
        return self.label.strip("`") if self.is_column else self.label

    @property
    def arguments(self) -> tuple["Factor", ...]:
        """Each input as a factor of its own."""
        plain = (ast.Name, ast.Call)
        texts = [
            ("{}" if isinstance(x, plain) else "I({})").format(ast.unparse(x)) for x in self.inputs
        ]
        return tuple(map(parse_factor, texts))

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(v for node in self.inputs for v in expressions.variables(node)))


@functools.lru_cache(maxsize=1024)
def parse_factor(text: str) -> Factor:
    if len(text) > limits.MAX_FORMULA_CHARACTERS:
        raise CovregError(f"A term is past the limit of {limits.MAX_FORMULA_CHARACTERS:,} letters.")
    tree = expressions.parse(expressions.tokenize(text))
    match tree:
        case ast.Call(ast.Name(function)) if function in _SIGNATURES:
            factor = _basis_factor(tree, function)
        case _:
            factor = Factor(ast.unparse(tree), None, (tree,), {})
    for node in factor.inputs:
        expressions.check(node)
        if not expressions.variables(node):
            raise CovregError(f"{factor.label} needs a column where it has {ast.unparse(node)}.")
    return factor


def _basis_factor(call: ast.Call, function: str) -> Factor:
    label, signature = ast.unparse(call), _SIGNATURES[function]
    count = max(len(call.args), 1) if signature.inputs is None else signature.inputs
    inputs, positional = call.args[:count], call.args[count:]
    given: dict[str | None, ast.expr] = dict(zip(signature.options, positional, strict=False))
    given |= {keyword.arg: keyword.value for keyword in call.keywords}
    if (
        len(inputs) < count
        or (function == "s" and count > 2)
        or len(set(map(ast.dump, inputs))) < len(inputs)
        or len(given) < len(positional) + len(call.keywords)
        or not given.keys() <= signature.options.keys()
        or (function == "C" and not isinstance(inputs[0], ast.Name))
    ):
        raise CovregError(f"{label} has the wrong arguments. Write {signature.usage}.")
    options = {
        name: _option_value(label, name, option, given.get(name))
        for name, option in signature.options.items()
    }
    if function == "bs" and options["df"] < options["degree"]:
        raise CovregError(f"In {label}, df must be at least the degree, {options['degree']}.")
    if function == "s" and options["k"] < 3:
        raise CovregError(f"In {label}, k counts the knots, and must be at least 3.")
    return Factor(label, function, tuple(inputs), options)


def _option_value(label: str, name: str, option: _Option, node: ast.expr | None) -> int:
    if node is None and option.default is not None:
        return option.default
    value = node.value if isinstance(node, ast.Constant) else None
    if option.most is None:
        if isinstance(value, bool):
            return value
        raise CovregError(f"In {label}, {name} must be True or False.")
    if type(value) is int and 1 <= value <= option.most:
        return value
    raise CovregError(
        f"{label} needs {name} to be a whole number from 1 to the limit of {option.most}."
    )
