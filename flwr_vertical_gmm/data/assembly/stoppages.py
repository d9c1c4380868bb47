"""Excluding the intervals that a table of stoppages covers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Integers
from flwr_vertical_gmm.data.assembly.readings import Readings
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.columns.finding import FARM
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.files.containers import open_cells
from flwr_vertical_gmm.data.files.header import time_key, with_header
from flwr_vertical_gmm.data.files.sources import read_files
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.option_use import OptionUse
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.time.spans import read_spans, span_columns
from flwr_vertical_gmm.data.time.zone_choice import Zoning
from flwr_vertical_gmm.data.wording import NO_OPTIONS, worded
from flwr_vertical_gmm.errors import InputError

_FORM = (
    "Write a line per stoppage, such as 2024-01-15 03:10,2024-01-15 06:40, under the header "
    "start,end."
)
_STILL_GOING = np.iinfo(np.int64).max


def with_stoppages(series: Sequence[Readings], notices: list[str]) -> list[Readings]:
    """The series, with every interval excluded that overlaps a stoppage of its farm."""
    paths = dict.fromkeys(each.options.stoppages for each in series)
    tables = {path: _tables(path, notices) for path in paths if path}
    result = []
    for each in series:
        farm, path = each.data, each.options.stoppages
        if path:
            stopped = np.zeros(len(farm.times), dtype=bool)
            for table in tables[path]:
                stopped |= _covered(each, *_spans(table, each, notices))
            notices.append(
                f"{path}: its stoppages exclude {stopped.sum():,} intervals of "
                f"{names.quoted(farm.name)}."
                + ("" if stopped.any() else " If that is wrong, check its dates and names.")
            )
            excluded = stopped if farm.excluded is None else stopped | farm.excluded
            each = replace(each, data=replace(farm, excluded=excluded))
        result.append(each)
    return result


def _tables(path: str, notices: list[str]) -> list[TextTable]:
    found = []
    with worded(NO_OPTIONS):
        for file in read_files(path, notices):
            table = open_cells(file, ReadOptions(), time_key, notices)
            if table.names:
                found.append(table)
            elif len(table) > 1 or time_key(table):  # A header alone: nothing has stopped yet.
                found.append(with_header(table, None, notices))
    return found


def _spans(table: TextTable, series: Readings, notices: list[str]) -> tuple[Integers, Integers]:
    """The starts and ends in UTC of the farm's stoppages. A line with no farm is for all."""
    options = series.options
    table = replace(table, names=OptionUse().renamed(table.names, options))
    zoning = Zoning(table, options, notices, series.zone, borrowed=True)
    starts, ends = read_spans(zoning, span_columns(table, _FORM), _STILL_GOING)
    if (backwards := ends < starts).any():
        raise InputError(
            f"{table.places[first(backwards)]}: the stoppage ends before it starts. Correct it."
        )
    own = np.ones(len(table), dtype=bool)
    # A site's number is not its name.
    named = [k for k, name in enumerate(table.names) if not names.words(name) & {"no", "number"}]
    for column in FARM.fitting(table.names, named)[:1]:
        texts, codes = cells.distinct(table.columns[column])
        known = [series.data.name, options.farm or series.data.name]
        own = np.array([not text or bool(names.matches(text, known)) for text in texts])[codes]
    if (going := own & (ends == _STILL_GOING)).any():
        notices.append(f"{table.places[first(going)]}: it has no end, so the stoppage still lasts.")
    return starts[own], ends[own]


def _covered(series: Readings, starts: Integers, ends: Integers) -> Flags:
    times, step = series.data.times, series.data.step
    opened = np.searchsorted(np.sort(starts), times + step, side="left")
    closed = np.searchsorted(np.sort(ends), times, side="right")
    return np.asarray(opened > closed)
