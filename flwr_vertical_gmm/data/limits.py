"""Bounds far above real use, checked before the memory is spent."""

from flwr_vertical_gmm.errors import InputError

FILE_BYTES = 1_000_000_000
UNPACKED_BYTES = 2_000_000_000
FILES = 20_000
COLUMNS = 2_000
CELLS = 200_000_000
GRID_STEPS = 10_000_000
GRID_VALUES = 200_000_000
FIRST_YEAR, LAST_YEAR = 1970, 2099


def check(place: str, amount: int, limit: int, what: str) -> None:
    if amount > limit:
        raise InputError(
            f"{place}: it passes the limit of {limit:,} {what}. "
            "Export only the farms, columns and period that you need."
        )


def check_shape(place: str, rows: int, columns: int) -> None:
    check(place, columns, COLUMNS, "columns")
    check(place, rows * max(columns, 1), CELLS, "cells")
