"""Everything that is learned from the training rows, and its form in a saved fit.

The fields here, and in the structures that they name, are the storage format. A new field needs a
default, and any other change needs a new `FORMAT` and a reader for the old one.
"""

from dataclasses import dataclass, field

from covreg_jax.design.columns import Columns
from covreg_jax.design.extract import Variable
from covreg_jax.design.formula.bases import Basis, Categories
from covreg_jax.design.formula.design_matrix import Block
from covreg_jax.design.formula.factors import parse_factor
from covreg_jax.design.formula.parser import INTERCEPT
from covreg_jax.design.formula.smooths import Box
from covreg_jax.design.formula.transforms import Transform
from covreg_jax.design.levels import Levels
from covreg_jax.errors import CovregError

FORMAT = 1


@dataclass(frozen=True)
class State:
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
    # The training mean of each design column but the penalised ones, which are centred.
    design_means: dict[str, tuple[float, ...]]
    labels: tuple[str, ...] = ()  # of a failure and a success, where the response was text
    groups: dict[str, Levels] = field(default_factory=dict)  # by the grouping's name
    detected: bool = False  # whether a flag of 1 or true marked the rows that are not censored
    box: Box | None = None  # of surface()


@dataclass(frozen=True)
class _Header:
    format: int


def encode_state(state: State) -> str:
    import msgspec  # which only saving and loading need

    plain = msgspec.to_builtins(state)
    if state.columns.kind is None:  # which leaves a normal model as earlier releases read it
        plain["columns"].pop("kind", None)
    unused = [name for name in ("labels", "groups", "detected", "box") if not plain.get(name)]
    return msgspec.json.encode({n: x for n, x in plain.items() if n not in unused}).decode()


def decode_state(text: str) -> State:
    """Read the JSON. Building its `Columns` checks the formulas again."""
    import msgspec

    def as_basis(_: type, stored: dict) -> Basis:
        kinds = {kind.type: kind for kind in Basis.__subclasses__()}
        if not isinstance(stored, dict) or stored.get("type") not in kinds:
            raise ValueError("a basis is of no known type")
        (basis := msgspec.convert(stored, kinds[stored["type"]])).check()
        return basis

    try:
        found = msgspec.json.decode(text, type=_Header).format
        if found != FORMAT:
            raise CovregError(
                f"The saved formulas are in format {found}, and this version of covreg-jax reads "
                f"format {FORMAT}. Upgrade covreg-jax."
            )
        state = msgspec.json.decode(text, type=State, dec_hook=as_basis)
    except (msgspec.DecodeError, RecursionError) as error:
        raise damaged(error) from None
    if unknown := _keys(msgspec.json.decode(text)) - _keys(msgspec.to_builtins(state)):
        raise damaged(f"{min(unknown)} is unknown to this version")
    if not _matches_formulas(state):
        raise damaged("what was learned does not match the formulas")
    categories = [t.basis.levels for t in state.transforms if isinstance(t.basis, Categories)]
    if any(len(set(each)) < len(each) for each in (state.replicates, state.periods, *categories)):
        raise damaged("a category is listed twice")
    return state


def _keys(plain: object) -> set[str]:
    if isinstance(plain, dict):
        return set(plain).union(*map(_keys, plain.values()))
    return set().union(*map(_keys, plain)) if isinstance(plain, list | tuple) else set()


def _matches_formulas(state: State) -> bool:
    columns = state.columns
    formulas = {role: columns.formula(role) for role in columns.formulas}
    terms = {role: {*f.terms, *[INTERCEPT] * f.intercept} for role, f in formulas.items()}
    return (
        {parse_factor(transform.factor) for transform in state.transforms} == set(columns.factors)
        and {role: {b.term for b in blocks} for role, blocks in state.layouts.items()} == terms
        and state.groups.keys() == {group.name for group in columns.groups}
        and (state.box is None) == (not columns.surfaces)
        and state.variables.keys() == set(columns.names)
        and all(state.variables[name].kind == "number" for name in columns.numbers)
    )


def damaged(cause: object) -> CovregError:
    return CovregError(
        f"The saved formulas and transforms are damaged ({cause}). "
        "Restore the file, or fit the model again."
    )
