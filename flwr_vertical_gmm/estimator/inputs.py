"""The estimator's two forms of data, a list of parts and one table, checked and made alike."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import check_array

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.estimator.alignment import check_indexes
from flwr_vertical_gmm.estimator.parties import Parties, columns_of
from flwr_vertical_gmm.mixture.gaussian import real_numbers

Data = Sequence[ArrayLike] | ArrayLike


class JoinedRows(NamedTuple):
    """All parties' columns side by side, in the caller's order.

    Attributes:
        names: The columns' names, if all have one.
        groups: Each party's column numbers. Empty for a table that need not be split.
        doubts: What to warn the caller of.
    """

    values: Floats
    names: list[str] | None
    groups: list[list[int]]
    doubts: list[str]


def split_rows(data: Data, parties: Parties | None) -> JoinedRows:
    """For a fit, which has to know whose each column is."""
    if parties is None:
        return from_parts(data)
    rows = from_table(data, least=2)
    return rows._replace(groups=columns_of(parties, rows.values.shape[1], rows.names))


def from_parts(parts: Any) -> JoinedRows:
    if not isinstance(parts, list | tuple) or len(parts) < 2:
        raise InputError(
            "Give a list with an array for each party, for two parties or more. For one table, "
            "set parties to say which columns are whose, as in parties=[[0, 1], [2]]."
        )
    blocks = [_block(number, part) for number, part in enumerate(parts, 1)]
    for number, block in enumerate(blocks, 1):
        if len(block) != len(blocks[0]):
            raise InputError(
                f"Party {number}: it has {len(block)} rows, and party 1 has {len(blocks[0])}. "
                "Give every party the same rows, in the same order."
            )
    ends = np.cumsum([block.shape[1] for block in blocks])
    groups = [group.tolist() for group in np.split(np.arange(ends[-1]), ends[:-1])]
    names = [name for part in parts for name in _names(part) or []]
    named = len(names) == ends[-1]
    return JoinedRows(np.hstack(blocks), names if named else None, groups, check_indexes(parts))


def from_table(table: Any, least: int = 1) -> JoinedRows:
    """`least` is the fewest rows, and the fewest columns."""
    if isinstance(table, list | tuple) and any(getattr(each, "ndim", 0) > 1 for each in table):
        raise InputError(
            "parties says how to split one table, and this is a list of parts. "
            "Give one array or DataFrame, or leave parties out."
        )
    if isinstance(table, pd.DataFrame) and len(times := _time_columns(table)):
        raise InputError(f"The column {times[0]!r} holds times. Make it the index, or drop it.")
    try:
        values = check_array(
            table,
            dtype=np.float64,
            ensure_all_finite=False,
            ensure_min_samples=least,
            ensure_min_features=least,
        )
    except ValueError as error:
        raise InputError(f"X is not a table of numbers that can be used. {error}") from None
    _require_finite("X", values)
    return JoinedRows(values, _names(table), [], [])


def _block(number: int, part: ArrayLike) -> Floats:
    try:
        block = real_numbers(part)
    except (TypeError, ValueError):
        raise InputError(f"Party {number}: its data is not all real numbers. Convert it.") from None
    block = block[:, None] if block.ndim == 1 else block
    if block.ndim != 2 or not block.size:
        raise InputError(
            f"Party {number}: its data has the shape {block.shape}. "
            "Give rows by columns, neither empty."
        )
    _require_finite(f"Party {number}", block)
    return block


def _require_finite(whose: str, values: Floats) -> None:
    if len(bad := np.argwhere(~np.isfinite(values))):
        raise InputError(
            f"{whose}: row {bad[0, 0]}, column {bad[0, 1]} is NaN or infinite. "
            "Leave such rows out of every party's data."
        )


def _time_columns(table: pd.DataFrame) -> "pd.Index[str]":
    return table.select_dtypes(["datetime", "datetimetz", "timedelta"]).columns


def _names(table: object) -> list[str] | None:
    """As in scikit-learn, only text counts as a name."""
    labels = [table.name] if isinstance(table, pd.Series) else list(getattr(table, "columns", []))
    names = [label for label in labels if isinstance(label, str)]
    return names if names and len(names) == len(labels) else None
