"""Who owns which farm: a table with the columns `farm,owner`, or a mapping."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from unicodedata import category

import numpy as np
import pandas as pd

from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.files.containers import open_cells
from flwr_vertical_gmm.data.files.header import check_widths, text_rows
from flwr_vertical_gmm.data.files.sources import File, read_files
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.wording import scoped
from flwr_vertical_gmm.errors import InputError

SCOPE = "owners"
_OWNER = {"owner", "owners", "company", "eigentümer"}
_FARM = {"farm", "farms", "windfarm", "site", "plant", "station", "park", "windpark", "duid"}
_FORM = "Write a line per farm, such as north,Acme, under the header farm,owner."


class Ownership(NamedTuple):
    """One line of the table. `place` starts a message about it."""

    farm: str
    owner: str
    place: str


def read_owners(source: str | Path, options: ReadOptions, notices: list[str]) -> list[Ownership]:
    with scoped(SCOPE):
        tables = [_with_header(file, options, notices) for file in read_files(source, notices)]
        return [line for table in tables for line in _lines(table)]


def given_owners(owners: Mapping[str, str]) -> list[Ownership]:
    form = "Give each owner's name by its farm's, as in {'north': 'Acme', 'south': 'Acme'}."
    if not isinstance(owners, Mapping | pd.Series):
        raise InputError(f"owners cannot be a {type(owners).__name__}. {form}")
    if odd := [farm for farm, owner in owners.items() if not isinstance(owner, str)]:
        raise InputError(f"The owner of {names.quoted(str(odd[0]))} is not a text. {form}")
    return [Ownership(str(farm), names.tidy(owner), "owners") for farm, owner in owners.items()]


def owners_of(farms: Sequence[str], lines: Sequence[Ownership]) -> dict[str, str]:
    """Each farm's owner, in the order of `farms`. A farm that is not listed is its own owner."""
    listed: dict[str, Ownership] = {}
    for line in lines:
        # A misspelt farm would silently become an owner of its own.
        if len(found := names.matches(line.farm, farms)) != 1:
            raise InputError(
                f"{line.place}: the data has no farm {names.quoted(line.farm)}. Correct the name, "
                f"or remove it. The farms are: {names.listed(farms)}."
            )
        if not line.owner:
            raise InputError(
                f"{line.place}: {names.quoted(line.farm)} has no owner. Name one for each farm "
                "that is listed. A farm that is not listed is its own owner."
            )
        if (first := listed.setdefault(farms[found[0]], line)).owner != line.owner:
            raise InputError(
                f"{line.place}: {names.quoted(line.farm)} has two owners, "
                f"{names.listed([first.owner, line.owner])}. Keep the one that holds its data."
            )
    owners = {farm: listed[farm].owner if farm in listed else farm for farm in farms}
    _require_clear_names(owners, list(listed.values()))
    return owners


def _require_clear_names(owners: Mapping[str, str], lines: Sequence[Ownership]) -> None:
    """It must be plain whether two farms have the same owner."""
    for line in lines:
        if any(category(letter) == "Cc" for letter in line.owner):
            raise InputError(
                f"{line.place}: the owner {names.quoted(line.owner)} holds a control character. "
                "Remove it."
            )
        key = names.squeezed(line.owner)
        if len(alike := {each for each in owners.values() if names.squeezed(each) == key}) > 1:
            raise InputError(
                f"{line.place}: the owners {names.listed(sorted(alike))} are spelled nearly alike. "
                "Spell one owner in one way, and give different owners different names."
            )
        if owners.get(line.owner, line.owner) != line.owner:
            raise InputError(
                f"{line.place}: the owner {names.quoted(line.owner)} has the name of a farm that "
                f"belongs to {names.quoted(owners[line.owner])}. Give the owner another name."
            )


def _with_header(file: File, options: ReadOptions, notices: list[str]) -> TextTable:
    """The lines below the header, whose columns for farms and owners get those names."""
    raw = open_cells(file, options, _header, notices)
    # The separator is guessed from the lines that hold digits, and this table may have few.
    for separator in ",;\t|" if raw.separator and not options.separator else "":
        if not _header(raw):
            raw = open_cells(file, replace(options, separator=separator), _header, notices)
    if (header := _header(raw)) is None:
        raise InputError(f"{file.name}: no line names the columns farm and owner. {_FORM}")
    top, labels = header
    table = replace(raw.take(np.arange(top + 1, len(raw))), names=labels)
    if raw.separator:
        check_widths(table, raw, top, [])
    return table


def _header(raw: TextTable) -> tuple[int, list[str]] | None:
    """The header's row, and its cells as `farm`, `owner` or nothing. Parquet's is row -1."""
    for top, row in enumerate([raw.names, *text_rows(raw, 100)], -1):
        owner = _column(row, "owner", _OWNER)
        others = ["" if place == owner else cell for place, cell in enumerate(row)]
        farm = _column(others, "farm", _FARM, {"name"})
        if owner is not None and farm is not None:
            return top, [{farm: "farm", owner: "owner"}.get(k, "") for k in range(len(row))]
    return None


def _column(row: Sequence[str], title: str, *signs: set[str]) -> int | None:
    """The one cell that is the title, or else the one that has a word of the same meaning."""
    found = names.matches(title, row)
    for words in signs:
        found = found or [place for place, cell in enumerate(row) if names.words(cell) & words]
    return found[0] if len(found) == 1 else None


def _lines(table: TextTable) -> list[Ownership]:
    farm, owner = (table.names.index(title) for title in ("farm", "owner"))
    lines = [
        Ownership(names.tidy(row[farm]), names.tidy(row[owner]), table.places[number])
        for number, row in enumerate(text_rows(table, len(table)))
        if any(row) and not (row[0].startswith(("#", "```")) and not any(row[1:]))
    ]
    if not lines:
        raise InputError(f"{table.source}: there are no lines below the header. {_FORM}")
    if nameless := [line for line in lines if not line.farm]:
        raise InputError(f"{nameless[0].place}: it names no farm. {_FORM}")
    return lines
