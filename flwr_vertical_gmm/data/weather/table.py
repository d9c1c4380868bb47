"""The numbers in one table of weather runs, as a column for each quantity and height.

Vendors also spread them over rows (by variable, level or member) and over columns (by member, or by
the days since the run). Each such slice becomes `Rows` of its own.
"""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.columns.finding import Role, spelled
from flwr_vertical_gmm.data.columns.numbers import is_numeric, read_numbers
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.runs.tables import Rows, RunSource, member_numbers, slices
from flwr_vertical_gmm.data.runs.times import LEAD, RunTimes
from flwr_vertical_gmm.data.time.stamps import DAY
from flwr_vertical_gmm.data.time.steps import usual_gap
from flwr_vertical_gmm.data.time.zones import NEVER
from flwr_vertical_gmm.data.weather.checks import coded, missing_remedy
from flwr_vertical_gmm.data.weather.wind import MEMBER, meaning
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Caution

_FORM = "Give it the columns issue_time, target_time and numbers such as speed and direction."
_VARIABLE = Role(
    "variable", [spelled(r"(variable|var|field|param|parameter|element|short)(name)?")]
)
_LEVEL = Role("height", [spelled(r"height(m|aboveground)?|level|lev|isobaricinhpa")])
_UNIT = Role("unit", [spelled("units")])
# As Open-Meteo marks the columns of earlier runs and of members.
EARLIER = re.compile(r"(?i)[ _]previous[ _]day ?(\d+)")
_OF_MEMBER = re.compile(r"(?i)[ _]member[ _]?(\d+)")
_MOST_SLICES = 500


class _Layout(NamedTuple):
    """The columns of values, and those that say what a row's values are."""

    values: list[int]
    members: list[int]
    variable: int | None
    level: int | None
    unit: int | None


def read_rows(table: TextTable, farm_column: int | None, source: RunSource) -> Iterator[Rows]:
    times = source.times(table, issued_apart=any(map(EARLIER.search, table.names)))
    layout, labels = _layout(table, {*times.columns, farm_column}, source), list[str]()
    members = member_numbers(table, layout.members)
    keys = [each for each in (layout.variable, layout.level, layout.unit) if each is not None]
    for cell, rows in slices(table, keys, _MOST_SLICES):
        part, targets = table.take(rows), times.targets[rows]
        for (days, member), columns in _values(part, layout, cell, source).items():
            labels += columns
            for issued in _issue_times(times, rows, days):
                yield Rows(issued, targets, columns, part.places, members[rows] + member, times)
    if not labels:
        raise InputError(f"{table.source}: it has no column of numbers. {_FORM}")
    source.use.mark_missing(source.options, (table.columns[k] for k in layout.values))
    source.understood(table, times, {"Values": names.listed(dict.fromkeys(labels))})


def _layout(table: TextTable, taken: set[int | None], source: RunSource) -> _Layout:
    options = source.options

    def tell(text: str, columns: list[int]) -> None:
        source.notices += [f"{table.source}: {text} {table.labels(columns)}."] * bool(columns)

    # A column with no name is a row number, or the empty cell after a last separator.
    free = [k for k, name in enumerate(table.names) if name and k not in taken]
    texts = [k for k in free if is_numeric(table, k, options) is False]
    members = [k for k in free if MEMBER.fitting(table.names, [k])]
    tell("its values are averaged over", [k for k in members if _varies(table, k)])
    variable, unit = (role.find(table, options, texts) for role in (_VARIABLE, _UNIT))
    level = _LEVEL.find(table, options, free)
    selectors = {table.find(each.partition("=")[0], "where") for each in options.where}
    values = [k for k in free if k not in (*members, variable, level, unit, *selectors)]
    if variable is not None and not Role("value").fitting(table.names, values):
        lone = len(set(values) - set(texts)) == 1 and _varies(table, variable)
        variable = variable if lone else None
    if options.extras and variable is None:
        plain = [_without_endings(name) for name in table.names]
        wanted = [plain[table.find(name, "extras")] for name in options.extras]
        values = [k for k, name in enumerate(plain) if name in wanted]
    else:
        worded = [k for k in values if k in texts and not LEAD.fitting(table.names, [k])]
        tell("left out as not being numbers:", worded)
        values = [k for k in values if k not in texts]
    if variable is not None:
        values = Role("value").fitting(table.names, values) or values
    elif level is not None and not _varies(table, level):
        # One level tells nothing apart, and older models know its columns by their plain names.
        level = level if spelled("heightm?")(table.names[level]) else None
    if any(map(EARLIER.search, table.names)):
        tell("left out as hindsight:", [k for k in values if not _days(table.names[k])])
        values = [k for k in values if _days(table.names[k])]
    return _Layout(values, members, variable, level, unit)


def _values(
    part: TextTable, layout: _Layout, cell: Mapping[int | None, str], source: RunSource
) -> dict[tuple[int, int], dict[str, Floats]]:
    """One slice's columns by label, for each number of days since the run and each member."""
    variable, level, unit = (cell.get(k, "") for k in (layout.variable, layout.level, layout.unit))
    if variable and source.options.extras and not names.matches(variable, source.options.extras):
        return {}
    if layout.level is not None and not (level or variable):
        raise InputError(f"{part.quote(0, layout.level)} is no height. Give one.")
    groups: dict[tuple[int, int], dict[str, Floats]] = {}
    for column in layout.values:
        name = (
            variable if variable and len(layout.values) == 1 else f"{variable} {part.names[column]}"
        )
        member, label = _OF_MEMBER.search(name), _label(name, level, unit, long=bool(variable))
        group = groups.setdefault((_days(name), int(member[1]) + 1 if member else 0), {})
        if label in group:
            raise InputError(
                f"{part.source}: several columns are called {names.quoted(label)}. Rename them."
            )
        group[label] = _checked(part, column, label, source)
    return groups


def _without_endings(name: str) -> str:
    return _OF_MEMBER.sub("", EARLIER.sub("", name))


def _days(name: str) -> int:
    return int(found[1]) if (found := EARLIER.search(name)) else 0


def _varies(table: TextTable, column: int) -> bool:
    return cells.count_distinct([table.columns[column]]) > 1


def _issue_times(times: RunTimes, rows: Integers, days: int) -> Iterator[Integers]:
    if not days:
        yield times.issued[rows]
        return
    targets = times.targets[rows]
    # Each value also goes into the next run, so that a run has two to interpolate between.
    for later in {0, min(usual_gap(np.unique(targets[targets != NEVER])) or 0, DAY // 4)}:
        yield np.where(targets == NEVER, NEVER, targets - days * DAY + later)


def _label(name: str, level: str, unit: str, *, long: bool) -> str:
    """The same for names that differ in case and spacing, as those of two exports may."""
    name = _without_endings(name)
    wind = meaning(name)
    if unit and (long or (wind and wind.kind != "direction")):
        name += f" ({unit})"
    if metres := re.fullmatch(r"(?i)(\d+(?:[.,]\d+)?) ?(?:m\b.*)?", level):
        level = f"{float(metres[1].replace(',', '.')):g}m"
    if level:
        name = f"{level} {name}"
    return names.folded(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)).replace(" ", "_")


def _checked(table: TextTable, column: int, label: str, source: RunSource) -> Floats:
    values = read_numbers(table, column, source.options)
    if (odd := coded(label, values)).any():
        remedy = missing_remedy(table.columns[column][first(odd)].as_py())
        text = f"{table.quote(first(odd), column)} {remedy}"
        if meaning(label):
            raise InputError(text)
        source.notices.append(Caution(text))  # Nothing says what such a column can hold.
    return values
