"""Reading a table of forecasts, whether vgmm wrote it or a vendor did."""

import logging
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.data.columns import names, units
from flwr_vertical_gmm.data.columns.numbers import read_numbers
from flwr_vertical_gmm.data.files.containers import open_cells
from flwr_vertical_gmm.data.files.header import time_key, with_header
from flwr_vertical_gmm.data.files.sources import data_paths, read_files
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.growing import Look, Watch
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.time import zones
from flwr_vertical_gmm.data.time.stamps import read_stamps
from flwr_vertical_gmm.data.wording import NO_OPTIONS, worded
from flwr_vertical_gmm.errors import InputError

_LOG = logging.getLogger(__name__)
_FORM = "Give it the columns issue_time, target_time, and point or quantiles such as q10,q50,q90."


class ForecastTable(NamedTuple):
    """R rows in order of target time and then issue time, with `values` (R, L) at `levels` (L,).

    A point forecast has the one level 0.5. `horizons` is None if the file has no such column.
    """

    issue_times: Integers
    target_times: Integers
    horizons: Floats | None
    levels: Floats
    values: Floats


def read_forecast_table(
    path: str | Path, unit: str | None = None, *, settled: int | None = None
) -> ForecastTable:
    """Columns that name a unit of power are converted to `unit`, if that is given.

    Only the first `settled` bytes are read. Without that, a last line that looks cut is left out.
    """
    with worded(NO_OPTIONS):
        return _read(path, unit, settled)


def _read(path: str | Path, unit: str | None, settled: int | None) -> ForecastTable:
    notices: list[str] = []
    if settled is None:
        look = Look(path, data_paths(path, notices), Watch(), None, patient=False)
        files = look.files(notices)
        notices += look.cautions
    else:
        files = [replace(f, content=f.content[:settled]) for f in read_files(path, notices)]
    if len(files) != 1:
        raise InputError(f"{path} holds {len(files)} files. Give one table of forecasts.")
    table = open_cells(files[0], ReadOptions(), time_key, notices)
    table = table if table.names else with_header(table, None, notices)
    issued, targets = (_times(table, name, notices) for name in ("issue_time", "target_time"))
    columns = _value_columns(table)
    values = np.column_stack([_values(table, column, unit) for column in columns.values()])
    counted = _search(table, "horizon")
    horizons = read_numbers(table, counted[0], ReadOptions()) if counted else None
    for text in dict.fromkeys(notices):
        _LOG.warning("%s", text)
    rows = _distinct_rows(table, issued, targets, values)
    return ForecastTable(
        issued[rows],
        targets[rows],
        None if horizons is None else horizons[rows],
        np.array(list(columns)),
        values[rows],
    )


def _search(table: TextTable, name: str) -> list[int]:
    bare = [
        re.sub(r"(?i)[\s_(\[]+utc[)\]]?$", "", units.without_unit(each)) for each in table.names
    ]
    return names.matches(name, bare)


def _times(table: TextTable, name: str, notices: list[str]) -> Integers:
    if len(found := _search(table, name)) != 1:
        raise InputError(f"{table.source}: it needs one column called {name}. {_FORM}")
    stamps = read_stamps(table, found, ReadOptions(), notices)
    unmarked = 0 if "utc" in names.words(table.names[found[0]]) else None
    offsets = [zones.offset_of(label) if label else unmarked for label in stamps.zones]
    zone = np.zeros_like(stamps.wall) if stamps.zone is None else stamps.zone
    if None in offsets:
        row = int(np.argmax(zone == offsets.index(None)))
        raise InputError(
            f"{table.quote(row, found[0])} has no clear time zone. Write it like "
            f"2024-01-31T13:00Z or 2024-01-31T14:00+01:00, or call the column {name}_utc."
        )
    return stamps.wall - np.array(offsets, dtype=np.int64)[zone]


def _value_columns(table: TextTable) -> dict[float, int]:
    """Each level's column, in increasing order."""
    columns: dict[float, int] = {}
    for column, name in enumerate(table.names):
        if match := re.fullmatch(r"q ?(\d+(?:[.,]\d+)?)", names.folded(units.without_unit(name))):
            percent = float(match[1].replace(",", "."))
            if not 1 <= percent <= 99 or percent / 100 in columns:
                raise InputError(
                    f"{table.source}: the column {names.quoted(name)} is not a level of its own "
                    "from q01 to q99. Write levels in percent, each once."
                )
            columns[percent / 100] = column
    points = _search(table, "point")
    if not columns and len(points) != 1:
        raise InputError(f"{table.source}: it has no column of forecasts. {_FORM}")
    return dict(sorted(columns.items())) or {0.5: points[0]}


def _values(table: TextTable, column: int, unit: str | None) -> Floats:
    values = read_numbers(table, column, ReadOptions())
    stated = units.unit_in(table.names[column]) or units.unit_in_title(table.title)
    if stated is None or unit is None or stated == unit:
        return values
    if any(each not in ("W", "kW", "MW", "GW") for each in (stated, unit)):
        raise InputError(f"{table.source}: its forecasts are in {stated}. Give them in {unit}.")
    return units.converted(values, stated, unit)


def _distinct_rows(
    table: TextTable, issued: Integers, targets: Integers, values: Floats
) -> Integers:
    """The rows in order, with exact repeats left out."""
    order = np.lexsort((issued, targets))
    repeated: Flags = (np.diff(issued[order]) == 0) & (np.diff(targets[order]) == 0)
    earlier, later = order[:-1][repeated], order[1:][repeated]
    differing = ~np.isclose(values[earlier], values[later], equal_nan=True).all(axis=1)
    if differing.any():
        raise InputError(
            f"{table.places[int(later[differing][0])]} has the same two times as "
            f"{table.places[int(earlier[differing][0])]}, but another forecast. Keep one of them."
        )
    return np.delete(order, 1 + np.flatnonzero(repeated))
