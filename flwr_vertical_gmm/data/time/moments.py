"""Placing single moments in UTC, such as the start of a stoppage or the date of a capacity."""

from collections.abc import Sequence
from datetime import tzinfo

import numpy as np

from flwr_vertical_gmm.arrays import Integers
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.time import zones
from flwr_vertical_gmm.data.time.stamps import Stamps
from flwr_vertical_gmm.data.time.zone_labels import zone_in, zone_in_title
from flwr_vertical_gmm.errors import InputError


def stated_zone(table: TextTable, columns: Sequence[int]) -> str | None:
    """The zone's label in the names of the time columns, or else in the lines above them."""
    in_names = (zone_in(table.names[index]) for index in columns)
    return next(filter(None, in_names), None) or zone_in_title(table.title)


def in_utc(
    stamps: Stamps, table: TextTable, label: str | None, zone: tzinfo | None, *, later: bool = False
) -> Integers:
    """Each time in its own zone, else in the table's `label`, else in `zone`.

    A time that happens twice is the first, or with `later` the second. One that clocks skip is
    read on the clock before the change.
    """
    codes = np.zeros_like(stamps.wall) if stamps.zone is None else stamps.zone
    times = np.empty_like(stamps.wall)
    for code, own in enumerate(stamps.zones):
        rows, written = codes == code, own or label
        meant = zones.named_zone(written) if written else zone
        region = zones.region_of(written or "") if len(stamps.zones) == 1 else None
        if meant and region and zones.differ(stamps.wall, meant, region).any():
            # The label may or may not mean summer time. Only a zone that fits it settles that.
            fits = zone and any(
                not zones.differ(stamps.wall, zone, z).any() for z in (meant, region)
            )
            meant = zone if fits else None
        if meant is None:
            said = f"the zone {names.quoted(written)}, which is unclear" if written else "no zone"
            raise InputError(
                f"{table.places[first(rows)]}: its time has {said}. Write times like "
                "2024-01-31T14:00+01:00, or name the zone in the header, as in start "
                "(Europe/Vienna)."
            )
        placed = zones.instants(stamps.wall[rows], meant)[later]
        before = zones.instants(stamps.wall[rows] - 3600, meant)[later] + 3600
        times[rows] = np.where(placed == zones.NEVER, before, placed)
    return times
