"""Reading weather runs from a file, a folder or a pattern, and giving each farm its own."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Integers
from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.data.assembly.extraction import filtered
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.files.containers import open_cells
from flwr_vertical_gmm.data.files.header import time_key, with_header
from flwr_vertical_gmm.data.files.sources import File, read_files
from flwr_vertical_gmm.data.files.text_table import Places, TextTable, stacked
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.time.zones import NEVER, parse_zone
from flwr_vertical_gmm.data.weather.runs import WEATHER_SCOPE, WeatherRuns
from flwr_vertical_gmm.data.weather.table import Rows, column_called, read_rows
from flwr_vertical_gmm.data.weather.wind import winds
from flwr_vertical_gmm.data.wording import option, scoped
from flwr_vertical_gmm.errors import InputError


class Weather(NamedTuple):
    """The runs of each farm that has any, and the assumptions made in reading them."""

    runs: dict[str, WeatherRuns]
    notices: tuple[str, ...]


def load_weather(
    source: str | Path, farms: Sequence[str], delay: int = 0, options: ReadOptions | None = None
) -> Weather:
    """Read the weather runs of some farms.

    A row belongs to the farm in its `farm` column, or else to the one that its file or folder is
    named after. Where nothing names a farm, the runs serve all of them.

    Args:
        source: A file, folder or pattern, with the columns `issue_time`, `target_time` and any
            numeric ones.
        farms: The farms' names.
        delay: Seconds from a run's issue time until a farm has it.
        options: How to read the files. `extras` picks the columns to use.
    """
    notices: list[str] = []
    with scoped(WEATHER_SCOPE):
        reader = WeatherReader(str(source), farms, options or ReadOptions(), notices)
        reader.read(read_files(source, notices))
        runs = reader.runs(delay)
    return Weather(runs, tuple(dict.fromkeys(notices)))


@dataclass
class WeatherReader:
    """One reading of one source.

    Attributes:
        sisters: Other farms that may have files there. Those files serve none of `farms`.
        parts: The rows found so far for each farm; under None, those that name no farm.
        origins: The file behind each name that the rows' places use.
        strangers: The rows of other farms, by the name that they have in the files.
    """

    source: str
    farms: Sequence[str]
    options: ReadOptions
    notices: list[str]
    sisters: Sequence[str] = ()
    parts: dict[str | None, list[Rows]] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)
    strangers: dict[str, list[TextTable]] = field(default_factory=dict)

    @property
    def aliases(self) -> Sequence[str]:
        """The farms' names in the files. A lone farm may go by another there."""
        return [self.options.farm] if self.options.farm and len(self.farms) == 1 else self.farms

    def read(self, files: Iterable[File]) -> None:
        if self.options.timezone:  # Even where times carry offsets, a mistyped zone is an error.
            parse_zone(self.options.timezone)
        tables: dict[str | None, list[TextTable]] = {}
        for file in files:
            table = open_cells(file, self.options, time_key, self.notices)
            table = table if table.names else with_header(table, self.options.header, self.notices)
            self.origins |= dict.fromkeys(table.places.files, file.name)
            keyed = self._farm_column(table) is not None
            if (farm := None if keyed else self._named_in(file)) in (None, *self.farms):
                tables.setdefault(farm, []).append(table)
        for farm, group in tables.items():
            for table in stacked(group):
                self._add(filtered(table, self.options), farm)
        if len(self.farms) == len(self.strangers) == 1 and not (self.parts or self.options.farm):
            ((name, own),) = self.strangers.items()
            if names.matches(name, self.sisters):
                return
            self.notices.append(
                f"{self.source}: {names.quoted(name)} was read as {names.quoted(self.farms[0])}."
            )
            self.options = replace(self.options, farm=name)
            self.parts[self.farms[0]] = [self._rows(table) for table in own]

    def runs(self, delay: int) -> dict[str, WeatherRuns]:
        own = {farm: rows for farm, rows in self.parts.items() if farm is not None}
        if not own and None in self.parts:
            if len(self.farms) > 1:
                self.notices.append(
                    f"{self.source}: it names no farm, so its runs serve all of them. "
                    "If they belong to some, add a column called farm."
                )
            runs = dict.fromkeys(self.farms, joined(self.source, self.parts[None], delay))
        else:
            runs = {farm: joined(self.source, rows, delay) for farm, rows in own.items()}
            self._note_unmatched(runs)
        if any(not winds(each.columns) for each in runs.values()):
            self.notices.append(
                f"{self.source}: no column was recognised as wind, so all count alike. For a "
                "better forecast, use names such as speed and direction, or u_100m and v_100m."
            )
        return runs

    def _note_unmatched(self, runs: Mapping[str, WeatherRuns]) -> None:
        if not runs:
            raise InputError(
                f"{self.source}: it has weather for {names.listed(self.strangers) or 'no farm'}, "
                f"but none for {names.listed(self.farms)}. Use the same names in both."
            )
        if None in self.parts:
            files = (self.origins[each] for rows in self.parts[None] for each in rows.places.files)
            left = names.listed(PurePath(file).name for file in files)
            self.notices.append(f"{self.source}: left out as naming none of the farms: {left}.")
        if lacking := [farm for farm in self.farms if farm not in runs]:
            others = f" It has runs for {names.listed(self.strangers)}." if self.strangers else ""
            self.notices.append(
                f"{self.source}: it has no runs for {names.listed(lacking)}, which will forecast "
                f"without weather.{others}"
            )
        elif self.strangers:
            self.notices.append(
                f"{self.source}: left out as other farms' runs: {names.listed(self.strangers)}."
            )

    def _add(self, table: TextTable, farm: str | None) -> None:
        if (column := self._farm_column(table)) is None:
            self.parts.setdefault(farm, []).append(self._rows(table))
            return
        if not (named := cells.filled(table.columns[column])).all():
            raise InputError(f"{table.places[first(~named)]}: it names no farm. Fill that cell.")
        texts, codes = cells.distinct(table.columns[column])
        order = np.argsort(codes, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        for text, rows in zip(texts, groups, strict=True):
            if len(found := names.matches(text, self.aliases)) == 1:
                self.parts.setdefault(self.farms[found[0]], []).append(self._rows(table.take(rows)))
            else:
                self.strangers.setdefault(text, []).append(table.take(rows))

    def _rows(self, table: TextTable) -> Rows:
        return read_rows(table, self._farm_column(table), self.options, self.notices)

    def _farm_column(self, table: TextTable) -> int | None:
        if self.options.farm_column:
            return table.find(self.options.farm_column, "farm_column")
        return column_called(table, "farm")

    def _named_in(self, file: File) -> str | None:
        """The farm with the longest name that stands in the file's name, or else its folder's."""
        path, pairs = PurePath(file.name), list(zip(self.aliases, self.farms, strict=True))
        # A source that has a sister's name is one that the farms are meant to share.
        pairs += [(k, k) for k in self.sisters if not _stands_in(k, self.source)]
        for part in (path.stem, *([path.parent.name] if path != PurePath(self.source) else [])):
            if found := [(len(k), f in self.farms, f) for k, f in pairs if _stands_in(k, part)]:
                return max(found)[2]
        return None


def _stands_in(name: str, text: str) -> bool:
    name, text = names.folded(name), names.folded(text)
    if name.isdecimal():  # It could be part of a date.
        return name == text
    return bool(re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", text))


def joined(source: str, parts: Sequence[Rows], delay: int) -> WeatherRuns:
    """One row for each pair of times. Repeats must agree, and may fill each other's gaps."""
    if not parts:
        return WeatherRuns(np.empty(0, np.int64), np.empty(0, np.int64), {}, delay)
    issued = np.concatenate([part.issue_times for part in parts])
    targets = np.concatenate([part.target_times for part in parts])
    labels = list(dict.fromkeys(name for part in parts for name in part.columns))
    limits.check_shape(source, len(issued), len(labels))
    order = np.lexsort((targets, issued))
    order = order[(issued[order] != NEVER) & (targets[order] != NEVER)]
    new = (np.diff(issued[order], prepend=-1) != 0) | (np.diff(targets[order], prepend=-1) != 0)
    starts, columns = np.flatnonzero(new), {}
    for name in labels:
        values = np.concatenate(
            [part.columns.get(name, np.full(len(part.issue_times), np.nan)) for part in parts]
        )[order]
        if np.isnan(values).all():
            continue
        least, most = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        if (differing := ~np.isclose(least, most, equal_nan=True)).any():
            rows = np.flatnonzero(np.cumsum(new) - 1 == first(differing))
            extremes = rows[[np.nanargmin(values[rows]), np.nanargmax(values[rows])]]
            raise _conflict(parts, np.sort(order[extremes]), name)
        columns[name] = least
    if not columns:
        raise InputError(f"{source}: its weather runs hold no value. Export them again.")
    return WeatherRuns(issued[order[starts]], targets[order[starts]], columns, delay)


def _conflict(parts: Sequence[Rows], rows: Integers, name: str) -> InputError:
    places = Places.joined([part.places for part in parts])
    return InputError(
        f"{places[rows[1]]} has the same issue and target time as {places[rows[0]]}, but another "
        f"{names.quoted(name)}. Keep one of them, name each row's farm in a column called farm, "
        f"or pick rows with {option('where', 'COLUMN=VALUE')}."
    )
