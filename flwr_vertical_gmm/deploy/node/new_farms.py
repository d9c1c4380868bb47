"""Finding the farms in an owner's export, and making a table of `node.toml` for each."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from flwr_vertical_gmm.data.assembly.capacities import SCOPE, Rating, read_capacities
from flwr_vertical_gmm.data.assembly.file_groups import TURBINE_NAME, own_options
from flwr_vertical_gmm.data.assembly.reading import Reader, Source
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.columns.roles import FARM
from flwr_vertical_gmm.data.fleet import load_farm
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.weather.reading import load_weather
from flwr_vertical_gmm.deploy.node.config import DataConfig
from flwr_vertical_gmm.deploy.node.sql.source import Query
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Caution
from flwr_vertical_gmm.settings.layout import iso


@dataclass
class Export:
    """What `vgmm node init` is told of the owner's data.

    Attributes:
        common: What holds for every farm.
        scoped: Reading options for single farms, and for the table of `capacities`.
        tell: Takes each notice for the owner.
    """

    common: DataConfig
    scoped: Mapping[str, ReadOptions]
    capacities: Path | None
    tell: Callable[[str], None]

    def farms_unasked(self, node: str) -> list[str]:
        """The farms of a file that cannot be the one farm `node`. None are found in any other."""
        read, file = self.common.read, self.common.file
        one_column = read.power and FARM not in read.power
        if not file or read.farm or one_column or read.sum:
            return []
        notices: list[str] = []
        try:
            found = self._found(notices)
        except (InputError, OSError) as error:
            self._say(Caution(f"The data cannot be read yet, so it counts as one farm. {error}"))
            return []
        if len(found) < 2:
            return []
        among = names.matches(node, found)
        if among or self.common.capacity_mw or all(map(TURBINE_NAME.search, found)):
            text = (
                f"{file} has {names.listed(found)}. The node is set up for the one farm "
                f"{names.quoted(node)}. To take several, give --farms or --all-farms."
            )
            lack = (
                "As it is, the node finds no such farm there. Start again in an empty folder, or "
                "choose one as farm under [data.read] in node.toml, or add them up with sum = true."
            )
            self._say(text if among else Caution(f"{text} {lack}"))
            return []
        self._say(*notices)
        return found

    def all_farms(self) -> list[str]:
        notices: list[str] = []
        found = self._found(notices)
        self._say(*notices)
        return found

    def one_farm(self, name: str) -> DataConfig:
        if self.scoped.keys() - ({SCOPE} if self.capacities else set()):
            raise InputError(
                "This node reads one farm. Write --read KEY=VALUE with no farm's name, or name "
                "its farms with --farms."
            )
        remedy = "Use the same names, or give --all-farms to call each farm as the data does."
        return self._rated({name: self.common}, {name: self.common.read.farm or name}, remedy)[name]

    def tables(self, farms: Sequence[str]) -> dict[str, DataConfig]:
        """Each is tried. One that cannot be read is warned of, unless that holds for all."""
        for name in self.scoped.keys() - {SCOPE}:
            if not names.matches(name, farms):
                raise InputError(
                    f"--read has options for {names.quoted(name)}, which is none of the farms. "
                    f"Choose from: {names.listed(farms)}."
                )
        tables = {name: replace(self.common, read=self._options(name)) for name in farms}
        problems = {name: why for name, data in tables.items() if (why := self._fault(name, data))}
        self._require_found([name for name in problems if tables[name].read.farm == name])
        if len(problems) == len(tables):
            raise InputError("\n".join(dict.fromkeys(problems.values())))
        for name, why in problems.items():
            self._say(Caution(f"Farm {name!r} cannot be read yet. {why}"))
        rated = self._rated(tables, {name: name for name in farms}, "Use the same names.")
        return self._with_weather(rated)

    def _require_found(self, farms: list[str]) -> None:
        found: list[str] = []
        with suppress(InputError):  # The farms' own faults then say more.
            found = self._found([]) if farms else []
        if found and (unknown := [name for name in farms if not names.matches(name, found)]):
            raise InputError(
                f"The data has no farm {names.listed(unknown)}. Give --farms some of: "
                f"{names.listed(found, 40)}."
            )

    def _found(self, notices: list[str]) -> list[str]:
        scoped = {name: options for name, options in self.scoped.items() if name != SCOPE}
        skip = [self.capacities] if self.capacities else []
        reader = Reader(self._source, self.common.read, scoped, skip=skip)
        try:
            found = [each.data.name for each in reader.read()]
        except InputError:
            # One table has named all its farms by the time that one's bad cell is met.
            found, file = list(reader.findings.farms), self.common.file
            if len(found) < 2 or (file and not Path(file).is_file()):
                raise
        notices += reader.findings.notices
        return found

    @cached_property
    def _source(self) -> Source:
        data = self.common
        return Query(data.sql, Path()).rows(None) if data.sql else data.file or ""

    def _options(self, name: str) -> ReadOptions:
        """Unless its own options pick its series, a farm is found by its name."""
        own = own_options([name], self.scoped) or ReadOptions()
        options = self.common.read.overridden_by(own)
        return options if own.power or own.where or own.farm else replace(options, farm=name)

    def _fault(self, name: str, data: DataConfig) -> str | None:
        try:
            exact = bool(data.read.farm)
            load_farm(self._source, name, data.read, require_timezone=True, exact=exact)
        except InputError as error:
            return str(error)
        return None

    def _rated(
        self, tables: dict[str, DataConfig], listed_as: Mapping[str, str], remedy: str
    ) -> dict[str, DataConfig]:
        if self.capacities is None:
            return tables
        options = self.scoped.get(SCOPE, ReadOptions())
        notices: list[str] = []
        ratings = read_capacities(self.capacities, options, notices)
        self._say(*notices)
        found = {name: names.matches(listed_as[name], list(ratings)) for name in tables}
        unrated = [name for name in tables if len(found[name]) != 1]
        lack = f"{self.capacities} has no capacity for {names.listed(unrated)}"
        if len(unrated) == len(tables):
            raise InputError(f"{lack}. It lists {names.listed(ratings)}. {remedy}")
        if unrated:
            self._say(Caution(f"{lack}, whose recent peak output will stand in."))
        return {
            name: data if name in unrated else _with(data, list(ratings.values())[found[name][0]])
            for name, data in tables.items()
        }

    def _with_weather(self, tables: dict[str, DataConfig]) -> dict[str, DataConfig]:
        """Only the farms that have runs keep the weather. It is looked up by their names."""
        data = self.common
        if data.weather is None:
            return tables
        runs, notices, _ = load_weather(data.weather, list(tables), 0, data.weather_read)
        self._say(*notices)
        return {
            name: replace(each, weather_read=replace(data.weather_read, farm=name))
            if name in runs
            else replace(each, weather=None, weather_delay=0, weather_read=ReadOptions())
            for name, each in tables.items()
        }

    def _say(self, *notices: str) -> None:
        for notice in dict.fromkeys(notices):
            self.tell(notice)


def _with(data: DataConfig, rating: Rating) -> DataConfig:
    first, *later = sorted(rating)
    changes = {iso(since): rating[since] for since in later}
    return replace(data, capacity_mw=rating[first], capacity_mw_from=changes)
