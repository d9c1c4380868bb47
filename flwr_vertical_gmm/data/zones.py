"""Time zones as users and files name them."""

import re
from collections.abc import Sequence
from datetime import UTC, timedelta, timezone, tzinfo
from difflib import get_close_matches
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from flwr_vertical_gmm.arrays import Integers
from flwr_vertical_gmm.data.names import quoted
from flwr_vertical_gmm.errors import InputError

NEVER = np.iinfo(np.int64).min

# Standard name, summer name, standard offset in hours, and a zone that keeps those clocks.
# Names that several regions share, such as CST and IST, are left for the user to settle.
_SEASONS = [
    ("WET", "WEST", 0, "Europe/Lisbon"),
    ("GMT", "BST", 0, "Europe/London"),
    ("CET", "CEST", 1, "Europe/Brussels"),
    ("MEZ", "MESZ", 1, "Europe/Berlin"),
    ("EET", "EEST", 2, "Europe/Athens"),
    ("AEST", "AEDT", 10, "Australia/Sydney"),
    ("NZST", "NZDT", 12, "Pacific/Auckland"),
    ("EST", "EDT", -5, "America/New_York"),
    ("MST", "MDT", -7, "America/Denver"),
    ("PST", "PDT", -8, "America/Los_Angeles"),
]
_HOURS = {"Z": 0, "UTC": 0} | {
    name: hours + summer for *pair, hours, _ in _SEASONS for summer, name in enumerate(pair)
}
_PAIRS = {f"{winter}/{summer}": zone for winter, summer, _, zone in _SEASONS}
_OFFSET = r"(?:UTC|GMT)? ?([+-]) ?(\d\d?)(?::?([0-5]\d))?"
_IN_NAME = re.compile(
    rf"(?i)(?<![a-z])(?:(?=UTC|GMT){_OFFSET}|{'|'.join(_PAIRS)}"
    r"|(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific)(?:/[\w-]+)+"
    rf"|{'|'.join(name for name in _HOURS if name not in ('Z', 'WEST'))})(?![a-z])"
)


def offset_of(label: str) -> int | None:
    """Seconds ahead of UTC, if the label is an offset or an abbreviation that has just one."""
    label = label.strip().upper().replace("\u2212", "-")
    if label in _HOURS:
        return _HOURS[label] * 3600
    if (found := re.fullmatch(_OFFSET, label)) and int(found[2]) <= 14:
        return int(found[1] + "1") * (int(found[2]) * 3600 + int(found[3] or 0) * 60)
    return None


def region_of(label: str) -> tzinfo | None:
    """The zone with clock changes that a lone `CET` or `EST` may loosely stand for."""
    zones = [zone for name, _, _, zone in _SEASONS if name == label.upper() and name != "GMT"]
    return ZoneInfo(zones[0]) if zones else None


def named_zone(label: str) -> tzinfo | None:
    if (offset := offset_of(label)) is not None:
        return timezone(timedelta(seconds=offset)) if offset else UTC
    name = _PAIRS.get(label.upper()) or _zone_names().get(label.strip().lower().replace(" ", "_"))
    return ZoneInfo(name) if name else None


def parse_zone(text: str) -> tzinfo:
    """The user's zone. CET, EET and WET are names in the zone database, with clock changes."""
    if text.strip().upper() in ("CET", "EET", "WET"):
        return ZoneInfo(text.strip().upper())
    if zone := named_zone(text):
        return zone
    known = _zone_names()
    close = [name for name in known if name.endswith("/" + text.lower())]
    close = close or get_close_matches(text.lower(), known, n=1)
    raise InputError(
        f"The time zone {quoted(text)} is unknown. Give --timezone a name such as "
        f"{known[close[0]] if close else 'Europe/Vienna'}, or a fixed offset such as UTC+10."
    )


def zone_in(name: str) -> str | None:
    """The zone that a column's name states, as in `Time (UTC+1)` or `HourUTC`."""
    found = _IN_NAME.search(re.sub(r"(?<=[a-z])(?=UTC|Utc)", " ", name))
    return found[0] if found else None


def zone_in_title(lines: Sequence[str]) -> str | None:
    about_zone = re.compile(r"(?i)time[ _]?zone|zeitzone|times? (are )?in\b")
    found = {zone_in(line) for line in lines if about_zone.search(line)} - {None}
    return found.pop() if len(found) == 1 else None


def instants(wall: Integers, zone: tzinfo) -> tuple[Integers, Integers]:
    """The earlier and the later UTC time of each clock reading; NEVER where clocks skip it."""
    if (fixed := zone.utcoffset(None)) is not None:
        utc = wall - int(fixed.total_seconds())
        return utc, utc
    index = pd.DatetimeIndex(wall.astype("datetime64[s]"))
    one, other = (
        index.tz_localize(zone, ambiguous=np.full(len(wall), summer), nonexistent="NaT")
        .tz_convert(None)
        .to_numpy("datetime64[s]")
        .astype(np.int64)
        for summer in (True, False)
    )
    return np.minimum(one, other), np.maximum(one, other)


def iso(seconds: int) -> str:
    return f"{np.datetime64(int(seconds), 's')}Z".replace(":00Z", "Z")


def duration(seconds: int) -> str:
    parts = ((seconds // 3600, "h"), (seconds % 3600 // 60, "min"), (seconds % 60, "s"))
    return " ".join(f"{count:,} {unit}" for count, unit in parts if count)


@cache
def _zone_names() -> dict[str, str]:
    # `localtime` would make the result depend on the machine.
    return {name.lower(): name for name in available_timezones() - {"localtime"}}
