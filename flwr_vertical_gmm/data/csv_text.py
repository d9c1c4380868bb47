"""Names in CSV files, kept from being run as formulas by a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Sequence

_FORMULA_STARTS = ("=", "+", "-", "@", "'")


def as_text(name: str) -> str:
    """Put an apostrophe before a name that could start a formula, or starts with one itself."""
    return f"'{name}" if name.lstrip().startswith(_FORMULA_STARTS) else name


def from_text(cell: str) -> str:
    return cell.removeprefix("'")


def csv_lines(rows: Iterable[Sequence[object]]) -> str:
    """Rows as CSV. A cell with a semicolon or tab is quoted too: some spreadsheets split there."""
    text = io.StringIO()
    for row in rows:
        risky = any(mark in str(cell) for cell in row for mark in ";\t\r")
        csv.writer(
            text, lineterminator="\n", quoting=csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL
        ).writerow(row)
    return text.getvalue()
