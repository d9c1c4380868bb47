"""Placing every row in UTC."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.data import cells, names, zones
from flwr_vertical_gmm.data.cells import first
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.repeated_hour import second_pass
from flwr_vertical_gmm.data.stamps import DAY, Stamps, read_stamps
from flwr_vertical_gmm.data.steps import commonest, usual_gap
from flwr_vertical_gmm.data.table import Table
from flwr_vertical_gmm.data.time_columns import END_WORDS, TimeColumns
from flwr_vertical_gmm.data.zones import NEVER
from flwr_vertical_gmm.errors import InputError

_PERIOD_LENGTHS = (3600, 1800, 900, 600, 300, 60)


@dataclass(frozen=True, eq=False)
class Timeline:
    """The times of a table's rows.

    Attributes:
        times: (n,) UTC seconds; NEVER for a row to leave out.
        at_end: Whether the times mark the ends of their intervals.
        step: The intervals' length, if the file or the user states it.
        zone: The zone, in words.
        hint: A likely cause, should two rows fall on one time.
    """

    times: Integers
    at_end: bool
    step: int | None
    zone: str
    hint: str = ""


@dataclass(frozen=True, eq=False)
class TimeReader:
    """What it takes to place one table's rows.

    Attributes:
        series: The rows of each farm or turbine, in file order.
        values: The columns of readings. A row with none may name a time that never was.
    """

    table: Table
    columns: TimeColumns
    series: Sequence[Integers]
    values: Sequence[Floats]
    options: ReadOptions
    notices: list[str]

    def timeline(self, *, require_timezone: bool) -> Timeline:
        stamps = self._stamps()
        offsets = self._offsets(stamps)
        local = offsets == NEVER
        zone: tzinfo = UTC
        described = "given with each time"
        if local.any():
            zone, described = self._zone(stamps, local, require_timezone)
        if stamps.period is not None:
            return self._periods(stamps.wall, stamps.period, stamps.length, zone, described)
        step = self.options.step or stamps.length
        at_end = self._at_end(stamps, bool(local.any()))
        stamps = replace(stamps, wall=self._rounded(stamps.wall))
        times = stamps.wall - np.where(local, 0, offsets)
        if local.any():
            times = np.where(local, self._localized(stamps, local, zone, at_end), times)
        hint = ""
        hours = stamps.wall % DAY // 3600
        if hours.min() >= 1 and hours.max() == 12:
            hint = "The hours run from 1 to 12 with no AM or PM: export a 24-hour clock."
        elif described.endswith("assumed"):
            hint = "If clocks went back then, give --timezone ZONE."
        return Timeline(times, at_end, step, described, hint)

    def _quote(self, rows: Flags) -> str:
        row, used = first(rows), self.columns.used
        text = " ".join(self.table.columns[index][row].as_py() for index in used)
        return f"{self.table.places[row]}: {names.quoted(text)}"

    def _stamps(self) -> Stamps:
        table, used = self.table, self.columns.used
        stamps = read_stamps(table, used, self.options, self.notices)
        stamps = self._with_closing_midnights(stamps)
        if self.columns.end is not None and stamps.period is None:
            ends = read_stamps(table, [*used[:-1], self.columns.end], self.options, [])
            stamps = replace(stamps, length=commonest((ends.wall - stamps.wall) % DAY) or None)
        if self.columns.zone is not None and list(stamps.zones) == [""]:
            labels, codes = cells.distinct(table.columns[self.columns.zone])
            stamps = replace(stamps, zones=labels, zone=codes)
        return stamps

    def _with_closing_midnights(self, stamps: Stamps) -> Stamps:
        """Where 00:00 always follows the evening of its own date, it stands for 24:00."""
        midnight = stamps.wall % DAY == 0
        if stamps.period is not None or stamps.length or not 0 < midnight.mean() < 0.5:
            return stamps
        for rows in self.series:
            moves, closing = np.diff(stamps.wall[rows]), midnight[rows]
            rising = (moves > 0).sum() > 0.9 * (~closing[1:]).sum()
            evening = (moves <= 3600 - DAY) & (moves > -DAY)
            if not rising or closing[0] or not evening[closing[1:]].all():
                return stamps
        self.notices.append(f"{self._quote(midnight)} closes its day, and was read as 24:00.")
        return replace(stamps, wall=stamps.wall + DAY * midnight, closes_day=True)

    def _offsets(self, stamps: Stamps) -> Integers:
        """Each row's own offset from UTC, or NEVER if it has none."""
        offsets = [zones.offset_of(label) for label in stamps.zones]
        if len(stamps.zones) == 1 and zones.region_of(stamps.zones[0]):
            offsets = [None]
        known = np.array([NEVER if offset is None else offset for offset in offsets])
        return np.full(len(stamps.wall), known[0]) if stamps.zone is None else known[stamps.zone]

    def _zone(self, stamps: Stamps, local: Flags, required: bool) -> tuple[tzinfo, str]:
        table, stated = self.table, self.options.timezone
        labels = [label for label in stamps.zones if zones.offset_of(label) is None]
        mixed = len(stamps.zones) > 1
        in_names = (zones.zone_in(table.names[index]) for index in self.columns.used)
        label = (
            (labels or stamps.zones)[0]
            or next(filter(None, in_names), None)
            or zones.zone_in_title(table.title)
        )
        written = zones.named_zone(label) if label else None
        if stated:
            zone = zones.parse_zone(stated)
            meant = zones.region_of(label or "") or written
            if meant and _differ(stamps.wall, zone, meant).any():
                self.notices.append(
                    f"{table.source}: it says {label}, but was read in {zone} as you asked."
                )
            return zone, str(zone)
        if mixed or (label and written is None):
            cause = "is written unlike other rows" if mixed else "has an unknown or unclear zone"
            raise InputError(f"{self._quote(local)} {cause}. Give --timezone ZONE for such rows.")
        if label and written:
            region = zones.region_of(label)
            if region and (summer := _differ(stamps.wall, region, written)).any():
                raise InputError(
                    f"{self._quote(summer)} is in summer, when {label} may or may not mean summer "
                    f"time. Give --timezone {region} if it does, or else --timezone {written}."
                )
            return written, f"{label}, as the file says"
        if required:
            raise InputError(
                f"{self._quote(local)} has no time zone, and a node does not assume one. Set the "
                "reading option timezone, such as timezone=Europe/Vienna or timezone=UTC."
            )
        self.notices.append(
            f"{table.source}: its times have no zone and were read as UTC. "
            "If they are local, give --timezone ZONE."
        )
        return UTC, "UTC, assumed"

    def _at_end(self, stamps: Stamps, local: bool) -> bool:
        if stamps.length:
            return False
        if self.options.stamps:
            return self.options.stamps == "end"
        source, used = self.table.source, self.columns.used
        named = names.words(self.table.names[used[-1]]) & END_WORDS
        if named or stamps.closes_day:
            self.notices.append(
                f"{source}: times were read as the ends of their intervals, because of "
                f"{self.table.labels(used[-1:]) if named else 'the time 24:00'}. "
                "If they are the starts, give --read stamps=start."
            )
            return True
        earliest, latest = stamps.wall.min() % DAY, stamps.wall.max() % DAY
        if local and latest == 0 and 0 < earliest == usual_gap(stamps.wall):
            self.notices.append(
                f"{source}: its times run from just after midnight to midnight, and were read as "
                "the starts of their intervals. If they are the ends, give --read stamps=end."
            )
        return False

    def _rounded(self, wall: Integers) -> Integers:
        step = self.options.step
        if step is None or not ((wall - wall[0]) % step).any():
            return wall
        rounded = (wall + step // 2) // step * step
        self.notices.append(
            f"{self._quote(rounded != wall)} was rounded to the step of {zones.duration(step)} "
            f"({(rounded != wall).sum():,} such in all)."
        )
        return rounded

    def _valued(self) -> Flags:
        return np.asarray(np.any([~np.isnan(column) for column in self.values], axis=0))

    def _localized(self, stamps: Stamps, local: Flags, zone: tzinfo, at_end: bool) -> Integers:
        if zone.utcoffset(None) is not None:
            return zones.instants(stamps.wall, zone)[0]
        lag = self._lag(stamps.wall, zone) if at_end else 0
        early, late = zones.instants(stamps.wall - lag, zone)
        if (skipped := local & (early == NEVER) & self._valued()).any():
            raise InputError(
                f"{self._quote(skipped)} does not exist in {zone}, where clocks skip it. If the "
                "file ignores summer time, give --timezone a fixed offset such as UTC+1."
            )
        repeated = local & (early != late)
        if stamps.turn is not None:
            early = np.where(stamps.turn == 2, late, early)
            repeated &= stamps.turn == 0
        if repeated.any():
            early = self._settled(stamps.wall, repeated, early, late, zone)
        return np.where(early == NEVER, NEVER, early + lag)

    def _lag(self, wall: Integers, zone: tzinfo) -> int:
        """One step if an interval's end is written on the clock that it began on, else 0.

        Such a file ends an interval at 02:00 as clocks skip that time, and at 03:00 twice as
        they go back.
        """
        step = self.options.step or usual_gap(wall) or 0
        (early, late), (start, late_start) = (zones.instants(wall - lag, zone) for lag in (0, step))
        in_spring = ((early == NEVER) & (start != NEVER) & self._valued()).any()
        in_autumn = (start != late_start).sum() > (early != late).sum()
        return step if in_spring or in_autumn else 0

    def _settled(
        self, wall: Integers, repeated: Flags, early: Integers, late: Integers, zone: tzinfo
    ) -> Integers:
        choice = self.options.repeated_hour
        if choice == "gap":
            return np.where(repeated, NEVER, early)
        second, unsettled = np.zeros_like(repeated), np.zeros_like(repeated)
        for rows in self.series:
            values = [column[rows] for column in self.values]
            second[rows], unsettled[rows] = second_pass(
                wall[rows], repeated[rows], values, trust_order=choice == "order"
            )
        if (unclear := unsettled & self._valued()).any():
            raise InputError(
                f"{self._quote(unclear)} happens twice in {zone}, where clocks go back, and the "
                "order of the rows does not show which is meant. Give --read repeated_hour=gap to "
                "leave that hour out, or --read repeated_hour=order to take first rows as earlier."
            )
        if choice is None:
            self.notices.append(
                f"{self._quote(repeated)} happens twice as clocks go back, and its rows were taken "
                "in their order. To leave that hour out, give --read repeated_hour=gap."
            )
        return np.where(unsettled, NEVER, np.where(second, late, early))

    def _periods(
        self, midnight: Integers, period: Integers, step: int | None, zone: tzinfo, described: str
    ) -> Timeline:
        """Numbered periods count time as it passes from local midnight, across clock changes."""
        most = int(period.max())
        usual = (each for each in _PERIOD_LENGTHS if most * each in (DAY - 3600, DAY, DAY + 3600))
        if not (step := self.options.step or step or next(usual, None)):
            raise InputError(
                f"{self._quote(period == most)} is the highest period, which does not show how "
                "long a period is. Give --read step=SECONDS."
            )
        start, end = _day_start(midnight, zone), _day_start(midnight + DAY, zone)
        times = start + (period - 1) * step
        if (beyond := (times >= end) & self._valued()).any():
            raise InputError(
                f"{self._quote(beyond)} is past the end of its day, which has "
                f"{(end - start)[first(beyond)] // step} periods in {zone}. "
                "Give --timezone the zone whose days the periods count."
            )
        return Timeline(np.where(times < end, times, NEVER), False, step, described)


def _day_start(midnight: Integers, zone: tzinfo) -> Integers:
    start = zones.instants(midnight, zone)[0]
    if (skipped := start == NEVER).any():  # Chile and Cuba change their clocks at midnight.
        start[skipped] = zones.instants(midnight[skipped] + 3600, zone)[0]
    return start


def _differ(wall: Integers, one: tzinfo, other: tzinfo) -> Flags:
    return np.not_equal(zones.instants(wall, one)[0], zones.instants(wall, other)[0])
