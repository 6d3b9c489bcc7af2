"""Sizes past which input is refused at once. All lie well above real use."""

MAX_ROWS = 20_000_000
MAX_COLUMNS = 5_000
MAX_VINE_VARIABLES = 2_000
MAX_CELLS = 500_000_000
MAX_TABLE_BYTES = 4 * 2**30
MAX_MODEL_BYTES = 8 * 2**30
MAX_MODEL_JSON_BYTES = 512 * 2**20
MAX_FORMULA_CHARACTERS = 5_000
MAX_TERMS = 100


def check_size(rows: int, columns: int) -> None:
    """Refuse a table with too many rows, columns or cells."""
    if rows > MAX_ROWS:
        raise ValueError(
            f"{rows:,} rows are more than the limit of {MAX_ROWS:,}. Use fewer rows at a time."
        )
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"{columns:,} columns are more than the limit of {MAX_COLUMNS:,}. Use fewer columns, "
            "and check that each row is an observation and each column a variable."
        )
    if rows * columns > MAX_CELLS:
        raise ValueError(
            f"{rows:,} rows of {columns:,} columns are more than the limit of {MAX_CELLS:,} "
            "cells. Use fewer rows or fewer columns."
        )


def check_cells(cells: int, source: str) -> None:
    if cells > MAX_CELLS:
        raise ValueError(
            f"{source} holds {cells:,} values, more than the limit of {MAX_CELLS:,}. Save only the "
            "variables that you need."
        )


def check_vine_size(columns: int) -> None:
    if columns > MAX_VINE_VARIABLES:
        raise ValueError(
            f"A vine takes at most {MAX_VINE_VARIABLES:,} variables, not {columns:,}. Choose fewer "
            "columns, or transpose the data if its rows are the variables."
        )
