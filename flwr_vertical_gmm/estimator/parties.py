"""Which columns of one table are whose."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal

import numpy as np

from flwr_vertical_gmm.errors import InputError

Columns = Sequence[int] | Sequence[str] | slice
Parties = Literal["each"] | Sequence[Columns] | Mapping[str, Columns | int | str]

_FORMS = (
    "Give each party's columns, as in [[0, 1], [2]] or {'north': ['a', 'b'], 'south': ['c']}, "
    "or 'each' for a party per column."
)


def columns_of(parties: Parties, width: int, names: Sequence[str] | None) -> list[list[int]]:
    """Each party's column numbers. Every column has exactly one party."""
    if isinstance(parties, str) and parties == "each":
        return [[column] for column in range(width)]
    groups = {
        party: _numbers(party, columns, width, names) for party, columns in _named(parties).items()
    }
    if len(groups) < 2:
        raise InputError(f"parties must name two parties or more. {_FORMS}")
    owners = Counter(column for group in groups.values() for column in group)
    for column in range(width):
        label = repr(names[column]) if names else column
        if not owners[column]:
            raise InputError(
                f"The column {label} belongs to no party. Add it to parties, or drop it from X."
            )
        if owners[column] > 1:
            raise InputError(f"parties holds the column {label} more than once. Give it once.")
    return list(groups.values())


def _named(parties: Any) -> dict[Any, Any]:
    if isinstance(parties, Mapping):
        return {party: each if _is_group(each) else [each] for party, each in parties.items()}
    # A flat list could be widths, owners or columns. A guess would go unnoticed.
    if not _is_collection(parties) or not all(map(_is_group, parties)):
        raise InputError(f"parties cannot be {parties!r}. {_FORMS}")
    return dict(enumerate(parties, 1))


def _is_collection(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def _is_group(value: object) -> bool:
    return isinstance(value, slice) or _is_collection(value)


def _numbers(party: object, columns: Any, width: int, names: Sequence[str] | None) -> list[int]:
    try:
        numbers = (
            list(range(width)[columns])
            if isinstance(columns, slice)
            else [_number(party, column, width, names) for column in columns]
        )
    except TypeError:
        raise InputError(f"Party {party!r} cannot have {columns!r}. {_FORMS}") from None
    if not numbers:
        raise InputError(f"Party {party!r} has no columns. Give it some, or leave it out.")
    return numbers


def _number(party: object, column: object, width: int, names: Sequence[str] | None) -> int:
    if not isinstance(column, str):
        if isinstance(column, int | np.integer) and not isinstance(column, bool):
            with suppress(IndexError):
                return range(width)[column]
        problem = f"X has no column {column!r}. Give names, or numbers from 0 to {width - 1}."
    elif names is None:
        problem = (
            f"X has no column names, so {column!r} cannot be found. Give numbers or a DataFrame. "
            "A Pipeline keeps the names after set_output(transform='pandas')."
        )
    elif names.count(column) == 1:
        return names.index(column)
    else:
        problem = (
            f"X has {names.count(column)} columns called {column!r}. Give numbers, or names that "
            f"occur once among: {', '.join(names)}."
        )
    raise InputError(f"Party {party!r}: {problem}")
