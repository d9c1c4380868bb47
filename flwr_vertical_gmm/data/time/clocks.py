"""Reading what follows a date: a clock time or an interval, and perhaps a zone."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from flwr_vertical_gmm.data.time.zone_labels import DASHES, plain

CLOCK = r"^\d\d?[AB]?(?:[:h]\d\d|\s?(?i:[ap]\.?m))"
_TIME = (
    r"(\d\d?)([AB](?=:))?(?:[:.h]?([0-5]\d)(?:[:.]?([0-5]\d(?:[.,]\d+)?))?)?"
    r"(?:\s*([AaPp])\.?[Mm]\.?)?(?:\s*Uhr)?"
)
_OFFSET = r"[+\u2212-]\d\d?(?::?\d\d)?"
_ZONE = rf"(?:\s*[(\[]?((?:UTC|GMT)? ?{_OFFSET}|[A-Za-z][A-Za-z/_]*)[)\]]?(?:\[[\w/]+\])?)?"
# Markets mark the second pass through the repeated hour as in 02X, 2* or 02:00 DST.
SECOND_PASS = re.compile(r"(\d\d?(?::\d\d){0,2}) ?(?:[Xx*]|DST)")
_MOMENT = re.compile(_TIME + _ZONE)
_TO = re.compile(r"\s+(?:-|to|bis)\s+|\s*[\u2013~]\s*|/(?=[\dT ])")
_DASHED = re.compile(r"(\d\d?[AB]?(?::\d\d){0,2})-(\d\d?[AB]?(?::\d\d){0,2})(.*)")


class Clock(NamedTuple):
    """Seconds from midnight; the zone; 1 or 2 for hours marked A or B; an interval's length."""

    seconds: int
    zone: str = ""
    turn: int = 0
    length: int = 0


def parse_clocks(texts: Sequence[str]) -> list[Clock | None]:
    """Read each distinct text, giving None for one that is no clock time."""
    texts = [text.lstrip("T_,:@ ").removeprefix("- ") for text in texts]
    texts = [_with_hyphens(text) for text in texts]
    dashed = [found for text in texts if (found := _DASHED.fullmatch(text))]
    # In 04:00-05:00 the second part is an offset, unless it moves with the first.
    starts, ends = ({found[part] for found in dashed} for part in (1, 2))
    if len(ends) > max(2, len(starts) / 2) or (len(starts) == len(ends) == 2 and starts & ends):
        texts = [_DASHED.sub(r"\1 - \2\3", text) for text in texts]
    return [_interval(text) for text in texts]


def _with_hyphens(text: str) -> str:
    """A typographic dash may join the ends of an interval, or be the sign of an offset."""
    if text.isascii():
        return text
    hyphened = plain(text)
    signed = re.search(r"(?:UTC|GMT) ?-|\S -\d|:\d\d(?:\.\d+)?-\d\d(?:\d\d)?$", hyphened)
    return (
        hyphened
        if signed or _DASHED.fullmatch(hyphened)
        else re.sub(f" ?[{DASHES}] ?", " - ", text)
    )


def _interval(text: str) -> Clock | None:
    start, *ends = (_moment(part.lstrip("T ")) for part in _TO.split(text, maxsplit=1))
    if not ends or start is None:
        return start
    if (end := ends[0]) is None:
        return None
    length = (end.seconds - start.seconds) % 86_400
    return Clock(start.seconds, start.zone or end.zone, start.turn, length)


def _moment(text: str) -> Clock | None:
    if not text:
        return Clock(0)
    if marked := SECOND_PASS.fullmatch(text):
        clock = _moment(marked[1])
        return clock and clock._replace(turn=2)
    if not (found := _MOMENT.fullmatch(text)):
        return None
    hours, turn, minutes, seconds, half, zone = found.groups()
    hour = int(hours)
    if half:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (half in "Pp")
    total = hour * 3600 + int(minutes or 0) * 60 + round(float((seconds or "0").replace(",", ".")))
    return Clock(total, zone or "", " AB".index(turn or " ")) if total <= 86_400 else None
