"""A run's issue time from the name of its file, or of the folders above it."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path, PurePath

import numpy as np

from flwr_vertical_gmm.arrays import Integers
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.runs.durations import LONGEST_LEAD
from flwr_vertical_gmm.data.time import zones
from flwr_vertical_gmm.data.time.zone_choice import Zoning
from flwr_vertical_gmm.data.time.zone_labels import zone_in
from flwr_vertical_gmm.data.time.zones import NEVER
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Caution
from flwr_vertical_gmm.settings.layout import iso

# As in gfs.t06z, wherever it stands.
_CYCLE = re.compile(r"(?i)(?<!\d)(?<!\d[:-])([01]\d|2[0-3])z(?![a-z])")
_OFFSET = re.compile(r"(?i)z(?![a-z])|[+-][01]\d:?[034][05](?!\d)")
_DAY_IN_NAME = r"((?:19|20)\d\d)[-_./]?(0[1-9]|1[0-2])[-_./]?([0-3]\d)"
# A date, and perhaps a clock time, which is neither a second date nor a height such as 10m.
_TIME_IN_NAME = re.compile(
    rf"(?i)(?<!\d){_DAY_IN_NAME}(?:[-_./ t]*(?!{_DAY_IN_NAME})(?P<hour>[01]\d|2[0-3])"
    r"(?:(?!-\d{4})(?P<mark>[-_:h]?)(?P<minute>[0-5]\d)(?:(?P=mark)[0-5]\d)?)?"
    r"(?![a-gi-tv-y]))?(?!\d)"
)


def issued_by_name(zoning: Zoning, root: Path, targets: Integers) -> Integers:
    """Each row's issue time from the name of its file, or else of the folders below `root`."""
    table = zoning.table
    times = np.full(len(table.places.files), NEVER)
    for index in np.unique(table.places.file):
        path = PurePath(re.sub(r", (?:sheet .*|line|row)$", "", table.places.files[index]))
        below = path.relative_to(root) if path.is_relative_to(root) else PurePath(path.name)
        with suppress(ValueError):
            times[index] = _time_in(below, zoning)
    issued: Integers = times[table.places.file]
    if (odd := (issued == NEVER) | (targets > issued + LONGEST_LEAD)).any():
        place = table.source if odd.all() else table.places[first(odd)].rpartition(", ")[0]
        raise InputError(
            f"{place}: it has no column called issue_time, and its name gives no run that holds "
            f"these rows. Give {option('rename', 'COLUMN=issue_time')}, or save each run as a file "
            "like north_2024-01-31T06.csv. Measured or reanalysed weather cannot stand in for "
            "forecasts."
        )
    zoning.notices.append(
        f"{table.source}: its issue time was taken from its name, as {iso(issued[0])}."
    )
    return issued


def _time_in(path: PurePath, zoning: Zoning) -> int:
    found = list(_TIME_IN_NAME.finditer(path.name)) or list(_TIME_IN_NAME.finditer(str(path)))
    if len({each.groups()[:3] for each in found}) != 1:
        return NEVER
    time, cycle = found[-1], _CYCLE.search(str(path))
    after = time.string[time.end() :]
    offset = _OFFSET.match(after) if time["hour"] else None
    label = offset[0] if offset else "Z" if cycle else zone_in(after) or ""
    zone = zones.named_zone(label) if label else zones.parse_zone(zoning.options.timezone or "UTC")
    if zone is None or re.search(r"(?i)(?<![a-z])[ap]m(?![a-z])", after):
        return NEVER
    if not (time["hour"] or cycle):
        tell_no_hour(zoning, "its name", "name it like north_2024-01-31T06.csv")
    year, month, day = map(int, time.groups()[:3])
    # Of two readings, the later cannot make a run count before it exists.
    clock = int(time["hour"] or 0), int(time["minute"] or 0)
    clock = max(clock, (int(cycle[1]), 0)) if cycle else clock
    wall = datetime(year, month, day, *clock, tzinfo=UTC)
    return int(zones.instants(np.array([wall.timestamp()], np.int64), zone)[1][0])


def tell_no_hour(zoning: Zoning, what: str, remedy: str) -> None:
    zoning.notices.append(
        Caution(
            f"{zoning.table.source}: the issue time in {what} has no time of day, so each run "
            f"counts from midnight. A later one would be used before it exists: {remedy}."
        )
    )
