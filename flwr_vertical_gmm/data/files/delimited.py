"""Splitting delimited text into cells."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice, zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.data.columns.names import quoted
from flwr_vertical_gmm.data.files.cells import Cells, matching
from flwr_vertical_gmm.data.files.text_table import Places, TextTable
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError

# In order of preference: a comma is often a decimal mark, and a space sits inside times.
_SEPARATORS = "\t;|,"
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_HEAD_BYTES = 1 << 18
_BATCH = 2_000


def split_text(name: str, text: bytes, separator: str | None) -> TextTable:
    """Split UTF-8 `text` into nameless columns, with a row for every line."""
    head = text[:_HEAD_BYTES].decode(errors="ignore").split("\n")[:500]
    separator = separator_of(head, separator)
    width = len(next(csv.reader([head[0][:100_000]], delimiter=separator), []))
    lines = text.count(b"\n") + (not text.endswith(b"\n"))
    limits.check_shape(name, lines, width)
    if columns := _split_regular(text, separator, width, lines):
        places = Places.within(f"{name}, line", np.arange(1, lines + 1))
        return TextTable(name, columns, places, separator=separator)
    return from_rows(name, "line", _split_irregular(name, text, separator), separator)


def from_rows(
    name: str, noun: str, rows: Iterator[tuple[int, Sequence[str]]], separator: str | None = None
) -> TextTable:
    """Gather numbered rows of any lengths, a batch at a time to keep few Python strings alive."""
    chunks: list[list[pa.Array]] = []
    numbers = [np.zeros(0, np.int64)]
    count = 0
    while batch := list(islice(rows, _BATCH)):
        width = max(len(chunks), *(len(row) for _, row in batch))
        limits.check_shape(name, count + len(batch), width)
        chunks += [[pa.nulls(count, pa.string())] for _ in range(width - len(chunks))]
        for column, texts in zip_longest(chunks, zip_longest(*(row for _, row in batch))):
            column.append(pa.array(texts or [None] * len(batch), pa.string()))
        numbers.append(np.array([number for number, _ in batch]))
        count += len(batch)
    columns = [pc.utf8_trim_whitespace(pa.chunked_array(column)) for column in chunks]
    places = Places.within(f"{name}, {noun}", np.concatenate(numbers))
    return TextTable(name, columns, places, separator=separator)


def separator_of(lines: Sequence[str], stated: str | None) -> str:
    return _stated(stated) if stated else _detected(lines)


def _stated(separator: str) -> str:
    separator = _NAMED.get(separator.lower(), separator)
    if len(separator) != 1 or separator in '"\n\r\0' or not separator.isascii():
        raise InputError(
            f"The separator cannot be {quoted(separator)}. "
            f"Give {option('separator')} one character, or tab or space."
        )
    return separator


def _detected(head: Sequence[str]) -> str:
    if declared := re.fullmatch(r'"?sep=([\t -!#-~])"?[,;\t]*', head[0]):
        return declared[1]
    lines = [re.sub(r'"[^"]*"', '""', line) for line in head if re.search(r"\d", line)] or head
    lines = lines[len(lines) // 2 :]  # Title lines come first, and may hold anything.
    counts = {mark: sum(mark in line for line in lines) for mark in _SEPARATORS}
    if not (most := max(counts.values())):
        return " "
    return next(mark for mark in _SEPARATORS if counts[mark] > most / 2)


def _split_regular(text: bytes, separator: str, width: int, lines: int) -> list[Cells] | None:
    """The fast way, for a file whose every line is one row of the same width."""
    if separator == " " or width < 2:
        return None
    names = [str(index) for index in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=separator),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != lines:
        return None
    columns: list[Cells] = table.columns
    del table
    if not text.isascii() or b" " in text or b"\t" in text:
        for index in range(width):
            columns[index] = pc.utf8_trim_whitespace(columns[index])
    # Arrow keeps the quotes of a cell that has a space before them.
    if b' "' in text and any(matching(column, '^"').any() for column in columns):
        return None
    return columns


def _split_irregular(name: str, text: bytes, separator: str) -> Iterator[tuple[int, list[str]]]:
    lines = io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for row in reader:
            if reader.line_num > start and _swallows_rows(row, separator):
                raise csv.Error("a quotation mark is never closed")
            limits.check(name, len(row), limits.COLUMNS, "columns")
            yield start, row
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{name}, line {start}: the line cannot be split into cells ({error}). "
            f"Correct its quotation marks, or give {option('separator', 'CHARACTER')}."
        ) from error


def _swallows_rows(row: Sequence[str], separator: str) -> bool:
    """Whether a quoted cell runs on over lines that are rows of their own."""
    row_like = re.compile(rf"\n[^\n]*{re.escape(separator)}\s*-?\d")
    return any(row_like.search(cell) for cell in row)
