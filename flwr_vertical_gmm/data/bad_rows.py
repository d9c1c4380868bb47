"""Reading on past a few bad rows, as a node must: nobody is there to mend its file.

A reader stops with a `RowError`. Its rows are then set aside, and the reading starts again.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import pyarrow.compute as pc

from flwr_vertical_gmm.arrays import Flags, Integers
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.files.decoding import line_codec
from flwr_vertical_gmm.data.files.sources import File
from flwr_vertical_gmm.data.files.text_table import Places, RowError, TextTable
from flwr_vertical_gmm.data.time.zones import NEVER

T = TypeVar("T")
# A value is judged by those up to so many days before and after it, however much is read.
NEAR_DAYS = 28
# What is read beyond the rows that are wanted. A few more days show whether a level has lasted.
CONTEXT_SECONDS = (NEAR_DAYS + 4) * 86_400
_FEW_LINES, _FEW_SHARE, _MOST_TRIES = 12, 0.05, 100
_RARE_ROWS, _MANY_ROWS = 3, 100
# No wrong time zone puts a row so far ahead.
_AHEAD_SECONDS = 2 * 86_400
_APART_SECONDS = 183 * 86_400


def are_few(lines: int, among: int) -> bool:
    """More would point to a wrong option, under which the other lines are misread."""
    return lines < among / 2 and lines <= max(_FEW_LINES, _FEW_SHARE * among)


@dataclass
class BadRows:
    """What one reading has set aside: lines by their file and column. None is the whole line."""

    lines: dict[tuple[str, int | None], set[int]] = field(default_factory=dict)

    def retried(self, read: Callable[[], T]) -> T:
        for _ in range(_MOST_TRIES):
            try:
                return read()
            except RowError as error:
                count, among = len(error.places.line), error.among
                if not (are_few(count, among) if error.column is None else count < among / 2):
                    raise
                self._set_aside(error.places, error.column)
        return read()

    def left_out_of(self, table: TextTable) -> TextTable:
        """The table of one file, without the bad lines and with the bad cells empty."""
        columns, kept = list(table.columns), np.ones(len(table), np.bool_)
        for (file, column), lines in self.lines.items():
            if file == table.places.files[0]:
                bad = np.isin(table.places.line, list(lines))
                if column is None:
                    kept &= ~bad
                elif column < len(columns):
                    columns[column] = pc.if_else(bad, "", columns[column])
        if kept.all():
            return replace(table, columns=columns)
        table = replace(table, columns=columns).take(np.flatnonzero(kept))
        # Only a torn line had the last columns, which would set this file apart from the others.
        return replace(table, columns=[c for c in table.columns if c.null_count < len(table)])

    def legible(self, file: File, encoding: str | None) -> File:
        """Without a few lines that have zero bytes, an open quotation mark or garbage."""
        if line_codec(file.content) != "latin-1":
            return file
        lines = file.content.split(b"\n")
        faults: list[Callable[[bytes], object]] = [
            lambda line: b"\0" in line,
            lambda line: line.count(b'"') % 2,
            lambda line: b"\xef\xbf\xbd" in line.decode(encoding or "utf-8", "replace").encode(),
        ]
        for fault in faults:
            bad = [index for index, line in enumerate(lines) if index and fault(line)]
            for index in bad if are_few(len(bad), len(lines)) else ():
                lines[index] = b""
                self.lines.setdefault((f"{file.name}, line", None), set()).add(index + 1)
        return replace(file, content=b"\n".join(lines))

    def times(self, origins: Sequence[tuple[Integers, Places]], *, exact: bool = False) -> Integers:
        """The time of each bad cell, and unless `exact` that of the row next to each bad line."""
        found: list[int] = []
        for (file, column), bad in self.lines.items():
            own = [
                (times[rows], places.line[rows])
                for times, places in origins
                if file in places.files and (rows := places.file == places.files.index(file)).any()
            ]
            if own and not (exact and column is None):
                times, lines = map(np.concatenate, zip(*own, strict=True))
                found += [times[np.abs(lines - line).argmin()] for line in bad]
        return np.unique(np.array(found, np.int64))

    def _set_aside(self, places: Places, column: int | None) -> None:
        before = {key: set(lines) for key, lines in self.lines.items()}
        for index, line in zip(places.file.tolist(), places.line.tolist(), strict=True):
            # Where a line holds a whole day, the column is not the file's own.
            again = line in before.get((places.files[index], column), ())
            self.lines.setdefault((places.files[index], None if again else column), set()).add(line)


def check_rare_names(table: TextTable, column: int) -> None:
    """Stop at a torn or garbled name, which would pass for a further turbine or farm."""
    counts = np.bincount(codes := cells.distinct(table.columns[column])[1])
    rare = counts[codes] <= _RARE_ROWS
    if counts.max(initial=0) >= _MANY_ROWS and rare.any() and are_few(rare.sum(), len(table)):
        quoted = table.quote(cells.first(rare), column)
        raise table.error(rare, f"{quoted} is on hardly any other row. Correct it.")


def check_strays(table: TextTable, times: Integers, valued: Flags) -> None:
    """Stop at a few rows that lie in the future, or half a year before all the others."""
    stray = valued & (times > time.time() + _AHEAD_SECONDS)
    if not are_few(int(stray.sum()), len(times)):
        return
    first = np.sort(times[~stray & (times != NEVER)])[: _FEW_LINES + 1]
    if len(first) > _FEW_LINES and (apart := np.diff(first) > _APART_SECONDS).any():
        stray |= (times != NEVER) & (times <= first[:-1][apart][-1])
    if stray.any() and are_few(int(stray.sum()), len(times)):
        place = table.places[cells.first(stray)]
        raise table.error(stray, f"{place}: its time lies far from the others. Correct its year.")
