"""Arithmetic on columns: parsed, checked against a whitelist, and interpreted without `eval`."""

import ast
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from covreg_jax.errors import CovregError
from covreg_jax.util import limits
from covreg_jax.util.names import shorten

ELEMENTWISE: dict[str, Callable[[Any], Any]] = {
    "log": np.log,
    "log10": np.log10,
    "log2": np.log2,
    "log1p": np.log1p,
    "asinh": np.arcsinh,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "I": np.positive,
}
STANDARDISERS = ("center", "scale")
BASES = ("C", "poly", "bs", "cr", "direction", "wind", "spatial", "s", "ridge", "surface")
_FUNCTIONS = (*ELEMENTWISE, *STANDARDISERS, *BASES)
_PLACES = {
    "offset": "a term of its own in the mean's formula, as in 'count ~ x + offset(log(time))'",
    "boxcox": "around the whole left side, as in 'boxcox(zinc) ~ dist'",
    "cbind": "around the whole left side, as in 'cbind(k, n - k) ~ dist'",
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.FloorDiv: np.floor_divide,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.])"
_BARE_NAME = r"(?!__)[^\W\d](?:[\w\u0300-\u036f]|\.(?!__))*"
_TOKEN = re.compile(rf"`[^`]+`|{_NUMBER}|[\w.\u0300-\u036f]+|\*\*|//|%in%|\S")
_TRUTHS = {"True": "True", "TRUE": "True", "False": "False", "FALSE": "False"}
_SYMBOLS = {"+", "-", "*", "/", "//", "%", "**", "(", ")", ",", "="}

Standardise = Callable[[str, np.ndarray], np.ndarray]


def tokenize(text: str) -> list[str]:
    return _TOKEN.findall(text)


def token_places(text: str) -> list[re.Match]:
    return list(_TOKEN.finditer(text))


def is_name(token: str) -> bool:
    return bool(re.fullmatch(rf"`[^`]+`|{_BARE_NAME}", token))


def refuse(token: str) -> CovregError:
    return CovregError(
        f"{shorten(token)!r} is not allowed. A formula holds only column names, numbers, "
        "arithmetic and the listed functions. Put an unusual column name in back-ticks."
    )


def parse(tokens: list[str]) -> ast.expr:
    """The syntax tree, in which each name is spelled as `ast.unparse` should print it."""
    names: dict[str, str] = {}
    following = [*tokens[1:], ""]
    source = " ".join(_as_python(t, n, names) for t, n in zip(tokens, following, strict=False))
    try:
        tree = ast.parse(source, mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise CovregError(
            f"{shorten(' '.join(tokens))!r} cannot be read. Check its brackets and operators, "
            "and put a column name with spaces in back-ticks."
        ) from None
    nodes = [node for node in ast.walk(tree) if isinstance(node, ast.expr)]
    if len(nodes) > limits.MAX_EXPRESSION_PARTS:
        raise CovregError(
            f"An expression is past the limit of {limits.MAX_EXPRESSION_PARTS} parts. "
            "Compute it as a column of the table."
        )
    for node in nodes:
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree


def _as_python(token: str, following: str, names: dict[str, str]) -> str:
    if token == "^":
        return "**"
    if token in _SYMBOLS or re.fullmatch(_NUMBER, token):
        return token
    if token in _TRUTHS:
        return _TRUTHS[token]
    if not is_name(token):
        raise refuse(token)
    if following == "(" and token in _PLACES:
        raise CovregError(f"{token}() must be {_PLACES[token]}.")
    if following == "(" and token not in _FUNCTIONS:
        raise CovregError(
            f"The function {shorten(token)!r} is not allowed. Use {', '.join(_FUNCTIONS)}."
        )
    if following in ("(", "=") and not token.startswith("`"):
        return token
    # A stand-in lets a column be called `dist.m`, `yield` or anything in back-ticks.
    stand_in = f"__{len(names)}"
    name = token.strip("`")
    names[stand_in] = name if is_name(name) and name not in _TRUTHS else token
    return stand_in


def check(node: ast.expr) -> None:
    """Refuse all but arithmetic on numbers, columns and functions of one column."""
    match node:
        case ast.Name():
            return
        case ast.Constant(value=int(value) | float(value)) if abs(value) < 1e300:
            return
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            check(operand)
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            check(left)
            check(right)
            if isinstance(op, ast.Pow) and not variables(right):
                _check_exponent(right)
        case ast.Call(ast.Name(function)) if function in BASES:
            raise CovregError(f"{function}() must be a term of its own, on the right side.")
        case ast.Call(ast.Name(function), [argument], []) if function in _FUNCTIONS:
            check(argument)
            if function in STANDARDISERS and not variables(argument):
                raise CovregError(f"{function}() needs a column.")
        case ast.Call(ast.Name(function)) if function in _FUNCTIONS:
            raise CovregError(f"{function}() takes one argument, with no name.")
        case _:
            raise refuse(ast.unparse(node))


def _check_exponent(node: ast.expr) -> None:
    if not abs(evaluate(node, {})) <= limits.MAX_EXPONENT:
        raise CovregError(
            f"The exponent {ast.unparse(node)} is past the limit of {limits.MAX_EXPONENT}."
        )


def variables(node: ast.AST) -> tuple[str, ...]:
    """The columns that an expression reads, in order of appearance."""
    if isinstance(node, ast.Name):
        return (node.id.strip("`"),)
    children = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return tuple(dict.fromkeys(name for child in children for name in variables(child)))


def count_standardisers(node: ast.expr) -> int:
    calls = [part.func for part in ast.walk(node) if isinstance(part, ast.Call)]
    return sum(ast.unparse(function) in STANDARDISERS for function in calls)


def evaluate(
    node: ast.expr, columns: Mapping[str, np.ndarray], standardise: Standardise | None = None
) -> np.ndarray:
    """The value of a checked expression in float64. It is not finite where it is undefined."""

    def visit(part: ast.expr) -> Any:
        match part:
            case ast.Name(name):
                return columns[name.strip("`")]
            case ast.Constant(int(value) | float(value)):
                return np.float64(value)
            case ast.UnaryOp(op, operand):
                return _OPERATORS[type(op)](visit(operand))
            case ast.BinOp(left, op, right):
                return _OPERATORS[type(op)](visit(left), visit(right))
            case ast.Call(ast.Name(function), [argument]) if function in ELEMENTWISE:
                return ELEMENTWISE[function](visit(argument))
            case ast.Call(ast.Name(function), [argument]) if standardise:
                return standardise(function, visit(argument))
        raise refuse(ast.unparse(part))

    with np.errstate(all="ignore"):
        return visit(node)
