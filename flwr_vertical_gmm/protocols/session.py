"""The public facts of one fit or one batch of forecasts, on which all parties agree.

A *node* is one owner, and the unit of trust. It holds any number of *farms*, and a helper none.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Integers
from flwr_vertical_gmm.disclosure.equations import Shape, kind_of
from flwr_vertical_gmm.farm_columns import View
from flwr_vertical_gmm.forecasting.layouts import is_far_ahead
from flwr_vertical_gmm.model import FarmModel, Part
from flwr_vertical_gmm.portfolio import Consent, Portfolio
from flwr_vertical_gmm.settings import ModelSettings, ProtocolSettings, Settings
from flwr_vertical_gmm.settings.unchosen import is_chosen
from flwr_vertical_gmm.wire import Fields, wrong_shape

FIT, FORECAST = "fit", "forecast"
# Among a forecast's terms, which every node signs, it asks for dummy values in place of the farms'.
DRILL = "drill"
# The groups of settings that define a job. Data paths and time-outs are no node's business.
JOB_GROUPS = ("layout", "model", "protocol")
# scikit-learn's. The default for farms is far too large for numbers in other units.
ARRAY_RIDGE = 1e-6
# With fewer hours per column, a second component learns more noise than weather.
_HOURS_PER_COLUMN = 40
# The default ridge suits ten farms with the default layout.
_USUAL_COLUMNS = 70


def usual_threshold(nodes: int) -> int:
    return max(1, min(3, (nodes - 1) // 3))


def threshold_of(settings: ProtocolSettings, nodes: int) -> int:
    """How many nodes may collude, in a protocol that is private."""
    return settings.threshold or usual_threshold(nodes)


class Member(NamedTuple):
    """A node, as it announced itself. `grid_size` is the number of slots for its farms' rows."""

    name: str
    farms: tuple[Part, ...] = ()
    grid_size: int = 0

    @property
    def width(self) -> int:
        return sum(farm.width for farm in self.farms)


class Farm(NamedTuple):
    """A farm in a session: the index of the node that holds it, and its columns among all D."""

    name: str
    width: int
    views: tuple[View, ...]
    node: int
    columns: slice


@dataclass(frozen=True)
class Session:
    """A node's index is its place in `members`. Members and farms are each sorted by name.

    Attributes:
        purpose: `FIT` or `FORECAST`.
        asked: The settings as the strategy proposed them. `settings` fills in what they leave open.
        nodes: The size of the federation. A forecast may go ahead with fewer members.
        rows: The number of training rows, or 0 until it is known.
        wary: Whether a member has announced that it does not trust the coordinator.
        guests: The nodes that only receive totals. Their indices follow the members'.
        agreed: For each member and guest, the portfolios that it says it has agreed to.
    """

    purpose: str
    asked: Settings
    nodes: int
    members: tuple[Member, ...]
    rows: int = 0
    wary: bool = False
    guests: tuple[str, ...] = ()
    agreed: tuple[tuple[Consent, ...], ...] = ()

    @classmethod
    def among(
        cls, parts: Iterable[Part], owners: Mapping[str, str], settings: Settings, nodes: int
    ) -> "Session":
        """A fit of these farms, as far as it is known without their nodes. It has no helpers."""
        members = tuple(Member(name) for name in sorted(set(owners.values())))
        return cls(FIT, settings, nodes, members).with_parts(parts, owners)

    @classmethod
    def of_model(cls, model: FarmModel, settings: Settings) -> "Session":
        nodes = len(model.membership.nodes if model.membership else model.parts)
        return cls.among(model.parts, model.owners, replace(settings, layout=model.layout), nodes)

    def with_parts(self, parts: Iterable[Part], owners: Mapping[str, str]) -> "Session":
        """In a forecast the model says which farms a member holds, and what their columns are."""
        held: dict[str, tuple[Part, ...]] = {}
        for part in parts:
            held[owners[part.name]] = (*held.get(owners[part.name], ()), part)
        members = (Member(each.name, held.get(each.name, ())) for each in self.members)
        return replace(self, members=tuple(members))

    def for_rows(self, rows: int) -> "Session":
        return replace(self, rows=rows)

    def is_open(self, key: str) -> bool:
        """Whether nobody chose this setting of the model."""
        return not is_chosen(getattr(self.asked.model, key))

    @cached_property
    def settings(self) -> Settings:
        """Every party works out for itself which components and ridge suit the data."""
        model, layout = self.asked.model, self.asked.layout
        if self.purpose == FIT and not self.holds_series:
            ridge = ARRAY_RIDGE
        elif self.rows:
            ridge = float(f"{ModelSettings.reg_covar * max(1, self.width / _USUAL_COLUMNS):.2g}")
            if self.is_open("n_components") and not (model.select or model.warm_start):
                demand = self.shape(kind_of(layout.stage, layout), 2).demand()
                hours = self.rows * min(1, layout.step_seconds / 3600)
                short = hours < _HOURS_PER_COLUMN * self.width or self.rows < demand.rows
                # Far ahead, calm and windy spells have blurred, and a second only adds noise.
                one = short or is_far_ahead(layout) or not self.trusted
                model = replace(model, n_components=1 if one else 2)
        else:
            return self.asked
        model = replace(model, reg_covar=ridge) if self.is_open("reg_covar") else model
        return replace(self.asked, model=model)

    @cached_property
    def farms(self) -> list[Farm]:
        held = sorted((part, k) for k, member in enumerate(self.members) for part in member.farms)
        ends = accumulate(part.width for part, _ in held)
        return [
            Farm(*part, node, slice(end - part.width, end))
            for (part, node), end in zip(held, ends, strict=True)
        ]

    @cached_property
    def owners(self) -> list[int]:
        """The nodes that hold farms."""
        return [index for index, member in enumerate(self.members) if member.farms]

    @property
    def everyone(self) -> range:
        return range(len(self.members))

    @cached_property
    def names(self) -> list[str]:
        """Those of the members and the guests, by index."""
        return [*(member.name for member in self.members), *self.guests]

    @property
    def has_totals(self) -> bool:
        return any(self.agreed)

    def portfolios_of(self, node: int) -> dict[Portfolio, str]:
        """Each with its family."""
        return {e.portfolio: e.family for e in self.agreed[node]} if self.agreed else {}

    def hindrance(self, portfolio: Portfolio) -> str | None:
        """Why it cannot run. No farm is ever left out, since the jump would show its forecast."""
        holders = self.owner_names
        if away := [farm for farm in portfolio.weights if farm not in holders]:
            return f"the node of {away[0]!r} is away, or the model has no such farm."
        if portfolio.receiver not in self.names:
            return f"its receiver, {portfolio.receiver!r}, is away, or not in every roster."
        parties = [*(holders[farm] for farm in portfolio.weights), portfolio.receiver]
        families = {k: self.portfolios_of(self.names.index(k)).get(portfolio) for k in parties}
        if unwilling := [name for name, family in families.items() if family is None]:
            return f"{unwilling[0]!r} has not agreed to exactly this portfolio, or has withdrawn."
        givers = [name for name in families if name != portfolio.receiver]
        if others := [name for name in givers if families[name] != families[givers[0]]]:
            return (
                f"{givers[0]!r} and {others[0]!r} were shown different portfolios beside it. All "
                "its owners must agree to the same file."
            )
        return None

    def farms_of(self, node: int) -> list[Farm]:
        return [farm for farm in self.farms if farm.node == node]

    def by_farm(self, mail: Mapping[int, Fields] | list[Fields], key: str) -> list[Any]:
        """Each farm's entry, from its owner's fields. Those hold a dict by name under `key`."""
        return [mail[farm.node][key][farm.name] for farm in self.farms]

    def columns(self, node: int) -> Integers:
        """The columns of a node's farms, among all D."""
        return np.flatnonzero(np.repeat([farm.node for farm in self.farms], self.widths) == node)

    @property
    def parts(self) -> tuple[Part, ...]:
        return tuple(Part(*farm[:3]) for farm in self.farms)

    @property
    def owner_names(self) -> dict[str, str]:
        return {farm.name: self.members[farm.node].name for farm in self.farms}

    @cached_property
    def widths(self) -> tuple[int, ...]:
        return tuple(farm.width for farm in self.farms)

    @property
    def width(self) -> int:
        """D, the number of columns of all farms together."""
        return sum(self.widths)

    @property
    def grid_size(self) -> int:
        return self.members[self.owners[0]].grid_size

    @property
    def threshold(self) -> int:
        return threshold_of(self.asked.protocol, self.nodes)

    @property
    def holds_series(self) -> bool:
        """Or else plain arrays, which have no times and no gaps."""
        return bool(self.farms[0].views)

    @property
    def fills_gaps(self) -> bool:
        return self.holds_series and self.asked.layout.gaps == "fill"

    @property
    def needs_one_product(self) -> bool:
        """Whether the fit is of one component, with no others to compare it with."""
        return self.settings.model.n_components == 1 and not self.settings.model.select

    @property
    def trusted(self) -> bool:
        return self.asked.protocol.trust_coordinator and not self.wary

    @property
    def on_shares(self) -> bool:
        """Whether the nodes run EM among themselves, and the strategy only relays."""
        return not (self.trusted or self.needs_one_product)

    def shape(self, kind: str, components: int | None = None) -> Shape:
        components = components or self.settings.model.n_components
        owners = tuple(farm.node for farm in self.farms)
        return Shape(self.asked.layout, self.widths, self.threshold, components, kind, owners)

    def pass_in(self, fields: Fields) -> "Pass":
        """The message's pass, if the settings allow it. One over a few rows would expose them."""
        plan, rows, model = Pass(*fields["plan"]), self.rows, self.settings.model
        spans = [(0, rows)]
        if model.select == "heldout":
            spans += [(0, held_out_from(rows)), (held_out_from(rows), rows)]
        most = min(model.n_components, rows)
        if (plan.first, plan.last) not in spans or not 1 <= plan.components <= most:
            raise wrong_shape()
        return plan


class Pass(NamedTuple):
    """What an M-step and its E-step work on: the common rows from `first` up to `last`."""

    components: int
    first: int
    last: int
    kmeans: bool = False

    @property
    def rows(self) -> int:
        return self.last - self.first

    def start_name(self, number: int) -> str:
        """What a ledger calls that start."""
        return f"{self.components} components, {self.rows} rows, start {number}"


def held_out_from(rows: int) -> int:
    """The first of the rows that are held out when choosing J: the latest fifth."""
    return rows - rows // 5
