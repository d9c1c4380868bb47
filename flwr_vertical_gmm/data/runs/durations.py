"""Columns that count time: leads, and the hours that go with a date."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.time.stamps import DAY
from flwr_vertical_gmm.data.time.zone_choice import Zoning
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError

_UNITS = {"h|hrs?|hours?|z|utc": 3600, "mins?|minutes?": 60, "s|secs?|seconds?": 1, "d|days?": DAY}
_AMOUNT = rf"(?i)^(?:t\+|[+ft])? ?(\d{{1,7}}(?:[.,]\d+)?) ?({'|'.join(_UNITS)})?$"
DURATION = rf"{_AMOUNT}|^\d+ days?,? \d|^\d+:\d\d(?::\d\d)?$|^P[\dT]"
# No model runs further ahead, and a file whose name gives one run holds no more than its weeks.
LONGEST_LEAD = 47 * DAY


def _seconds(table: TextTable, column: int, unit: int) -> Floats:
    """Durations such as 3, `f003`, `90 min`, `0 days 03:00:00` or `PT3H`. NaN for anything else."""

    def parsed(text: str) -> float:
        if found := re.match(_AMOUNT, text):
            return float(found[1].replace(",", ".")) * (_unit({found[2] or ""}) or unit)
        with suppress(ValueError, OverflowError):
            return pd.Timedelta(re.sub(r"^(\d+:\d\d)$", r"\1:00", text)).total_seconds()
        return np.nan

    texts, codes = cells.distinct(table.columns[column])
    return np.array([parsed(text) for text in texts]).round()[codes]


def _unit(words: set[str]) -> int | None:
    found = (n for form, n in _UNITS.items() for w in words if re.fullmatch(form, w.lower()))
    return next(found, None)


def read_hours(table: TextTable, column: int) -> Floats:
    """Times of day, which GRIB writes as 600 and 1800."""
    seconds = _seconds(table, column, 3600)
    hours, minutes = np.divmod(seconds / 3600, 100)
    as_hhmm = (hours > 0).any() and (minutes % 15 == 0).all()
    return hours * 3600 + minutes * 60 if as_hhmm else seconds


def read_leads(zoning: Zoning, column: int) -> Integers:
    table, name = zoning.table, zoning.table.names[column]
    unit = _unit(names.words(re.sub(r"(?i)(?=minutes|hours|seconds|days)", " ", name)))
    seconds = _seconds(table, column, unit or 3600)
    remedy = f"If it counts minutes, give {option('rename', f'{name}=lead (min)')}."
    if (odd := ~((seconds >= 0) & (seconds <= LONGEST_LEAD))).any():
        raise InputError(f"{table.quote(first(odd), column)} is no lead of up to 47 days. {remedy}")
    if not unit and cells.mostly(table.samples[column], r"^[\d.,]+$"):
        zoning.notices.append(
            f"{table.source}: {table.labels([column])} was read as hours. {remedy}"
        )
    return seconds.astype(np.int64)
