"""Giving each farm its own rows of a source of runs.

A row belongs to the farm in its `farm` column, or else to the one that its file or a folder above
it is named after. Where nothing names a farm, the runs serve all of them.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath

from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.data.assembly.extraction import filtered
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.columns.finding import FARM, spelled
from flwr_vertical_gmm.data.columns.numbers import is_numeric
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.files.sources import File, label_of
from flwr_vertical_gmm.data.files.text_table import TextTable, stacked
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.runs.tables import Rows, RunSource, slices
from flwr_vertical_gmm.errors import InputError

# Other names of a farm's column count only if it holds one of the farms.
_FARM = FARM._replace(signs=[spelled(r"(wind)?(farm|site|park|plant)(name|id)?")])
_PLACE = FARM._replace(signs=[*FARM.signs, spelled(r"(location|station|place)(name)?|name")])


def farms_in(source: RunSource, files: Sequence[File]) -> list[str]:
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
class RunSorter:
    """One reading of one source.

    Attributes:
        read_rows: Reads one farm's table, given its column of farms if it has one.
        sisters: Other farms that may have files there. Those files serve none of `farms`.
        parts: The rows found so far for each farm; under None, those that name no farm.
        origins: The file behind each name that the rows' places use.
        strangers: The rows of other farms, by the name that they have in the files.
    """

    source: RunSource
    farms: Sequence[str]
    read_rows: Callable[[TextTable, int | None, RunSource], Iterable[Rows]]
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
            self.strangers.clear()
            self._note(f"{names.quoted(name)} was read as {names.quoted(self.farms[0])}.")
            source.options = replace(source.options, farm=name)
            self.parts[self.farms[0]] = [rows for table in own for rows in self._rows(table)]

    def by_farm(self) -> dict[str, list[Rows]]:
        """The rows of each farm that has any. Farms that share them get the same list."""
        own = {farm: rows for farm, rows in self.parts.items() if farm is not None}
        if own or None not in self.parts:
            self._note_unmatched(own)
            return own
        if len(self.farms) > 1:
            self._note(
                "it names no farm, so its runs serve all of them. "
                "If they belong to some, add a column called farm."
            )
        return dict.fromkeys(self.farms, self.parts[None])

    def _note(self, text: str) -> None:
        self.source.notices.append(f"{self.source.name}: {text}")

    def _note_unmatched(self, runs: Mapping[str, object]) -> None:
        if not runs:
            others = names.listed(self.strangers) or "no farm"
            raise InputError(
                f"{self.source.name}: it has runs for {others}, "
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
                own += self.read_rows(table.take(rows), column, self.source)
            else:
                self.strangers.setdefault(names.tidy(cell[column]), []).append(table.take(rows))

    def _rows(self, table: TextTable) -> Iterable[Rows]:
        return self.read_rows(
            table, _farm_column(table, self.source.options, self.aliases), self.source
        )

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
        several = several and names.folded(table.names[column]) != "name"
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
