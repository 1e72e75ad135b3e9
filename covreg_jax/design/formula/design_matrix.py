"""Laying out a design matrix from a formula's terms, and filling it."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from covreg_jax.design.formula.bases import Categories
from covreg_jax.design.formula.factors import parse_factor
from covreg_jax.design.formula.parser import INTERCEPT, Formula, term_label
from covreg_jax.design.formula.smooths import Ridge, Smooth
from covreg_jax.design.formula.spatial_basis import Surfaces
from covreg_jax.design.formula.transforms import Transform
from covreg_jax.errors import CovregError
from covreg_jax.util import limits

Transforms = Mapping[str, Transform]
_BLOCK_ROWS = 16_384


@dataclass(frozen=True)
class Design:
    """For each column of a design: its name, its term, and whether it is penalised."""

    columns: tuple[str, ...]
    terms: tuple[str, ...]
    smooth: tuple[bool, ...]


@dataclass(frozen=True)
class Block:
    """Every product of one column from each factor, with the first factor varying fastest."""

    term: str
    factors: tuple[str, ...]
    contrasts: tuple[str, ...]  # the categorical factors whose first level is left out


def lay_out(formula: Formula, transforms: Transforms) -> tuple[Block, ...]:
    """Code each term's categories so that it adds only what the earlier terms do not span."""
    spanned: set[frozenset[str]] = set()
    blocks = []
    for term in ((),) * formula.intercept + formula.products:
        labels = [factor.label for factor in term]
        categorical = [f for f in labels if isinstance(transforms[f].basis, Categories)]
        pieces: list[dict[str, bool]] = []
        for present in itertools.product((True, False), repeat=len(categorical)):
            absent = {f for f, kept in zip(categorical, present, strict=True) if not kept}
            piece = {f: f in categorical for f in labels if f not in absent}
            if frozenset(piece) not in spanned:
                spanned.add(frozenset(piece))
                pieces.append(piece)
        blocks += [
            Block(term_label(term), tuple(piece), tuple(f for f in piece if piece[f]))
            for piece in _merge(pieces)
        ]
    return tuple(blocks)


def _merge(pieces: list[dict[str, bool]]) -> list[dict[str, bool]]:
    """X and X:contrasts(f) span what X:levels(f) does. A piece maps factor to "is contrasts"."""
    merged: list[dict[str, bool]] = []
    for piece in sorted(pieces, key=len):
        for smaller in merged:
            extra = [f for f in piece if f not in smaller]
            if smaller.items() < piece.items() and len(extra) == 1 and piece[extra[0]]:
                merged.remove(smaller)
                merged = _merge([*merged, piece | {extra[0]: False}])
                break
        else:
            merged.append(piece)
    return merged


def describe(role: str, blocks: Sequence[Block], transforms: Transforms) -> Design:
    names = [[_factor_names(f, block, transforms) for f in block.factors] for block in blocks]
    widths = [math.prod(map(len, block)) for block in names]
    if sum(widths) > limits.MAX_DESIGN_COLUMNS:
        raise CovregError(
            f"The {role} formula gives {sum(widths):,} columns, {max(widths):,} of them from "
            f"{blocks[widths.index(max(widths))].term}, and the limit is "
            f"{limits.MAX_DESIGN_COLUMNS}. Use fewer terms or categories."
        )
    column_blocks = [
        block for block, width in zip(blocks, widths, strict=True) for _ in range(width)
    ]
    products = itertools.chain(*(itertools.product(*reversed(block)) for block in names))
    return Design(
        columns=tuple(":".join(reversed(product)) or INTERCEPT for product in products),
        terms=tuple(block.term for block in column_blocks),
        smooth=tuple(is_smooth(block, transforms) for block in column_blocks),
    )


def is_smooth(block: Block, transforms: Transforms) -> bool:
    return any(isinstance(transforms[f].basis, Surfaces | Smooth | Ridge) for f in block.factors)


def _factor_names(factor: str, block: Block, transforms: Transforms) -> list[str]:
    suffixes = transforms[factor].basis.suffixes()
    if factor in block.contrasts:
        suffixes = [f"[T.{suffix[1:]}" for suffix in suffixes[1:]]
    name = parse_factor(factor).name
    return [name + suffix for suffix in suffixes]


def _multiply(blocks: Sequence[Block], factors: Mapping[str, np.ndarray], rows: int) -> np.ndarray:
    """The design, given each factor's columns."""
    parts = [np.empty((rows, 0))]
    for block in blocks:
        product = np.ones((rows, 1))
        for factor in block.factors:
            columns = factors[factor][:, int(factor in block.contrasts) :]
            product = (columns[:, :, None] * product[:, None, :]).reshape(rows, -1)
        parts.append(product)
    return np.hstack(parts)


def build(
    layouts: Mapping[str, Sequence[Block]],
    transforms: Transforms,
    inputs: Mapping[str, np.ndarray],
    rows: int,
) -> dict[str, np.ndarray]:
    """Each role's design, a few rows at a time so that only the result takes much memory."""
    widths = {role: len(describe(role, b, transforms).columns) for role, b in layouts.items()}
    designs = {role: np.empty((rows, width)) for role, width in widths.items()}
    used = {f for blocks in layouts.values() for block in blocks for f in block.factors}
    for start in range(0, rows, _BLOCK_ROWS):
        part = slice(start, min(start + _BLOCK_ROWS, rows))
        with np.errstate(all="ignore"):
            factors = {f: transforms[f].basis(inputs[f][part]) for f in used}
            for role, blocks in layouts.items():
                designs[role][part] = _multiply(blocks, factors, part.stop - start)
    return designs
