"""Reading one table into a series for each of its farms or turbines."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data import cells, limits, names, units
from flwr_vertical_gmm.data.cells import first
from flwr_vertical_gmm.data.day_rows import unfold_days
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.data.numbers import read_flags, read_numbers, same_value
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.plausibility import check_sentinels
from flwr_vertical_gmm.data.publishers import with_conventions
from flwr_vertical_gmm.data.roles import FARM, Roles, find_roles, flag_column
from flwr_vertical_gmm.data.series import Series
from flwr_vertical_gmm.data.steps import PATTERN, check_regular, commonest, usual_gap
from flwr_vertical_gmm.data.table import Table
from flwr_vertical_gmm.data.time_columns import find_time_columns
from flwr_vertical_gmm.data.timeline import Timeline, TimeReader
from flwr_vertical_gmm.data.zones import NEVER, duration, iso
from flwr_vertical_gmm.errors import InputError


@dataclass(frozen=True)
class Understanding:
    """How one table was read, as facts by heading."""

    source: str
    facts: dict[str, str]


@dataclass
class Findings:
    """What a reading has to tell the user, and the farms that it came across."""

    notices: list[str] = field(default_factory=list)
    tables: list[Understanding] = field(default_factory=list)
    farms: dict[str, None] = field(default_factory=dict)


@dataclass(frozen=True)
class _Channel:
    """One farm or turbine: its rows in file order, and its columns."""

    farm: str
    part: str
    keyed: bool
    rows: Integers
    power: int
    extras: dict[str, int]
    flag: int | None


def extract(
    table: Table,
    label: str,
    options: ReadOptions,
    wanted: Callable[[str], bool],
    findings: Findings,
    *,
    require_timezone: bool,
) -> list[Series]:
    """The series of the `wanted` farms. `label` names a farm that the table does not."""
    notices = findings.notices
    options = with_conventions(table, options, notices)
    extent = f"{len(table):,}, from {table.places[0].rpartition(', ')[2]}"
    table = unfold_days(_filtered(table, options))
    time_columns = find_time_columns(table, options.time, notices)
    roles = find_roles(table, time_columns, options, notices)
    if roles.farm is not None:
        table = _rows_of_farms(table, roles.farm, wanted, findings)
    channels = list(_channels(table, roles, label, options, wanted, findings))
    if not channels:
        return []
    numbers = {
        column: read_numbers(table, column, options)
        for column in dict.fromkeys(
            c for each in channels for c in (each.power, *each.extras.values())
        )
    }
    value = flag_column(table, options.exclude)[1] if options.exclude else None
    for column in {each.flag for each in channels if each.flag is not None}:
        numbers[column] = read_flags(table, column, value, options)
    groups = {id(each.rows): each.rows for each in channels}
    outputs = list(dict.fromkeys(each.power for each in channels))
    timeline = TimeReader(
        table, time_columns, list(groups.values()), [numbers[c] for c in outputs], options, notices
    ).timeline(require_timezone=require_timezone)
    unit = _units(table, outputs, options, notices)
    builder = _Builder(table, timeline, numbers, options, notices)
    series = [builder.series(each, unit[each.power]) for each in channels]
    keys = {"Farm column": roles.farm, "Turbine column": roles.turbine}
    facts = {
        "Rows": extent,
        "Time": f"{table.labels(time_columns.used)}, the interval's "
        + ("end" if timeline.at_end else "start"),
        "Zone": timeline.zone,
        "Output": table.labels(outputs),
        **{heading: table.labels([key]) for heading, key in keys.items() if key is not None},
        "Unit": ", ".join(dict.fromkeys(unit.values())),
        "Step": ", ".join(map(duration, sorted({each.data.step for each in series if each}))),
    }
    findings.tables.append(Understanding(table.source, facts))
    return [each for each in series if each]


def _filtered(table: Table, options: ReadOptions) -> Table:
    """Rows that meet the conditions; several values for one column are alternatives."""
    allowed: dict[int, list[str]] = {}
    for condition in options.where:
        column, equals, value = condition.partition("=")
        if not equals:
            raise InputError(
                f"The condition {names.quoted(condition)} has no value. "
                "Give --read where=COLUMN=VALUE."
            )
        allowed.setdefault(table.find(column, "--read where="), []).append(value)
    for index, values in allowed.items():
        texts, codes = cells.distinct(table.columns[index])
        keep = np.array([any(same_value(text, value) for value in values) for text in texts])
        if not keep.any():
            raise InputError(
                f"{table.source}: no row has {names.listed(values)} in {table.labels([index])}. "
                f"Give --read where= one of: {names.listed(texts)}."
            )
        table = table.take(np.flatnonzero(keep[codes]))
    return table


def _rows_of_farms(
    table: Table, column: int, wanted: Callable[[str], bool], findings: Findings
) -> Table:
    texts, codes = _key(table, column)
    findings.farms.update(dict.fromkeys(texts))
    keep = np.array([wanted(text) for text in texts])
    return table if keep.all() else table.take(np.flatnonzero(keep[codes]))


def _key(table: Table, column: int | None) -> tuple[list[str], Integers]:
    """The names in a key column, in their first spelling, and each row's position among them."""
    if column is None:
        return [""], np.zeros(len(table), np.int64)
    texts, codes = cells.distinct(table.columns[column])
    if "" in texts:
        raise InputError(
            f"{table.places[first(codes == texts.index(''))]}: {table.labels([column])} is empty, "
            "so the row belongs to nobody. Fill it in on every row."
        )
    spellings = {names.folded(text): names.tidy(text) for text in reversed(texts)}
    position = {key: index for index, key in enumerate(sorted(spellings))}
    merged = np.array([position[names.folded(text)] for text in texts], dtype=np.int64)
    return [spellings[key] for key in position], merged[codes]


def _channels(
    table: Table,
    roles: Roles,
    label: str,
    options: ReadOptions,
    wanted: Callable[[str], bool],
    findings: Findings,
) -> Iterator[_Channel]:
    farms, farm = _key(table, roles.farm)
    turbines, turbine = _key(table, roles.turbine)
    key = farm * len(turbines) + turbine
    order = np.argsort(key, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(key[order])) + 1) if len(order) else []
    limits.check(table.source, len(groups), limits.COLUMNS, "farms or turbines")
    shared = roles.farm is not None and len(groups) > len(np.unique(farm))
    if shared and not options.sum:
        raise InputError(
            f"{table.source}: a farm has several of {table.labels([roles.turbine or 0])}. Give "
            "--read sum=true to add them up, or --read farm_column= that column to keep them apart."
        )
    if roles.farm is None and len(turbines) > 1 and not options.sum:
        findings.notices.append(
            f"{table.source}: each of {names.listed(turbines, 3)} was read as a farm of its own. "
            "To add them up, give --read sum=true."
        )
    for rows in groups:
        for column, heading in roles.power.items():
            owner, part = farms[farm[rows[0]]], turbines[turbine[rows[0]]] or heading or ""
            name = owner or ("" if options.sum else part)
            findings.farms[name or label] = None
            if not wanted(name or label):
                continue
            own = owner or part or label
            extras = {each: _column_of(table, each, own, "extras") for each in options.extras}
            flag = None
            if options.exclude:
                flag = _column_of(table, flag_column(table, options.exclude)[0], own, "exclude")
            part = part if options.sum else ""
            yield _Channel(name or label, part, bool(owner), rows, column, extras, flag)


def _column_of(table: Table, pattern: str, farm: str, option: str) -> int:
    return table.find(pattern.replace(FARM, farm), f"--read {option}=")


def _units(
    table: Table, columns: list[int], options: ReadOptions, notices: list[str]
) -> dict[int, str]:
    in_rows = None if options.unit else _unit_in_rows(table)
    written = {column: units.unit_in(table.names[column]) or in_rows for column in columns}
    if options.unit:
        unit = units.parse_unit(options.unit)
        if other := [column for column in columns if written[column] not in (None, unit)]:
            notices.append(
                f"{table.source}: {table.labels(other)} was read in {unit} as you asked, "
                "though the header says otherwise."
            )
        return dict.fromkeys(columns, unit)
    titled = units.unit_in_title(table.title)
    if bare := [column for column in columns if written[column] is None]:
        which = "the output" if len(bare) == len(columns) else table.labels(bare)
        reason = "as the lines above the header say" if titled else "since no unit is given"
        notices.append(
            f"{table.source}: {which} was read in {titled or 'MW'}, {reason}. "
            "If that is wrong, give --unit UNIT."
        )
    return {column: written[column] or titled or "MW" for column in columns}


def _unit_in_rows(table: Table) -> str | None:
    """The unit in a column that holds nothing else."""
    for index, sample in enumerate(table.samples):
        if cells.mostly(sample, r"(?i)^[kmg]wh?$"):
            texts, codes = cells.distinct(table.columns[index])
            if len({text.lower() for text in texts} - {""}) > 1:
                raise InputError(
                    f"{table.quote(first(codes != codes[0]), index)} is not the first row's unit. "
                    f"Keep one with {names.read_flag('where', table.label(index) + '=UNIT')}."
                )
            return units.parse_unit(max(texts))
    return None


@dataclass
class _Builder:
    """Turns each channel of one table into a regular series."""

    table: Table
    timeline: Timeline
    numbers: dict[int, Floats]
    options: ReadOptions
    notices: list[str]

    def series(self, channel: _Channel, unit: str) -> Series | None:
        rows, times = channel.rows, self.timeline.times
        in_order = len(rows) == len(times) and times[0] != NEVER and (np.diff(times) > 0).all()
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
        check_regular(times, step, places.__getitem__, stated=self.options.step is not None)
        if own := self._own_rows(channel, times, values[channel.power], step):
            step, kept = own
            values = {column: each[kept] for column, each in values.items()}
            times, places = times[kept], places.take(kept)
        times = times - step if self.timeline.at_end else times
        power = values[channel.power]
        data = FarmData(
            channel.farm,
            times,
            power * 3600 / step if unit.endswith("h") else power,
            step,
            unit=units.power_unit(unit),
            extras={name: values[column] for name, column in channel.extras.items()},
            excluded=None if channel.flag is None else values[channel.flag] == 1,
        )
        absent_is_zero = self.options.absent == "zero"
        return Series(data, [(times, places)], channel.part, absent_is_zero, channel.keyed)

    def _check_sentinels(self, column: int, values: Floats, rows: Integers) -> None:
        check_sentinels(values, lambda position: self.table.quote(rows[position], column))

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
        raise InputError(
            f"{self.table.quote(rows[other], column)} conflicts with {values[one]:.12g} at "
            f"{self.table.places[rows[one]]}: both rows have the time {iso(times[one])}."
            f"{more if clash.sum() > 1 else ''} {self.timeline.hint} ".rstrip()
            + " Remove the wrong row; or, if the rows are different turbines or farms, give "
            "--read turbine_column=COLUMN --read sum=true or --read farm_column=COLUMN."
        )

    def _step(self, channel: _Channel, times: Integers) -> int:
        """A series too short to show its step has that of the whole table."""
        everyone = self.timeline.times
        step = usual_gap(times if len(times) > PATTERN else everyone[everyone != NEVER])
        if step is None:
            raise InputError(
                f"{self.table.places[channel.rows[0]]}: one time alone does not show how long an "
                "interval is. Give --read step=SECONDS."
            )
        return step

    def _own_rows(
        self, channel: _Channel, times: Integers, power: Floats, step: int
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
            f"--read step={step}."
        )
        return own, np.flatnonzero((times - times[first(known)]) % own == 0)
