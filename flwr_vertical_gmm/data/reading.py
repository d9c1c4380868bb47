"""Reading a whole source: its files, under each farm's options, into a series per farm."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from flwr_vertical_gmm.data import names
from flwr_vertical_gmm.data.containers import open_cells
from flwr_vertical_gmm.data.extraction import Findings, extract
from flwr_vertical_gmm.data.frames import from_frame
from flwr_vertical_gmm.data.header import time_key, with_header
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.series import Series, combined
from flwr_vertical_gmm.data.sources import File, read_files
from flwr_vertical_gmm.data.table import Table, stacked
from flwr_vertical_gmm.data.zones import parse_zone
from flwr_vertical_gmm.errors import InputError

Source = str | Path | pd.DataFrame


@dataclass
class Reader:
    """One reading of one source. `skip` is a file in its folder that holds no output."""

    source: Source
    options: ReadOptions
    farm_options: Mapping[str, ReadOptions] = field(default_factory=dict)
    require_timezone: bool = False
    skip: Path | None = None
    findings: Findings = field(default_factory=Findings)

    @property
    def place(self) -> str:
        return "The DataFrame" if isinstance(self.source, pd.DataFrame) else str(self.source)

    def read(self) -> list[Series]:
        for options in (self.options, *self.farm_options.values()):
            if options.timezone:  # Even where times carry offsets, a mistyped zone is an error.
                parse_zone(options.timezone)
        groups = self._groups()
        farm = self.options.farm
        if farm and (found := names.matches(farm, list(groups))) and len(groups) > 1:
            label = list(groups)[found[0]]
            groups = {label: groups[label]}
        series = [each for label in groups for each in self._read_group(label, groups)]
        self._check_farm_options(groups)
        if farm:
            series = self._only(farm, series, groups)
        if not series:
            raise InputError(f"{self.place}: no row has a usable time. Check the reading options.")
        order = {names.folded(name): index for index, name in enumerate(self.findings.farms)}
        series.sort(key=lambda each: order.get(names.folded(each.data.name), len(order)))
        return combined(series, self.findings.notices)

    def _groups(self) -> dict[str, list[File]]:
        """The files by label, so that the months of one farm stay together."""
        if isinstance(self.source, pd.DataFrame):
            return {"farm": []}
        groups: dict[str, list[File]] = {}
        labels: dict[str, str] = {}
        for file in read_files(self.source, self.findings.notices, self.skip):
            label = labels.setdefault(names.folded(file.label), file.label)
            groups.setdefault(label, []).append(file)
        return groups

    def _tables(self, files: Sequence[File], options: ReadOptions) -> Iterator[Table]:
        notices = self.findings.notices
        if isinstance(self.source, pd.DataFrame):
            yield from_frame(self.place, self.source)
        for file in files:
            table = open_cells(file, options, time_key, notices)
            yield table if table.names else with_header(table, options.header, notices)

    def _extract(
        self, files: Sequence[File], label: str, options: ReadOptions, wanted: Callable[[str], bool]
    ) -> list[Series]:
        return [
            series
            for table in stacked(list(self._tables(files, options)))
            for series in extract(
                table, label, options, wanted, self.findings, require_timezone=self.require_timezone
            )
        ]

    def _read_group(self, label: str, groups: Mapping[str, Sequence[File]]) -> list[Series]:
        files, own = groups[label], list(self.farm_options)
        if found := names.matches(label, own):
            options = self.options.overridden_by(self.farm_options[own[found[0]]])
            return self._whole_file(files, label, replace(options, farm=None), options.farm)
        # The other farms with options of their own may be columns or rows of these files.
        inside = [name for name in own if not names.matches(name, list(groups))]
        chosen = self.options.farm
        series: list[Series] = []
        for name in inside:
            if not chosen or names.matches(chosen, [name]):
                series += self._inside(files, label, name, alone=len(groups) == 1)
        if len(groups) == 1 and any(self.farm_options[name].power for name in inside):
            self.findings.notices.append(
                f"{self.place}: only {names.listed(inside)} were read, since a farm's options "
                "name its column. Give every farm its power option."
            )
            return series
        if series and chosen:
            return series
        aliases = [self.farm_options[name].farm or name for name in inside]

        def wanted(name: str) -> bool:
            return not names.matches(name, aliases) and (
                not chosen or bool(names.matches(chosen, [name]))
            )

        rest = self._extract(files, label, self.options, wanted)
        return series + (rest if len(groups) == 1 else _named_by_file(rest, label, chosen))

    def _whole_file(
        self, files: Sequence[File], label: str, options: ReadOptions, pick: str | None
    ) -> list[Series]:
        """The files of one farm, which may pick its rows or column under another name."""
        if pick and not names.matches(pick, [label]):
            farm = Reader(self.source, replace(options, farm=pick), {}, self.require_timezone)
            farm.findings.notices, farm.findings.tables = (
                self.findings.notices,
                self.findings.tables,
            )
            series = farm._only(pick, farm._read_group(label, {label: files}), {label: files})
            return [each.renamed(label) for each in series]
        series = self._extract(files, label, options, lambda _: True)
        farms = list({each.data.name for each in series})
        if len(farms) > 1 and names.matches(label, farms):
            raise InputError(
                f"{files[0].name}: the options for {names.quoted(label)} could be meant for the "
                "whole file or for that farm in it. Rename the file."
            )
        return _named_by_file(series, label, None)

    def _inside(self, files: Sequence[File], label: str, name: str, *, alone: bool) -> list[Series]:
        own = self.farm_options[name]
        options = replace(self.options.overridden_by(own), farm=own.farm or name)
        takes_all = alone and own.power and not own.farm
        series = self._extract(
            files,
            label,
            options,
            lambda each: bool(takes_all or names.matches(options.farm or name, [each])),
        )
        if series and (takes_all or own.farm):
            self.findings.farms[name] = None
            return [each.renamed(name) for each in series]
        return series

    def _check_farm_options(self, groups: Mapping[str, Sequence[File]]) -> None:
        known = list(dict.fromkeys([*self.findings.farms, *(groups if len(groups) > 1 else ())]))
        for name in () if self.options.farm else self.farm_options:
            if not names.matches(name, [*known, *groups]):
                raise InputError(
                    f"{self.place}: there are options for {names.quoted(name)}, but no such farm. "
                    f"Choose from: {names.listed(known)}."
                )

    def _only(
        self, farm: str, series: list[Series], groups: Mapping[str, Sequence[File]]
    ) -> list[Series]:
        """The series of `farm`; or else those of the source's only farm, under that name."""
        if found := names.matches(farm, [each.data.name for each in series]):
            return [series[index] for index in found]
        known = list(self.findings.farms)
        others = [name for name in known if name not in groups]
        if len(others) > 1:
            raise InputError(
                f"{self.place}: it has no farm {names.quoted(farm)}. Give --farm one of: "
                f"{names.listed(known, 40)}; or --read sum=true if they are its turbines."
            )
        options = replace(self.options, farm=None)
        series = series or [
            each
            for label, files in groups.items()
            for each in self._extract(files, label, options, lambda _: True)
        ]
        if len(groups) > 1 or others:
            self.findings.notices.append(
                f"{self.place}: {names.listed(known)} was read as the farm {names.quoted(farm)}."
            )
        return [each.renamed(farm) for each in series]


def _named_by_file(series: list[Series], label: str, chosen: str | None) -> list[Series]:
    """In a folder with a file per farm, a file's lone series has the file's name."""
    if chosen or len({each.data.name for each in series}) != 1 or series[0].keyed:
        return series
    return [each.renamed(label) for each in series]
