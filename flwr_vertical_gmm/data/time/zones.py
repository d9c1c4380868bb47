"""Time zones as users and files name them."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from difflib import get_close_matches
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd
from tzlocal.windows_tz import win_tz

from flwr_vertical_gmm.arrays import Flags, Integers
from flwr_vertical_gmm.data.columns.names import quoted
from flwr_vertical_gmm.data.time.zone_labels import CHANGING, HOURS, SEASONS, plain, signs_in
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError

NEVER = np.iinfo(np.int64).min

_OFFSET = re.compile(
    r"(?:UTC|GMT)? ?([+-]) ?(\d\d?)(?::?([0-5]\d)(?::00)?|[.,](0+|50?|75))?(?: ?(?:H|HRS?|HOURS?))?"
)
_AS_WINDOWS_SHOWS = re.compile(r"\(((?:UTC|GMT)[^)]*)\) (.+)")
_STANDARD_TIME = re.compile(r"(?i)(?:.* )?(?:standard time|time zone \d+)(?: \(.*\))?")
_SPELLED_OUT = {
    "coordinated universal time": "UTC",
    "greenwich mean time": "UTC",
    "central european time": "CET",
    "central european summer time": "CEST",
    "eastern european time": "EET",
    "australian eastern standard time": "UTC+10",
}
_SOME_WINTER = 1_705_000_000


def offset_of(label: str) -> int | None:
    """Seconds ahead of UTC, if the label is an offset or an abbreviation that has just one."""
    label = plain(label).strip().upper()
    if label in HOURS:
        return HOURS[label] * 3600
    if (found := _OFFSET.fullmatch(label)) and int(found[2]) <= 14:
        minutes = int(found[3] or 0) + round(60 * float(f"0.{found[4] or 0}"))
        return int(found[1] + "1") * (int(found[2]) * 3600 + minutes * 60)
    return None


def offsets_in(label: str) -> set[int]:
    """Every offset that a label such as `UTC+1/+2` mentions."""
    found = (offset_of(part) for part in re.findall(r"[+-] ?[\d:]+", plain(label)))
    return {offset for offset in found if offset is not None}


def fixed(offset: int) -> tzinfo:
    return timezone(timedelta(seconds=offset)) if offset else UTC


def standard_time(zone: tzinfo, around: int = _SOME_WINTER) -> tzinfo:
    """The zone's clock without summer time."""
    seasons = (datetime.fromtimestamp(around + days * 86_400, zone) for days in (0, 120, 240))
    return fixed(min(int((each.utcoffset() or timedelta()).total_seconds()) for each in seasons))


def region_of(label: str) -> tzinfo | None:
    """The zone with clock changes that a lone `CET` or `Eastern Standard Time` may stand for."""
    label = _SPELLED_OUT.get(label.lower(), label)
    if _STANDARD_TIME.fullmatch(label):
        return _windows_zone(label)
    parts = [found[0].upper() for found in signs_in(label)]
    if len(parts) > 1 and len({offset_of(part) for part in parts}) > 1:
        return None
    found = [zone for name, _, _, zone in SEASONS if name in parts and name != "GMT"]
    return ZoneInfo(found[0]) if found else None


def named_zone(label: str) -> tzinfo | None:
    """The zone that a label names. Where `region_of` gives one too, this is its standard time."""
    label = plain(label).strip()
    if zone := _single(label):
        return zone
    if shown := _AS_WINDOWS_SHOWS.fullmatch(label):
        return _with_places(offset_of(shown[1]), shown[2])
    parts = [found[0] for found in signs_in(label)]
    if len(parts) < 2 or not label.endswith(parts[-1]):
        return None
    letters = [part.upper() for part in parts if part.isalpha()]
    for pair in ("/".join(letters), "/".join(reversed(letters))):
        if pair in CHANGING:
            return ZoneInfo(CHANGING[pair])
    meant = {_single(part) for part in parts}
    regions = {zone for zone in meant if isinstance(zone, ZoneInfo)}
    return (regions or meant).pop() if len(regions or meant) == 1 else None


def _single(label: str) -> tzinfo | None:
    label = _SPELLED_OUT.get(label.lower(), label)
    if (offset := offset_of(label)) is not None:
        return fixed(offset)
    if name := CHANGING.get(label.upper()) or _zone_names().get(label.lower().replace(" ", "_")):
        return ZoneInfo(name)
    if _STANDARD_TIME.fullmatch(label) and (zone := _windows_zone(label)):
        return standard_time(zone)
    american = re.fullmatch(r"(?i)(eastern|central|mountain|pacific) prevailing time", label)
    return _windows_zone(f"{american[1]} Standard Time") if american else None


def _windows_zone(name: str) -> tzinfo | None:
    known = {key.lower(): zone for key, zone in win_tz.items()}
    return ZoneInfo(known[name.lower()]) if name.lower() in known else None


def _with_places(offset: int | None, places: str) -> tzinfo | None:
    """The zone of `(UTC+01:00) Amsterdam, Berlin`: a place named there, which has that offset."""
    if offset is None:
        return None
    if re.match(r"(?i)coordinated universal", places):
        return fixed(offset)
    cities = {name.rpartition("/")[2]: name for name in sorted(_zone_names()) if "/" in name}
    words = re.findall(r"[a-z]+", places.lower())
    found = [
        ZoneInfo(_zone_names()[cities[city]])
        for start in range(len(words))
        for city in ("_".join(words[start : start + 2]), words[start])
        if city in cities
    ]
    area = re.sub(r"(?i)(?: time)?(?: \(.*\)| us & canada)?$", "", places, count=1)
    named = filter(None, [_windows_zone(f"{area} Standard Time"), *found])
    return next((zone for zone in named if standard_time(zone) == fixed(offset)), None)


def parse_zone(text: str) -> tzinfo:
    """The user's zone. CET, EET, WET and the names of Windows stand for clocks that change."""
    if text.strip().upper() in ("CET", "EET", "WET"):
        return ZoneInfo(text.strip().upper())
    if _STANDARD_TIME.fullmatch(text.strip()) and (zone := _windows_zone(text.strip())):
        return zone
    if zone := named_zone(text):
        return zone
    known = _zone_names()
    close = [name for name in known if name.endswith("/" + text.lower())]
    close = close or get_close_matches(text.lower(), known, n=1)
    raise InputError(
        f"The time zone {quoted(text)} is unknown. Give {option('timezone')} a name such as "
        f"{known[close[0]] if close else 'Europe/Vienna'}, or a fixed offset such as UTC+10."
    )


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


def differ(wall: Integers, one: tzinfo, other: tzinfo) -> Flags:
    return np.not_equal(instants(wall, one)[0], instants(wall, other)[0])


def duration(seconds: int) -> str:
    parts = ((seconds // 3600, "h"), (seconds % 3600 // 60, "min"), (seconds % 60, "s"))
    return " ".join(f"{count:,} {unit}" for count, unit in parts if count)


@cache
def _zone_names() -> dict[str, str]:
    # `localtime` would make the result depend on the machine.
    return {name.lower(): name for name in available_timezones() - {"localtime"}}
