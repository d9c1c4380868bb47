"""Settling the unit of each output column."""

import re

import numpy as np

from flwr_vertical_gmm.data.columns import names, units
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Caution

_UNIT_WORDS = {"unit", "units", "uom", "einheit", "unité", "unidad"}
_ABOUT_UNIT = re.compile(r"(?i)\b(?:units?|einheit|(?:values|output|power|energy) (?:are )?in)\b")


def output_units(
    table: TextTable, columns: list[int], options: ReadOptions, notices: list[str]
) -> dict[int, str]:
    in_rows = _unit_in_rows(table, strict=not options.unit)
    written = {column: units.unit_in(table.names[column]) or in_rows for column in columns}
    if options.unit:
        unit = units.parse_unit(options.unit)
        if other := [column for column in columns if written[column] not in (None, unit)]:
            notices.append(
                Caution(
                    f"{table.source}: {table.labels(other)} was read in {unit} as you asked, "
                    f"though the file says {written[other[0]]}."
                )
            )
        return dict.fromkeys(columns, unit)
    titled = units.unit_in_title(table.title)
    bare = [column for column in columns if written[column] is None]
    about_unit = [line for line in table.title if bare and _ABOUT_UNIT.search(line)]
    for text in (*(table.names[column] for column in columns), *about_unit):
        _check_understood(table, text, notices)
    if bare:
        which = "the output" if len(bare) == len(columns) else table.labels(bare)
        reason = "as the lines above the header say" if titled else "since no known unit is given"
        notices.append(
            f"{table.source}: {which} was read in {titled or 'MW'}, {reason}. "
            f"If that is wrong, give {option('unit', 'UNIT')}."
        )
    return {column: written[column] or titled or "MW" for column in columns}


def _check_understood(table: TextTable, text: str, notices: list[str]) -> None:
    remedy = f"give {option('unit', 'UNIT')} if the values are in W, kW, MW, GW or their hours"
    if unit := units.unconverted_unit_in(text):
        raise InputError(
            f"{table.source}: the unit {names.quoted(unit)} in {names.quoted(text)} is not "
            f"understood. Export the output in kW or MW, or {remedy}."
        )
    if unit := units.doubtful_unit_in(text):
        notices.append(
            Caution(
                f"{table.source}: {names.quoted(unit)} in {names.quoted(text)} looks like a unit, "
                f"and was not converted. Check the size of the output, and {remedy}."
            )
        )


def _unit_in_rows(table: TextTable, *, strict: bool) -> str | None:
    """The unit in a column that holds nothing else. With `strict`, an unclear one is an error."""
    for index, sample in enumerate(table.samples):
        if not cells.mostly(sample, r"(?i)^[^\d].{0,19}$|^10"):
            continue
        called = bool(names.words(table.names[index]) & _UNIT_WORDS)
        texts, codes = cells.distinct(sample)
        found = np.array([(called or len(text) > 1) and units.is_unit(text) for text in texts])
        if found[codes].mean() < 0.5:
            continue
        texts, codes = cells.distinct(table.columns[index])
        spelled = [units.unit_in(f"({text})") or text for text in texts]
        if strict and len(set(spelled) - {""}) > 1:
            other = np.array([each not in ("", spelled[0]) for each in spelled])[codes]
            raise InputError(
                f"{table.quote(first(other), index)} is not the first row's unit. "
                f"Keep one with {option('where', table.label(index) + '=UNIT')}."
            )
        text = next(filter(None, texts))
        if units.unit_in(f"({text})") and not units.unconverted_unit_in(f"({text})"):
            return units.unit_in(f"({text})")
        if strict and called:
            raise InputError(
                f"{table.quote(first(codes == texts.index(text)), index)} is a unit that is not "
                f"understood. Export the output in kW or MW, or give {option('unit', 'UNIT')}."
            )
    return None
