"""The choices that settle what a file leaves open."""

from collections.abc import Sequence
from dataclasses import dataclass

from covreg_jax.errors import CovregError


@dataclass(frozen=True)
class Options:
    """The keywords of `read_table`, which describes them."""

    decimal: str | None = None
    dates: str | None = None
    missing: Sequence[str] = ()
    header: int | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    layer: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise CovregError(f"decimal={self.decimal!r} is not a decimal mark. Use '.' or ','.")
        if self.dates not in (None, "dmy", "mdy"):
            raise CovregError(f"dates={self.dates!r} is not an order. Use 'dmy' or 'mdy'.")
