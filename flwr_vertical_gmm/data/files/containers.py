"""Opening a file by what it holds, whatever its extension says."""

from collections.abc import Callable

from flwr_vertical_gmm.data.columns.names import listed
from flwr_vertical_gmm.data.files.decoding import as_utf8
from flwr_vertical_gmm.data.files.delimited import split_text
from flwr_vertical_gmm.data.files.frames import from_parquet
from flwr_vertical_gmm.data.files.sources import File
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.files.workbook import read_sheets
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError


def open_cells(
    file: File, options: ReadOptions, holds_data: Callable[[TextTable], object], notices: list[str]
) -> TextTable:
    """A file's cells. Only Parquet comes with names; `holds_data` picks a workbook's sheet."""
    if file.content.startswith(b"PAR1"):
        return from_parquet(file.name, file.content)
    if file.content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{file.name}: it is an old or password-protected workbook. Save it as xlsx or CSV."
        )
    if file.content.startswith(b"PK\x03\x04"):
        sheets = read_sheets(file.name, file.content, options.sheet)
        filled = {title: sheet for title, sheet in sheets.items() if len(sheet)}
        useful = [title for title, sheet in filled.items() if holds_data(sheet)]
        if len(useful) > 1:
            raise InputError(
                f"{file.name}: several sheets hold data. "
                f"Give {option('sheet')} one of: {listed(useful)}."
            )
        if filled:
            return filled[(useful or list(filled))[0]]
    elif (text := as_utf8(file.name, file.content, options.encoding, notices)) and not (
        text.isspace()
    ):
        return split_text(file.name, text, options.separator)
    raise InputError(f"{file.name}: it is empty. Export it again.")
