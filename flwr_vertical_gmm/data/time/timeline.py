"""Placing every row in UTC."""

from collections.abc import Set
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo

import numpy as np

from flwr_vertical_gmm.arrays import Integers
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.time import trading_days, zones
from flwr_vertical_gmm.data.time.clock_changes import LocalClock
from flwr_vertical_gmm.data.time.dates import OPEN_ORDER
from flwr_vertical_gmm.data.time.periods import Periods, period_length
from flwr_vertical_gmm.data.time.stamps import DAY, Stamps, read_stamps
from flwr_vertical_gmm.data.time.steps import (
    changing_lengths,
    commonest,
    rounded,
    usual_gap,
    without_strays,
)
from flwr_vertical_gmm.data.time.time_columns import END_WORDS, HOUR_WORDS
from flwr_vertical_gmm.data.time.time_rows import TimeRows
from flwr_vertical_gmm.data.time.zone_choice import (
    ASSUMED,
    OWN_OFFSETS,
    Zoning,
    own_offsets,
    with_zone_column,
    zone_of_offsets,
)
from flwr_vertical_gmm.data.time.zones import NEVER
from flwr_vertical_gmm.data.wording import option


@dataclass(frozen=True, eq=False)
class Timeline:
    """The times of a table's rows.

    Attributes:
        times: (n,) UTC seconds; NEVER for a row to leave out.
        at_end: Whether the times mark the ends of their intervals.
        step: The intervals' length, if the file or the user states it.
        zone: The zone, in words.
        hint: A likely cause, should two rows fall on one time.
        clock: The zone, unless it is known only as each row's offset.
        whole_intervals: Whether a row gives an interval or a period, and not a moment.
        used_options: The options that had an effect on the times.
        lengths: (n,) each row's own step, where the rows show that it changes.
    """

    times: Integers
    at_end: bool
    step: int | None
    zone: str
    hint: str
    clock: tzinfo | None
    whole_intervals: bool
    used_options: Set[str]
    lengths: Integers | None


def read_timeline(rows: TimeRows, *, require_timezone: bool) -> Timeline:
    stamps = _stamps(rows)
    if (lengths := changing_lengths(stamps.wall, stamps.lengths)) is not None:
        rows = replace(rows, options=replace(rows.options, step=None))
    offsets = own_offsets(stamps)
    local = offsets == NEVER
    zone: tzinfo | None
    if local.any():
        default = None if require_timezone else UTC
        zoning = Zoning(rows.table, rows.options, rows.notices, default, rows.used_options)
        zone, described = zoning.of_series(stamps, rows.columns.used, local)
    else:
        zone, described = zone_of_offsets(rows, stamps, offsets), OWN_OFFSETS
    if stamps.period is None:
        at_end = _at_end(rows, stamps)
        stamps = trading_days.on_calendar_days(rows, stamps, at_end=at_end)
        step, wall = rows.options.step or stamps.length, stamps.wall
        times = _clock_times(rows, stamps, offsets, zone or UTC, at_end=at_end)
        if local.any() and not at_end and not stamps.length and not rows.options.stamps:
            _tell_likely_ends(rows, wall)
    else:
        at_end, step = False, period_length(rows, stamps.period, stamps.length)
        opening = trading_days.day_openings(rows, stamps.wall, stamps.period, step)
        wall = opening + (stamps.period - 1) * step
        if local.any() or (offsets == offsets[0]).all():
            zone = zone if local.any() else zones.fixed(int(offsets[0]))
            times = Periods(rows, opening, stamps.period, step, zone or UTC, stamps.turn).starts()
        else:  # Each row names its own clock, so its number is an hour of that clock.
            times = wall - offsets
    if rows.columns.whole_times:
        length, numbered = step or usual_gap(wall) or 0, stamps.period is not None
        trading_days.check_against_whole_times(rows, wall, times, length, numbered=numbered)
    whole = stamps.period is not None or stamps.length is not None
    hint = _hint(stamps, described)
    return Timeline(times, at_end, step, described, hint, zone, whole, rows.used_options, lengths)


def _stamps(rows: TimeRows) -> Stamps:
    table, columns, used = rows.table, rows.columns, rows.columns.used
    stamps = _with_closing_midnights(rows, read_stamps(table, used, rows.options, rows.notices))
    if cells.mostly(table.samples[used[0]], OPEN_ORDER):
        rows.used_options.add("day_first")
    if columns.end is not None and stamps.period is None:
        ends = read_stamps(table, [*used[:-1], columns.end], rows.options, [])
        lengths = (ends.wall - stamps.wall) % DAY
        stamps = replace(stamps, length=commonest(lengths) or None, lengths=lengths)
    return with_zone_column(table, stamps, used)


def _with_closing_midnights(rows: TimeRows, stamps: Stamps) -> Stamps:
    """Where 00:00 always follows the evening of its own date, it stands for 24:00."""
    midnight = stamps.wall % DAY == 0
    if stamps.period is not None or stamps.length or not 0 < midnight.mean() < 0.5:
        return stamps
    for series in rows.series:
        moves, closing = np.diff(stamps.wall[series]), midnight[series]
        rising = (moves > 0).sum() > 0.9 * (~closing[1:]).sum()
        evening = (moves <= 3600 - DAY) & (moves > -DAY)
        if not rising or closing[0] or not evening[closing[1:]].all():
            return stamps
        next_moves = moves[closing[:-1]]
        if len(next_moves) and (next_moves < DAY).mean() > 0.5:
            return stamps  # The date goes on after midnight, as a trading day's does.
    rows.notices.append(f"{rows.quote(midnight)} closes its day, and was read as 24:00.")
    return replace(stamps, wall=stamps.wall + DAY * midnight, closes_day=True)


def _at_end(rows: TimeRows, stamps: Stamps) -> bool:
    if stamps.length:
        return False
    rows.used_options.add("stamps")
    if rows.options.stamps:
        return rows.options.stamps == "end"
    if not (named := rows.words(-1) & END_WORDS) and not stamps.closes_day:
        return False
    cause = rows.table.labels(rows.columns.used[-1:]) if named else "the time 24:00"
    rows.notices.append(
        f"{rows.table.source}: times were read as the ends of their intervals, because of {cause}. "
        f"If they are the starts, give {option('stamps', 'start')}."
    )
    return True


def _tell_likely_ends(rows: TimeRows, wall: Integers) -> None:
    if wall.max() % DAY == 0 and 0 < wall.min() % DAY == usual_gap(wall):
        rows.notices.append(
            f"{rows.table.source}: its times run from just after midnight to midnight, and were "
            "read as the starts of their intervals. If they are the ends, give "
            f"{option('stamps', 'end')}."
        )


def _clock_times(
    rows: TimeRows, stamps: Stamps, offsets: Integers, zone: tzinfo, *, at_end: bool
) -> Integers:
    step, local = rows.options.step, offsets == NEVER
    wall = rounded(stamps.wall, step)
    times = wall - np.where(local, 0, offsets)
    if local.any():
        end_step = (step or usual_gap(wall) or 0) if at_end else 0
        numbered = at_end and bool(rows.words(-1) & HOUR_WORDS)
        clock = LocalClock(rows, wall, local, zone, stamps.turn, end_step, numbered)
        times = np.where(local, clock.in_utc(), times)
    if step is None or wall is stamps.wall:
        return times
    return without_strays(rows, times, wall - stamps.wall, step)


def _hint(stamps: Stamps, zone: str) -> str:
    hours = stamps.wall % DAY // 3600
    if stamps.period is None and hours.min() >= 1 and hours.max() == 12:
        return "The hours run from 1 to 12 with no AM or PM: export a 24-hour clock."
    if zone == ASSUMED:
        return f"If clocks went back then, give {option('timezone', 'ZONE')}."
    return ""
