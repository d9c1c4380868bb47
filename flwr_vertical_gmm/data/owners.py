"""Who owns which farm: a table with the columns `farm,owner`, or a mapping."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple
from unicodedata import category

import pandas as pd

from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.columns.finding import LISTED_FARM, Role, having
from flwr_vertical_gmm.data.files.named_columns import Form, NamedTable, read_named
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.wording import scoped
from flwr_vertical_gmm.errors import InputError

SCOPE = "owners"
_ADVICE = "Write a line per farm, such as north,Acme, under the header farm,owner."
_OWNER = Role("owner", [having({"owner", "owners", "company", "eigentümer"})])
_FORM = Form([_OWNER, LISTED_FARM], ("farm", "owner"), _ADVICE)


class Ownership(NamedTuple):
    """One line of the table. `place` starts a message about it."""

    farm: str
    owner: str
    place: str


def read_owners(source: str | Path, options: ReadOptions, notices: list[str]) -> list[Ownership]:
    with scoped(SCOPE):
        tables = read_named(source, _FORM, options, notices)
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


def _lines(found: NamedTable) -> list[Ownership]:
    pairs = enumerate(zip(found.texts("farm"), found.texts("owner"), strict=True))
    lines = [Ownership(farm, owner, found.table.places[row]) for row, (farm, owner) in pairs]
    if not lines:
        raise InputError(f"{found.table.source}: there are no lines below the header. {_ADVICE}")
    if nameless := [line for line in lines if not line.farm]:
        raise InputError(f"{nameless[0].place}: it names no farm. {_ADVICE}")
    return lines
