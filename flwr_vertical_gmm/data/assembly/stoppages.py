"""Excluding the intervals that a table of stoppages covers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Integers
from flwr_vertical_gmm.data.assembly.readings import Readings
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.columns.numbers import present
from flwr_vertical_gmm.data.columns.roles import FARM_WORDS
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.files.containers import open_cells
from flwr_vertical_gmm.data.files.header import time_key, with_header
from flwr_vertical_gmm.data.files.sources import read_files
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.time.clocks import CLOCK
from flwr_vertical_gmm.data.time.dates import NUMERIC_TIME, STARTS_WITH_DATE
from flwr_vertical_gmm.data.time.stamps import DAY, Stamps, read_stamps
from flwr_vertical_gmm.data.time.time_columns import (
    END_WORDS,
    START_WORDS,
    columns_like,
    is_whole_day,
)
from flwr_vertical_gmm.data.time.zone_choice import in_utc, stated_zone
from flwr_vertical_gmm.data.wording import NO_OPTIONS, worded
from flwr_vertical_gmm.errors import InputError

_FORM = (
    "Write a line per stoppage, such as 2024-01-15 03:10,2024-01-15 06:40, under the header "
    "start,end."
)
_ENDS = END_WORDS | {"stop", "finish", "finished", "ended", "restart", "resumed", "cleared"}
_STILL_GOING = np.iinfo(np.int64).max


@dataclass(frozen=True, eq=False)
class _Stoppages:
    """One table, with the columns of its starts and its ends: a time, or a date and a clock."""

    table: TextTable
    start: list[int]
    end: list[int]
    farm: int | None


def with_stoppages(series: Sequence[Readings], notices: list[str]) -> list[Readings]:
    """The series, with every interval excluded that overlaps a stoppage of its farm."""
    paths = dict.fromkeys(each.options.stoppages for each in series)
    tables = {path: _tables(path, notices) for path in paths if path}
    result = []
    for each in series:
        farm, path = each.data, each.options.stoppages
        if path:
            stopped = np.zeros(len(farm.times), dtype=bool)
            for stoppages in tables[path]:
                stopped |= _covered(each, *_spans(stoppages, each, notices))
            notices.append(
                f"{path}: its stoppages exclude {stopped.sum():,} intervals of "
                f"{names.quoted(farm.name)}."
                + ("" if stopped.any() else " If that is wrong, check its dates and names.")
            )
            excluded = stopped if farm.excluded is None else stopped | farm.excluded
            each = replace(each, data=replace(farm, excluded=excluded))
        result.append(each)
    return result


def _tables(path: str, notices: list[str]) -> list[_Stoppages]:
    found = []
    with worded(NO_OPTIONS):
        for file in read_files(path, notices):
            table = open_cells(file, ReadOptions(), time_key, notices)
            if table.names:
                found.append(_with_columns(table))
            elif len(table) > 1 or time_key(table):  # A header alone: nothing has stopped yet.
                found.append(_with_columns(with_header(table, None, notices)))
    return found


def _with_columns(table: TextTable) -> _Stoppages:
    def called(vocabulary: set[str], among: Sequence[int]) -> list[int]:
        return [k for k in among if names.words(table.names[k]) & vocabulary]

    dated = columns_like(table, STARTS_WITH_DATE) or columns_like(table, NUMERIC_TIME)
    clocks = columns_like(table, CLOCK)
    empty = [
        k for k, sample in enumerate(table.samples) if not present(sample, ReadOptions()).any()
    ]
    starts = called(START_WORDS | {"started"}, dated) or dated
    ends = called(_ENDS, [k for k in dated + empty if k not in starts[:1]]) or dated[1:]
    if dated and is_whole_day(table, starts[0]) and len(clocks) >= 2:
        start = [starts[0], (called(START_WORDS, clocks) or clocks)[0]]
        end = [(ends or starts)[0], (called(_ENDS, clocks) or clocks[1:])[0]]
    elif dated and ends and ends[0] != starts[0] and (len(dated) <= 2 or called(_ENDS, ends)):
        start, end = starts[:1], ends[:1]
    else:
        raise InputError(f"{table.source}: it has no clear columns of starts and ends. {_FORM}")
    farms = [
        k
        for k in called(FARM_WORDS, range(len(table.names)))
        if names.words(table.names[k]) <= FARM_WORDS | {"wind", "name", "id", "code"}
    ]
    return _Stoppages(table, start, end, next(iter(farms), None))


def _spans(
    stoppages: _Stoppages, series: Readings, notices: list[str]
) -> tuple[Integers, Integers]:
    """The starts and ends in UTC of the farm's stoppages. A line with no farm is for all."""
    table, options = stoppages.table, series.options
    label = stated_zone(table, [*stoppages.start, *stoppages.end])

    def stamps(rows: TextTable, columns: list[int]) -> Stamps:
        return read_stamps(rows, columns, options, notices)

    opening = stamps(table, stoppages.start)
    starts = in_utc(opening, table, label, series.zone)
    if not label and "" in opening.zones:
        notices.append(
            f"{table.source}: its times have no zone, and were read in {series.zone} like the "
            "output's. If that is wrong, name the zone in its header, as in start (Europe/Vienna)."
        )
    ends = np.full(len(table), _STILL_GOING)
    last = table.columns[stoppages.end[-1]]
    over = present(last, ReadOptions(missing=["ongoing", "open"]))
    if over.any():
        closing = stamps(table.take(np.flatnonzero(over)), stoppages.end)
        wall = closing.wall
        if len(stoppages.end) == 1 and not cells.matching(last, r"\d:\d|^\d+[.,]\d+$").any():
            wall = wall + DAY * is_whole_day(table, stoppages.end[0])  # A last day counts whole.
        elif stoppages.end[0] == stoppages.start[0]:
            wall = wall + DAY * (wall < opening.wall[over])  # It ran past midnight.
        ends[over] = in_utc(replace(closing, wall=wall), table, label, series.zone, later=True)
    if (backwards := ends < starts).any():
        raise InputError(
            f"{table.places[first(backwards)]}: the stoppage ends before it starts. Correct it."
        )
    own = np.ones(len(table), dtype=bool)
    if stoppages.farm is not None:
        texts, codes = cells.distinct(table.columns[stoppages.farm])
        known = [series.data.name, options.farm or series.data.name]
        own = np.array([not text or bool(names.matches(text, known)) for text in texts])[codes]
    if (going := own & ~over).any():
        notices.append(f"{table.places[first(going)]}: it has no end, so the stoppage still lasts.")
    return starts[own], ends[own]


def _covered(series: Readings, starts: Integers, ends: Integers) -> Flags:
    times, step = series.data.times, series.data.step
    opened = np.searchsorted(np.sort(starts), times + step, side="left")
    closed = np.searchsorted(np.sort(ends), times, side="right")
    return np.asarray(opened > closed)
