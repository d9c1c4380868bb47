"""The starts and ends in a table of periods, such as stoppages or outages."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Integers
from flwr_vertical_gmm.data.columns.finding import Role, having
from flwr_vertical_gmm.data.columns.numbers import NUMBER, present
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.time.clocks import CLOCK
from flwr_vertical_gmm.data.time.dates import NUMERIC_TIME, STARTS_WITH_DATE
from flwr_vertical_gmm.data.time.stamps import DAY
from flwr_vertical_gmm.data.time.time_columns import (
    END_WORDS,
    START_WORDS,
    columns_like,
    is_whole_day,
)
from flwr_vertical_gmm.data.time.zone_choice import Zoning
from flwr_vertical_gmm.errors import InputError

_ENDED = {"stop", "finish", "finished", "ended", "restart", "resumed", "cleared"}
START = Role("start", [having(START_WORDS | {"started"})])
END = Role("end", [having(END_WORDS | _ENDED)])


class SpanColumns(NamedTuple):
    """Each is a time, or a date and a clock."""

    start: list[int]
    end: list[int]


def span_columns(table: TextTable, advice: str, taken: Sequence[int] = ()) -> SpanColumns:
    """By their names, or else in their order."""
    dated = columns_like(table, STARTS_WITH_DATE) or columns_like(table, NUMERIC_TIME)
    dated, clocks = [k for k in dated if k not in taken], columns_like(table, CLOCK)
    unfit = {*taken, *clocks, *columns_like(table, NUMBER)}
    others = [k for k in range(len(table.names)) if k not in unfit]  # Empty, or `ongoing`.
    start = (START.fitting(table.names, dated) or dated or START.fitting(table.names, others))[:1]
    dated, others = ([k for k in each if k not in start] for each in (dated, others))
    lone = dated if len(dated) == 1 else []
    end = END.fitting(table.names, dated) or lone or END.fitting(table.names, others)
    if start and clocks and is_whole_day(table, start[0]):
        opening = (START.fitting(table.names, clocks) or clocks)[0]
        later = [k for k in clocks if k != opening]
        if closing := END.fitting(table.names, later) or later or end[1:]:
            return SpanColumns([*start, opening], [(end or dated or start)[0], closing[0]])
    if not (start and end):
        raise InputError(
            f"{table.source}: it has no clear columns of starts and ends. {advice} Or name them, "
            f"as in {END.remedy()}."
        )
    return SpanColumns(start, end[:1])


def read_spans(zoning: Zoning, columns: SpanColumns, never: int) -> tuple[Integers, Integers]:
    """The starts and the ends in UTC. An end that has not come yet is `never`."""
    start, end = columns
    starts = zoning.bounds(zoning.stamps(start), [*start, *end])
    return starts, read_ends(zoning, end, start, never)


def read_ends(zoning: Zoning, columns: list[int], start: list[int], unstated: int) -> Integers:
    """A date with no time of day counts whole. The start's name may state the zone."""
    table, blanks = zoning.table, ["ongoing", "open", *zoning.options.missing]
    times, last = np.full(len(table), unstated), table.columns[columns[-1]]
    if (given := present(last, ReadOptions(missing=blanks))).any():
        zoning = replace(zoning, table=table.take(np.flatnonzero(given)))
        wall = (stamps := zoning.stamps(columns)).wall
        if len(columns) == 1 and not cells.matching(last, r"\d:\d|^\d+[.,]\d+$").any():
            wall = wall + DAY * is_whole_day(zoning.table, columns[0])
        elif columns[0] == start[0]:
            wall = wall + DAY * (wall < zoning.stamps(start).wall)  # It ran past midnight.
        times[given] = zoning.bounds(replace(stamps, wall=wall), [*columns, *start], later=True)
    return times
