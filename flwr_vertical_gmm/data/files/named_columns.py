"""A small table whose columns are found by name: of owners, portfolios or availability."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.columns.finding import Role
from flwr_vertical_gmm.data.files.containers import from_frame, open_cells
from flwr_vertical_gmm.data.files.header import (
    check_widths,
    is_units_row,
    row_at,
    text_rows,
    title_of,
    with_unit,
)
from flwr_vertical_gmm.data.files.sources import read_files
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.option_use import ANY_TABLE, OptionUse
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError

_HEADER_ROWS = 100
# The header's row and cells, and each title's place. Parquet's header is row -1.
_Header = tuple[int, Sequence[str], dict[str, int]]


class Form(NamedTuple):
    """What a kind of table looks like.

    Attributes:
        roles: Its columns. Of two that a name fits, the earlier gets it.
        required: The titles that the table must have.
        advice: How to write it, for an error.
        options: The reading options that apply to it, beside those for any table.
    """

    roles: Sequence[Role]
    required: Sequence[str]
    advice: str
    options: Sequence[str] = ()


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

    def unused(self, *others: int) -> list[str]:
        """A note on the columns that have no title, and are not among `others`."""
        used = {*self.columns.values(), *others}
        left = [name for place, name in enumerate(self.table.names) if name and place not in used]
        return [f"{self.table.source}: it has no use for {names.listed(left)}."] if left else []


def read_named(
    source: str | Path | pd.DataFrame, form: Form, options: ReadOptions, notices: list[str]
) -> Iterator[NamedTable]:
    """One for each file of `source`. It may have no lines."""
    use = OptionUse()
    header = partial(_header, form=form, options=options, use=use)
    if not isinstance(source, pd.DataFrame):
        for file in read_files(source, notices):
            raw = open_cells(file, options, header, notices)
            # The separator is guessed from the lines that hold digits, and this table may have few.
            for separator in ",;\t|" if raw.separator and not options.separator else "":
                if not header(raw):
                    raw = open_cells(file, replace(options, separator=separator), header, notices)
            use.mark_file(options, file, raw)
            yield _below(header(raw), raw, form)
    elif len(source):
        raw = from_frame(source.attrs.get("source", "The table"), source)
        yield _below(header(raw), raw, form)
    else:
        return
    use.mark(options, *form.options)
    notices += use.notices(options, applying=(*ANY_TABLE, *form.options))


def _below(header: _Header | None, raw: TextTable, form: Form) -> NamedTable:
    if header is None:
        wanted = f"{', '.join(form.required[:-1])} and {form.required[-1]}"
        raise InputError(
            f"{raw.source}: no line names the columns {wanted}. {form.advice} Or name one, as in "
            f"{option('rename', f'COLUMN={form.required[-1]}')}."
        )
    top, cells, columns = header
    rows = text_rows(raw, len(raw))
    # Files joined end to end repeat their header.
    kept = [k for k, row in enumerate(rows) if k > top and not _is_remark(row)]
    kept = [k for k in kept if top < 0 or rows[k] != rows[top]]
    if kept and is_units_row(units := rows[kept[0]], -1) and not all(units):
        cells, kept = [with_unit(*pair) for pair in zip(cells, units, strict=True)], kept[1:]
    title = title_of(rows[: max(top, 0)])
    table = replace(raw.take(np.array(kept, np.int64)), names=cells, title=title)
    if raw.separator and kept:
        check_widths(table, raw, top, [])
    return NamedTable(replace(table, columns=[e.fill_null("") for e in table.columns]), columns)


def _is_remark(row: Sequence[str]) -> bool:
    return not any(row) or (row[0].startswith(("#", "```")) and not any(row[1:]))


def _header(raw: TextTable, form: Form, options: ReadOptions, use: OptionUse) -> _Header | None:
    rows = list(enumerate([raw.names, *text_rows(raw, _HEADER_ROWS)], -1))
    if options.header and not raw.names:
        rows = [each for each in rows if each[0] == row_at(raw, options.header)]
    for top, row in rows:
        cells, columns = use.renamed(row, options), dict[str, int]()
        for place in names.matches(options.farm_column, cells) if options.farm_column else ():
            columns["farm"] = place
        # A column's own title goes before any other column's signs.
        for role in [*(Role(each.title) for each in form.roles), *form.roles]:
            found = role.fitting(cells, (k for k in range(len(row)) if k not in columns.values()))
            # A start or an end may be a date and a clock.
            if len(found) == 1 or (found and role.title in ("start", "end")):
                columns.setdefault(role.title, found[0])
        if columns.keys() >= set(form.required):
            return top, cells, columns
    return None
