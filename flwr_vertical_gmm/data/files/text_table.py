"""Named columns of text that remember the file and line of every row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from flwr_vertical_gmm.arrays import Flags, Integers
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.columns.units import unit_in_title, without_unit
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.files.cells import Cells
from flwr_vertical_gmm.data.time.zone_labels import zone_in_title
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError


@dataclass(frozen=True, eq=False)
class Places:
    """Where rows came from. A file's name ends with its word for a row: `a.csv, line`."""

    files: tuple[str, ...]
    file: Integers
    line: Integers

    @classmethod
    def within(cls, file: str, lines: Integers) -> "Places":
        return cls((file,), np.broadcast_to(np.int64(0), lines.shape), lines)

    @classmethod
    def joined(cls, parts: Sequence["Places"]) -> "Places":
        starts = np.cumsum([0, *(len(part.files) for part in parts[:-1])])
        return cls(
            tuple(name for part in parts for name in part.files),
            np.concatenate([part.file + start for part, start in zip(parts, starts, strict=True)]),
            np.concatenate([part.line for part in parts]),
        )

    def __getitem__(self, row: int) -> str:
        return f"{self.files[self.file[row]]} {self.line[row]}"

    def take(self, rows: Integers) -> "Places":
        return Places(self.files, self.file[rows], self.line[rows])


class RowError(InputError):
    """A fault of the rows at `places` alone, out of `among`. With a `column`, only of its cells."""

    def __init__(self, text: str, places: Places, among: int, column: int | None = None) -> None:
        super().__init__(text)
        self.places, self.among, self.column = places, among, column

    def __reduce__(self) -> tuple[type[InputError], tuple[str]]:
        return InputError, (str(self),)  # Another process has no use for the rows.


@dataclass(frozen=True, eq=False)
class TextTable:
    """A file's cells, trimmed.

    Attributes:
        source: The file, for messages about the whole of it.
        columns: The cells. One that a short line never had is null until the header is found.
        names: The header, with the units row in brackets. Empty where a column has no name.
        separator: The character between the cells of a text file.
        title: The lines above the header.
    """

    source: str
    columns: Sequence[Cells]
    places: Places
    names: Sequence[str] = ()
    separator: str | None = None
    title: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.places.line)

    @cached_property
    def samples(self) -> list[Cells]:
        return [cells.sample(column) for column in self.columns]

    def take(self, rows: Integers) -> "TextTable":
        """The given rows, which must increase."""
        if len(rows) and rows[-1] - rows[0] + 1 == len(rows):
            columns = [column.slice(rows[0], len(rows)) for column in self.columns]
        else:
            columns = [column.take(rows) for column in self.columns]
        return replace(self, columns=columns, places=self.places.take(rows))

    def label(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    def labels(self, columns: Sequence[int]) -> str:
        return names.listed(map(self.label, columns))

    def quote(self, row: int, column: int) -> str:
        """The start of a message about one cell."""
        text = names.quoted(self.columns[column][int(row)].as_py())
        return f"{self.places[row]}: {text} in {self.labels([column])}"

    def error(self, rows: Flags | Integers, text: str, column: int | None = None) -> RowError:
        return RowError(text, self.places.take(np.arange(len(self))[rows]), len(self), column)

    def search(self, wanted: str) -> list[int]:
        """The columns with this name, with or without its unit, or else with this number."""
        found = names.matches(wanted, self.names) or names.matches(
            wanted, [without_unit(name) for name in self.names]
        )
        found = found or names.matches(wanted, [name.partition(" (")[0] for name in self.names])
        number = wanted.strip().removeprefix("column ")
        if not found and number.isdecimal() and len(number) < 9:
            return [int(number) - 1] if 0 < int(number) <= len(self.columns) else []
        return found

    def find(self, wanted: str, key: str) -> int:
        found = self.search(wanted)
        if len(found) != 1:
            raise InputError(
                f"{self.source}: {'several columns are' if found else 'no column is'} called "
                f"{names.quoted(wanted)}. Give {option(key)} the name or number of one of: "
                f"{names.listed(map(self.label, found or range(len(self.columns))), most=40)}."
            )
        return found[0]

    def find_several(self, wanted: str, key: str) -> list[int]:
        """Columns separated by commas, unless the commas belong to one name."""
        exact = names.folded(wanted) in map(names.folded, self.names)
        parts = [wanted] if exact else wanted.split(",")
        return list(dict.fromkeys(self.find(part, key) for part in parts))


def stacked(tables: Sequence[TextTable]) -> list[TextTable]:
    """Join the tables that share a header, so that dates and numbers are judged as a whole."""
    alike: dict[object, list[TextTable]] = {}
    for table in tables:
        stated = (unit_in_title(table.title), zone_in_title(table.title))
        key = (table.separator, *stated, *map(names.folded, table.names))
        alike.setdefault(key, []).append(table)
    return [group[0] if len(group) == 1 else _stack(group) for group in alike.values()]


def _stack(tables: Sequence[TextTable]) -> TextTable:
    return replace(
        tables[0],
        source=f"{tables[0].source} and {len(tables) - 1} more",
        columns=[
            pa.chunked_array([chunk for part in parts for chunk in part.chunks], pa.string())
            for parts in zip(*(table.columns for table in tables), strict=True)
        ],
        places=Places.joined([table.places for table in tables]),
    )
