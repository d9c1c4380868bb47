"""Choosing the zone of a table's clock from the option, the file's labels, or nothing."""

from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, tzinfo

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Integers
from flwr_vertical_gmm.data.columns.names import quoted
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.time import zones
from flwr_vertical_gmm.data.time.stamps import Stamps
from flwr_vertical_gmm.data.time.time_rows import TimeRows
from flwr_vertical_gmm.data.time.zone_labels import zone_in, zone_in_title
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Caution

ASSUMED = "UTC, assumed"


def own_offsets(stamps: Stamps) -> Integers:
    """Each row's own offset from UTC, or NEVER if it has none."""
    offsets = [zones.offset_of(label) for label in stamps.zones]
    if len(stamps.zones) == 1 and zones.region_of(stamps.zones[0]):
        offsets = [None]
    known = np.array([zones.NEVER if offset is None else offset for offset in offsets])
    return np.full(len(stamps.wall), known[0]) if stamps.zone is None else known[stamps.zone]


def zone_of_offsets(rows: TimeRows, stamps: Stamps, offsets: Integers) -> tzinfo | None:
    """The zone of times that all carry offsets, if the option or the offsets show it."""
    if not rows.options.timezone:
        return None if offsets.any() else UTC
    zone, times = zones.parse_zone(rows.options.timezone), stamps.wall - offsets
    early, late = zones.instants(stamps.wall, zone)
    if (other := (times != early) & (times != late)).any():
        rows.used_options.add("timezone")  # This says more than the note on an unused option.
        rows.notices.append(
            Caution(
                f"{rows.quote(other)} states its own zone, which is not {zone}. The file's was "
                f"used, and {option('timezone', rows.options.timezone)} had no effect on it."
            )
        )
    return zone


def zone_of_clock(
    rows: TimeRows, stamps: Stamps, local: Flags, *, required: bool
) -> tuple[tzinfo, str]:
    """The zone of the `local` rows, which carry no offset, and where it comes from."""
    table = rows.table
    labels = [label for label in stamps.zones if zones.offset_of(label) is None]
    label = (labels or stamps.zones)[0] or stated_zone(table, rows.columns.used)
    if rows.options.timezone:
        zone = zones.parse_zone(rows.options.timezone)
        rows.used_options.add("timezone")
        rows.notices.extend(contradiction(table.source, stamps.wall[local], zone, label))
        return zone, str(zone)
    if len(stamps.zones) > 1:
        raise table.error(
            local, f"{rows.quote(local)} is written unlike other rows. {_remedy()}, for such rows."
        )
    if label:
        return labelled_zone(label, stamps.wall, local, rows.quote), f"{label}, as the file says"
    if required:
        raise InputError(
            f"{rows.quote(local)} has no time zone, and a node does not assume one. "
            f"{_remedy()} or UTC."
        )
    rows.notices.append(
        f"{table.source}: its times have no zone and were read as UTC. "
        f"If they are local, give {option('timezone', 'ZONE')}."
    )
    return UTC, ASSUMED


def labelled_zone(label: str, wall: Integers, rows: Flags, quote: Callable[[Flags], str]) -> tzinfo:
    """The zone that a file's label means for these rows, if it can mean only one."""
    written, region = zones.named_zone(label), zones.region_of(label)
    if written is None:
        raise InputError(
            f"{quote(rows)} has the zone {quoted(label)}, which is unknown or unclear. "
            f"{_remedy()}, or a fixed offset such as UTC+1."
        )
    if region and (summer := rows & zones.differ(wall, region, written)).any():
        raise InputError(
            f"{quote(summer)} is in summer, when {label} may or may not mean summer time. "
            f"Give {option('timezone', region)} if it does, or else {option('timezone', written)}."
        )
    return written


def contradiction(source: str, wall: Integers, zone: tzinfo, label: str | None) -> Iterator[str]:
    """A caution if the option's `zone` puts these clock times elsewhere than the file's label."""
    if label and _contradicts(wall, zone, label):
        yield Caution(
            f"{source}: it says {quoted(label)}, but was read in {zone} as you asked. "
            f"If the file is right, leave out or correct {option('timezone')}."
        )


def _remedy() -> str:
    return f"Give {option('timezone', 'ZONE')}, where ZONE is a name such as Europe/Vienna"


def _contradicts(wall: Integers, zone: tzinfo, label: str) -> bool:
    if meant := list(filter(None, (zones.named_zone(label), zones.region_of(label)))):
        return all(zones.differ(wall, zone, each).any() for each in meant)
    times = zones.instants(wall, zone)[0]
    used = set(np.unique((wall - times)[times != zones.NEVER]).tolist())
    offsets = zones.offsets_in(label)
    return bool(offsets) and not used <= offsets and not (len(offsets) == 1 and used & offsets)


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
            said = f"the zone {quoted(written)}, which is unclear" if written else "no zone"
            raise InputError(
                f"{table.places[first(rows)]}: its time has {said}. Write times like "
                "2024-01-31T14:00+01:00, or name the zone in the header, as in start "
                "(Europe/Vienna)."
            )
        placed = zones.instants(stamps.wall[rows], meant)[later]
        before = zones.instants(stamps.wall[rows] - 3600, meant)[later] + 3600
        times[rows] = np.where(placed == zones.NEVER, before, placed)
    return times
