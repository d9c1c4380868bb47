"""What a node's farms bring to a fit. It adapts a table, since a refusal would give it away."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.disclosure import equations, rare_rows, row_sets
from flwr_vertical_gmm.disclosure.equations import ARRAY, FORECASTER, strictest
from flwr_vertical_gmm.disclosure.variation import Variation
from flwr_vertical_gmm.errors import InputError, RefusalError
from flwr_vertical_gmm.farm_columns import Table
from flwr_vertical_gmm.federation.node import admission
from flwr_vertical_gmm.federation.node.resources import Resources
from flwr_vertical_gmm.forecasting.layouts import row_seconds
from flwr_vertical_gmm.model import Part
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.session import Member
from flwr_vertical_gmm.protocols.steps import State
from flwr_vertical_gmm.settings import Settings

# 150 years of 5-minute rows. Finding the common rows takes memory for every slot.
MOST_SLOTS = 1 << 24
# Sums of squares over all rows must stay finite.
_LARGEST_VALUE = 1e100


class Brought(State):
    """What the node's farms bring to the fit. It is made before the other nodes are known.

    Attributes:
        exact: Each farm's table. A protocol gets them only as `FitOwner.tables`, with their blur.
        proposal: The digest of the settings.
        kind: That of the node's columns, by the strictest of its farms.
    """

    exact: dict[str, Table]
    variation: Variation
    proposal: bytes = b""
    kind: str = FORECASTER

    def gather(
        self, own: Resources, settings: Settings, nodes: int
    ) -> tuple[Member, dict[str, str]]:
        """The node as it announces itself, and why each farm that it leaves out is left out.

        A warm start leaves none out: the model that serves all of them then goes on serving.
        """
        tables, left_out = own.with_each_farm(
            own.holdings,
            lambda farm: _usable(farm, own.holdings[farm].table(settings.layout)),
            all_or_none=settings.model.warm_start,
        )
        if len({(table.grid_size, len(table.views)) for table in tables.values()}) > 1:
            raise RefusalError(
                "Its farms do not lay out their rows alike. Give all the same kind of data, and "
                "arrays the same number of rows."
            )
        if tables:
            self.proposal = admission.proposal_of(own, settings, nodes)
            self.kind = strictest(_kind_of(table, settings) for table in tables.values())
        taken = Intake(own, settings, self.kind)
        self.exact = {farm: taken.brought(table) for farm, table in tables.items()}
        if tables:
            self.variation = Variation.of_tables([*self.exact.values()], settings.layout)
        parts = tuple(Part(k, table.values.shape[1], table.views) for k, table in tables.items())
        grid_size = max((table.grid_size for table in tables.values()), default=0)
        return Member(own.identity.name, parts, grid_size), left_out


@dataclass(frozen=True)
class Intake:
    """`kind` is that of the node's columns."""

    own: Resources
    settings: Settings
    kind: str

    def times(self, slots: Integers) -> Integers:
        layout = self.settings.layout
        return slots if self.kind == ARRAY else layout.start_time + slots * row_seconds(layout)

    def brought(self, table: Table) -> Table:
        """Where gaps are filled, a farm with only a few rows brings none."""
        policy, kept = self.own.policy, np.ones(len(table.slots), dtype=np.bool_)
        fills = self._can_fill and self.settings.layout.gaps == "fill" and self.kind != ARRAY
        if fills and policy.values_per_equation and len(kept) < 2 * policy.min_column_rows:
            kept[:] = False
        values = np.asarray(table.values[kept], np.float64)
        slots = table.slots[kept].astype(np.int64)
        return replace(
            table,
            values=self.flattened(values, self.times(slots)),
            slots=slots,
            local={key: np.asarray(each) for key, each in table.local.items()},
            readings=values if table.readings is None else table.readings[kept],
        )

    def flattened(self, values: Floats, times: Integers, fits: Sequence[Integers] = ()) -> Floats:
        """No direction points at a few rows: not of all, nor of those between any of these fits."""
        # Whoever lifts the other limits for plain numbers wants scikit-learn's model of them.
        wanted = self.kind != ARRAY or self.own.policy.values_per_equation
        if not (wanted and self._can_fill and len(values)):
            return values
        least = self.own.policy.min_column_rows
        if fits:
            members = np.column_stack([row_sets.contains(edges, times) for edges in fits])
            regions, values = row_sets.patterns(members)[1], values.copy()
            for region in range(regions.max() + 1):
                rows = regions == region
                values[rows] = rare_rows.flattened(values[rows], least)
        return rare_rows.flattened(values, least)

    @property
    def _can_fill(self) -> bool:
        return protocol_named(self.settings.protocol.name).fills_gaps


def _kind_of(table: Table, settings: Settings) -> str:
    stage = str(table.local.get("stage", ""))
    return equations.kind_of(stage, settings.layout) if table.views else ARRAY


def _usable(name: str, table: Table) -> Table:
    values, slots = table.values, table.slots
    if table.grid_size > MOST_SLOTS:
        raise RefusalError(
            f"The training period has more than {MOST_SLOTS:,} steps. Give it a later start."
        )
    # A farm with no rows goes on as one with gaps: to refuse would tell when it was down.
    if values.ndim != 2 or not values.shape[1] * table.grid_size or slots.shape != (len(values),):
        problem = "its table is not rows by columns, with at least one of each."
    elif not (np.abs(values) < _LARGEST_VALUE).all():
        problem = "its table holds NaN or infinity. Leave those rows out."
    elif (np.diff(slots, prepend=-1, append=table.grid_size) <= 0).any():
        problem = "its rows do not lie in order on the grid. Sort them and remove duplicates."
    else:
        return table
    raise InputError(f"Farm {name!r}: {problem}")
