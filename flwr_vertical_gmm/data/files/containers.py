"""Opening a file by what it holds, whatever its extension says, or a DataFrame, as text cells."""

import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from datetime import datetime, time, timedelta
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.data.columns.names import listed, matches, quoted, tidy
from flwr_vertical_gmm.data.files.cells import Cells, filled
from flwr_vertical_gmm.data.files.decoding import NETCDF, as_utf8, is_json
from flwr_vertical_gmm.data.files.delimited import from_rows, split_text
from flwr_vertical_gmm.data.files.json_table import json_frame
from flwr_vertical_gmm.data.files.sources import File
from flwr_vertical_gmm.data.files.text_table import Places, TextTable
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError

_LAST_ROW = 1_048_576


def open_cells(
    file: File, options: ReadOptions, holds_data: Callable[[TextTable], object], notices: list[str]
) -> TextTable:
    """A file's cells. Parquet and JSON come with names; `holds_data` picks a workbook's sheet."""
    if file.content.startswith(b"PAR1"):
        return _from_parquet(file.name, file.content)
    if is_json(file.content):
        table = from_frame(file.name, json_frame(file.name, file.content))
        return replace(table, source=f"{file.name}, read as JSON")
    if file.content.startswith(NETCDF):
        raise InputError(f"{file.name}: it is NetCDF, which can only hold weather. Save it as CSV.")
    if re.match(rb"GRIB...[\1\2]", file.content, re.DOTALL):
        raise InputError(f"{file.name}: it is GRIB. Convert it to NetCDF, for example with cfgrib.")
    if file.content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{file.name}: it is an old or password-protected workbook. Save it as xlsx or CSV."
        )
    if file.content.startswith(b"PK\x03\x04"):
        sheets = _read_sheets(file.name, file.content, options.sheet)
        nonempty = {title: sheet for title, sheet in sheets.items() if len(sheet)}
        useful = [title for title, sheet in nonempty.items() if holds_data(sheet)]
        if len(useful) > 1:
            raise InputError(
                f"{file.name}: several sheets hold data. "
                f"Give {option('sheet')} one of: {listed(useful)}."
            )
        if nonempty:
            return nonempty[(useful or list(nonempty))[0]]
    elif (text := as_utf8(file.name, file.content, options.encoding, notices)) and not (
        text.isspace()
    ):
        return split_text(file.name, text, options.separator)
    raise InputError(f"{file.name}: it is empty. Export it again.")


def from_frame(name: str, frame: pd.DataFrame) -> TextTable:
    limits.check_shape(name, *frame.shape)
    columns = [(_column_name(label), column) for label, column in frame.items()]
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    # A nameless index of small whole numbers only counts the rows.
    index = [
        (_column_name(level.name), level.to_series())
        for level in levels
        if (level.name or level.dtype.kind != "i" or level.min() > limits.CELLS)
        and level.name not in frame.columns
    ]
    table = TextTable(
        name,
        [_cells(column) for _, column in index + columns],
        Places.within(f"{name}, row", np.arange(1, len(frame) + 1)),
        [label for label, _ in index + columns],
    )
    rows = np.flatnonzero(np.any([filled(column) for column in table.columns], axis=0))
    if not len(rows):
        raise InputError(f"{name}: it has no data. Give a table of times and output.")
    return table.take(rows)


def _from_parquet(name: str, content: bytes) -> TextTable:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
        about = file.metadata
        limits.check_shape(name, about.num_rows, about.num_columns)
        size = sum(about.row_group(each).total_byte_size for each in range(about.num_row_groups))
        limits.check(name, size, limits.UNPACKED_BYTES, "unpacked bytes")
        return from_frame(name, file.read().to_pandas())
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{name}: the Parquet file is damaged ({error}). Export it again."
        ) from error


def _column_name(label: object) -> str:
    parts: Iterable[object] = label if isinstance(label, tuple) else [label]
    text = tidy(" ".join(str(part) for part in parts if part is not None))
    return "" if text.startswith("Unnamed: ") else text


def _cells(column: pd.Series) -> Cells:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert("UTC")
    elif isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind in "biufM":
        texts = pa.array(column, from_pandas=True).cast(pa.string())
    else:
        texts = pa.array(column.astype(str).mask(column.isna()), pa.string(), from_pandas=True)
    return pc.utf8_trim_whitespace(
        pa.chunked_array(texts if isinstance(texts, pa.ChunkedArray) else [texts])
    ).fill_null("")


def _read_sheets(name: str, content: bytes, wanted: str | None) -> dict[str, TextTable]:
    """The visible sheets by title, or the wanted one."""
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            return {
                sheet.title: from_rows(
                    f"{name}, sheet {quoted(sheet.title)}", "row", _sheet_rows(sheet)
                )
                for sheet in _chosen_sheets(book.worksheets, wanted)
            }
    except InputError as error:
        raise InputError(f"{name}: {str(error).removeprefix(name + ', ')}") from error
    except Exception as error:  # openpyxl has no error class of its own for a damaged file.
        raise InputError(
            f"{name}: the workbook cannot be opened ({error}). Save it again as xlsx or CSV."
        ) from error


def _chosen_sheets(sheets: list[Any], wanted: str | None) -> list[Any]:
    if wanted is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    titles = [sheet.title for sheet in sheets]
    found = matches(wanted, titles) or matches(wanted, [str(n + 1) for n in range(len(titles))])
    if not found:
        raise InputError(
            f"there is no sheet {quoted(wanted)}. Give {option('sheet')} one of: {listed(titles)}."
        )
    return [sheets[found[0]]]


def _sheet_rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # Writers often record a wrong size.
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        limits.check(f"sheet {quoted(sheet.title)}", number, _LAST_ROW, "rows")
        row = [_cell_text(value) for value in values]
        while row and not row[-1]:
            row.pop()
        if row:
            yield number, row


def _cell_text(value: object) -> str:
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    if isinstance(value, datetime) and value.year <= 1900:
        value -= datetime(1899, 12, 31)  # The clock time 24:00 is stored as day 1.
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value)
