"""Choosing the zone of a table's clock, in the same way for every kind of table.

A time's own offset comes first, then the option `timezone`, then a label in the cell, a zone
column, the header or the title, and last a default.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, tzinfo

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Integers
from flwr_vertical_gmm.data.columns.names import quoted
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.time import zones
from flwr_vertical_gmm.data.time.dates import OPEN_ORDER
from flwr_vertical_gmm.data.time.stamps import Stamps, read_stamps
from flwr_vertical_gmm.data.time.time_columns import zone_columns
from flwr_vertical_gmm.data.time.time_rows import TimeRows
from flwr_vertical_gmm.data.time.zone_labels import offset_label, zone_in, zone_in_title
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Caution

ASSUMED, OWN_OFFSETS = "UTC, assumed", "given with each time"


def with_zone_column(table: TextTable, stamps: Stamps, used: Sequence[int]) -> Stamps:
    """Times that carry no zone take the one that a column gives for their row.

    Beside a header such as `time_utc`, that column can only be about the site.
    """
    header = zone_in(table.names[used[0]]) or ""
    if zones.offset_of(header) is not None and not zones.region_of(header):
        return stamps
    if list(stamps.zones) != [""] or not (columns := zone_columns(table)):
        return stamps
    labels, codes = cells.distinct(table.columns[columns[0]])
    return replace(stamps, zones=[offset_label(each) for each in labels], zone=codes)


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


@dataclass(frozen=True, eq=False)
class Zoning:
    """Puts one table's times in UTC.

    Attributes:
        default: The zone that is assumed, with a note, if nothing gives one. None refuses that.
        used: The options that have had an effect so far.
        borrowed: Whether the option `timezone` was given for the farm's output. It then yields to
            a clear label in this table.
    """

    table: TextTable
    options: ReadOptions
    notices: list[str]
    default: tzinfo | None = UTC
    used: set[str] = field(default_factory=set)
    borrowed: bool = False

    def stamps(self, columns: Sequence[int]) -> Stamps:
        if cells.mostly(self.table.samples[columns[0]], OPEN_ORDER):
            self.used.add("day_first")
        return read_stamps(self.table, columns, self.options, self.notices)

    def of_series(self, stamps: Stamps, columns: Sequence[int], local: Flags) -> tuple[tzinfo, str]:
        """The one zone of the `local` rows, which carry no offset, and where it comes from."""
        labels = [each for each in stamps.zones if zones.offset_of(each) is None] or stamps.zones
        label = labels[0] or self._stated(columns)
        return self._zone(label if len(labels) == 1 else None, stamps, local, columns)

    def instants(self, stamps: Stamps, columns: Sequence[int]) -> tuple[Integers, Integers, str]:
        """The earlier and the later meaning of each time, and the zones in words.

        The two differ in an hour that happens twice, and are NEVER in one that clocks skip. The
        names of `columns` may state the zone. The first of them holds the times.
        """
        stamps = with_zone_column(self.table, stamps, columns)
        offsets, described = own_offsets(stamps), []
        early = stamps.wall - np.where(offsets == zones.NEVER, 0, offsets)
        late = early.copy()
        for code, label in enumerate(stamps.zones):
            rows = (offsets == zones.NEVER) & (stamps.zone is None or stamps.zone == code)
            if rows.any():
                zone, words = self._zone(label or self._stated(columns), stamps, rows, columns)
                early[rows], late[rows] = zones.instants(stamps.wall[rows], zone)
                described.append(words)
        return early, late, "; ".join(dict.fromkeys(described)) or OWN_OFFSETS

    def bounds(self, stamps: Stamps, columns: Sequence[int], *, later: bool = False) -> Integers:
        """For the starts of periods, or with `later` their ends, so that none comes out short."""
        placed = self.instants(stamps, columns)[:2][later]
        if (skipped := placed == zones.NEVER).any():  # Read on the clock before the change.
            before = self.instants(replace(stamps, wall=stamps.wall - 3600), columns)[:2][later]
            placed = np.where(skipped, before + 3600, placed)
        return np.asarray(placed)

    def _stated(self, columns: Sequence[int]) -> str | None:
        in_names = (zone_in(self.table.names[index]) for index in columns)
        return next(filter(None, in_names), None) or zone_in_title(self.table.title)

    def _zone(
        self, label: str | None, stamps: Stamps, rows: Flags, columns: Sequence[int]
    ) -> tuple[tzinfo, str]:
        table, wall = self.table, stamps.wall[rows]

        def quote(odd: Flags) -> str:
            return table.quote(first(odd), columns[0])

        if self.options.timezone:
            zone = zones.parse_zone(self.options.timezone)
            contradicted = label and _contradicts(wall, zone, label)
            if not (contradicted and self.borrowed):
                self.used.add("timezone")
                if label and contradicted:
                    text = (
                        f"{table.source}: it says {quoted(label)}, but was read in {zone} as you "
                        f"asked. If the file is right, leave out or correct {option('timezone')}."
                    )
                    self.notices.append(Caution(text))
                return zone, str(zone)
        if label:
            written, region = zones.named_zone(label), zones.region_of(label)
            if written is None:
                raise InputError(
                    f"{quote(rows)} has the zone {quoted(label)}, which is unknown or unclear. "
                    f"{_remedy()}, or a fixed offset such as UTC+1."
                )
            if region and (summer := rows & zones.differ(stamps.wall, region, written)).any():
                raise InputError(
                    f"{quote(summer)} is in summer, when {label} may or may not mean summer time. "
                    f"Give {option('timezone', region)} if it does, or else "
                    f"{option('timezone', written)}."
                )
            return written, f"{label}, as the file says"
        if len(stamps.zones) > 1 and not self.borrowed:
            raise table.error(
                rows, f"{quote(rows)} is written unlike other rows. {_remedy()}, for such rows."
            )
        if self.default is None:
            raise InputError(
                f"{quote(rows)} has no time zone, and none is assumed here. {_remedy()} or UTC."
            )
        self.notices.append(
            f"{table.source}: its times have no zone and were read as {self.default}. "
            f"If they are local, give {option('timezone', 'ZONE')}."
        )
        return self.default, ASSUMED


def _remedy() -> str:
    return f"Give {option('timezone', 'ZONE')}, where ZONE is a name such as Europe/Vienna"


def _contradicts(wall: Integers, zone: tzinfo, label: str) -> bool:
    if meant := list(filter(None, (zones.named_zone(label), zones.region_of(label)))):
        return all(zones.differ(wall, zone, each).any() for each in meant)
    times = zones.instants(wall, zone)[0]
    used = set(np.unique((wall - times)[times != zones.NEVER]).tolist())
    offsets = zones.offsets_in(label)
    return bool(offsets) and not used <= offsets and not (len(offsets) == 1 and used & offsets)
