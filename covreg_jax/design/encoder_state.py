"""Everything that is learned from the training rows, and its form in a saved fit.

The fields here, and in the structures that they name, are the storage format. A new field needs a
default, and any other change needs a new `FORMAT` and a reader for the old one.
"""

import msgspec

from covreg_jax.design.columns import Columns
from covreg_jax.design.extract import Variable
from covreg_jax.design.formula.bases import Categories
from covreg_jax.design.formula.design_matrix import Block
from covreg_jax.design.formula.factors import parse_factor
from covreg_jax.design.formula.parser import INTERCEPT
from covreg_jax.design.formula.transforms import Transform
from covreg_jax.design.levels import Levels
from covreg_jax.errors import CovregError

FORMAT = 1


class State(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    format: int
    columns: Columns
    variables: dict[str, Variable]
    transforms: tuple[Transform, ...]
    layouts: dict[str, tuple[Block, ...]]
    replicates: tuple[str, ...]
    periods: tuple[str, ...]
    # The least and greatest training value of each number, and of longitude around the globe.
    ranges: dict[str, tuple[float, float]]
    longitude_arc: tuple[float, float] | None
    # The training mean of each design column but those of spatial(), which are centred.
    design_means: dict[str, tuple[float, ...]]
    labels: tuple[str, ...] = ()  # of a failure and a success, where the response was text
    groups: dict[str, Levels] = {}  # by the grouping's name
    detected: bool = False  # whether a flag of 1 or true marked the rows that are not censored


class _Header(msgspec.Struct):
    format: int


def encode_state(state: State) -> str:
    plain = msgspec.to_builtins(state)
    if state.columns.kind is None:  # which leaves a normal model as earlier releases read it
        plain["columns"].pop("kind", None)
    return msgspec.json.encode(plain).decode()


def decode_state(text: str) -> State:
    """Read the JSON. Building its `Columns` checks the formulas again."""
    try:
        found = msgspec.json.decode(text, type=_Header).format
        if found != FORMAT:
            raise CovregError(
                f"The saved formulas are in format {found}, and this version of covreg-jax reads "
                f"format {FORMAT}. Upgrade covreg-jax."
            )
        state = msgspec.json.decode(text, type=State)
    except (msgspec.DecodeError, RecursionError) as error:
        raise damaged(error) from None
    if not _matches_formulas(state):
        raise damaged("what was learned does not match the formulas")
    categories = [t.basis.levels for t in state.transforms if isinstance(t.basis, Categories)]
    if any(len(set(each)) < len(each) for each in (state.replicates, state.periods, *categories)):
        raise damaged("a category is listed twice")
    return state


def _matches_formulas(state: State) -> bool:
    columns = state.columns
    formulas = {role: columns.formula(role) for role in columns.formulas}
    terms = {role: {*f.terms, *[INTERCEPT] * f.intercept} for role, f in formulas.items()}
    return (
        {parse_factor(transform.factor) for transform in state.transforms} == set(columns.factors)
        and {role: {b.term for b in blocks} for role, blocks in state.layouts.items()} == terms
        and state.groups.keys() == {group.name for group in columns.groups}
        and state.variables.keys() == set(columns.names)
        and all(state.variables[name].kind == "number" for name in columns.numbers)
    )


def damaged(cause: object) -> CovregError:
    return CovregError(
        f"The saved formulas and transforms are damaged ({cause}). "
        "Restore the file, or fit the model again."
    )
