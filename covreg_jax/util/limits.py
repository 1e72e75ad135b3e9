"""The stated limits on input. Each is checked before the memory or time that it guards is taken."""

from covreg_jax.errors import CovregError

MAX_ROWS = 50_000_000
MAX_COLUMNS = 5_000
MAX_CELLS = 100_000_000
MAX_BYTES = 2**30
MAX_HOLDOUTS = 10_000
MAX_DESIGN_COLUMNS = 500
MAX_DESIGN_CELLS = 1_000_000_000

MAX_FORMULA_CHARACTERS = 10_000
MAX_TERMS = 200
MAX_PRODUCTS = 20_000  # formed while `*`, `:` and `**` are expanded, repeats included
MAX_INTERACTION_ORDER = 6
MAX_EXPRESSION_PARTS = 100
MAX_EXPONENT = 100
MAX_RESPONSES = 8
MAX_COMPONENTS = 12
MAX_GROUPING_COLUMNS = 12

MAX_POLYNOMIAL_DEGREE = 10
MAX_SPLINE_DEGREE = 5
MAX_BASIS_FUNCTIONS = 100


def check_size(*, rows: int = 0, columns: int = 0, size: int = 0) -> None:
    """Refuse a file by counts that are known before it is loaded."""
    for count, limit, unit in [
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "values"),
        (size, MAX_BYTES, "bytes, once unpacked"),
    ]:
        if count > limit:
            raise CovregError(
                f"It has more than the limit of {limit:,} {unit}. "
                "Keep only the rows and columns that you need, or work in parts."
            )


def check_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise CovregError(
            f"The table has {rows:,} rows, and the limit is {MAX_ROWS:,}. Thin it or split it."
        )


def check_cells(rows: int, columns: int) -> None:
    if rows * columns > MAX_DESIGN_CELLS:
        raise CovregError(
            f"The designs would hold {rows:,} rows by {columns:,} columns, and the limit is "
            f"{MAX_DESIGN_CELLS:,} numbers. Use fewer rows or fewer terms."
        )
