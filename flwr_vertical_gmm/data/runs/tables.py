"""Opening tables of runs, of weather or of a bought forecast, and joining their rows."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, tzinfo
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.data.assembly.extraction import Understanding
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.files.containers import from_frame, open_cells
from flwr_vertical_gmm.data.files.decoding import NETCDF
from flwr_vertical_gmm.data.files.header import run_key, text_rows, with_header
from flwr_vertical_gmm.data.files.sources import File, root_of
from flwr_vertical_gmm.data.files.text_table import Places, TextTable
from flwr_vertical_gmm.data.option_use import ANY_TABLE, NUMBERS, TIMES, OptionUse
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.runs.times import RunTimes, read_run_times
from flwr_vertical_gmm.data.time.zone_choice import Zoning
from flwr_vertical_gmm.data.time.zones import NEVER, parse_zone
from flwr_vertical_gmm.data.weather.netcdf import netcdf_frame
from flwr_vertical_gmm.data.weather.runs import WeatherRuns
from flwr_vertical_gmm.data.weather.wind import averaged
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError

_OPTIONS = (*ANY_TABLE, *TIMES, *NUMBERS, "time", "stamps", "where", "farm")


class Rows(NamedTuple):
    """Rows as a file has them: in any order, and perhaps repeated.

    Attributes:
        issue_times: (n,) UTC seconds, like `target_times`. NEVER marks a row to leave out.
        members: (n,) differs between the members and grid points that are to be averaged.
        times: Those of the whole table, and how they were read.
    """

    issue_times: Integers
    target_times: Integers
    columns: dict[str, Floats]
    places: Places
    members: Integers
    times: RunTimes


@dataclass
class RunSource:
    """One reading of a file, folder or pattern.

    Attributes:
        default: The zone of times that state none. None refuses them.
        tables: How each table was read.
    """

    name: str
    options: ReadOptions
    notices: list[str]
    default: tzinfo | None = UTC
    use: OptionUse = field(default_factory=OptionUse)
    tables: list[Understanding] = field(default_factory=list)

    @cached_property
    def root(self) -> Path:
        return root_of(self.name)

    def open(self, file: File) -> TextTable:
        options = self.options
        if options.timezone:  # Even where times carry offsets, a mistyped zone is an error.
            parse_zone(options.timezone)
        if file.content.startswith(NETCDF):
            table = from_frame(file.name, netcdf_frame(file, options, self.notices))
            table = replace(table, source=f"{file.name}, read as NetCDF")
            self.use.mark(options, "missing")
        else:
            table = open_cells(file, options, run_key, self.notices)
            self.use.mark_file(options, file, table)
        if not table.names:
            table = with_header(_longest_block(table), options.header, self.notices, run_key)
        return replace(table, names=self.use.renamed(table.names, options))

    def times(self, table: TextTable, *, issued_apart: bool = False) -> RunTimes:
        zoning = Zoning(table, self.options, self.notices, self.default)
        times = read_run_times(zoning, self.root, issued_apart=issued_apart)
        self.use.mark(self.options, *zoning.used)
        return times

    def understood(self, table: TextTable, times: RunTimes, facts: dict[str, str]) -> None:
        if (found := Understanding(table.source, times.facts | facts)) not in self.tables:
            self.tables.append(found)

    def tell_unused_options(self, own: Collection[str]) -> None:
        self.notices += self.use.notices(self.options, applying=(*_OPTIONS, *own))


def _longest_block(raw: TextTable) -> TextTable:
    """Open-Meteo writes its current, hourly and daily values as tables below each other."""
    heads = np.flatnonzero(np.any([cells.matching(k, "^time$") for k in raw.columns[:2]], axis=0))
    if len(heads) < 2 or len({tuple(row) for row in text_rows(raw.take(heads), 9)}) == 1:
        return raw
    longest = max(np.split(np.arange(len(raw)), heads)[1:], key=len)
    return raw.take(np.r_[: heads[0], longest])


def slices(
    table: TextTable, keys: Sequence[int], most: int
) -> Iterator[tuple[dict[int | None, str], Integers]]:
    """The rows that agree in the columns `keys`, with their texts there."""
    codes = np.zeros(len(table), np.int64)
    for key in keys:
        texts, own = cells.distinct(table.columns[key])
        codes = np.unique(codes * len(texts) + own, return_inverse=True)[1]
    limits.check(table.source, int(codes.max()) + 1, most, f"values of {table.labels(keys)}")
    order = np.argsort(codes, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
        yield {key: table.columns[key][int(rows[0])].as_py() for key in keys}, rows


def member_numbers(table: TextTable, columns: Sequence[int]) -> Integers:
    """A number for each row's member and grid point, which is the same in every file."""
    numbers = np.zeros(len(table), np.int64)
    for column in columns:
        texts, codes = cells.distinct(table.columns[column])
        numbers = 31 * numbers + pd.util.hash_array(np.array(texts, object)).view(np.int64)[codes]
    return numbers


def joined(source: str, parts: Sequence[Rows], delay: int = 0) -> WeatherRuns:
    """One row for each pair of times, with the mean of its members.

    Repeats must agree, and may fill each other's gaps.
    """
    if not parts:
        return WeatherRuns(np.empty(0, np.int64), np.empty(0, np.int64), {}, delay)
    issued, targets, members = (
        np.concatenate(each) for each in zip(*map(_keys, parts), strict=True)
    )
    labels = list(dict.fromkeys(name for part in parts for name in part.columns))
    limits.check_shape(source, len(issued), len(labels))
    order = np.lexsort((members, targets, issued))
    order = order[(issued[order] != NEVER) & (targets[order] != NEVER)]
    new_pair = _changes(issued[order]) | _changes(targets[order])
    new = new_pair | _changes(members[order])
    starts, pairs, columns = np.flatnonzero(new), np.flatnonzero(new_pair[new]), {}

    def mean(values: Floats) -> Floats:
        counts = np.add.reduceat(np.isfinite(values), pairs, dtype=np.float64)
        return np.add.reduceat(np.nan_to_num(values), pairs) / np.where(counts, counts, np.nan)

    for name in labels:
        lacking = (np.full(len(part.members), np.nan) for part in parts)
        values = np.concatenate(
            [p.columns.get(name, x) for p, x in zip(parts, lacking, strict=True)]
        )
        if np.isnan(values := values[order]).all():
            continue
        least, most = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        if (differing := ~np.isclose(least, most, equal_nan=True)).any():
            rows = np.flatnonzero(np.cumsum(new) - 1 == first(differing))
            extremes = rows[[np.nanargmin(values[rows]), np.nanargmax(values[rows])]]
            raise _conflict(parts, np.sort(order[extremes]), name)
        columns[name] = least if len(pairs) == len(starts) else averaged(name, least, mean)
    if not columns:
        raise InputError(f"{source}: its runs hold no value. Export them again.")
    return WeatherRuns(issued[order[new_pair]], targets[order[new_pair]], columns, delay)


def _keys(part: Rows) -> tuple[Integers, Integers, Integers]:
    return part.issue_times, part.target_times, part.members


def _changes(values: Integers) -> Flags:
    return np.append(np.ones(min(len(values), 1), np.bool_), values[1:] != values[:-1])


def _conflict(parts: Sequence[Rows], rows: Integers, name: str) -> InputError:
    places = Places.joined([part.places for part in parts])
    return InputError(
        f"{places[rows[1]]} has the same issue and target time as {places[rows[0]]}, but another "
        f"{names.quoted(name)}. Keep one of them, or pick rows with "
        f"{option('where', 'COLUMN=VALUE')}. If they are for different farms, give "
        f"{option('farm_column', 'COLUMN')}."
    )
