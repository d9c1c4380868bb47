"""Days that do not start at midnight, whose rows all carry the date of the trading day."""

from dataclasses import replace

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Integers
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.time import zones
from flwr_vertical_gmm.data.time.stamps import DAY, Stamps, read_stamps
from flwr_vertical_gmm.data.time.steps import commonest
from flwr_vertical_gmm.data.time.time_rows import TimeRows
from flwr_vertical_gmm.data.time.zone_labels import zone_in
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError

_HOUR = 3600
_TRADING = {"trading", "trade", "gas", "gasday", "market", "efa", "gastag", "handelstag"}


def on_calendar_days(rows: TimeRows, stamps: Stamps, *, at_end: bool) -> Stamps:
    """Clock readings, with those that belong to another calendar day than their date moved."""
    tick = int(stamps.closes_day)  # 24:00 belongs to the date that it closes.
    stated, clock = rows.options.day_start_seconds, (stamps.wall - tick) % DAY + tick
    if (opening := _opening(rows, stamps.wall - tick)) is not None:
        opening += tick
    if stated is None:
        if opening is not None:
            _tell_opening(rows, clock < opening, opening)
            return replace(stamps, wall=stamps.wall + DAY * (clock < opening))
        if len(rows.columns.used) > 1:
            _tell_midnight(rows)
        return stamps
    if opening is None and len(rows.columns.used) == 1:
        return stamps  # These are whole times in their order, and no trading day's.
    rows.used_options.add("day_start")
    if stated == 0:
        return stamps
    closing = at_end or (opening is not None and 0 < opening - stated % DAY <= _HOUR)
    after_midnight = clock < stated % DAY + closing
    return replace(stamps, wall=stamps.wall + DAY * after_midnight - DAY * (stated < 0))


def day_openings(rows: TimeRows, midnight: Integers, period: Integers, step: int) -> Integers:
    """For each numbered period, the clock reading at which its day's period 1 starts."""
    stated, clock = rows.options.day_start_seconds, (period - 1) * step
    rows.used_options.add("day_start")
    if (opening := _opening(rows, midnight + clock)) is None or stated == 0:
        if stated is None:
            _tell_midnight(rows)
        return midnight + (stated or 0)
    # The numbers are hours of the clock, which run past 24 and on from 1 under one date.
    if stated is None:
        _tell_opening(rows, clock < opening, opening)
    return midnight + DAY * (clock < opening) - DAY * ((stated or 0) < 0)


def check_against_whole_times(
    rows: TimeRows, wall: Integers, times: Integers, step: int, *, numbered: bool
) -> None:
    """Refuse times made of a date and a period or clock that another column contradicts."""
    if len(rows.columns.used) == 1 or rows.options.day_start is not None:
        return
    for column in rows.columns.whole_times:
        try:
            other = read_stamps(rows.table, [column], rows.options, [])
        except InputError:
            continue
        label = other.zones[0] or zone_in(rows.table.names[column]) or ""
        offset = zones.offset_of(label) if len(other.zones) == 1 else None
        known = times != zones.NEVER
        on_clock, in_utc = other.wall - wall, other.wall - (offset or 0) - times
        wrong = known & ~np.isin(on_clock, (-step, 0, step)) & ~np.isin(in_utc, (-step, 0, step))
        lead = (on_clock if offset is None else in_utc)[known]
        if wrong.sum() <= known.sum() / 10 or np.abs(lead).max() > DAY + step:
            continue
        if (_is_day_start if numbered else _is_other_date)(lead, step):
            name = rows.table.names[column] or str(column + 1)
            cause = "" if offset is None else "the zone is wrong or "
            raise InputError(
                f"{rows.quote(wrong)} does not give the time in {rows.table.labels([column])}, as "
                f"when {cause}a day does not start at midnight. Give {option('time', name)} to use "
                "that column, or the time at which a day starts, such as "
                f"{option('day_start', '08:00')}."
            )


def _is_day_start(lead: Integers, step: int) -> bool:
    """Whether a column runs ahead by so many half hours, unlike a time of publication."""
    usual = commonest(lead)
    steady = np.isin(lead, (usual - _HOUR, usual, usual + _HOUR)).mean() >= 0.9
    return bool(steady) and any((usual - each) % 1800 == 0 for each in (0, step))


def _is_other_date(lead: Integers, step: int) -> bool:
    """Whether a column has the same clock, and another date on a part of the rows."""
    days, rest = np.divmod(lead + step, DAY)
    return bool((rest <= 2 * step).all()) and len(np.unique(days)) > 1


def _opening(rows: TimeRows, wall: Integers) -> int | None:
    """The clock time of each date's first row, if dates run on past midnight in file order."""
    moves = [np.diff(wall[series]) for series in rows.series]
    forward = sum(int(np.sign(each).sum()) for each in moves) >= 0
    if not any(_falls(each if forward else -each).any() for each in moves):
        return None
    walls = [wall[series if forward else series[::-1]] for series in rows.series]
    firsts = np.concatenate([each[1:][np.diff(each // DAY) == 1] for each in walls])
    opening = commonest((firsts if len(firsts) else walls[0][:1]) % DAY)
    before = np.concatenate([np.diff(each) for each in walls])
    after = np.concatenate([np.diff(each + DAY * (each % DAY < opening)) for each in walls])
    joins = (after[_falls(before)] > 0) & (after[_falls(before)] <= _HOUR)
    return opening if not _falls(after).any() and joins.mean() > 0.5 else None


def _falls(moves: Integers) -> Flags:
    return (moves < -DAY // 2) & (moves > -DAY)


def _tell_opening(rows: TimeRows, moved: Flags, opening: int) -> None:
    start = _clock(opening - opening % _HOUR if opening % _HOUR <= 900 else opening)
    text = f"{rows.quote(moved)} follows the evening of its own date, as in a trading day"
    if opening >= DAY // 2:
        eve = "-" + _clock(DAY - opening + opening % _HOUR * (opening % _HOUR <= 900))
        raise InputError(
            f"{text}. Give {option('day_start', start)} if a day starts on its date, or "
            f"{option('day_start', eve)} if it starts on the evening before."
        )
    rows.notices.append(
        f"{text}, and was read as the next morning ({moved.sum():,} such in all). "
        f"If the dates are right as they are, give {option('day_start', '00:00')}."
    )


def _tell_midnight(rows: TimeRows) -> None:
    if rows.words(0) & _TRADING:
        date = names.quoted(rows.table.names[rows.columns.used[0]])
        rows.notices.append(
            f"{rows.table.source}: each {date} was taken to start at midnight. If it starts at "
            f"another time, give that, as in {option('day_start', '08:00')}."
        )


def _clock(seconds: int) -> str:
    return f"{seconds // _HOUR:02}:{seconds % _HOUR // 60:02}"
