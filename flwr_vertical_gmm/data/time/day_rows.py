"""Turning a table with a row per day, and the periods as columns, into a row per period."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.data.columns.units import unit_in, without_unit
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.time.clocks import CLOCK
from flwr_vertical_gmm.data.time.dates import NUMERIC_TIME, STARTS_WITH_DATE
from flwr_vertical_gmm.data.time.time_columns import is_whole_day
from flwr_vertical_gmm.errors import InputError

_FEWEST = 23
_TURBINE = re.compile(r"(?i)(?:t|wtg?|we[ac]|turbine|farm|site|unit)[\W_]*")
_NUMBERED = re.compile(r"(\D*)(\d{1,4})(?:\.0)?\D*")


def unfold_days(table: TextTable) -> TextTable:
    """The table with a time and a power column in place of its periods, if it has that shape."""
    bare = [without_unit(name) for name in table.names]
    periods = {index: name for index, name in enumerate(bare) if re.match(CLOCK, name)}
    heading = "time"
    if len(periods) < _FEWEST:
        periods, heading = _numbered(bare), "period"
        heading = "hour" if "0" in periods.values() and len(periods) == 24 else heading
    kept = [index for index in range(len(bare)) if index not in periods]
    if len(periods) < _FEWEST or not _has_only_days(table, kept):
        return table
    units = {unit_in(table.names[index]) for index in periods} - {None}
    if len(units) > 1:
        raise InputError(f"{table.source}: its periods differ in unit. Export them in one.")
    limits.check_shape(table.source, len(table) * len(periods), len(kept) + 2)
    rows, period = np.divmod(np.arange(len(table) * len(periods)), len(periods))
    values = pa.chunked_array([chunk for each in periods for chunk in table.columns[each].chunks])
    return replace(
        table,
        names=[
            *(table.names[index] for index in kept),
            heading,
            f"power {''.join(map(str, units))}".strip(),
        ],
        columns=[
            *(table.columns[index].take(rows) for index in kept),
            pa.chunked_array([pa.array(list(periods.values())).take(period)]),
            values.take(period * len(table) + rows),
        ],
        places=table.places.take(rows),
    )


def _numbered(names: list[str]) -> dict[int, str]:
    """The largest family of names such as TP1, TP2, and so on, as their numbers."""
    families: dict[str, dict[int, str]] = {}
    for index, name in enumerate(names):
        if (found := _NUMBERED.fullmatch(name)) and not _TURBINE.fullmatch(found[1]):
            families.setdefault(found[1].lower().strip(), {})[index] = str(int(found[2]))
    return max(families.values(), key=len, default={})


def _has_only_days(table: TextTable, columns: list[int]) -> bool:
    """Numbered columns beside times of day are turbines, not periods."""
    if any(cells.mostly(table.samples[index], CLOCK) for index in columns):
        return False
    for pattern in (STARTS_WITH_DATE, NUMERIC_TIME):
        if dated := [index for index in columns if cells.mostly(table.samples[index], pattern)]:
            return is_whole_day(table, dated[0]) and not any(
                re.search(r"(?i)period|hour", table.names[index]) for index in columns
            )
    return False
