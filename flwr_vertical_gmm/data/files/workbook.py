"""Reading the cells of an xlsx workbook."""

import io
import warnings
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from typing import Any

from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.data.columns.names import listed, matches, quoted
from flwr_vertical_gmm.data.files.delimited import from_rows
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError

_LAST_ROW = 1_048_576


def read_sheets(name: str, content: bytes, wanted: str | None) -> dict[str, TextTable]:
    """The visible sheets by title, or the wanted one."""
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            return {
                sheet.title: from_rows(f"{name}, sheet {quoted(sheet.title)}", "row", _rows(sheet))
                for sheet in _chosen(book.worksheets, wanted)
            }
    except InputError as error:
        raise InputError(f"{name}: {str(error).removeprefix(name + ', ')}") from error
    except Exception as error:  # openpyxl has no error class of its own for a damaged file.
        raise InputError(
            f"{name}: the workbook cannot be opened ({error}). Save it again as xlsx or CSV."
        ) from error


def _chosen(sheets: list[Any], wanted: str | None) -> list[Any]:
    if wanted is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    titles = [sheet.title for sheet in sheets]
    found = matches(wanted, titles) or matches(wanted, [str(n + 1) for n in range(len(titles))])
    if not found:
        raise InputError(
            f"there is no sheet {quoted(wanted)}. Give {option('sheet')} one of: {listed(titles)}."
        )
    return [sheets[found[0]]]


def _rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # Writers often record a wrong size.
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        limits.check(f"sheet {quoted(sheet.title)}", number, _LAST_ROW, "rows")
        row = [_text(value) for value in values]
        while row and not row[-1]:
            row.pop()
        if row:
            yield number, row


def _text(value: object) -> str:
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    if isinstance(value, datetime) and value.year <= 1900:
        value -= datetime(1899, 12, 31)  # The clock time 24:00 is stored as day 1.
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value)
