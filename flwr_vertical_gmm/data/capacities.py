"""Reading a table of each farm's name and capacity."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from flwr_vertical_gmm.arrays import Flags
from flwr_vertical_gmm.data import cells, names, units
from flwr_vertical_gmm.data.containers import open_cells
from flwr_vertical_gmm.data.header import check_widths, is_units_row, text_rows, with_unit
from flwr_vertical_gmm.data.numbers import NUMBER, is_numeric, read_numbers
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.sources import read_files
from flwr_vertical_gmm.data.table import Table
from flwr_vertical_gmm.errors import InputError

_CAPACITY = re.compile(r"(?i)capa[cz]|kapaz|rated|rating|nominal|install|leistung|puissance|pmax")
_NAME = {"farm", "name", "site", "plant", "station", "park", "windpark", "windfarm", "duid"}
_UNIT_AFTER = r"(?i)\s*[kmg]?w$"
_FORM = "Write a line per farm, such as north,48.5, under the header farm,capacity_mw."


def read_capacities(source: str | Path, notices: list[str]) -> dict[str, float]:
    """Each farm's capacity in MW. The data's own options do not apply to this file."""
    found: dict[str, tuple[str, float, str]] = {}
    for file in read_files(source, notices):
        table = open_cells(file, ReadOptions(), lambda sheet: _amounts(sheet).any(), notices)
        for name, megawatts, place in _entries(
            table if table.names else _named(table, notices), notices
        ):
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


def _named(raw: Table, notices: list[str]) -> Table:
    if not len(raw.columns) or not (amounts := _amounts(raw)).any():
        raise InputError(f"{raw.source}: no line has a name and a capacity. {_FORM}")
    head = text_rows(raw, 100)
    worded = [
        index
        for index, row in enumerate(head)
        if sum(map(bool, row)) >= 2 and not amounts[index] and amounts[index:].any()
    ]
    headers = [index for index in worded if _is_header(head[index])]
    above = [index for index in worded if index < cells.first(amounts)]
    top = (
        headers[0]
        if headers
        else next((i for i in above[::-1] if not is_units_row(head[i], -1)), None)
    )
    labels, start = [""] * len(raw.columns), 0
    if top is not None:
        labels, start = [names.tidy(cell) for cell in head[top]], top + 1
        if start < len(head) and any(head[start]) and is_units_row(head[start], -1):
            labels = [with_unit(*pair) for pair in zip(labels, head[start], strict=True)]
            start += 1
    several = np.sum([cells.filled(column) for column in raw.columns], axis=0) >= 2
    rows = np.flatnonzero(several & ~cells.matching(raw.columns[0], "^#"))
    rows = rows[rows >= start]
    title = [" ".join(row) for row in head[: top or 0]]
    table = replace(raw.take(rows), names=labels, title=title)
    if raw.separator:
        check_widths(table, raw, rows[0] if top is None else top, notices)
    return replace(table, columns=[column.fill_null("") for column in table.columns])


def _is_header(row: list[str]) -> bool:
    about = [cell for cell in row if _CAPACITY.search(cell) or units.unit_in(cell)]
    return bool(about) and any(names.words(cell) & _NAME for cell in row if cell not in about)


def _entries(table: Table, notices: list[str]) -> list[tuple[str, float, str]]:
    plain = replace(
        table,
        columns=[
            pc.replace_substring_regex(each, r"(?i)(\d)\s*[kmg]?w$", r"\1")
            for each in table.columns
        ],
    )
    kinds = [is_numeric(plain, index, ReadOptions()) for index in range(len(table.columns))]
    numeric = [index for index, kind in enumerate(kinds) if kind]
    rated = [index for index, name in enumerate(table.names) if _CAPACITY.search(name)]
    rated = [index for index in rated if index in numeric] or rated
    with_units = [index for index in numeric if units.unit_in(table.names[index])]
    headed = [index for index in numeric if not names.words(table.names[index]) & _NAME]
    amount = _only(
        table, [i for i in rated if i in with_units] or rated or with_units or headed, "capacity_mw"
    )
    others = [index for index, kind in enumerate(kinds) if kind is not None and index != amount]
    called = [index for index in others if names.words(table.names[index]) & _NAME]
    exact = [index for index in called if names.folded(table.names[index]) == "farm"]
    texts = [index for index in others if not kinds[index]]
    farm = _only(table, exact or called or texts or others, "farm")
    stated = units.unit_in(table.names[amount]) or units.unit_in_title(table.title)
    entries = []
    for row, value in enumerate(read_numbers(plain, amount, ReadOptions())):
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


def _only(table: Table, columns: list[int], heading: str) -> int:
    if len(columns) != 1:
        raise InputError(
            f"{table.source}: it is not clear which of "
            f"{table.labels(columns or range(len(table.columns)))} is {heading}. {_FORM}"
        )
    return columns[0]
