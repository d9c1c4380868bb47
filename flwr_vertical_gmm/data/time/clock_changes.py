"""Placing clock readings in UTC across the hour that clocks skip and the one that they repeat."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.time import zones
from flwr_vertical_gmm.data.time.stamps import DAY
from flwr_vertical_gmm.data.time.time_columns import HOUR_WORDS
from flwr_vertical_gmm.data.time.time_rows import TimeRows
from flwr_vertical_gmm.data.time.zones import NEVER
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError

_HOUR = 3600
_IN_ORDER = 0.95


@dataclass(frozen=True, eq=False)
class LocalClock:
    """The readings `wall` of the `local` rows, in `zone`.

    Attributes:
        turn: 1 or 2 where a row says which pass through a repeated hour it is in, else 0.
        end_step: The length of the intervals if the readings are their ends, else 0.
        numbered: Whether the readings stand for numbered periods, as in "hour ending 2".
    """

    rows: TimeRows
    wall: Integers
    local: Flags
    zone: tzinfo
    turn: Integers | None = None
    end_step: int = 0
    numbered: bool = False

    def in_utc(self) -> Integers:
        """NEVER for a row to leave out."""
        if self.zone.utcoffset(None) is not None:
            return zones.instants(self.wall, self.zone)[0]
        lag = self._lag() if self.end_step else np.zeros_like(self.wall)
        early, late = zones.instants(self.wall - lag, self.zone)
        if (skipped := self.local & (early == NEVER) & self.rows.valued).any():
            self._check_padding(skipped)
        repeated = self.local & (early != late)
        turn = _flagged_turns(self.rows, self.wall, repeated) if self.turn is None else self.turn
        if turn is not None:
            second = repeated & (turn == 2)
            early = np.where(second, late, early)
            repeated &= turn == 0
            if not (turn == 1).any():  # Only the second pass is marked.
                repeated &= ~np.isin(self.wall, self.wall[second])
        if repeated.any():
            early = self._settled(repeated, early, late)
        return np.where(early == NEVER, NEVER, early + lag)

    def _lag(self) -> Integers:
        """One step where an interval's end is written on the clock that it began on, else 0.

        Such a file ends an interval at 02:00 as clocks skip that time, and at 03:00 twice as
        they go back. Some publishers write one change that way, and not the other.
        """
        step, local = self.end_step, self.local
        (end, late_end), (start, late_start) = (
            zones.instants(self.wall - lag, self.zone) for lag in (0, step)
        )
        in_spring = (local & (end == NEVER) & (start != NEVER) & self.rows.valued).any()
        more = int((local & (start != late_start)).sum() - (local & (end != late_end)).sum())
        in_autumn = more > 0 or (more == 0 and (in_spring or self.numbered))
        return step * np.where((end == NEVER) | (start == NEVER), in_spring, in_autumn)

    def _check_padding(self, skipped: Flags) -> None:
        rows = self.rows
        rows.used_options.add("skipped_hour")
        if rows.options.skipped_hour == "drop":
            return
        fixed = option("timezone", zones.standard_time(self.zone, int(self.wall[skipped][0])))
        if not all(self._copied(series, skipped) for series in rows.series):
            counted, hours = "", rows.table.samples[rows.columns.used[-1]]
            if (
                not self.numbered
                and cells.mostly(hours, r"^\d\d?$")
                and rows.words(-1) & HOUR_WORDS
            ):
                counted = (
                    f" If hours count from 0 as they pass, give {option('numbering', 'elapsed')}."
                )
            raise InputError(
                f"{rows.quote(skipped)} does not exist in {self.zone}, where clocks skip it. If "
                f"the publisher only filled that hour in, give {option('skipped_hour', 'drop')}. "
                f"If the file ignores summer time, give {fixed}.{counted}"
            )
        rows.notices.append(
            f"{rows.quote(skipped)} lies in the hour that clocks skip and copies the hour beside "
            f"it, so it was left out ({skipped.sum():,} such in all). If the file ignores summer "
            f"time, give {fixed}."
        )

    def _copied(self, series: Integers, skipped: Flags) -> bool:
        """Whether the skipped rows repeat the hour before or the hour after, and not both.

        Equal to both, they may as well be true readings of a calm night.
        """
        series = series[np.argsort(self.wall[series], kind="stable")]
        wall, own = self.wall[series], series[skipped[series]]

        def repeats(shift: int) -> bool:
            wanted = self.wall[own] + shift
            others = series[np.minimum(np.searchsorted(wall, wanted), len(wall) - 1)]
            return bool((self.wall[others] == wanted).all()) and all(
                np.array_equal(each[own], each[others], equal_nan=True) for each in self.rows.values
            )

        idle = not any(np.nan_to_num(each[own]).any() for each in self.rows.values)
        return not len(own) or (repeats(-_HOUR) != repeats(_HOUR) and not idle)

    def _settled(self, repeated: Flags, early: Integers, late: Integers) -> Integers:
        rows, choice = self.rows, self.rows.options.repeated_hour
        rows.used_options.add("repeated_hour")
        if choice == "gap":
            return np.where(repeated, NEVER, early)
        second, unsettled, once = (np.zeros_like(repeated) for _ in range(3))
        for series in rows.series:
            wall, values = self.wall[series], [column[series] for column in rows.values]
            second[series], unsettled[series] = _second_pass(
                wall, repeated[series], values, trust_order=choice == "order"
            )
            if self.numbered:  # Such files keep 24 hours to a day by leaving the second one out.
                own = series[repeated[series]]
                nights = self.wall[own] // DAY
                stamps = np.unique(self.wall[own], return_counts=True)
                once[own] = ~np.isin(nights, stamps[0][stamps[1] > 1] // DAY)
        gap = option("repeated_hour", "gap")
        if (unclear := unsettled & ~once & rows.valued).any():
            raise rows.table.error(
                unclear,
                f"{rows.quote(unclear)} happens twice in {self.zone}, where clocks go back, and "
                f"the order of the rows does not show which is meant. Give {gap} to leave that "
                f"hour out, or {option('repeated_hour', 'order')} to take first rows as earlier.",
            )
        if choice is None and once.any():
            rows.notices.append(
                f"{rows.quote(once)} happens twice as clocks go back, but has one row. That was "
                f"taken as the first, and the second is a gap. To leave out both, give {gap}."
            )
        if choice is None and (repeated & ~once).any():
            rows.notices.append(
                f"{rows.quote(repeated & ~once)} happens twice as clocks go back, and its rows "
                f"were taken in their order. To leave that hour out, give {gap}."
            )
        return np.where(unsettled & ~once, NEVER, np.where(second, late, early))


def _flagged_turns(rows: TimeRows, wall: Integers, repeated: Flags) -> Integers | None:
    """The pass of each repeated row, where a column such as `DSTFlag` tells the two apart.

    Some publishers flag summer time, and others only the second pass. In both, the first pass
    has the flag of the rows before it.
    """
    if rows.columns.summer_flag is None or not repeated.any():
        return None
    codes = cells.distinct(rows.table.columns[rows.columns.summer_flag])[1]
    turn = np.zeros_like(wall)
    for night in np.unique(wall[repeated] // DAY):
        twice = repeated & (wall // DAY == night)
        before = np.flatnonzero((wall < wall[twice].min()) & (wall > wall[twice].min() - DAY))
        if len(before) and len(np.unique(codes[twice])) == 2:
            turn[twice] = 1 + (codes[twice] != codes[before[wall[before].argmax()]])
    return turn


def _second_pass(
    wall: Integers, repeated: Flags, values: Sequence[Floats], *, trust_order: bool
) -> tuple[Flags, Flags]:
    """Which rows of one series lie in the second pass, and which the file does not settle.

    All arguments are in file order. A file that runs backwards in time is read backwards.
    """
    second, unsettled = np.zeros_like(repeated), np.zeros_like(repeated)
    moves = np.sign(np.diff(wall[~repeated]))
    trend = moves[moves != 0].mean() if moves.any() else 0.0
    backwards = trend < -0.5
    rows = np.flatnonzero(repeated)[:: -1 if backwards else 1]
    nights = wall[rows] // DAY
    for night in np.unique(nights):
        group = rows[nights == night]
        in_order = abs(trend) >= 2 * _IN_ORDER - 1 and _in_place(wall, group, backwards)
        if backwards and not in_order:
            group = group[::-1]
        folds = np.flatnonzero(np.diff(wall[group]) <= 0)
        twice = (np.unique(wall[group], return_counts=True)[1] >= 2).all()
        readings = np.array([column[group] for column in values]).T
        if len(folds) == 1 and (in_order or trust_order):
            second[group[folds[0] + 1 :]] = True
        elif twice or trust_order:
            second[group], same = _by_occurrence(wall[group], readings)
            unsettled[group] = not (same or in_order or trust_order)
        else:  # A file that ends within the first pass has yet to come to the second.
            unsettled[group] = not (in_order and not len(folds) and wall[group[-1]] == wall.max())
    return second, unsettled


def _in_place(wall: Integers, group: Integers, backwards: bool) -> bool:
    """Whether each run of the group's rows follows an earlier row, and precedes a later one."""
    direction = -1 if backwards else 1
    before, after = (np.setdiff1d(group + side, group) for side in (-direction, direction))
    before, after = (rows[(rows >= 0) & (rows < len(wall))] for rows in (before, after))
    return bool((wall[before] < wall[group[0]]).all() and (wall[after] > wall[group[0]]).all())


def _by_occurrence(wall: Integers, readings: Floats) -> tuple[Flags, bool]:
    """Take each stamp's first reading as the first pass; and say if the passes are the same."""
    second, same = np.zeros(len(wall), dtype=bool), True
    for stamp in np.unique(wall):
        rows = np.flatnonzero(wall == stamp)
        differs = ~np.isclose(readings[rows], readings[rows[0]], 0, 0, equal_nan=True).all(axis=1)
        second[rows] = differs if differs.any() else rows > rows[0]
        same = same and not differs.any()
    return second, same
