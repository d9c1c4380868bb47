"""Times and names in CSV files. A spreadsheet must not run a name as a formula."""

import csv
import io
from collections.abc import Iterable, Sequence

import numpy as np

from flwr_vertical_gmm.arrays import Integers

_FORMULA_STARTS = ("=", "+", "-", "@", "'")


def as_text(name: str) -> str:
    """Put an apostrophe before a name that could start a formula, or starts with one itself."""
    return f"'{name}" if name.lstrip().startswith(_FORMULA_STARTS) else name


def from_text(cell: str) -> str:
    return cell.removeprefix("'")


def time_texts(times: Integers) -> list[str]:
    """Like 2024-01-31T13:00:00Z. A time that occurs many times is written out once."""
    distinct, places = np.unique(times, return_inverse=True)
    texts = np.datetime_as_string(distinct.astype("datetime64[s]"), timezone="UTC")
    return list(texts.astype(object)[places])


def csv_lines(rows: Iterable[Sequence[object]]) -> str:
    """Rows as CSV. A cell with a semicolon or tab is quoted too: some spreadsheets split there."""
    text = io.StringIO()
    for row in rows:
        risky = any(mark in str(cell) for cell in row for mark in ";\t\r")
        csv.writer(
            text, lineterminator="\n", quoting=csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL
        ).writerow(row)
    return text.getvalue()
