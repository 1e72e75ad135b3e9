"""Reading a formula, with no data and without running any of it."""

import ast
import functools
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from covreg_jax.design.formula import expressions
from covreg_jax.design.formula.factors import LEARNED, Factor, parse_factor
from covreg_jax.errors import CovregError
from covreg_jax.util import limits
from covreg_jax.util.names import shorten

_USAGE = "as in 'ozone ~ heat + (1 | station)' or '... + (1 + heat | station)'"

INTERCEPT = "Intercept"
_TRANSFORMS = ("log", "log10", "log2", "log1p", "sqrt")
_TERM_OPERATORS = {"+", "-", "*", "/", ":", "**", "^", "%in%", "(", ")"}

Term = tuple[Factor, ...]


class Bar(NamedTuple):
    """One such term as it was written. a/b gives two: one for a, and one for a:b."""

    columns: tuple[str, ...]  # whose combinations are the levels
    terms: tuple[str, ...]  # the tokens before the bar
    correlated: bool


class Group(NamedTuple):
    """All of a formula's terms for one set of levels."""

    columns: tuple[str, ...]
    formula: str  # of the coefficients that each level has
    correlated: bool

    @property
    def name(self) -> str:
        """It is part of a variable's name in NetCDF, where some characters are not allowed."""
        return ":".join(re.sub(r"[^\w.]", "_", column) for column in self.columns)


def take_bars(tokens: list[str]) -> tuple[list[str], list[Bar]]:
    """The right side without these terms, and the terms."""
    rest, bars, start = [], [], 0
    for opening, closing in _outer_brackets(tokens):
        inside = tokens[opening + 1 : closing]
        added = tokens[max(opening - 1, 0) : opening] in ([], ["+"])
        if "|" in inside and added and tokens[closing + 1 : closing + 2] in ([], ["+"], ["-"]):
            bars += _bars(inside)
            rest += tokens[start : max(opening - 1, 0)]
            start = closing + 1
    rest += tokens[start:]
    if "|" in rest:
        raise CovregError(
            f"A term with a bar has brackets of its own and is added with +, {_USAGE}."
        )
    return (rest or ["1"]) if bars else tokens, bars


def _outer_brackets(tokens: list[str]) -> Iterator[tuple[int, int]]:
    depth = opening = 0
    for place, token in enumerate(tokens):
        if token == "(":
            opening, depth = opening if depth else place, depth + 1
        elif token == ")" and not (depth := depth - 1):
            yield opening, place


def _bars(inside: list[str]) -> list[Bar]:
    bar = inside.index("|")
    double = inside[bar + 1 : bar + 2] == ["|"]
    terms, levels = inside[:bar], inside[bar + 1 + double :]
    names, signs = levels[::2], levels[1::2]
    well_formed = len(levels) % 2 and all(map(expressions.is_name, names))
    if not (terms and well_formed and set(signs) <= {":", "/"}):
        raise CovregError(
            f"Terms go before a bar and a column after it, {_USAGE}. Columns may be combined as "
            "a:b, or nested as a/b."
        )
    columns = tuple(parse_factor(name).name for name in names)
    if len(set(columns)) < len(columns):
        raise CovregError("A column stands twice after a bar. Name it once.")
    ends = [k + 1 for k, sign in enumerate([*signs, "/"]) if sign == "/"]
    return [Bar(columns[:end], tuple(terms), not double) for end in ends]


@dataclass(frozen=True)
class Formula:
    text: str
    left: Factor | None
    intercept: bool
    products: tuple[Term, ...]  # the factors of each term; the penalised ones come last
    offsets: tuple[Factor, ...] = ()  # which are added to the mean with no coefficient
    boxcox: bool = False  # whether a power of `left` is fitted
    groups: tuple[Group, ...] = ()  # whose terms are not among the `products`
    failures: Factor | None = None  # in cbind(successes, failures), whose successes are `left`
    surface: bool = False  # whether it has surface(), which is not among the `products`

    @property
    def terms(self) -> tuple[str, ...]:
        """The labels of the right side's terms, without the intercept. Each parses again."""
        return tuple(map(term_label, self.products))

    @property
    def learned(self) -> tuple[str, ...]:
        """The labels of the terms with s() or ridge()."""
        return tuple(term_label(term) for term in self.products if _has(term, *LEARNED))

    @property
    def varies(self) -> bool:
        return bool(self.products or self.surface)

    @property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(dict.fromkeys(itertools.chain(*self.products)))

    @property
    def term_variables(self) -> dict[str, frozenset[str]]:
        return {term_label(term): _variables(term) for term in self.products}

    @property
    def variables(self) -> frozenset[str]:
        """Every column that the formula reads, on either side."""
        return _variables((*filter(None, [self.left]), *self.factors, *self.offsets))

    @property
    def response(self) -> str | None:
        return self.left.label if self.left else None

    @property
    def trials(self) -> str | None:
        """The n of cbind(k, n - k), or else a name for the column that holds the sum of the two."""
        if self.left is None or self.failures is None:
            return None
        for one, other in itertools.permutations([self.left.inputs[0], self.failures.inputs[0]]):
            match one:
                case ast.BinOp(ast.Name(total), ast.Sub(), part) if ast.dump(part) == ast.dump(
                    other
                ):
                    return total.strip("`")
        return f"({self.left.name} + {self.failures.name})"

    @property
    def transform(self) -> str | None:
        """The invertible function that wraps the whole left side, if one does."""
        match self.left.inputs[0] if self.left and not self.boxcox else None:
            case ast.Call(ast.Name(function)) if function in _TRANSFORMS:
                return function
        return None


def term_label(term: Term) -> str:
    return ":".join(factor.label for factor in term) or INTERCEPT


def _variables(factors: Term) -> frozenset[str]:
    return frozenset(name for factor in factors for name in factor.variables)


def parse_formula(text: str, *, response: bool) -> Formula:
    """Check and expand a formula, which has a left side exactly when `response` is true."""
    if not isinstance(text, str):
        raise CovregError(f"A formula is text, such as '~ elevation', not {shorten(repr(text))}.")
    try:
        return _parse(text, response)
    except CovregError as error:
        raise CovregError(f"In the formula {shorten(text)!r}: {error}") from None


@functools.lru_cache(maxsize=256)
def _parse(text: str, response: bool) -> Formula:
    _check_length(text)
    tokens = expressions.tokenize(text)
    split = tokens.index("~") if "~" in tokens else None
    left, right = ([], tokens) if split is None else (tokens[:split], tokens[split + 1 :])
    if response and not left:
        raise CovregError("The response is missing. Write it on the left, as in 'rain ~ height'.")
    if left and not response:
        raise CovregError("Only the mean has a left side. Start this formula with '~'.")
    if not right:
        raise CovregError("The right side is empty. Write '~ 1' for a constant.")
    right, bars = take_bars(right)
    if bars and not response:
        raise CovregError(
            "A term with a bar, such as (1 | station), belongs in the mean's formula."
        )
    terms, offsets = _without_offsets(_expand(right), right, response)
    _check_terms(terms := _with_lines(terms))
    products = [term for term in terms if term and not _has(term, "surface")]
    products.sort(key=lambda term: (_has(term, "spatial"), _has(term, *LEARNED), len(term)))
    around = left[0] if left[1:2] == ["("] and _end_of_factor(left, 0) == len(left) else None
    boxcox, failures = around == "boxcox", None
    if around == "cbind":
        left, failures = _successes_and_failures(left)
    factor = _left_side(_argument(left) if boxcox else left) if left else None
    rest = (offsets, boxcox, _groups(bars), failures, any(_has(t, "surface") for t in terms))
    return Formula(text, factor, () in terms, tuple(products), *rest)


def _has(term: Term, *bases: str) -> bool:
    return any(factor.basis in bases for factor in term)


def _with_lines(terms: list[Term]) -> list[Term]:
    """s(x) is the line x and a penalised curve about it. A ridge may hold that line already."""
    ridges = [term[0] for term in terms if len(term) == 1 and _has(term, "ridge")]
    held = {frozenset([line]) for ridge in ridges for line in ridge.arguments}
    found: dict[frozenset[Factor], Term] = {}
    for term in terms:
        if len(term) > limits.MAX_INTERACTION_ORDER:
            raise CovregError(
                f"An interaction is past the limit of {limits.MAX_INTERACTION_ORDER} factors."
            )
        for each in itertools.product(*([*f.arguments * (f.basis == "s"), f] for f in term)):
            if each == term or frozenset(each) not in held:
                found.setdefault(frozenset(each), tuple(dict.fromkeys(each)))
    return list(found.values())


def summands(text: str) -> tuple[str, list[str]]:
    """A valid formula's left side, and what + joins on its right, as they were written."""
    edges, depth = list[int](), 0
    for token in expressions.token_places(text):
        depth += (token[0] == "(") - (token[0] == ")")
        if token[0] == "~" or (token[0] == "+" and edges and not depth):
            edges.append(token.start())
    parts = [
        text[start + 1 : stop].strip() for start, stop in itertools.pairwise([*edges, len(text)])
    ]
    return text[: edges[0]].strip(), list(filter(None, parts))


def _groups(bars: list[Bar]) -> tuple[Group, ...]:
    """(1 | g) + (0 + x | g) is another way to write (1 + x || g)."""
    groups = []
    for columns in dict.fromkeys(bar.columns for bar in bars):
        own = [bar for bar in bars if bar.columns == columns]
        parts = [_parse(" ".join(bar.terms), False) for bar in own]
        terms = [["1"] * part.intercept + list(part.terms) for part in parts]
        labels = list(itertools.chain(*terms))
        if not all(terms) or any(p.surface or _has(p.factors, "spatial", *LEARNED) for p in parts):
            raise CovregError(
                "Before a bar, write 1 or some terms, and not spatial(), surface(), s() or ridge()."
            )
        correlated = any(b.correlated and len(t) > 1 for b, t in zip(own, terms, strict=True))
        if len(set(labels)) < len(labels) or (correlated and len(own) > 1):
            name = ":".join(columns)
            raise CovregError(
                f"Give {name} one term with a bar: (1 + x | {name}) if its intercepts and slopes "
                f"may be correlated, and (1 + x || {name}) if not."
            )
        text = " + ".join(["1" if "1" in labels else "0", *(t for t in labels if t != "1")])
        groups.append(Group(columns, f"~ {text}", all(b.correlated for b in own) and len(own) == 1))
    return tuple(groups)


def _argument(call: list[str]) -> list[str]:
    if len(call) < 4 or call[-1] != ")" or "," in call:
        raise CovregError(f"{call[0]}() takes one argument, in brackets that close.")
    return call[2:-1]


def _successes_and_failures(call: list[str]) -> tuple[list[str], Factor]:
    if (
        call.count(",") != 1
        or call[-1] != ")"
        or not 2 < (comma := call.index(",")) < len(call) - 2
    ):
        raise CovregError(
            "cbind() takes a binomial's successes and failures, as in cbind(k, n - k). For several "
            "responses, give a list of formulas."
        )
    return call[2:comma], _left_side(call[comma + 1 : -1])


def _offset(call: list[str]) -> Factor:
    inner = parse_factor(" ".join(_argument(call)))
    if inner.basis or expressions.count_standardisers(inner.inputs[0]):
        raise CovregError(
            f"offset() may hold only arithmetic and {', '.join(expressions.ELEMENTWISE)}."
        )
    return Factor(f"offset({inner.label})", "offset", inner.inputs, {})


def _without_offsets(
    terms: list[Term], tokens: list[str], is_mean: bool
) -> tuple[list[Term], tuple[Factor, ...]]:
    found = [term for term in terms if any(factor.basis == "offset" for factor in term)]
    written = list(itertools.pairwise(tokens)).count(("offset", "("))
    if written and not (is_mean and written == len(found) == sum(map(len, found))):
        raise CovregError(
            "offset() must be a term of its own in the mean's formula, added once with +, as in "
            "'count ~ x + offset(log(time))'."
        )
    return [term for term in terms if term not in found], tuple(term[0] for term in found)


def _left_side(tokens: list[str]) -> Factor:
    factor = parse_factor(" ".join(tokens))
    if factor.basis or expressions.count_standardisers(factor.inputs[0]):
        raise CovregError(
            f"The left side may hold only arithmetic and {', '.join(expressions.ELEMENTWISE)}."
        )
    return factor


def _expand(tokens: list[str]) -> list[Term]:
    """Let formulaic do the algebra of terms, on stand-ins, so that it meets no user's text."""
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    algebra, factors = _replace_factors(tokens)
    parser = DefaultFormulaParser()
    try:
        _count_products(parser.get_ast(algebra))
        expanded: Any = parser.get_terms(algebra)
    except (FormulaicError, RecursionError, TypeError):
        raise CovregError(
            "The right side cannot be read. Check its brackets and operators, put arithmetic "
            "inside I(), and put a column name with spaces in back-ticks."
        ) from None
    terms = [[factor.expr for factor in term.factors] for term in expanded.root]
    if any(term != ["1"] and not factors.keys() >= set(term) for term in terms):
        raise CovregError("A number cannot be part of a term. Put arithmetic inside I().")
    return [tuple(factors[name] for name in term if name != "1") for term in terms]


def _replace_factors(tokens: list[str]) -> tuple[str, dict[str, Factor]]:
    stand_ins: dict[Factor, str] = {}
    algebra, start = [], 0
    while start < len(tokens):
        token, end = tokens[start], start + 1
        if expressions.is_name(token):
            end = _end_of_factor(tokens, start)
            part = tokens[start:end]
            factor = _offset(part) if part[:2] == ["offset", "("] else parse_factor(" ".join(part))
            names = [stand_ins.setdefault(f, f"f{len(stand_ins)}") for f in _margins(factor)]
            token = names[0] if len(names) == 1 else f"({' * '.join(names)})"
        elif token not in _TERM_OPERATORS and not (token.isascii() and token.isdigit()):
            raise expressions.refuse(token)
        algebra.append(token)
        start = end
    return " ".join(algebra), {name: factor for factor, name in stand_ins.items()}


def _margins(factor: Factor) -> list[Factor]:
    """s(x, z) is s(x) * s(z). Any other factor is itself."""
    if factor.basis != "s" or len(factor.inputs) == 1:
        return [factor]
    knots = f", k={factor.options['k']}" if "k=" in factor.label else ""
    return [parse_factor(f"s({ast.unparse(node)}{knots})") for node in factor.inputs]


def _end_of_factor(tokens: list[str], start: int) -> int:
    if tokens[start + 1 : start + 2] != ["("]:
        return start + 1
    depth = 0
    for position in range(start + 1, len(tokens)):
        depth += (tokens[position] == "(") - (tokens[position] == ")")
        if depth == 0:
            return position + 1
    return len(tokens)


def _count_products(node: Any) -> int:
    """An upper bound on the terms that a node expands to, found without expanding it."""
    if not hasattr(node, "operator"):
        return 1
    arguments = list(node.args)
    sizes = list(map(_count_products, arguments))
    match node.operator.symbol:
        case "**" | "^":
            count = sizes[0] ** _order(arguments[1])
        case "*":
            count = sizes[0] * sizes[1] + sum(sizes)
        case ":":
            count = sizes[0] * sizes[1]
        case _:
            count = sum(sizes)
    if count > limits.MAX_PRODUCTS:
        raise CovregError(
            f"It expands past the limit of {limits.MAX_PRODUCTS:,} products. "
            "List the interactions that you need."
        )
    return count


def _order(node: Any) -> int:
    orders = {str(order): order for order in range(1, limits.MAX_INTERACTION_ORDER + 1)}
    if hasattr(node, "operator") or node.token not in orders:
        raise CovregError(
            "A power of terms gives their interactions, and must be a whole number from 1 to the "
            f"limit of {limits.MAX_INTERACTION_ORDER}. For a power of a column, write I(x**2)."
        )
    return orders[node.token]


def _check_length(text: str) -> None:
    if len(text) > limits.MAX_FORMULA_CHARACTERS:
        raise CovregError(
            f"Written out it has {len(text):,} characters, and the limit is "
            f"{limits.MAX_FORMULA_CHARACTERS:,}. Use fewer terms or shorter names."
        )


def _check_terms(terms: list[Term]) -> None:
    terms = list(filter(None, terms))
    if len(terms) > limits.MAX_TERMS:
        raise CovregError(
            f"It has {len(terms):,} terms, and the limit is {limits.MAX_TERMS}. Use fewer."
        )
    _check_length("~ " + " + ".join(map(term_label, terms)))
    for name in ("spatial", "surface"):
        if sum(len(term) for term in terms if _has(term, name)) > 1:
            raise CovregError(
                f"{name}() may appear once, and not in an interaction. Add it with +."
            )
    if INTERCEPT in map(term_label, terms):
        raise CovregError(f"{INTERCEPT!r} names the constant, which is written 1. Rename it.")
