"""Typed tables, from pandas or Parquet, as the same text cells that a CSV file gives."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.data.columns.names import tidy
from flwr_vertical_gmm.data.files.cells import Cells, filled
from flwr_vertical_gmm.data.files.text_table import Places, TextTable
from flwr_vertical_gmm.errors import InputError


def from_frame(name: str, frame: pd.DataFrame) -> TextTable:
    limits.check_shape(name, *frame.shape)
    columns = [(_name(label), column) for label, column in frame.items()]
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    # A nameless index of small whole numbers only counts the rows.
    index = [
        (_name(level.name), level.to_series())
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


def from_parquet(name: str, content: bytes) -> TextTable:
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


def _name(label: object) -> str:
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
