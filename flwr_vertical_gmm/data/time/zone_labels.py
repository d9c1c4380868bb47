"""The ways in which files spell a zone, and the finding of one in a header or a title."""

import re
from collections.abc import Sequence

# Standard name, summer name, standard offset in hours, and a zone that keeps those clocks.
# Names that several regions share, such as CST and IST, are left for the user to settle.
SEASONS = [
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
HOURS = {"Z": 0, "UTC": 0} | {
    name: hours + summer for *pair, hours, _ in SEASONS for summer, name in enumerate(pair)
}
# Names for a clock that changes. North American markets call that prevailing time.
CHANGING = {f"{winter}/{summer}": zone for winter, summer, _, zone in SEASONS} | {
    "CST/CDT": "America/Chicago",
    "EPT": "America/New_York",
    "CPT": "America/Chicago",
    "MPT": "America/Denver",
    "PPT": "America/Los_Angeles",
}
DASHES = "\u2010\u2011\u2012\u2013\u2014\u2015\u2212\ufe63\uff0d"
_PLAIN = str.maketrans(
    dict.fromkeys(DASHES, "-")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | {"\uff0b": "+", "\u00b1": "+", "\uff1a": ":", "\uff08": "(", "\uff09": ")"}
)

_KNOWN = "|".join(
    [*(name for name in HOURS if name not in ("Z", "WEST")), "EPT", "CPT", "MPT", "PPT"]
)
_OTHERS = "CST|CDT|IST|JST|KST|HST|AST|ADT|NST|NDT|AK[SD]T|AC[SD]T|AWST|SAST|BRT|MSK|SGT|HKT|TRT"
_REGION = (
    r"(?:Africa|America|Antarctica|Arctic|Asia|Atlantic|Australia|Brazil|Canada|Chile|Etc|Europe"
    r"|Indian|Mexico|Pacific|US)(?:/[\w+-]+)+"
)
_AMOUNT = r"\d+(?:[:.,]\d+)?(?: ?(?:h|hrs?|hours?)\b)?"
_WORDS = r"(?:eastern|central|mountain|pacific|atlantic|alaskan?|european|australian|nem|market)"
_SIGNS = [
    # As Windows shows a zone, and as it names one.
    r"^\((?:UTC|GMT) ?[+-]\d\d:\d\d\) \w.*",
    r"(?:(?!(?:time|date|in|local|with|no|without)\b)[a-z.]+ ){1,4}"
    r"(?:standard|daylight|summer|prevailing) time\b",
    rf"(?:{_WORDS} )+time\b|(?<=[(\[]){_WORDS}(?=[)\]])",
    _REGION,
    rf"(?:UTC|GMT)[ _]?(?:[+-] ?|plus[ _]?|minus[ _]?|(?=\d\d?\b)){_AMOUNT}"
    rf"(?: ?[/,] ?[+-]?{_AMOUNT})?",
    rf"(?:{_KNOWN}|{_OTHERS})(?![a-z])|(?-i:WEST\b)",
    r"(?<=[(\[])(?:[+-]\d\d?(?::?\d\d)?(?: ?/ ?[+-]\d\d?(?::?\d\d)?)?)(?=[)\]])",
    r"(?<=[(\[])(?-i:Z|[A-Z]{1,3}T)(?=[)\]])",
    r"(?<= )[+-]\d\d:?\d\d$",
]
_SIGN = re.compile(rf"(?i)(?<![a-z])(?:{'|'.join(_SIGNS)})")
_NO_ZONES = {"DT", "LT", "DST", "INT", "TXT", "TEXT", "OUT", "LAST", "UNIT"}
_SUMMER = re.compile(r"(?i)(?<![a-z])(?:dst|daylight|summer|sommer)[\w ]*")
_NO_SUMMER = re.compile(r"(?i)\b(?:no|not|without|ohne|keine?)\b")
_ABOUT_ZONE = re.compile(
    r"(?i)(?:time[ _-]?zone|zeitzone|fuseau horaire|zona horaria|\btz\b)[:= ]*"
)
_NUMBERED = re.compile(
    r"(?i)(?:time[ _-]?zone|(?:utc|gmt)[ _]offset(?P<seconds>[ _]seconds)?)[:= ]+"
    r"(?P<amount>[+-]?\d+(?:[.:]\d+)?)(?!\S)"
)
# NREL's files give the site's zone beside the one that their times are in.
_OF_THE_SITE = re.compile(r"(?i)(?:site|local)[ _]time[ _-]?zone[:= ]+[+-]?\d\S*")
_ABOUT_TIMES = re.compile(
    r"(?i)\b(?:times|timestamps?|dates|hours|zeiten|time (?:in|is))\b|^\((?:UTC|GMT)"
)


def plain(label: str) -> str:
    """The label with a hyphen for each typographic dash, and so on. Its length stays."""
    return label.translate(_PLAIN)


def signs_in(text: str) -> list[re.Match[str]]:
    """The parts of a text that look like a zone, whether or not they are understood."""
    return [found for found in _SIGN.finditer(plain(text)) if found[0] not in _NO_ZONES]


def zone_in(name: str) -> str | None:
    """All that a column's name says of its zone, as in `Time (UTC+1)` or `HourUTC`."""
    name = re.sub(r"(?<=[a-z])(?=UTC|Utc|GMT|CET|EET|[ECMP][SP]T\b)", " ", name)
    name = re.sub(r"^.*?(?=\((?:UTC|GMT) ?\S\d\d:\d\d\) [A-Z])", "", name)
    if not (found := signs_in(name)):
        return None
    start, end = found[0].start(), found[-1].end()
    summer = _SUMMER.search(name, end)
    if summer and not _NO_SUMMER.search(name, end):  # As in `UTC+1 with summer time`.
        end = summer.end()
    return name[start:end].strip()


def offset_label(text: str) -> str:
    """A bare number of hours, or of seconds, as an offset. Any other text stays as it is."""
    if re.fullmatch(r"[+-]?[1-9]\d{3,4}", text) and (seconds := int(text)) % 900 == 0:
        return f"UTC{'+-'[seconds < 0]}{abs(seconds) // 3600:02}:{abs(seconds) % 3600 // 60:02}"
    if hours := re.fullmatch(r"([+-]?)(\d\d?(?:[.:]\d\d?)?)", text):
        return f"UTC{hours[1] or '+'}{hours[2]}"
    return text


def zone_in_title(lines: Sequence[str]) -> str | None:
    """All that title lines say of the zone of the times below them."""
    found: list[str | None] = []
    lines = [_OF_THE_SITE.sub("", line) for line in lines]
    numbered = [_NUMBERED.search(plain(line)) for line in lines]
    # Open-Meteo names a zone too, but keeps this one offset all year.
    if fixed := [offset_label(each["amount"]) for each in numbered if each and each["seconds"]]:
        return " / ".join(dict.fromkeys(fixed))
    for line, number in zip(lines, numbered, strict=True):
        if number:
            found.append(offset_label(number["amount"]))
        elif about := _ABOUT_ZONE.search(line):
            rest = line[about.end() :].strip()
            vague = not about[0].rstrip().endswith((":", "=")) and about.start() > 2
            unknown = None if vague or re.search(r"(?i)lo[ck]al", rest) else rest
            found.append(zone_in(rest) or zone_in(line) or unknown)
        elif _ABOUT_TIMES.search(line) and not re.search(r"\d{4}.* \d\d?:\d\d", line):
            found.append(zone_in(line))
    return " / ".join(dict.fromkeys(filter(None, found))) or None
