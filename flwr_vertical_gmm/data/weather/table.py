"""The rows of one table of weather runs: their two times and their numbers."""

import re
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.columns.numbers import is_numeric, read_numbers
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.files.text_table import Places, TextTable
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.time import zones
from flwr_vertical_gmm.data.time.stamps import read_stamps
from flwr_vertical_gmm.data.time.zone_choice import contradiction, labelled_zone
from flwr_vertical_gmm.data.time.zone_labels import zone_in, zone_in_title
from flwr_vertical_gmm.data.weather.wind import meaning
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError

FORM = "Give it the columns issue_time, target_time and numbers such as speed and direction."
_NAMES = {
    "issue_time": r"(forecast)?(issued?|init|initiali[sz]ation|run|reference|base)(time|date|at)*",
    "target_time": r"(target|valid)(time|date|at)*",
    "farm": r"(wind)?(farm|site|park|plant)(name|id)?",
    "height": r"height(m)?",
}
# In any unit, wind beyond this is a stand-in for a missing value.
_PLAUSIBLE = {"speed": (0, 500), "direction": (-360, 720), "u": (-500, 500), "v": (-500, 500)}
_MOST_HEIGHTS = 50


class Rows(NamedTuple):
    """Rows as a file has them: in any order, and perhaps repeated.

    Attributes:
        issue_times: (n,) UTC seconds, like `target_times`. NEVER marks a row to leave out.
        dates_are_plain: Whether each date can be read without the others, as 01/02/2024 cannot.
    """

    issue_times: Integers
    target_times: Integers
    columns: dict[str, Floats]
    places: Places
    dates_are_plain: bool


def column_called(table: TextTable, name: str) -> int | None:
    """The column with this name or, failing that, with one of the usual other names for it."""
    bare = [
        names.squeezed(re.sub(r"[(\[].*[)\]]", "", each.replace(zone_in(each) or "", "")))
        for each in table.names
    ]
    found = names.matches(name, bare) or [
        index for index, each in enumerate(bare) if re.fullmatch(_NAMES[name], each)
    ]
    if len(found) > 1:
        raise InputError(
            f"{table.source}: {table.labels(found)} could each be its column {name}. Keep one."
        )
    return found[0] if found else None


def read_rows(
    table: TextTable, farm_column: int | None, options: ReadOptions, notices: list[str]
) -> Rows:
    issue, target = (_time_column(table, name) for name in ("issue_time", "target_time"))
    issued, targets = (_times(table, each, options, notices) for each in (issue, target))
    if (targets < issued).sum() > (targets > issued).sum():
        raise InputError(
            f"{table.quote(first(targets < issued), target)} lies before its issue time, as most "
            "do. Swap the names of the two columns of times."
        )
    height = column_called(table, "height")
    selectors = {table.find(each.partition("=")[0], "where") for each in options.where}
    columns = _numbers(table, {issue, target, farm_column, height, *selectors}, options, notices)
    if height is not None:
        columns = _by_height(table, height, columns, options)
    plain = options.day_first is not None or all(
        cells.mostly(table.samples[each], r"^\d{4}") for each in (issue, target)
    )
    return Rows(issued, targets, columns, table.places, plain)


def _time_column(table: TextTable, name: str) -> int:
    if (column := column_called(table, name)) is None:
        raise InputError(f"{table.source}: it has no column called {name}. {FORM}")
    return column


def _times(table: TextTable, column: int, options: ReadOptions, notices: list[str]) -> Integers:
    stamps = read_stamps(table, [column], options, notices)
    codes = np.zeros_like(stamps.wall) if stamps.zone is None else stamps.zone
    stated = zone_in(table.names[column]) or zone_in_title(table.title) or ""
    times = np.empty_like(stamps.wall)
    for code, label in enumerate(stamps.zones):
        rows = np.flatnonzero(codes == code)
        label = label or stated
        if options.timezone and (not stamps.zones[code] or zones.offset_of(label) is None):
            zone = zones.parse_zone(options.timezone)
            notices.extend(contradiction(table.source, stamps.wall[rows], zone, label))
        elif not label and len(stamps.zones) == 1:
            zone = zones.parse_zone("UTC")
            notices.append(
                f"{table.source}: its times have no zone and were read as UTC. "
                f"If they are local, give {option('timezone', 'ZONE')}."
            )
        elif len(stamps.zones) > 1 and (offset := zones.named_zone(stamps.zones[code])):
            zone = offset  # Beside CEST, CET can only be winter time.
        elif label:
            zone = labelled_zone(
                label, stamps.wall, codes == code, lambda odd: table.quote(first(odd), column)
            )
        else:
            raise InputError(
                f"{table.quote(rows[0], column)} has no clear time zone. "
                f"Write it like 2024-01-31T13:00Z, or give {option('timezone', 'ZONE')}."
            )
        early, late = zones.instants(stamps.wall[rows], zone)
        if (skipped := late == zones.NEVER).any():
            raise InputError(
                f"{table.quote(rows[first(skipped)], column)} does not exist in {zone}, where "
                f"clocks skip it. Weather runs are usually in UTC: try {option('timezone', 'UTC')}."
            )
        times[rows] = np.where(early == late, early, zones.NEVER)
        if (twice := early != late).any():
            notices.append(
                f"{table.quote(rows[first(twice)], column)} happens twice in {zone}, where clocks "
                "go back. Rows with such a time were left out."
            )
    return times


def _numbers(
    table: TextTable, taken: set[int | None], options: ReadOptions, notices: list[str]
) -> dict[str, Floats]:
    # A column with no name is a row number, or the empty cell after a last separator.
    others = [index for index, name in enumerate(table.names) if name and index not in taken]
    if options.extras:
        others = [table.find(name, "extras") for name in options.extras]
    elif worded := [index for index in others if is_numeric(table, index, options) is False]:
        notices.append(f"{table.source}: left out as not being numbers: {table.labels(worded)}.")
        others = [index for index in others if index not in worded]
    if not others:
        raise InputError(f"{table.source}: it has no column of numbers. {FORM}")
    labels = [_label(table.names[index]) for index in others]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise InputError(
            f"{table.source}: several columns are called {names.quoted(repeated[0])}. Rename them."
        )
    return {
        label: _plausible(table, index, read_numbers(table, index, options))
        for label, index in zip(labels, others, strict=True)
    }


def _label(name: str) -> str:
    """The same for names that differ in case and spacing, as those of two exports may."""
    return names.folded(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)).replace(" ", "_")


def _plausible(table: TextTable, column: int, values: Floats) -> Floats:
    if found := meaning(table.names[column]):
        least, most = _PLAUSIBLE[found.kind]
        if (odd := (values < least) | (values > most)).any():
            flag = option("missing", table.columns[column][first(odd)].as_py())
            raise InputError(
                f"{table.quote(first(odd), column)} is not a possible wind. "
                f"Correct it, or give {flag} if it stands for a missing value."
            )
    return values


def _by_height(
    table: TextTable, column: int, columns: dict[str, Floats], options: ReadOptions
) -> dict[str, Floats]:
    """A table with a row for each height gets a column for each."""
    heights = read_numbers(table, column, options)
    if np.isnan(heights).any():
        raise InputError(f"{table.quote(first(np.isnan(heights)), column)} is no height. Give one.")
    if len(levels := np.unique(heights)) > _MOST_HEIGHTS:
        raise InputError(
            f"{table.source}: it has more than {_MOST_HEIGHTS} heights. Keep those near the hub."
        )
    return {
        f"{level:g}m_{name}": np.where(heights == level, values, np.nan)
        for level in levels
        for name, values in columns.items()
    }
