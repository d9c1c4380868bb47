"""Reading a table of each farm's name and capacity."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from flwr_vertical_gmm.arrays import Flags
from flwr_vertical_gmm.data import cells, names, units
from flwr_vertical_gmm.data.containers import open_cells
from flwr_vertical_gmm.data.header import check_widths, is_units_row, row_at, text_rows, with_unit
from flwr_vertical_gmm.data.numbers import NUMBER, is_numeric, read_numbers
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.sources import read_files
from flwr_vertical_gmm.data.table import Table
from flwr_vertical_gmm.errors import InputError

SCOPE = "capacities"
_CAPACITY = re.compile(r"(?i)capa[cz]|kapaz|rated|rating|nominal|install|leistung|puissance|pmax")
_NAME = {"farm", "name", "site", "plant", "station", "park", "windpark", "windfarm", "duid"}
_UNIT_AFTER = r"(?i)\s*[kmg]?w$"
_FORM = "Write a line per farm, such as north,48.5, under the header farm,capacity_mw."


def read_capacities(
    source: str | Path, options: ReadOptions, notices: list[str]
) -> dict[str, float]:
    """Each farm's capacity in MW. Messages name this file's own options, not the data's."""
    own: list[str] = []
    try:
        capacities = _read(source, options, own)
    except InputError as error:
        raise InputError(_scoped(str(error))) from error
    notices += map(_scoped, own)
    return capacities


def _scoped(message: str) -> str:
    return re.sub(r"--read ('?)", rf"--read \1{SCOPE}:", message.replace("--unit ", "--read unit="))


def _read(source: str | Path, options: ReadOptions, notices: list[str]) -> dict[str, float]:
    found: dict[str, tuple[str, float, str]] = {}
    for file in read_files(source, notices):
        table = open_cells(file, options, lambda sheet: _amounts(sheet).any(), notices)
        table = table if table.names else _named(table, options.header, notices)
        for name, megawatts, place in _entries(table, options, notices):
            _, before, where = found.setdefault(names.folded(name), (name, megawatts, place))
            if before != megawatts:
                raise InputError(
                    f"{place}: {names.quoted(name)} has another capacity than at {where}. "
                    "Keep one line per farm."
                )
    return {name: megawatts for name, megawatts, _ in found.values()}


def _amounts(raw: Table) -> Flags:
    """The rows that have a number and something else."""
    plain = [pc.replace_substring_regex(column, _UNIT_AFTER, "") for column in raw.columns]
    numbered = np.any([cells.matching(column, NUMBER) for column in plain], axis=0)
    several = np.sum([cells.filled(column) for column in raw.columns], axis=0) >= 2
    remark = cells.matching(raw.columns[0], "^#")
    return np.asarray(numbered & several & ~remark)


def _named(raw: Table, header: int | None, notices: list[str]) -> Table:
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
    return bool(about) and any(names.words(cell) & _NAME for cell in row if cell not in about)


def _entries(
    table: Table, options: ReadOptions, notices: list[str]
) -> list[tuple[str, float, str]]:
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
    entries = []
    for row, value in enumerate(read_numbers(plain, amount, options)):
        name = names.tidy(table.columns[farm][row].as_py())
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
        entries.append((name, units.converted_value(value, unit or "MW", "MW"), table.places[row]))
    return entries


def _columns(table: Table, options: ReadOptions) -> tuple[int, int]:
    """The columns of the names and of the capacities."""
    kinds = [is_numeric(table, index, options) for index in range(len(table.columns))]
    used = [index for index, kind in enumerate(kinds) if kind is not None]
    called = [index for index in used if names.words(table.names[index]) & _NAME]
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
    table: Table,
    columns: list[int],
    key: str,
    stated: str | None,
    signs: list[Callable[[int], bool]],
) -> int:
    """The stated column, or the one left when each sign in turn narrows the choice."""
    if stated:
        return table.find(stated, f"--read {key}=")
    for sign in signs:
        columns = list(filter(sign, columns)) or columns
    if len(columns) != 1:
        raise InputError(
            f"{table.source}: it is not clear which columns hold the names and the capacities. "
            f"Give --read {key}= one of: {table.labels(columns or range(len(table.columns)))}."
        )
    return columns[0]
