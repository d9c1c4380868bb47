"""The two times of each row in a table of runs: when it was issued, and what it is for.

Either may be a column, or a date and an hour. A lead can stand in for one of them, and the file's
name for the issue time.
"""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from flwr_vertical_gmm.arrays import Integers
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.columns.finding import Role, spelled
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.runs.durations import DURATION, read_hours, read_leads
from flwr_vertical_gmm.data.runs.file_names import issued_by_name, tell_no_hour
from flwr_vertical_gmm.data.time import zones
from flwr_vertical_gmm.data.time.clocks import CLOCK
from flwr_vertical_gmm.data.time.dates import NUMERIC_TIME, STARTS_WITH_DATE
from flwr_vertical_gmm.data.time.stamps import DAY
from flwr_vertical_gmm.data.time.steps import usual_gap
from flwr_vertical_gmm.data.time.time_columns import (
    END_WORDS,
    HOUR_WORDS,
    columns_like,
    find_time_columns,
    is_whole_day,
    zone_columns,
)
from flwr_vertical_gmm.data.time.zone_choice import Zoning
from flwr_vertical_gmm.data.time.zones import NEVER
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Caution

_RUN = r"(forecast|model)?(issued?|init|initiali[sz]ation|run|ref|reference|base)"
_KNOWN = r"(available|published|publish|publication|created|creation|origin|analysis|input|data)"
_VALID, _WHEN = r"(target|valid|validity|delivery)", r"(time|date|stamp|at|on)*"
ISSUE = Role("issue_time", [spelled(_RUN + _WHEN), spelled(_KNOWN + _WHEN)])
_PUBLISHED = Role("available_at", [spelled(rf"(available|published|publish|publication){_WHEN}")])
TARGET = Role("target_time", [spelled(_VALID + _WHEN)])
_ISSUE_HOUR = Role("issue_hour", [spelled(rf"{_RUN}(hour|hr|hh|time|cycle)?|cycle|datatime")])
_TARGET_HOUR = Role("target_hour", [spelled(rf"{_VALID}?(hour|hr|time)(ending)?")])
_AHEAD = r"lead|step|horizon|hors|f(ore)?ca?st(period|hour|horizon|lead|step)|fh|fhr|fhour|fxx"
LEAD = Role("lead", [spelled(rf"({_AHEAD})(time)?(h|hrs?|hours?|mins?|minutes|s|seconds|days)?")])


class RunTimes(NamedTuple):
    """(n,) UTC seconds, with NEVER for a row to leave out, and how they were found.

    Attributes:
        columns: Those that hold times, and so no values.
        dates_are_plain: Whether each date can be read without the others, as 01/02/2024 cannot.
    """

    issued: Integers
    targets: Integers
    columns: set[int]
    dates_are_plain: bool
    facts: dict[str, str]


def has_run_times(table: TextTable) -> bool:
    """Whether the header shows two times for each row, as that of a farm's output does not."""
    dated = _dated(table)
    named = [ISSUE.fitting(table.names, dated), TARGET.fitting(table.names, dated)]
    leads = [role.fitting(table.names, _durations(table)) for role in (LEAD, TARGET)]
    return bool(any(leads) and dated) or (any(named) and len(dated) > 1)


def read_run_times(zoning: Zoning, root: Path, *, issued_apart: bool = False) -> RunTimes:
    """`root` is the source's folder. With `issued_apart`, the caller knows the issue times."""
    table, options = zoning.table, zoning.options
    issue, target, lead = _columns(zoning, issued_apart)
    leads = np.zeros(len(table), np.int64) if lead is None else read_leads(zoning, lead)
    targets, zone = np.zeros_like(leads), "UTC"
    if target:
        targets, zone = _times(zoning, target)
    if issue:
        issued, own_zone = _times(zoning, issue)
        zone = zone if target else own_zone
    elif issued_apart or (target and lead is not None):
        issued = np.where(targets == NEVER, NEVER, targets - leads)
    else:
        issued = issued_by_name(zoning, root, targets)
    if not target:
        targets = np.where(issued == NEVER, NEVER, issued + leads)
    elif issue and (targets < issued).sum() > (targets > issued).sum():
        raise InputError(
            f"{table.quote(first(targets < issued), target[0])} lies before its issue time, as "
            "most do. Swap the names of the two columns of times."
        )
    if target:
        targets = _as_starts(zoning, target[-1], issued, targets)
    if len(issue) == 1 and _lacks_its_hour(table, issue[0]):
        tell_no_hour(zoning, table.labels(issue), f"give {_ISSUE_HOUR.remedy()}")
    for column in _PUBLISHED.fitting(table.names, set(_dated(table)) - {*issue, *target}):
        _tell_delay(zoning, column, issued)
    led = "the file's name" if lead is None else f"the lead in {table.labels([lead])}"
    facts = {
        "Issue time": table.labels(issue) or ("the columns' names" if issued_apart else led),
        "Target time": table.labels(target) or led,
        "Zone": zone,
    }
    plain = options.day_first is not None or all(
        cells.mostly(table.samples[each[0]], r"^\d{4}") for each in (issue, target) if each
    )
    used = {*issue, *target, *([] if lead is None else [lead]), *zone_columns(table)}
    return RunTimes(issued, targets, used, plain, facts)


def _dated(table: TextTable) -> list[int]:
    return columns_like(table, f"{STARTS_WITH_DATE}|{NUMERIC_TIME}")


def _durations(table: TextTable) -> list[int]:
    dated = _dated(table)
    return [each for each in columns_like(table, DURATION) if each not in dated]


def _columns(zoning: Zoning, issued_apart: bool) -> tuple[list[int], list[int], int | None]:
    """Those of the issue time and of the target time, and the lead if one of them is lacking."""
    table, options = zoning.table, zoning.options
    dated, free = _dated(table), _durations(table)

    def moment(role: Role, hour: Role) -> list[int]:
        others = [k for k in range(len(table.names)) if k not in free]
        titled = Role(role.title).find(table, options, others)
        if (column := role.find(table, options, dated) if titled is None else titled) is None:
            return []
        hours = hour.fitting(table.names, free) if is_whole_day(table, column) else []
        return [column, *(k for k in hours if _are_hours(table, k))][:2]

    stated = table.find_several(options.time, "time") if options.time else []
    dated = [each for each in dated if each not in stated]
    issue = [] if issued_apart else moment(ISSUE, _ISSUE_HOUR)
    free = [each for each in free if each not in issue]
    if stated and stated[0] in free:
        target, leads = [], stated
    else:
        target = stated or moment(TARGET, _TARGET_HOUR)
        free = [each for each in free if each not in target]
        leads = LEAD.fitting(table.names, free) or TARGET.fitting(table.names, free)
    lead = None if issued_apart else next(iter(leads), None)
    if target and (issue or issued_apart):
        return issue, target, None
    other = _other_time(zoning, [*issue, *target, *leads], required=not (target or leads))
    if issue and other and lead is not None and is_whole_day(table, other[0]) and len(other) == 1:
        other = []  # A mere date says less than the lead.
    if target and other and not _marks_runs(table, other, target):
        other = []
    if other and (issue or target):
        return issue or other, target or other, None
    if other and lead is not None and _is_issue_time(zoning, other, lead):
        return other, [], lead
    return issue, target or other, lead


def _marks_runs(table: TextTable, time: list[int], target: list[int]) -> bool:
    """Whether a time beside the target is the issue time, and not its date or a copy of it."""
    if names.folded(table.names[time[0]]) == "time" and len(time) == 1:  # As cfgrib calls it.
        return True
    own, both = (cells.count_distinct([table.columns[k] for k in e]) for e in (time, time + target))
    return own < both and not (len(time) == 1 and is_whole_day(table, time[0]))


def _lacks_its_hour(table: TextTable, issue: int) -> bool:
    """A stated midnight is believed, unless another column might hold the hour."""
    hourly = any(names.folded(table.names[k]) in ("hour", "hr", "hh") for k in _durations(table))
    stated = cells.matching(table.samples[issue], ":").any() and not hourly
    return is_whole_day(table, issue) and not stated


def _other_time(zoning: Zoning, taken: list[int], *, required: bool) -> list[int]:
    """The columns of a time whose name does not say which it is, found as in a farm's output."""
    table = zoning.table
    left = [each for each in range(len(table.names)) if each not in taken]
    rest = replace(
        table, columns=[table.columns[k] for k in left], names=[table.names[k] for k in left]
    )
    if not required and len(columns_like(rest, STARTS_WITH_DATE)) != 1:
        with suppress(InputError):
            return [left[k] for k in find_time_columns(rest, None, []).used]
        return []
    found = [left[k] for k in find_time_columns(rest, None, zoning.notices).used]
    hourly = names.words(table.names[found[-1]]) & (HOUR_WORDS | {"time"})
    if len(found) == 2 and not hourly and not cells.mostly(table.samples[found[1]], CLOCK):
        raise InputError(
            f"{table.source}: {table.labels(found[1:])} numbers the periods of a day, which a "
            "table of runs cannot use. Give each row its time, as in 2024-01-31T13:30Z."
        )
    return found


def _is_issue_time(zoning: Zoning, time: list[int], lead: int) -> bool:
    """Whether a lead counts from this time, as in cfgrib, or up to it, as in OpenSTEF."""
    table = zoning.table
    pair = tuple(names.folded(table.names[each]).split(" (")[0] for each in (time[0], lead))
    by_name = {("time", "step"): True, ("timestamp", "horizon"): False}.get((pair[0], pair[1]))
    # There are fewer runs than target times.
    times, leads = _times(zoning, time)[0], read_leads(replace(zoning, notices=[]), lead)
    as_issued, as_target = len(np.unique(times)), len(np.unique(times - leads))
    clear = max(as_issued, as_target) >= (2 if by_name is None else 3) * min(as_issued, as_target)
    by_count = as_issued < as_target if clear else None
    if len(verdicts := {by_name, by_count} - {None}) != 1:
        raise InputError(
            f"{table.source}: beside {table.labels([lead])}, {table.labels(time[:1])} could be the "
            f"issue time or the target time. Give {ISSUE.remedy(table.names[time[0]])} or "
            f"{TARGET.remedy(table.names[time[0]])}."
        )
    return bool(verdicts.pop())


def _times(zoning: Zoning, columns: list[int]) -> tuple[Integers, str]:
    table = zoning.table
    if len(columns) == 2 and not cells.mostly(table.samples[columns[1]], CLOCK):
        stamps, hours = zoning.stamps(columns[:1]), read_hours(table, columns[1])
        if (odd := ~(hours <= DAY)).any():
            raise InputError(
                f"{table.quote(first(odd), columns[1])} is no hour of a day. Correct it."
            )
        stamps = replace(stamps, wall=stamps.wall + hours.astype(np.int64))
        if cells.mostly(table.samples[columns[1]], "(?i)(?:z|utc)$"):
            stamps = replace(stamps, zones=["Z"], zone=None)
    elif (stamps := zoning.stamps(columns)).period is not None:
        stamps = replace(stamps, wall=stamps.wall + 3600 * stamps.period)
    early, late, zone = zoning.instants(stamps, columns)
    if (skipped := late == NEVER).any():
        raise InputError(
            f"{table.quote(first(skipped), columns[0])} does not exist in {zone}, where clocks "
            f"skip it. Runs are usually in UTC: try {option('timezone', 'UTC')}."
        )
    if (twice := early != late).any():
        zoning.notices.append(
            f"{table.quote(first(twice), columns[0])} happens twice in {zone}, where clocks go "
            "back. Rows with such a time were left out."
        )
    return np.where(twice, NEVER, early), zone


def _as_starts(zoning: Zoning, column: int, issued: Integers, targets: Integers) -> Integers:
    table, stated = zoning.table, zoning.options.stamps
    zoning.used.add("stamps")
    ending = bool(names.words(table.names[column]) & END_WORDS)
    ending = ending or bool(cells.matching(table.columns[column], "^24$").any())
    if stated == "start" or not (stated or ending):
        return targets
    if not stated:
        zoning.notices.append(
            f"{table.source}: {table.labels([column])} was read as the ends of intervals. If they "
            f"are the starts, give {option('stamps', 'start')}."
        )
    # An interval starts where the one before it in its run ends. The first is like the second.
    ends, row = np.unique(np.column_stack([issued, targets]), axis=0, return_inverse=True)
    runs = pd.Series(np.where(ends[:, 1] == NEVER, np.nan, ends[:, 1])).groupby(ends[:, 0])
    lengths = (
        runs.diff().groupby(ends[:, 0]).bfill().fillna(usual_gap(targets[targets != NEVER]) or 0)
    )
    return np.where(targets == NEVER, NEVER, targets - lengths.to_numpy(np.int64)[row.ravel()])


def _are_hours(table: TextTable, column: int) -> bool:
    """A column called run may as well count the runs."""
    return names.folded(table.names[column]) != "run" or not (read_hours(table, column) > DAY).any()


def _tell_delay(zoning: Zoning, column: int, issued: Integers) -> None:
    with suppress(InputError):
        published = _times(replace(zoning, notices=[]), [column])[0]
        if (delay := int(np.median(published - issued))) >= 1800:
            text = (
                f"{zoning.table.source}: {zoning.table.labels([column])} says that runs arrive "
                f"{zones.duration(delay)} after their issue time. Give at least that delay."
            )
            zoning.notices.append(Caution(text))
