"""Placing numbered periods, such as hour 1 to 24 or settlement period 1 to 48, in UTC.

On a day when clocks change, publishers number them in one of two ways. Some count elapsed time,
so that the day has 23 or 25 hours. Others follow the clock, and skip or repeat a number.
"""

from dataclasses import dataclass
from datetime import tzinfo
from enum import Enum, auto

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Integers
from flwr_vertical_gmm.data.time import zones
from flwr_vertical_gmm.data.time.clock_changes import LocalClock
from flwr_vertical_gmm.data.time.stamps import DAY
from flwr_vertical_gmm.data.time.time_rows import TimeRows
from flwr_vertical_gmm.data.time.zones import NEVER
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError

_HOUR = 3600
_LENGTHS = (3600, 1800, 900, 600, 300, 60)


class _Sign(Enum):
    """What one day's numbers show."""

    CLOCK = auto()
    ELAPSED = auto()
    LONG = auto()  # More numbers than a usual day has: elapsed, or 25 for the repeated hour.
    USUAL = auto()  # A long day with the usual numbers.
    SKIPS = auto()  # A short day that is not over, and lacks the skipped numbers.
    NONE = auto()


def period_length(rows: TimeRows, period: Integers, named: int | None) -> int:
    most = int(period.max())
    usual = (each for each in _LENGTHS if most * each in (DAY - _HOUR, DAY, DAY + _HOUR))
    if not (step := rows.options.step or named or next(usual, None)):
        raise InputError(
            f"{rows.quote(period == most)} is the highest period, which does not show how long a "
            f"period is. Give {option('step', 'SECONDS')}."
        )
    return step


@dataclass(frozen=True, eq=False)
class Periods:
    """Each row's `period`, from 1, in the day that starts at the clock reading `opening`."""

    rows: TimeRows
    opening: Integers
    period: Integers
    step: int
    zone: tzinfo
    turn: Integers | None

    def starts(self) -> Integers:
        """NEVER for a row to leave out."""
        start, end = self._instant(self.opening), self._instant(self.opening + DAY)
        times = start + (self.period - 1) * self.step
        by_clock = self._by_clock(end - start)
        beyond = (times >= end) & ~by_clock
        if (padded := beyond & self.rows.valued).any():
            self._check_beyond(padded, (end - start)[padded][0])
        times[beyond] = NEVER
        return np.where(by_clock, self._on_the_clock(by_clock), times) if by_clock.any() else times

    def _instant(self, wall: Integers) -> Integers:
        start = zones.instants(wall, self.zone)[0]
        if (skipped := start == NEVER).any():  # Chile and Cuba change their clocks at midnight.
            start[skipped] = zones.instants(wall[skipped] + _HOUR, self.zone)[0]
        return start

    def _check_beyond(self, beyond: Flags, length: int) -> None:
        rows = self.rows
        padded = length < DAY and (self.period[beyond] * self.step <= DAY).all()
        if padded and rows.options.skipped_hour == "drop":
            rows.used_options.add("skipped_hour")
            return
        drop = f", or {option('skipped_hour', 'drop')} if the publisher only filled it in"
        raise InputError(
            f"{rows.quote(beyond)} is past the end of its day, which has {length // self.step} "
            f"periods in {self.zone}. Give {option('timezone')} the zone whose days the periods "
            f"count{drop if padded else ''}."
        )

    def _by_clock(self, day_length: Integers) -> Flags:
        """The rows of the days whose numbers follow a clock that changes."""
        rows = self.rows
        changing: Flags = day_length != DAY
        if not changing.any():
            return changing
        rows.used_options.add("numbering")
        if rows.options.numbering:
            return changing & (rows.options.numbering == "clock") & self._on_dial()
        days = {int(day): self.opening == day for day in np.unique(self.opening[changing])}
        signs = {day: self._sign(own, int(day_length[own][0])) for day, own in days.items()}
        seen = set(signs.values())
        clock = _Sign.CLOCK in seen and _Sign.ELAPSED not in seen
        unsettled = not seen & {_Sign.CLOCK, _Sign.ELAPSED, _Sign.LONG}
        by_clock = np.zeros_like(changing)
        for day, sign in signs.items():
            follows = sign is _Sign.CLOCK or (clock and sign is not _Sign.ELAPSED)
            if sign is _Sign.LONG:
                follows = clock and self.step == _HOUR
            elif unsettled and sign is not _Sign.NONE:
                # Hours are mostly numbered by the clock, and shorter periods as they pass.
                follows = self.step == _HOUR or sign is _Sign.SKIPS
            by_clock |= days[day] & follows
            if follows or (unsettled and sign is _Sign.USUAL):
                how, other = ("by the clock", "elapsed") if follows else ("as time passes", "clock")
                proven = sign is _Sign.CLOCK
                rows.notices.append(
                    f"{rows.quote(days[day])} starts a day on which clocks change, and its periods "
                    f"were read as numbered {how}."
                    + ("" if proven else f" If that is wrong, give {option('numbering', other)}.")
                )
        return by_clock & self._on_dial()

    def _on_dial(self) -> Flags:
        """The rows whose number is one of a usual day, or 25 for the repeated hour."""
        extra = _HOUR * (self._extra_hour() > 0)
        return np.asarray(self.period * self.step <= DAY + extra)

    def _extra_hour(self) -> Integers:
        """For a row numbered 25 on a long day, the usual number of the repeated hour; else 0."""
        number = np.zeros_like(self.period)
        if self.step == _HOUR:
            for day in np.unique(self.opening[self.period == 25]):
                early, late = zones.instants(day + np.arange(24) * _HOUR, self.zone)
                twice = np.flatnonzero(early != late) + 1
                number[(self.opening == day) & (self.period == 25)] = twice[0] if len(twice) else 0
        return number

    def _sign(self, day: Flags, length: int) -> _Sign:
        numbers = np.unique(self.period[day & self.rows.valued])
        reach = int(numbers.max(initial=0)) * self.step
        starts = self.opening[day][0] + np.arange(DAY // self.step) * self.step
        early, late = zones.instants(starts, self.zone)
        if length < DAY:
            if reach > length:
                return _Sign.CLOCK
            skipped = np.flatnonzero(early == NEVER) + 1
            if np.isin(skipped, numbers).any():
                return _Sign.ELAPSED if reach == length else _Sign.NONE
            return _Sign.SKIPS if numbers.max(initial=0) > skipped.max(initial=0) else _Sign.NONE
        twice = np.flatnonzero(early != late) + 1
        own = [self.period[series[day[series]]] for series in self.rows.series]
        if reach > DAY:
            usual = DAY // self.step
            moved = any(_follows_on(each, twice, usual) for each in own)
            return _Sign.CLOCK if moved and self.step == _HOUR else _Sign.LONG
        near = np.r_[twice, twice - len(twice)]  # An end may be written on the new clock.
        for each in own:
            found, counts = np.unique(each, return_counts=True)
            if np.isin(found[counts > np.median(counts)] if len(found) else [], near).any():
                return _Sign.CLOCK
        if self.turn is not None and self.turn[day].any():
            return _Sign.CLOCK
        return _Sign.USUAL if reach == DAY else _Sign.NONE

    def _on_the_clock(self, by_clock: Flags) -> Integers:
        extra, turn = self._extra_hour(), self.turn
        if extra.any():
            turn = np.where(extra > 0, 2, 0 if turn is None else turn)
        ends = self.opening + np.where(extra > 0, extra, self.period) * self.step
        clock = LocalClock(self.rows, ends, by_clock, self.zone, turn, self.step, numbered=True)
        times = clock.in_utc()
        return np.where(times == NEVER, NEVER, times - self.step)


def _follows_on(numbers: Integers, twice: Integers, usual: int) -> bool:
    """Whether the one number past the usual stands, in file order, beside the repeated one."""
    extra = np.flatnonzero(numbers > usual)
    rest = np.diff(numbers[numbers <= usual])
    if len(extra) != 1 or not ((rest > 0).all() or (rest < 0).all()):
        return False
    return bool(np.isin(numbers[max(extra[0] - 1, 0) : extra[0] + 2], twice).any())
