"""Finding the columns that give the time of each row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.columns.finding import Role
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.time.clocks import CLOCK
from flwr_vertical_gmm.data.time.dates import DATE, NUMERIC_TIME, STARTS_WITH_DATE, WEEKDAY
from flwr_vertical_gmm.data.time.zone_labels import zone_in
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError

HOUR_WORDS = {"hour", "hr", "he", "stunde", "hora", "heure", "uur", "hourending"}
END_WORDS = {"end", "ending", "to", "until", "bis", "ende", "fin", "he"} | {
    "hourending",
    "intervalending",
    "intervalend",
    "periodending",
    "periodend",
    "endtime",
}
START_WORDS = {"start", "starting", "begin", "beginning", "from", "von", "beginn", "anfang"}
_PERIOD_NUMBER = r"^(?i:HE ?|H)?\d{1,4}(?:\.0+)?$|^0[.,]\d+$|^\d\.\d+[eE]\+0[01]$"
_PERIOD_WORDS = {"period", "periode", "periodo", "tp", "sp", "ptu", "isp", "interval"} | HOUR_WORDS
_CLOCK_WORDS = {"time", "zeit", "uhrzeit", "hhmm"}
_TIME_WORDS = {"timestamp", "datetime", "date", "datum", "day", "epoch", "unix", "ts", "serial"}
_PARTS = ["year", "month", "day", "hour", "minute"]
_WHOLE_DAY = rf"^{WEEKDAY}{DATE}(?:[T ]0?0:00(?::00(?:\.0+)?)?)?$|^\d{{5}}(?:\.0+)?$"


@dataclass(frozen=True)
class TimeColumns:
    """The columns that are read, and others about time that hold no output.

    `used` is a time; a date and a clock or period; or year, month, day, hour and minute.
    `end` holds the other end of each interval. `summer_flag` tells the two passes through a
    repeated hour apart. `whole_times` hold a date and a time in one cell, and are not used.
    """

    used: Sequence[int]
    others: Sequence[int] = ()
    end: int | None = None
    summer_flag: int | None = None
    whole_times: Sequence[int] = ()


def find_time_columns(table: TextTable, stated: str | None, notices: list[str]) -> TimeColumns:
    dated, clocks = columns_like(table, STARTS_WITH_DATE), columns_like(table, CLOCK)
    numbered = [
        index
        for index in columns_like(table, _PERIOD_NUMBER)
        if _is_about(table.names[index], _PERIOD_WORDS | _CLOCK_WORDS)
    ]
    parts = [found[0] for part in _PARTS if (found := names.matches(part, table.names))]
    if stated:
        used = table.find_several(stated, "time")
    elif not dated and [names.folded(table.names[each]) for each in parts[:4]] == _PARTS[:4]:
        used = parts
    else:
        dated = dated or _numeric_times(table)
        timed = [index for index in dated if not is_whole_day(table, index)]
        used = [_one_of(table, timed or dated, notices)]
    if len(used) == 1 and (clocks or numbered) and is_whole_day(table, used[0]):
        used.append(_one_of(table, clocks or numbered, notices))
    if len(used) not in (1, 2, 4, 5):
        raise InputError(
            f"{table.source}: {table.labels(used)} do not make a time. Give {option('time')} one "
            "column, DATE,CLOCK or YEAR,MONTH,DAY,HOUR with MINUTE if there is one."
        )
    about = {k: names.words(name) for k, name in enumerate(table.names) if len(table.samples[k])}
    flags = [k for k, words in about.items() if k not in (*dated, *used) and _names_flag(words)]
    alike = clocks if len(used) == 2 else dated
    ends = [index for index in alike if index != used[-1] and _follows(table, used[-1], index)]
    others = [*dated, *clocks, *numbered, *parts, *zone_columns(table), *flags]
    whole = [index for index in dated if index not in used and not is_whole_day(table, index)]
    end, flag = (next(iter(each), None) for each in (ends, flags))
    return TimeColumns(used, others, end, flag, whole)


def zone_columns(table: TextTable) -> list[int]:
    """Those that give each row's zone or offset."""
    named = Role("timezone", [_names_zone]).fitting(table.names)
    timed = f"{STARTS_WITH_DATE}|{CLOCK}"
    return [k for k in named if len(table.samples[k]) and not cells.mostly(table.samples[k], timed)]


def _names_zone(name: str) -> bool:
    words = names.words(name)
    return bool(words & {"timezone", "tz", "zeitzone"}) or words in (
        {"time", "zone"},
        {"utc", "offset"},
        {"utc", "offset", "seconds"},
        {"gmt", "offset"},
    )


def _names_flag(words: set[str]) -> bool:
    summer = {"dst", "dstflag", "isdst", "daylight", "sommerzeit", "repeated"}
    return bool(words & summer) and words <= summer | {
        "is",
        "flag",
        "hour",
        "saving",
        "savings",
        "time",
    }


def is_whole_day(table: TextTable, column: int) -> bool:
    return bool(cells.matching(table.samples[column], _WHOLE_DAY).all())


def columns_like(table: TextTable, pattern: str) -> list[int]:
    return [index for index, sample in enumerate(table.samples) if cells.mostly(sample, pattern)]


def _is_about(name: str, vocabulary: set[str]) -> bool:
    qualifiers = {
        "settlement",
        "trading",
        "number",
        "no",
        "id",
        "of",
        "day",
        "local",
        "delivery",
        "opr",
        "operating",
    }
    name = re.sub(r"[(\[][\d -]+[)\]]", "", name)  # As in Hour (1-24).
    rest = names.words(name) - qualifiers - END_WORDS - START_WORDS
    rest -= names.words(zone_in(name) or "")
    squeezed = names.squeezed(name).removeprefix("settlement").removeprefix("trading")
    return squeezed.removesuffix("id") in vocabulary or (bool(rest) and rest <= vocabulary)


def _numeric_times(table: TextTable) -> list[int]:
    found = columns_like(table, NUMERIC_TIME)
    vocabulary = _TIME_WORDS | _CLOCK_WORDS
    named = [index for index in found if names.words(table.names[index]) & vocabulary]
    return named or [index for index in found if index == 0]


def _one_of(table: TextTable, found: Sequence[int], notices: list[str]) -> int:
    if len(found) == 1:
        return found[0]
    if not found:
        raise InputError(
            f"{table.source}: no column holds times such as 2024-01-31 13:00. "
            f"Give {option('time')} one of: {table.labels(range(len(table.columns)))}."
        )
    choices = [index for index in found if not names.words(table.names[index]) & END_WORDS]
    zoned = [
        index
        for index in choices
        if zone_in(table.names[index])
        or cells.mostly(table.samples[index], r":\d\d(?:\.\d+)?(?:Z|[+-]\d\d:?\d\d)$")
    ]
    in_utc = [index for index in zoned if (zone_in(table.names[index]) or "").upper() == "UTC"]
    choices = in_utc or zoned or choices
    if len(choices) == 2 and _follows(table, *choices):
        choices = choices[:1]
    if len(choices) != 1:
        raise InputError(
            f"{table.source}: several columns hold times. "
            f"Give {option('time')} one of: {table.labels(found)}."
        )
    others = [index for index in found if index != choices[0]]
    if not (len(others) == 1 and names.words(table.names[others[0]]) & END_WORDS):
        notices.append(
            f"{table.source}: times were taken from {table.labels(choices)}, not from "
            f"{table.labels(others)}. If that is wrong, give {option('time', 'COLUMN')}."
        )
    return choices[0]


def _follows(table: TextTable, start: int, end: int) -> bool:
    """Whether two columns bound the intervals: by their names, or as ends that are starts too."""
    if table.names[start] or table.names[end]:
        return bool(names.words(table.names[end]) & END_WORDS)
    starts, ends = table.columns[start], table.columns[end]
    chained = np.mean(np.asarray(pc.is_in(ends, pc.unique(starts)), dtype=bool))
    return end > start and bool(chained >= 0.5) and not starts.equals(ends)
