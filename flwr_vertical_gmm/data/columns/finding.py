"""Finding a column by what it is for. Every reader of tables does it through a `Role`."""

import re
from collections.abc import Callable, Iterable, Sequence, Set
from typing import NamedTuple

from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.columns.units import without_unit
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.time.zone_labels import zone_in
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError

# A test of a column's name.
Sign = Callable[[str], object]
_FILLERS = {"id", "name", "code", "no", "number", "wind", "point"}


def having(words: Set[str]) -> Sign:
    return lambda name: names.words(name) & words


def only(words: Set[str]) -> Sign:
    """`Wind farm ID` says only farm, and `Farm output` says more."""
    return lambda name: having(words)(name) and names.words(name) - _FILLERS <= words


def spelled(pattern: str) -> Sign:
    """For the whole name in lower case, without its unit, its zone or gaps between its words."""
    return lambda name: re.fullmatch(pattern, names.squeezed(bare(name)))


def bare(name: str) -> str:
    return re.sub(r"[(\[].*[)\]]", "", without_unit(name).replace(zone_in(name) or "", ""))


class Role(NamedTuple):
    """What a column is for.

    Attributes:
        title: Its name in the manual. That always counts, and `rename` can give it to any column.
        signs: The other names that it goes by, the likeliest first.
        option: A reading option that names it.
    """

    title: str
    signs: Sequence[Sign] = ()
    option: str | None = None

    def fitting(self, header: Sequence[str], among: Iterable[int] | None = None) -> list[int]:
        """The columns that have the title, or else the first sign that any of them has."""
        places = list(range(len(header)) if among is None else among)
        found = [places[k] for k in names.matches(self.title, [bare(header[k]) for k in places])]
        for sign in self.signs:
            found = found or [place for place in places if sign(header[place])]
        return found

    def find(
        self, table: TextTable, options: ReadOptions, among: Iterable[int] | None = None
    ) -> int | None:
        """The column that the option names, or else the one that fits."""
        if self.option and (stated := getattr(options, self.option)):
            return table.find(stated, self.option)
        if len(found := self.fitting(table.names, among)) > 1:
            raise InputError(
                f"{table.source}: {table.labels(found)} could each be its column {self.title}. "
                f"Choose one with {self.remedy(table.names[found[0]])}."
            )
        return next(iter(found), None)

    def remedy(self, column: str = "COLUMN") -> str:
        """The option that gives a column this role."""
        if self.option:
            return option(self.option, column)
        return option("rename", f"{column}={self.title}")


_FARM_WORDS = {"farm", "farms", "windfarm", "site", "plant", "station", "park", "windpark", "duid"}
FARM = Role("farm", [only(_FARM_WORDS | {"asset", "bmu", "generator"})], "farm_column")
# A table that lists farms must have such a column, so a weaker sign will do.
LISTED_FARM = FARM._replace(signs=[only(_FARM_WORDS), having(_FARM_WORDS), having({"name"})])
