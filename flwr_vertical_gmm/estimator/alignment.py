"""Rows are paired by position. Where pandas labels them, the labels must bear that out."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from flwr_vertical_gmm.errors import InputError

_TIMES = ("datetime64", "datetime", "date", "period", "timedelta64", "timedelta", "time")
_REMEDY = (
    "Align them first, as in `a, b = a.align(b, join='inner', axis=0)`. "
    "If pairing by position is meant, give `.to_numpy()` of each."
)


def check_indexes(parts: Sequence[object]) -> list[str]:
    """Refuse indexes that show the pairing to be wrong. Returns warnings about doubtful ones.

    The parts have equal numbers of rows.
    """
    distinct: dict[int, pd.Index[Any]] = {}
    doubts = []
    for number, part in enumerate(parts, 1):
        if not isinstance(part, pd.DataFrame | pd.Series):
            continue
        index = _comparable(part.index)
        if any(index.equals(other) for other in distinct.values()):
            continue
        for earlier, other in distinct.items():
            pair, where = f"Parties {earlier} and {number}", _first_difference(other, index)
            if _holds_times(index) and _holds_times(other):
                raise InputError(f"{pair} have different times: {where}. {_REMEDY}")
            if Counter(index) == Counter(other):
                raise InputError(f"{pair} have their rows in different orders: {where}. {_REMEDY}")
            doubts.append(
                f"{pair} have different indexes, and their rows are paired by position: {where}. "
                + _REMEDY
            )
        distinct[number] = index
    return doubts[:1]


def _comparable(index: "pd.Index[Any]") -> "pd.Index[Any]":
    """The same instants compare equal, whether they are periods, ISO text or in another zone."""
    if isinstance(index, pd.MultiIndex):
        levels = [_comparable(index.get_level_values(level)) for level in range(index.nlevels)]
        return pd.MultiIndex.from_arrays(levels)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.inferred_type in ("string", "date", "datetime") and re.match(
        r"\d{4}-\d\d-\d\d", first := str(index[0])
    ):
        with suppress(ValueError):
            zoned = pd.Timestamp(first).tz is not None
            index = pd.to_datetime(index, format="ISO8601", utc=zoned)
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        with suppress(pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
            index = index.as_unit("ns")  # To pandas 2.2, equal times in different units differ.
    return index.tz_convert("UTC") if isinstance(index, pd.DatetimeIndex) and index.tz else index


def _holds_times(index: "pd.Index[Any]") -> bool:
    levels = index.levels if isinstance(index, pd.MultiIndex) else [index]
    return any(level.inferred_type in _TIMES for level in levels)


def _first_difference(one: "pd.Index[Any]", other: "pd.Index[Any]") -> str:
    pairs = enumerate(zip(one, other, strict=True))
    row = next((row for row, (a, b) in pairs if str(a) != str(b)), 0)
    return f"row {row} is {one[row]} in one and {other[row]} in the other"
