"""Reading weather runs from a file, a folder or a pattern, and giving each farm its own."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath
from typing import NamedTuple

from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.data.assembly.extraction import Understanding, filtered
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.columns.finding import FARM, spelled
from flwr_vertical_gmm.data.columns.numbers import is_numeric
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.files.sources import File, label_of, read_files
from flwr_vertical_gmm.data.files.text_table import TextTable, stacked
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.run_tables import Rows, RunSource, joined, slices
from flwr_vertical_gmm.data.weather.checks import doubts
from flwr_vertical_gmm.data.weather.runs import WEATHER_SCOPE, WeatherRuns
from flwr_vertical_gmm.data.weather.table import read_rows
from flwr_vertical_gmm.data.weather.wind import winds
from flwr_vertical_gmm.data.wording import option, scoped
from flwr_vertical_gmm.errors import InputError

# Other names of a farm's column count only if it holds one of the farms.
_FARM = FARM._replace(signs=[spelled(r"(wind)?(farm|site|park|plant)(name|id)?")])
_PLACE = FARM._replace(signs=[*FARM.signs, spelled(r"(location|station|place)(name)?|name")])


class Weather(NamedTuple):
    """The runs of each farm that has any, the assumptions made, and how each table was read."""

    runs: dict[str, WeatherRuns]
    notices: tuple[str, ...]
    tables: tuple[Understanding, ...] = ()


def load_weather(
    source: str | Path,
    farms: Sequence[str] | None,
    delay: int = 0,
    options: ReadOptions | None = None,
) -> Weather:
    """Read the weather runs of some farms.

    A row belongs to the farm in its `farm` column, or else to the one that its file or a folder
    above it is named after. Where nothing names a farm, the runs serve all of them.

    Args:
        source: A file, folder or pattern.
        farms: The farms' names. None takes those that the source has.
        delay: Seconds from a run's issue time until a farm has it.
        options: How to read the files. `extras` picks the columns to use.
    """
    notices: list[str] = []
    with scoped(WEATHER_SCOPE):
        opened = RunSource(str(source), options or ReadOptions(), notices)
        files: Iterable[File] = read_files(source, notices)
        if farms is None:
            farms = _farms_in(replace(opened, notices=[]), files := list(files))
        reader = WeatherReader(opened, farms)
        reader.read(files)
        runs = reader.runs(delay)
    return Weather(runs, tuple(dict.fromkeys(notices)), tuple(opened.tables))


def _farms_in(source: RunSource, files: Sequence[File]) -> list[str]:
    found: list[str] = []
    for file in files:
        table = source.open(file)
        if (column := _farm_column(table, source.options, [])) is not None:
            found += cells.distinct(table.columns[column])[0]
        else:
            labels = [*map(label_of, reversed(_folders(file, source)[:-1])), file.label]
            found.append(next((each for each in labels if re.search(r"[^\W\d_]{2}", each)), "farm"))
    return [source.options.farm] if source.options.farm else list(dict.fromkeys(found))


@dataclass
class WeatherReader:
    """One reading of one source.

    Attributes:
        sisters: Other farms that may have files there. Those files serve none of `farms`.
        parts: The rows found so far for each farm; under None, those that name no farm.
        origins: The file behind each name that the rows' places use.
        strangers: The rows of other farms, by the name that they have in the files.
    """

    source: RunSource
    farms: Sequence[str]
    sisters: Sequence[str] = ()
    parts: dict[str | None, list[Rows]] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)
    strangers: dict[str, list[TextTable]] = field(default_factory=dict)

    @property
    def aliases(self) -> Sequence[str]:
        """The farms' names in the files. A lone farm may go by another there."""
        alias = self.source.options.farm
        return [alias] if alias and len(self.farms) == 1 else self.farms

    def read(self, files: Iterable[File]) -> None:
        source = self.source
        tables: dict[str | None, list[TextTable]] = {}
        for file in files:
            table = source.open(file)
            self.origins |= dict.fromkeys(table.places.files, file.name)
            keyed = _farm_column(table, source.options, self.aliases) is not None
            if (farm := None if keyed else self._named_in(file)) in (None, *self.farms):
                tables.setdefault(farm, []).append(table)
        for farm, group in tables.items():
            for table in stacked(group):
                self._add(filtered(table, source.options), farm)
        if len(self.farms) == len(self.strangers) == 1 and not (self.parts or source.options.farm):
            ((name, own),) = self.strangers.items()
            if names.matches(name, self.sisters):
                return
            self._note(f"{names.quoted(name)} was read as {names.quoted(self.farms[0])}.")
            source.options = replace(source.options, farm=name)
            self.parts[self.farms[0]] = [rows for table in own for rows in self._rows(table)]

    def runs(self, delay: int) -> dict[str, WeatherRuns]:
        place = self.source.name
        own = {farm: rows for farm, rows in self.parts.items() if farm is not None}
        if not own and None in self.parts:
            if len(self.farms) > 1:
                self._note(
                    "it names no farm, so its runs serve all of them. "
                    "If they belong to some, add a column called farm."
                )
            runs = dict.fromkeys(self.farms, joined(place, self.parts[None], delay))
        else:
            runs = {farm: joined(place, rows, delay) for farm, rows in own.items()}
            self._note_unmatched(runs)
        if any(not winds(each.columns) for each in runs.values()):
            self._note(
                "no column was recognised as wind, so all count alike. For a better forecast, "
                f"name it, as in {option('rename', 'COLUMN=speed')}."
            )
        for farm in own or self.farms[:1]:
            whose = f"{place}, for {names.quoted(farm)}" if len(own) > 1 else place
            self.source.notices += doubts(whose, runs[farm])
        self.source.tell_unused_options(["extras"])
        return runs

    def _note(self, text: str) -> None:
        self.source.notices.append(f"{self.source.name}: {text}")

    def _note_unmatched(self, runs: Mapping[str, WeatherRuns]) -> None:
        if not runs:
            others = names.listed(self.strangers) or "no farm"
            raise InputError(
                f"{self.source.name}: it has weather for {others}, "
                f"but none for {names.listed(self.farms)}. Use the same names in both."
            )
        if None in self.parts:
            files = (self.origins[each] for rows in self.parts[None] for each in rows.places.files)
            left = names.listed(dict.fromkeys(PurePath(file).name for file in files))
            self._note(f"left out as naming none of the farms: {left}.")
        if lacking := [farm for farm in self.farms if farm not in runs]:
            others = f" It has runs for {names.listed(self.strangers)}." if self.strangers else ""
            self._note(
                f"it has no runs for {names.listed(lacking)}, which will forecast without "
                f"weather.{others}"
            )
        elif self.strangers:
            self._note(f"left out as other farms' runs: {names.listed(self.strangers)}.")

    def _add(self, table: TextTable, farm: str | None) -> None:
        if (column := _farm_column(table, self.source.options, self.aliases)) is None:
            self.parts.setdefault(farm, []).extend(self._rows(table))
            return
        if not (named := cells.filled(table.columns[column])).all():
            raise InputError(f"{table.places[first(~named)]}: it names no farm. Fill that cell.")
        for cell, rows in slices(table, [column], len(table)):
            if len(found := names.matches(cell[column], self.aliases)) == 1:
                own = self.parts.setdefault(self.farms[found[0]], [])
                own += read_rows(table.take(rows), column, self.source)
            else:
                self.strangers.setdefault(names.tidy(cell[column]), []).append(table.take(rows))

    def _rows(self, table: TextTable) -> Iterator[Rows]:
        return read_rows(table, _farm_column(table, self.source.options, self.aliases), self.source)

    def _named_in(self, file: File) -> str | None:
        """The farm with the longest name that stands in the file's name, or else in a folder's."""
        pairs = list(zip(self.aliases, self.farms, strict=True))
        # A source that has a sister's name is one that the farms are meant to share.
        pairs += [(k, k) for k in self.sisters if not _stands_in(k, self.source.name)]
        for part in (PurePath(file.name).stem, *_folders(file, self.source)):
            if found := [(len(k), f in self.farms, f) for k, f in pairs if _stands_in(k, part)]:
                return max(found)[2]
        return None


def _farm_column(table: TextTable, options: ReadOptions, farms: Sequence[str]) -> int | None:
    if (column := _FARM.find(table, options)) is not None:
        return column
    for column in _PLACE.fitting(table.names):
        texts = cells.distinct(table.columns[column])[0]
        # The names of places must not be averaged as if they were points around one farm.
        several = len(texts) > 1 and is_numeric(table, column, options) is False
        if several or any(names.matches(text, farms) for text in texts[: limits.COLUMNS]):
            return column
    return None


def _folders(file: File, source: RunSource) -> list[str]:
    """The names of the folders from a file's own up to the source's. A lone file has none."""
    if (path := PurePath(file.name)) == Path(source.name).expanduser():
        return []
    return [each.name for each in path.parents if each.is_relative_to(source.root)]


def _stands_in(name: str, text: str) -> bool:
    name, text = names.folded(name), names.folded(text)
    if name.isdecimal():  # It could be part of a date.
        return name == text
    return bool(re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", text))
