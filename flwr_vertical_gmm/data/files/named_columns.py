"""A small table whose columns are found by name: of owners, portfolios or availability."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from flwr_vertical_gmm.data.columns import names, units
from flwr_vertical_gmm.data.files.containers import from_frame, open_cells
from flwr_vertical_gmm.data.files.header import check_widths, text_rows
from flwr_vertical_gmm.data.files.sources import File, read_files
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.errors import InputError

FARM_SIGNS = (
    {"farm", "farms", "windfarm", "site", "plant", "station", "park", "windpark", "duid"},
    {"name"},
)
_HEADER_ROWS = 100


class Form(NamedTuple):
    """What a kind of table looks like.

    Attributes:
        signs: For each column's title, sets of words that may stand for it, the likeliest first.
        required: The titles that the table must have.
        advice: How to write it, for an error.
    """

    signs: Mapping[str, Sequence[set[str]]]
    required: Sequence[str]
    advice: str


class NamedTable(NamedTuple):
    """The lines below the header, and the place of each title that it has."""

    table: TextTable
    columns: dict[str, int]

    def texts(self, title: str) -> list[str]:
        """Empty ones, if the table lacks that column."""
        if title not in self.columns:
            return [""] * len(self.table)
        cells = self.table.columns[self.columns[title]].to_pylist()
        return [names.tidy(cell or "") for cell in cells]

    @property
    def unused(self) -> list[str]:
        used = self.columns.values()
        return [name for place, name in enumerate(self.table.names) if name and place not in used]


def read_named(
    source: str | Path | pd.DataFrame, form: Form, options: ReadOptions, notices: list[str]
) -> Iterator[NamedTable]:
    """One for each file of `source`. It may have no lines."""
    if not isinstance(source, pd.DataFrame):
        for file in read_files(source, notices):
            yield _below_header(_cells(file, form, options, notices), form)
    elif len(source):
        yield _below_header(from_frame(source.attrs.get("source", "The table"), source), form)


def _cells(file: File, form: Form, options: ReadOptions, notices: list[str]) -> TextTable:
    header = partial(_header, form=form)
    raw = open_cells(file, options, header, notices)
    # The separator is guessed from the lines that hold digits, and this table may have few.
    for separator in ",;\t|" if raw.separator and not options.separator else "":
        if not header(raw):
            raw = open_cells(file, replace(options, separator=separator), header, notices)
    return raw


def _below_header(raw: TextTable, form: Form) -> NamedTable:
    if (header := _header(raw, form)) is None:
        wanted = f"{', '.join(form.required[:-1])} and {form.required[-1]}"
        raise InputError(f"{raw.source}: no line names the columns {wanted}. {form.advice}")
    top, cells, columns = header
    rows = enumerate(text_rows(raw, len(raw)))
    kept = [number for number, row in rows if number > top and not _is_remark(row)]
    title = [" ".join(row) for row in text_rows(raw, max(top, 0))]
    table = replace(raw.take(np.array(kept, np.int64)), names=cells, title=title)
    if raw.separator and kept:
        check_widths(table, raw, top, [])
    return NamedTable(replace(table, columns=[e.fill_null("") for e in table.columns]), columns)


def _is_remark(row: Sequence[str]) -> bool:
    return not any(row) or (row[0].startswith(("#", "```")) and not any(row[1:]))


def _header(raw: TextTable, form: Form) -> tuple[int, Sequence[str], dict[str, int]] | None:
    """The header's row and cells, and each title's place. Parquet's header is row -1."""
    for top, row in enumerate([raw.names, *text_rows(raw, _HEADER_ROWS)], -1):
        free, columns = [units.without_unit(cell) for cell in row], {}
        # A column's own title goes before any other column's signs.
        for title, signs in [*((each, ()) for each in form.signs), *form.signs.items()]:
            if title not in columns and (place := _column(free, title, signs)) is not None:
                columns[title], free[place] = place, ""
        if columns.keys() >= set(form.required):
            return top, row, columns
    return None


def _column(row: Sequence[str], title: str, signs: Sequence[set[str]]) -> int | None:
    """The one cell that is the title, or else the one that has a word of the same meaning."""
    found = names.matches(title, row)
    for words in signs:
        found = found or [place for place, cell in enumerate(row) if names.words(cell) & words]
    return found[0] if len(found) == 1 else None
