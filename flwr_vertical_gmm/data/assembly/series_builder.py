"""Turning the rows of one farm or turbine into a regular series."""

from dataclasses import dataclass, replace

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.assembly.meters import differences
from flwr_vertical_gmm.data.assembly.plausibility import sentinels
from flwr_vertical_gmm.data.assembly.readings import Readings
from flwr_vertical_gmm.data.columns import names, units
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.time.steps import PATTERN, check_regular, commonest, usual_gap
from flwr_vertical_gmm.data.time.timeline import Timeline
from flwr_vertical_gmm.data.time.zones import NEVER, duration
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.settings.layout import iso


@dataclass(frozen=True)
class Channel:
    """One farm or turbine: its rows in file order, and its columns."""

    farm: str
    part: str
    keyed: bool
    rows: Integers
    power: int
    extras: dict[str, int]
    flag: int | None


@dataclass
class SeriesBuilder:
    """Turns each channel of one table into a regular series."""

    table: TextTable
    timeline: Timeline
    numbers: dict[int, Floats]
    options: ReadOptions
    notices: list[str]
    live: bool = False

    def pieces(self, channel: Channel, unit: str) -> list[Readings]:
        """One for each step that its rows have. They are joined as those of several files are."""
        if (lengths := self.timeline.lengths) is None:
            return list(filter(None, [self._series(channel, unit)]))
        steps = np.unique(lengths[channel.rows]).tolist()
        if len(steps) > 1:
            self.notices.append(
                f"{self.table.source}: its intervals are {' and '.join(map(duration, steps))} "
                "long, so the shorter ones were averaged."
            )
        found = (
            replace(self, timeline=replace(self.timeline, step=step))._series(
                replace(channel, rows=channel.rows[lengths[channel.rows] == step]), unit
            )
            for step in steps
        )
        return list(filter(None, found))

    def _series(self, channel: Channel, unit: str) -> Readings | None:
        rows, times = channel.rows, self.timeline.times
        in_order = len(rows) == len(times) and times.min() != NEVER and (np.diff(times) > 0).all()
        columns = [channel.power, *channel.extras.values()]
        columns += [] if channel.flag is None else [channel.flag]
        values, places = {column: self.numbers[column] for column in columns}, self.table.places
        if not in_order:
            rows = rows[times[rows] != NEVER]
            if not len(rows):
                return None
            rows = rows[np.argsort(times[rows], kind="stable")]
            starts = np.flatnonzero(np.r_[True, np.diff(times[rows]) > 0])
            values = {column: self._collapsed(column, rows, starts) for column in columns}
            rows = rows[starts]
            times, places = times[rows], places.take(rows)
        for column in (channel.power, *channel.extras.values()):
            self._check_sentinels(column, values[column], rows)
        step = self.timeline.step or self._step(channel, times)
        check_regular(times, step, places, stated=self.options.step is not None)
        if own := self._own_rows(channel, times, values[channel.power], step):
            step, kept = own
            values = {column: each[kept] for column, each in values.items()}
            times, places = times[kept], places.take(kept)
        power = values[channel.power]
        if self.options.sign == "negative":
            power = 0.0 - power
        if self.options.cumulative:
            power, unit = self._counted(channel, times, power, step), units.power_unit(unit) + "h"
        times = times - step if self.timeline.at_end else times
        data = FarmData(
            channel.farm,
            times,
            power * 3600 / step if unit.endswith("h") else power,
            step,
            unit=units.power_unit(unit),
            extras={name: values[column] for name, column in channel.extras.items()},
            excluded=None if channel.flag is None else values[channel.flag] == 1,
            partial_intervals=self.options.parts == "most",
        )
        origins = [(times, places)]
        return Readings(
            data, origins, channel.part, self.options, channel.keyed, self.timeline.clock
        )

    def _counted(self, channel: Channel, times: Integers, readings: Floats, step: int) -> Floats:
        """The energy of each row's interval, from the readings of a cumulative meter."""
        energy, restarts = differences(times, readings, step)
        if restarts:
            self.notices.append(
                f"{self.table.source}: the meter of {names.quoted(channel.part or channel.farm)} "
                f"restarts or jumps back {restarts:,} times. Each leaves a gap."
            )
        if self.timeline.at_end or self.timeline.whole_intervals or self.options.stamps:
            return energy
        self.notices.append(
            f"{self.table.source}: each meter reading was taken to be made at its time. If it "
            f"includes the interval that starts then, give {option('stamps', 'start')}."
        )
        return np.append(energy[1:], np.nan)

    def _check_sentinels(self, column: int, values: Floats, rows: Integers) -> None:
        if (far := sentinels(values, self.timeline.times[rows] if self.live else None)).any():
            value = repr(float(values[first(far)])).removesuffix(".0")
            raise self.table.error(
                rows[far],
                f"{self.table.quote(rows[first(far)], column)} looks like a sentinel for a missing "
                f"value ({far.sum():,} such in all). If it is, give {option('missing', value)} to "
                "leave gaps there.",
                column,
            )

    def _collapsed(self, column: int, rows: Integers, starts: Integers) -> Floats:
        """One value per time. An empty cell does not contradict a filled one."""
        values = self.numbers[column][rows]
        if len(starts) == len(rows):
            return values
        low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        if not (clash := low < high).any():
            return low
        times = self.timeline.times[rows]
        same = (times == times[starts[first(clash)]]) & ~np.isnan(values)
        one = first(same)
        other = first(same & (values != values[one]))
        more = f" So do {clash.sum() - 1:,} more times, up to {iso(times[starts[clash][-1]])}."
        raise self.table.error(
            rows[np.isin(times, times[starts[clash]])],
            f"{self.table.quote(rows[other], column)} conflicts with {values[one]:.12g} at "
            f"{self.table.places[rows[one]]}: both rows have the time {iso(times[one])}."
            f"{more if clash.sum() > 1 else ''} {self.timeline.hint} ".rstrip()
            + " Remove the wrong row; or, if the rows are different turbines or farms, give "
            f"{option('turbine_column', 'COLUMN')} and {option('sum', 'true')}, or "
            f"{option('farm_column', 'COLUMN')}.",
            column,
        )

    def _step(self, channel: Channel, times: Integers) -> int:
        """A series too short to show its step has that of the whole table."""
        everyone = self.timeline.times
        step = usual_gap(times if len(times) > PATTERN else everyone[everyone != NEVER])
        if step is None:
            raise InputError(
                f"{self.table.places[channel.rows[0]]}: one time alone does not show how long an "
                f"interval is. Give {option('step', 'SECONDS')}."
            )
        return step

    def _own_rows(
        self, channel: Channel, times: Integers, power: Floats, step: int
    ) -> tuple[int, Integers] | None:
        """The step and rows of a farm that fills only every so many rows of a finer table."""
        known = ~np.isnan(power)
        if self.timeline.step or known.all() or known.sum() <= PATTERN:
            return None
        own = commonest(gaps := np.diff(times[known]))
        if own == step or (gaps % own).any():
            return None
        self.notices.append(
            f"{self.table.source}: {names.quoted(channel.farm)} has a value only every "
            f"{duration(own)}, and was read at that step. If the rows between are gaps, give "
            f"{option('step', step)}."
        )
        return own, np.flatnonzero((times - times[first(known)]) % own == 0)
