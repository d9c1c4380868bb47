"""Reading a whole source: its files, under each farm's options, into a series per farm."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import pandas as pd

from flwr_vertical_gmm.data.assembly.extraction import Findings, extract
from flwr_vertical_gmm.data.assembly.file_groups import (
    FileGroup,
    chosen,
    grouped,
    joined_by_site,
    labels,
    own_options,
)
from flwr_vertical_gmm.data.assembly.readings import Readings, combined
from flwr_vertical_gmm.data.bad_rows import BadRows
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.files.containers import from_frame, open_cells
from flwr_vertical_gmm.data.files.header import time_key, with_header
from flwr_vertical_gmm.data.files.last_line import LineShape, unended_line
from flwr_vertical_gmm.data.files.sources import File, read_files
from flwr_vertical_gmm.data.files.text_table import TextTable, stacked
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.time.steps import PATTERN
from flwr_vertical_gmm.data.time.zones import parse_zone
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Caution

Source = str | Path | pd.DataFrame


@dataclass
class Reader:
    """One reading of one source.

    Attributes:
        skip: Files in the source's folder that hold no output.
        files: The source's files, if the caller has read them.
        exact: Whether a source's only farm must bear the name that the option `farm` gives.
        bad_rows: Given for a live reading, which leaves them out.
        opened: The names of the files that were looked into.
    """

    source: Source
    options: ReadOptions
    farm_options: Mapping[str, ReadOptions] = field(default_factory=dict)
    require_timezone: bool = False
    skip: Sequence[Path] = ()
    findings: Findings = field(default_factory=Findings)
    files: Sequence[File] | None = None
    exact: bool = False
    bad_rows: BadRows | None = None
    opened: set[str] = field(default_factory=set)

    @property
    def place(self) -> str:
        return place_of(self.source)

    def read(self) -> list[Readings]:
        for options in (self.options, *self.farm_options.values()):
            if options.timezone:  # Even where times carry offsets, a mistyped zone is an error.
                parse_zone(options.timezone)
        farm, groups = self.options.farm, self._groups()
        every = list(dict.fromkeys(name for group in groups for name in group.names))
        found = [self._read_group(group, every) for group in groups]
        series = joined_by_site(groups, found, self.place, self.findings.notices)
        self._check_farm_options(every)
        if farm:
            own = own_options([farm], self.farm_options) or ReadOptions()
            series = self._only(
                farm, series, groups, self.options.overridden_by(own), self.findings
            )
        if not series:
            raise InputError(f"{self.place}: no row has a usable time. Check the reading options.")
        order = {names.folded(name): index for index, name in enumerate(self.findings.farms)}
        series.sort(key=lambda each: order.get(names.folded(each.data.name), len(order)))
        self._tell_unused_options(series)
        return combined(series, self.findings.notices)

    def _groups(self) -> list[FileGroup]:
        if isinstance(self.source, pd.DataFrame):
            return [FileGroup("farm", own_options(["farm"], self.farm_options))]
        files = self.files or list(read_files(self.source, self.findings.notices, self.skip))
        for options in (self.options, *self.farm_options.values()):
            if options.stoppages:
                table = Path(options.stoppages).expanduser().resolve()
                files = [file for file in files if Path(file.name).resolve() != table] or files
        return chosen(grouped(files, self.options, self.farm_options), self.options.farm)

    def _tables(self, group: FileGroup, options: ReadOptions) -> Iterator[TextTable]:
        notices, use, bad = self.findings.notices, self.findings.use, self.bad_rows
        if isinstance(self.source, pd.DataFrame):
            table = from_frame(self.place, self.source)
            yield bad.left_out_of(table) if bad else table
        for file in group.files:
            self.opened.add(file.name)
            try:
                table = open_cells(file, options, time_key, notices)
            except InputError:
                if bad is None:
                    raise
                table = open_cells(bad.legible(file, options.encoding), options, time_key, notices)
            use.mark_file(options, file, table)
            if table.separator and self.files is None:
                notices += _cut_line(file, table)
            named = partial(self._named, table, options)
            yield bad.retried(named) if bad else named()

    def _named(self, table: TextTable, options: ReadOptions) -> TextTable:
        table = self.bad_rows.left_out_of(table) if self.bad_rows else table
        return table if table.names else with_header(table, options.header, self.findings.notices)

    def _extract(
        self,
        group: FileGroup,
        options: ReadOptions,
        wanted: Callable[[str], bool],
        findings: Findings,
    ) -> list[Readings]:
        return [
            series
            for table in stacked(list(self._tables(group, options)))
            for series in extract(
                table,
                group.label,
                options,
                wanted,
                findings,
                require_timezone=self.require_timezone,
                live=self.bad_rows is not None,
            )
        ]

    def _read_group(self, group: FileGroup, every: Sequence[str]) -> list[Readings]:
        """`every` holds the names of all the source's groups."""
        if group.own is not None:
            return self._whole_file(group, group.own)
        # The other farms with options of their own may be columns or rows of these files.
        inside = [name for name in self.farm_options if not names.matches(name, every)]
        farm, alone = self.options.farm, len(every) == 1
        series: list[Readings] = []
        earlier = len(self.findings.farms)
        for name in inside:
            if not farm or names.matches(farm, [name]):
                series += self._inside(group, name, alone=alone)
        if alone and any(self.farm_options[name].power for name in inside):
            self.findings.notices.append(
                f"{self.place}: only {names.listed(inside)} were read, since a farm's options "
                f"name its column. Give every farm {option('power', 'COLUMN', farm='FARM')}."
            )
            return series
        if series and farm:
            return series
        aliases = [self.farm_options[name].farm or name for name in inside]

        def wanted(name: str) -> bool:
            turbine = group.site is not None and name == group.label
            return turbine or (not names.matches(name, aliases) and _called(farm)(name))

        # Farms keep the order of the table, whichever of them have options of their own.
        found = list(self.findings.farms)
        self.findings.farms = dict.fromkeys(found[:earlier])
        rest = self._extract(group, self.options, wanted, self.findings)
        self.findings.farms |= dict.fromkeys(found)
        return series + (rest if alone or farm else _named_by_file(rest, group.label))

    def _whole_file(self, group: FileGroup, own: ReadOptions) -> list[Readings]:
        """The files of one farm, which may pick its rows or column under another name."""
        options, label = self.options.overridden_by(own), group.label
        if own.farm and not names.matches(own.farm, [label]):
            findings = replace(self.findings, farms={})  # The files' other farms are not read.
            series = self._extract(group, options, _called(own.farm), findings)
            series = self._only(own.farm, series, [group], options, findings)
            return [each.renamed(label) for each in series]
        series = self._extract(group, replace(options, farm=None), _called(None), self.findings)
        farms = list({each.data.name for each in series})
        if len(farms) > 1 and names.matches(label, farms):
            raise InputError(
                f"{group.files[0].name}: the options for {names.quoted(label)} could be meant for "
                "the whole file or for that farm in it. Rename the file."
            )
        return _named_by_file(series, label)

    def _inside(self, group: FileGroup, name: str, *, alone: bool) -> list[Readings]:
        own = self.farm_options[name]
        options = replace(self.options.overridden_by(own), farm=own.farm or name)
        takes_all = alone and own.power and not own.farm
        wanted = _called(None if takes_all else options.farm)
        series = self._extract(group, options, wanted, self.findings)
        if series and (takes_all or own.farm):
            self.findings.farms[name] = None
            return [each.renamed(name) for each in series]
        return series

    def _check_farm_options(self, every: Sequence[str]) -> None:
        known = list(dict.fromkeys([*self.findings.farms, *(every if len(every) > 1 else ())]))
        for name in () if self.options.farm else self.farm_options:
            if not names.matches(name, [*known, *every]):
                raise InputError(
                    f"{self.place}: there are options for {names.quoted(name)}, but no such farm. "
                    f"Choose from: {names.listed(known)}."
                )

    def _tell_unused_options(self, series: Sequence[Readings]) -> None:
        use, parts = self.findings.use, dict[str, set[str]]()
        for each in series:
            parts.setdefault(names.folded(each.data.name), set()).add(names.folded(each.part))
        for each in series:
            if len(parts[names.folded(each.data.name)]) > 1:
                use.mark(each.options, "sum", "absent", "empty")
            if each.options.stoppages:
                use.mark(each.options, "timezone", "day_first", "rename")
        notices, farm = self.findings.notices, self.options.farm
        notices += use.notices(self.options)
        for name, own in self.farm_options.items():
            read = [each.data.name for each in series] + [each.part for each in series]
            if farm and not names.matches(name, read):
                idle = f"The options for {names.quoted(name)} had no effect"
                notices.append(Caution(f"{idle}: only {names.quoted(farm)} was read."))
            else:
                notices += use.notices(own, name)

    def _only(
        self,
        farm: str,
        series: list[Readings],
        groups: Sequence[FileGroup],
        options: ReadOptions,
        findings: Findings,
    ) -> list[Readings]:
        """The series of `farm`; or else those of the groups' only farm, under that name."""
        if found := names.matches(farm, [each.data.name for each in series]):
            return [series[index] for index in found]
        known = list(findings.farms)
        others = [name for name in known if name not in labels(groups)]
        sites = list(dict.fromkeys(each.data.name for each in series))
        sites = [name for name in sites if name in (group.site for group in groups)]
        if len(sites) > 1:
            known = others = sites
        if self.exact:
            raise InputError(
                f"{self.place}: it has no farm {names.quoted(farm)}. Restore that farm's data, or "
                f"give {option('farm')} its name there, one of: {names.listed(known, 40)}."
            )
        if len(others) > 1:
            raise InputError(
                f"{self.place}: it has no farm {names.quoted(farm)}. Give {option('farm')} one of: "
                f"{names.listed(known, 40)}; or {option('sum', 'true')} if they are its turbines."
            )
        options = replace(options, farm=None)
        series = series or [
            each
            for group in groups
            for each in self._extract(group, options, _called(None), findings)
        ]
        if len(groups) > 1 or others:
            findings.notices.append(
                f"{self.place}: {names.listed(known)} was read as the farm {names.quoted(farm)}."
            )
        return [each.renamed(farm) for each in series]


def place_of(source: Source) -> str:
    """The source for a message. A DataFrame may name itself in `attrs["source"]`."""
    if isinstance(source, pd.DataFrame):
        return str(source.attrs.get("source", "The DataFrame"))
    return str(source)


def _cut_line(file: File, table: TextTable) -> Iterator[str]:
    line = unended_line(file.content, table.separator)
    if line and line.shape is LineShape.CUT and len(table) > PATTERN:
        yield (
            f"{table.places[len(table) - 1]}: it has no line end, and is shorter than the lines "
            "before it. It was read as it is. If it was cut off, remove it."
        )


def _called(farm: str | None) -> Callable[[str], bool]:
    """A test for the name of `farm`. With None, every name passes."""
    return lambda name: not farm or bool(names.matches(farm, [name]))


def _named_by_file(series: list[Readings], label: str) -> list[Readings]:
    """In a folder with a file per farm, a file's lone series has the file's name."""
    if len({each.data.name for each in series}) != 1 or series[0].keyed:
        return series
    return [each.renamed(label) for each in series]
