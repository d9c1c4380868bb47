"""Reading a table of each farm's name and capacity, and perhaps the date from which it holds."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from flwr_vertical_gmm.arrays import Flags, Integers
from flwr_vertical_gmm.data.columns import names, units
from flwr_vertical_gmm.data.columns.finding import LISTED_FARM
from flwr_vertical_gmm.data.columns.numbers import NUMBER, is_numeric, present, read_numbers
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.files.containers import open_cells
from flwr_vertical_gmm.data.files.header import (
    check_widths,
    is_units_row,
    row_at,
    text_rows,
    with_unit,
)
from flwr_vertical_gmm.data.files.sources import read_files
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.option_use import ANY_TABLE, NUMBERS, TIMES, OptionUse
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.time.dates import NUMERIC_TIME, STARTS_WITH_DATE
from flwr_vertical_gmm.data.time.stamps import read_stamps
from flwr_vertical_gmm.data.time.time_columns import END_WORDS, START_WORDS
from flwr_vertical_gmm.data.time.zone_choice import Zoning
from flwr_vertical_gmm.data.time.zones import NEVER
from flwr_vertical_gmm.data.wording import option, scoped
from flwr_vertical_gmm.errors import InputError

SCOPE = "capacities"
# MW by the UTC time from which it holds. The earliest also holds before its time.
Rating = Mapping[int, float]
_OPTIONS = (*ANY_TABLE, *TIMES, *NUMBERS, "power", "unit", "time")
_CAPACITY = re.compile(r"(?i)capa[cz]|kapaz|rated|rating|nominal|install|leistung|puissance|pmax")
_DATE_WORDS = START_WORDS | {"since", "date"}
_UNIT_AFTER = r"(?i)\s*[kmg]?w$"
_FORM = "Write a line per farm, such as north,48.5, under the header farm,capacity_mw."


class _Entry(NamedTuple):
    name: str
    megawatts: float
    place: str
    since: int = NEVER


def read_capacities(
    source: str | Path, options: ReadOptions, notices: list[str]
) -> dict[str, Rating]:
    """Each farm's capacity. Messages name this file's own options, not the data's."""
    found: dict[str, dict[int, _Entry]] = {}
    with scoped(SCOPE):
        for entry in _all_entries(source, options, notices):
            before = found.setdefault(names.folded(entry.name), {}).setdefault(entry.since, entry)
            if before.megawatts != entry.megawatts:
                raise InputError(
                    f"{entry.place}: {names.quoted(entry.name)} has another capacity than at "
                    f"{before.place}. Keep one line per farm, or give each its own date in a "
                    "column called from."
                )
    return {
        next(iter(dated.values())).name: {since: each.megawatts for since, each in dated.items()}
        for dated in found.values()
    }


def _all_entries(source: str | Path, options: ReadOptions, notices: list[str]) -> Iterator[_Entry]:
    use = OptionUse()
    for file in read_files(source, notices):
        table = open_cells(file, options, lambda sheet: _amounts(sheet).any(), notices)
        use.mark_file(options, file, table)
        table = table if table.names else _named(table, options.header, notices)
        use.mark_missing(options, table.columns)
        yield from _entries(
            replace(table, names=use.renamed(table.names, options)), options, notices
        )
    use.mark(options, *TIMES)
    notices += use.notices(options, applying=_OPTIONS)


def _amounts(raw: TextTable) -> Flags:
    """The rows that have a number and something else."""
    plain = [pc.replace_substring_regex(column, _UNIT_AFTER, "") for column in raw.columns]
    numbered = np.any([cells.matching(column, NUMBER) for column in plain], axis=0)
    several = np.sum([cells.filled(column) for column in raw.columns], axis=0) >= 2
    remark = cells.matching(raw.columns[0], "^#")
    return np.asarray(numbered & several & ~remark)


def _named(raw: TextTable, header: int | None, notices: list[str]) -> TextTable:
    if not len(raw.columns) or not (amounts := _amounts(raw)).any():
        raise InputError(f"{raw.source}: no line has a name and a capacity. {_FORM}")
    top = _header_row(text_rows(raw, 100), amounts) if header is None else row_at(raw, header)
    head = text_rows(raw, (top or 0) + 2)
    labels, start = [""] * len(raw.columns), 0
    if top is not None:
        labels, start = [names.tidy(cell) for cell in head[top]], top + 1
        if start < len(head) and any(head[start]) and is_units_row(head[start], -1):
            labels = [with_unit(*pair) for pair in zip(labels, head[start], strict=True)]
            start += 1
    several = np.sum([cells.filled(column) for column in raw.columns], axis=0) >= 2
    rows = np.flatnonzero(several & ~cells.matching(raw.columns[0], "^#"))
    if not len(rows := rows[rows >= start]):
        raise InputError(f"{raw.source}: there are no lines below the header. {_FORM}")
    title = [" ".join(row) for row in head[: top or 0]]
    table = replace(raw.take(rows), names=labels, title=title)
    if raw.separator:
        check_widths(table, raw, rows[0] if top is None else top, notices)
    return replace(table, columns=[column.fill_null("") for column in table.columns])


def _header_row(head: list[list[str]], amounts: Flags) -> int | None:
    """The first row that names a farm and a capacity; or else the words above the first number."""
    worded = [
        index
        for index, row in enumerate(head)
        if sum(map(bool, row)) >= 2 and not amounts[index] and amounts[index:].any()
    ]
    above = [
        index
        for index in reversed(worded)
        if index < cells.first(amounts) and not is_units_row(head[index], -1)
    ]
    return next(iter([index for index in worded if _is_header(head[index])] or above), None)


def _is_header(row: list[str]) -> bool:
    about = [cell for cell in row if _CAPACITY.search(cell) or units.unit_in(cell)]
    return bool(about) and bool(LISTED_FARM.fitting([cell for cell in row if cell not in about]))


def _entries(table: TextTable, options: ReadOptions, notices: list[str]) -> list[_Entry]:
    plain = replace(
        table,
        columns=[
            pc.replace_substring_regex(each, r"(?i)(\d)\s*[kmg]?w$", r"\1")
            for each in table.columns
        ],
    )
    farm, amount = _columns(plain, options)
    stated = units.unit_in(table.names[amount]) or units.unit_in_title(table.title)
    stated = units.parse_unit(options.unit) if options.unit else stated
    entries, dates = dict[int, _Entry](), _dated(table)
    for row, value in enumerate(read_numbers(plain, amount, options)):
        name = names.tidy(table.columns[farm][row].as_py())
        if np.isnan(value) and name and any(table.columns[k][row].as_py() for k in dates):
            notices.append(
                f"{table.places[row]}: it has a date but no capacity, so it was left out. If the "
                f"capacity of {names.quoted(name)} changed then, fill it in."
            )
        if np.isnan(value) or name.lower() in ("total", "sum"):
            continue
        suffix = re.search(_UNIT_AFTER, table.columns[amount][row].as_py())
        unit = units.parse_unit(suffix[0]) if suffix else stated
        if value <= 0 or not name or (unit or "").endswith("h"):
            raise InputError(
                f"{table.quote(row, amount)} is not a named farm's positive power. {_FORM}"
            )
        if unit is None:
            notices.append(
                f"{table.source}: capacities were read in MW, since no unit is given. "
                "If that is wrong, call the column capacity_kw."
            )
        megawatts = units.converted_value(value, unit or "MW", "MW")
        entries[row] = _Entry(name, megawatts, table.places[row])
    stated_once = {(names.folded(each.name), each.megawatts) for each in entries.values()}
    if len(stated_once) == len({name for name, _ in stated_once}):
        return list(entries.values())
    since = _dates(table, options, notices)
    dated = {
        names.folded(e.name): row for row, e in reversed(entries.items()) if since[row] != NEVER
    }
    notices += [
        f"{each.place}: it has no date, so it holds before the dated lines of "
        f"{names.quoted(each.name)}. If it is a later capacity, give its date."
        for row, each in entries.items()
        if since[row] == NEVER and dated.get(names.folded(each.name), row) < row
    ]
    return [each._replace(since=int(since[row])) for row, each in entries.items()]


def _dated(table: TextTable) -> list[int]:
    return [
        index
        for index, sample in enumerate(table.samples)
        if cells.mostly(sample, STARTS_WITH_DATE)
        or (cells.mostly(sample, NUMERIC_TIME) and names.words(table.names[index]) & _DATE_WORDS)
    ]


def _dates(table: TextTable, options: ReadOptions, notices: list[str]) -> Integers:
    """The time from which each line holds; NEVER for a line that holds from the beginning."""
    since = np.full(len(table), NEVER)
    columns = [k for k in _dated(table) if not names.words(table.names[k]) & END_WORDS]
    if not columns and not options.time:
        return since
    starts = [k for k in columns if names.words(table.names[k]) & (START_WORDS | {"since"})]
    if options.time:
        starts = [table.find(options.time, "time")]
    if len(starts := starts or columns) > 1:
        raise InputError(
            f"{table.source}: it is not clear from which date a capacity holds. "
            f"Give {option('time')} one of: {table.labels(starts)}."
        )
    rows = np.flatnonzero(present(table.columns[starts[0]], options))
    if len(rows):
        zoning = Zoning(table.take(rows), options, [])  # A date needs no note on its zone.
        since[rows] = zoning.bounds(read_stamps(zoning.table, starts, options, notices), starts)
    return since


def _columns(table: TextTable, options: ReadOptions) -> tuple[int, int]:
    """The columns of the names and of the capacities."""
    kinds = [is_numeric(table, index, options) for index in range(len(table.columns))]
    dated = _dated(table)
    used = [index for index, kind in enumerate(kinds) if kind is not None and index not in dated]
    called = [index for index in used if LISTED_FARM.fitting(table.names, [index])]
    amount = _best(
        table,
        used,
        "power",
        options.power,
        [
            lambda index: bool(_CAPACITY.search(table.names[index])),
            lambda index: bool(kinds[index]),
            lambda index: bool(units.unit_in(table.names[index])),
            lambda index: index not in called,
        ],
    )
    farm = _best(
        table,
        [index for index in used if index != amount],
        "farm_column",
        options.farm_column,
        [
            lambda index: index in called,
            lambda index: not kinds[index],
            lambda index: names.folded(table.names[index]) == "farm",
        ],
    )
    return farm, amount


def _best(
    table: TextTable,
    columns: list[int],
    key: str,
    stated: str | None,
    signs: list[Callable[[int], bool]],
) -> int:
    """The stated column, or the one left when each sign in turn narrows the choice."""
    if stated:
        return table.find(stated, key)
    for sign in signs:
        columns = list(filter(sign, columns)) or columns
    if len(columns) != 1:
        raise InputError(
            f"{table.source}: it is not clear which columns hold the names and the capacities. "
            f"Give {option(key)} one of: {table.labels(columns or range(len(table.columns)))}."
        )
    return columns[0]
