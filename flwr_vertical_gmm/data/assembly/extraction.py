"""Reading one table into a series for each of its farms or turbines."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from flwr_vertical_gmm.arrays import Integers
from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.data.assembly.readings import Readings
from flwr_vertical_gmm.data.assembly.series_builder import Channel, SeriesBuilder
from flwr_vertical_gmm.data.bad_rows import check_rare_names, check_strays
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.columns.numbers import read_flags, read_numbers, same_value
from flwr_vertical_gmm.data.columns.output_units import output_units
from flwr_vertical_gmm.data.columns.publishers import with_conventions
from flwr_vertical_gmm.data.columns.roles import FARM, Roles, find_roles, flag_column
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.option_use import OptionUse
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.time.day_rows import unfold_days
from flwr_vertical_gmm.data.time.time_columns import find_time_columns
from flwr_vertical_gmm.data.time.time_rows import TimeRows
from flwr_vertical_gmm.data.time.timeline import read_timeline
from flwr_vertical_gmm.data.time.zones import duration
from flwr_vertical_gmm.data.wording import option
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
    use: OptionUse = field(default_factory=OptionUse)


def extract(
    table: TextTable,
    label: str,
    options: ReadOptions,
    wanted: Callable[[str], bool],
    findings: Findings,
    *,
    require_timezone: bool,
    live: bool = False,
) -> list[Readings]:
    """The series of the `wanted` farms. `label` names a farm that the table does not.

    A `live` reading also stops at rows that a person would only be told of.
    """
    notices = findings.notices
    table = replace(table, names=findings.use.renamed(table.names, options))
    options = with_conventions(table, options, notices)
    extent = f"{len(table):,}, from {table.places[0].rpartition(', ')[2]}"
    table = unfold_days(filtered(table, options))
    time_columns = find_time_columns(table, options.time, notices)
    roles = find_roles(table, time_columns, options, notices)
    if roles.farm is not None:
        every, table = table, _rows_of_farms(table, roles.farm, wanted, findings)
        if live and not len(table):  # The table's only farm may stand in.
            check_rare_names(every, roles.farm)
    if live and roles.turbine is not None and options.absent != "zero":
        check_rare_names(table, roles.turbine)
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
    values = [numbers[column] for column in outputs]
    rows = TimeRows(table, time_columns, list(groups.values()), values, options, notices)
    timeline = read_timeline(rows, require_timezone=require_timezone)
    if live:
        check_strays(table, timeline.times, rows.valued)
    findings.use.mark(options, *timeline.used_options)
    findings.use.mark_missing(options, (table.columns[column] for column in numbers))
    unit = output_units(table, outputs, options, notices)
    builder = SeriesBuilder(table, timeline, numbers, options, notices, live)
    series = [piece for each in channels for piece in builder.pieces(each, unit[each.power])]
    keys = {"Farm column": roles.farm, "Turbine column": roles.turbine}
    facts = {
        "Rows": extent,
        "Time": f"{table.labels(time_columns.used)}, the interval's "
        + ("end" if timeline.at_end else "start"),
        "Zone": timeline.zone,
        "Output": table.labels(outputs),
        **{heading: table.labels([key]) for heading, key in keys.items() if key is not None},
        "Unit": ", ".join(dict.fromkeys(unit.values())),
        "Step": ", ".join(map(duration, sorted({each.data.step for each in series}))),
    }
    findings.tables.append(Understanding(table.source, facts))
    return series


def filtered(table: TextTable, options: ReadOptions) -> TextTable:
    """Rows that meet the conditions; several values for one column are alternatives."""
    allowed: dict[int, list[str]] = {}
    for condition in options.where:
        column, equals, value = condition.partition("=")
        if not equals:
            raise InputError(
                f"The condition {names.quoted(condition)} has no value. "
                f"Give {option('where', 'COLUMN=VALUE')}."
            )
        allowed.setdefault(table.find(column, "where"), []).append(value)
    for index, values in allowed.items():
        texts, codes = cells.distinct(table.columns[index])
        keep = np.array([any(same_value(text, value) for value in values) for text in texts])
        if not keep.any():
            raise InputError(
                f"{table.source}: no row has {names.listed(values)} in {table.labels([index])}. "
                f"Give {option('where')} one of: {names.listed(texts)}."
            )
        table = table.take(np.flatnonzero(keep[codes]))
    return table


def _rows_of_farms(
    table: TextTable, column: int, wanted: Callable[[str], bool], findings: Findings
) -> TextTable:
    texts, codes = _key(table, column)
    findings.farms.update(dict.fromkeys(texts))
    keep = np.array([wanted(text) for text in texts])
    return table if keep.all() else table.take(np.flatnonzero(keep[codes]))


def _key(table: TextTable, column: int | None) -> tuple[list[str], Integers]:
    """The names in a key column, in their first spelling, and each row's position among them."""
    if column is None:
        return [""], np.zeros(len(table), np.int64)
    texts, codes = cells.distinct(table.columns[column])
    if "" in texts:
        empty = codes == texts.index("")
        raise table.error(
            empty,
            f"{table.places[first(empty)]}: {table.labels([column])} is empty, "
            "so the row belongs to nobody. Fill it in on every row.",
        )
    spellings = {names.folded(text): names.tidy(text) for text in reversed(texts)}
    position = {key: index for index, key in enumerate(sorted(spellings))}
    merged = np.array([position[names.folded(text)] for text in texts], dtype=np.int64)
    return [spellings[key] for key in position], merged[codes]


def _channels(
    table: TextTable,
    roles: Roles,
    label: str,
    options: ReadOptions,
    wanted: Callable[[str], bool],
    findings: Findings,
) -> Iterator[Channel]:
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
            f"{option('sum', 'true')} to add them up, or {option('farm_column')} that column to "
            "keep them apart."
        )
    if roles.farm is None and len(turbines) > 1 and not options.sum:
        findings.notices.append(
            f"{table.source}: each of {names.listed(turbines, 3)} was read as a farm of its own. "
            f"To add them up, give {option('sum', 'true')}."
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
            yield Channel(name or label, part, bool(owner), rows, column, extras, flag)


def _column_of(table: TextTable, pattern: str, farm: str, key: str) -> int:
    return table.find(pattern.replace(FARM, farm), key)
