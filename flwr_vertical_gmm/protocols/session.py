"""The public facts of one fit or one batch of forecasts, on which all parties agree."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from flwr_vertical_gmm.disclosure.equations import Shape
from flwr_vertical_gmm.farm_columns import View
from flwr_vertical_gmm.model import Part
from flwr_vertical_gmm.protocols.adaptation import adapted
from flwr_vertical_gmm.settings import ProtocolSettings, Settings

FIT, FORECAST = "fit", "forecast"
# The groups of settings that define a job. Data paths and time-outs are no node's business.
JOB_GROUPS = ("layout", "model", "protocol")


def usual_threshold(nodes: int) -> int:
    return max(1, min(3, (nodes - 1) // 3))


def threshold_of(settings: ProtocolSettings, nodes: int) -> int:
    """How many nodes may collude, in a protocol that is private."""
    return settings.threshold or usual_threshold(nodes)


class Member(NamedTuple):
    """A node, as it announced itself. A helper has no columns."""

    name: str
    width: int
    views: tuple[View, ...]
    grid_size: int


@dataclass(frozen=True)
class Session:
    """A node's index is its place in `members`, which are sorted by name.

    Attributes:
        purpose: `FIT` or `FORECAST`.
        nodes: The size of the federation. A forecast may go ahead with fewer members.
    """

    purpose: str
    settings: Settings
    nodes: int
    members: tuple[Member, ...]

    @cached_property
    def farms(self) -> list[int]:
        return [index for index, member in enumerate(self.members) if member.width]

    @property
    def everyone(self) -> range:
        return range(len(self.members))

    @property
    def parts(self) -> tuple[Part, ...]:
        return tuple(Part(*self.members[farm][:3]) for farm in self.farms)

    @property
    def width(self) -> int:
        """D, the number of columns of all farms together."""
        return sum(member.width for member in self.members)

    @property
    def grid_size(self) -> int:
        return self.members[self.farms[0]].grid_size

    @property
    def widths(self) -> tuple[int, ...]:
        return tuple(self.members[farm].width for farm in self.farms)

    @property
    def threshold(self) -> int:
        return threshold_of(self.settings.protocol, self.nodes)

    @property
    def holds_series(self) -> bool:
        """Or else plain arrays, which have no times and no gaps."""
        return bool(self.members[self.farms[0]].views)

    @property
    def fills_gaps(self) -> bool:
        return self.holds_series and self.settings.layout.gaps == "fill"

    @property
    def needs_one_product(self) -> bool:
        """Whether the fit is of one component, with no others to compare it with."""
        return self.settings.model.n_components == 1 and not self.settings.model.select

    def shape(self, kind: str) -> Shape:
        settings = self.settings
        return Shape(
            settings.layout, self.widths, self.threshold, settings.model.n_components, kind
        )

    def for_rows(self, rows: int) -> "Session":
        """With the defaults that suit so many rows."""
        if not self.holds_series:
            return self
        return replace(self, settings=adapted(self.settings, self.widths, self.threshold, rows))

    def with_parts(self, parts: Sequence[Part]) -> "Session":
        """A forecast's members announce only whether they hold data. The model has the rest."""
        named = {part.name: Member(*part, 0) for part in parts}
        members = (named.get(each.name, each._replace(width=0)) for each in self.members)
        return replace(self, members=tuple(members))

    def columns(self, index: int) -> slice:
        """Where a member's columns lie among all D."""
        first = sum(member.width for member in self.members[:index])
        return slice(first, first + self.members[index].width)


class Pass(NamedTuple):
    """What an M-step and its E-step work on: the common rows from `first` up to `last`."""

    components: int
    first: int
    last: int
    kmeans: bool = False

    @property
    def rows(self) -> int:
        return self.last - self.first


def held_out_from(rows: int) -> int:
    """The first of the rows that are held out when choosing J: the latest fifth."""
    return rows - rows // 5
