"""Reading time columns as the clock readings that they show, before any zone is applied."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.files.cells import Cells, first
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.time.clocks import CLOCK, parse_clocks
from flwr_vertical_gmm.data.time.dates import (
    DATE,
    NUMERIC_TIME,
    SEPARATED_DATE,
    STARTS_WITH_DATE,
    WEEKDAY,
    check_years,
    parse_dates,
)
from flwr_vertical_gmm.data.time.time_columns import HOUR_WORDS
from flwr_vertical_gmm.data.wording import option, side_file
from flwr_vertical_gmm.errors import InputError

DAY = 86_400
_SERIAL_OF_1970 = 25_569


@dataclass(frozen=True, eq=False)
class Stamps:
    """The rows' times as written.

    Attributes:
        wall: (n,) clock readings in seconds since 1970. For numbered periods, the day's midnight.
        zones: The zone labels that the cells carry, with "" for none.
        zone: (n,) each row's position in `zones`.
        turn: (n,) 1 or 2 in the hours marked A or B, else 0.
        period: (n,) the number of the period in its day, from 1.
        length: The length of the intervals, if the cells give both ends.
        closes_day: Whether any reading is 24:00.
        lengths: (n,) each row's own length, on its clock.
    """

    wall: Integers
    zones: Sequence[str] = ("",)
    zone: Integers | None = None
    turn: Integers | None = None
    period: Integers | None = None
    length: int | None = None
    closes_day: bool = False
    lengths: Integers | None = None


def read_stamps(
    table: TextTable, used: Sequence[int], options: ReadOptions, notices: list[str]
) -> Stamps:
    if len(used) > 2:
        stamps = _from_parts(table, used)
    else:
        stamps = _from_column(table, used[0], options, notices)
    check_years(stamps.wall, table, used[0])
    if len(used) == 1:
        return stamps
    midnight = stamps.wall - stamps.wall % DAY
    if len(used) == 5:
        hours, minutes = _numbers(table, used[3]), _numbers(table, used[4])
        if (odd := (minutes >= 60) | (hours * 60 + minutes > 1440)).any():
            raise _unreadable(table, odd, used[3])
        return Stamps(midnight + _whole_seconds(hours * 3600 + minutes * 60))
    clock = _time_of_day(table, used[-1], options, notices)
    return replace(clock, wall=midnight + clock.wall)


def _from_column(table: TextTable, index: int, options: ReadOptions, notices: list[str]) -> Stamps:
    column, sample = table.columns[index], table.samples[index]
    if not cells.mostly(sample, STARTS_WITH_DATE) and cells.mostly(sample, NUMERIC_TIME):
        return _from_numbers(table, index, notices)
    if stamps := _from_iso(column):
        return stamps
    split = pc.extract_regex(column, rf"^{WEEKDAY}(?P<date>{DATE})\.?(?P<rest>.*)$")
    if split.null_count:
        raise _unreadable(table, np.asarray(split.is_null()), index)
    days = parse_dates(pc.struct_field(split, "date"), table, index, options.day_first, notices)
    rest = pc.replace_substring_regex(
        pc.struct_field(split, "rest"),
        rf"^(.*?\d.*?)(?: (?:-|\x{{2013}}|to|bis) |/|\x{{2013}})(?:{SEPARATED_DATE})",
        r"\1 -",
    )
    clock = _from_clocks(table, index, pc.replace_substring(rest, " -T", " - "))
    return replace(clock, wall=days * DAY + clock.wall)


def _from_iso(column: Cells) -> Stamps | None:
    """The fast way, for ISO times that all end in Z or all have no zone."""
    in_utc = pc.all(pc.ends_with(column, "Z")).as_py()
    with suppress(pa.ArrowInvalid):
        parsed = column.cast(pa.timestamp("us", "UTC" if in_utc else None)).cast(pa.int64())
        return Stamps((np.asarray(parsed) + 500_000) // 1_000_000, ["Z" if in_utc else ""])
    return None


def _from_clocks(table: TextTable, index: int, column: Cells) -> Stamps:
    texts, codes = cells.distinct(column)
    parsed = parse_clocks(texts)
    if None in parsed:
        raise _unreadable(table, np.array([each is None for each in parsed])[codes], index)
    seconds, labels, turns, lengths = (
        np.array(each) for each in zip(*filter(None, parsed), strict=True)
    )
    zones, zone = np.unique(labels, return_inverse=True)
    # The commonest length, since an interval across a clock change shows a wrong one.
    length = int(np.bincount(lengths[codes]).argmax())
    return Stamps(
        seconds[codes],
        zones.tolist(),
        zone[codes],
        turns[codes] if turns.any() else None,
        length=length or None,
        closes_day=bool((seconds == DAY).any()),
        lengths=lengths[codes] if length else None,
    )


def _numbers(table: TextTable, index: int) -> Floats:
    column = table.columns[index]
    if not (fits := cells.matching(column, r"^\d{1,19}(?:[.,]\d+)?(?:[eE][+-]?\d\d?)?$")).all():
        raise _unreadable(table, ~fits, index)
    return np.asarray(pc.replace_substring(column, ",", ".").cast(pa.float64()))


def _from_numbers(table: TextTable, index: int, notices: list[str]) -> Stamps:
    numbers = _numbers(table, index)
    typical = np.median(numbers)
    if typical < 100_000:
        notices.append(
            f"{table.quote(0, index)} was read as a spreadsheet's count of days from 1900. "
            "If the span looks wrong, export the times as dates."
        )
        return Stamps(_whole_seconds((numbers - _SERIAL_OF_1970) * DAY))
    per_second = 1000.0 ** int(np.log(typical / 1e8) / np.log(1000))
    return Stamps(_whole_seconds(numbers / per_second), ["Z"])


def _whole_seconds(seconds: Floats) -> Integers:
    """Fractions of a day are written with few digits, so they miss the minute slightly."""
    seconds = np.clip(seconds, -1e15, 1e15)
    minutes = np.round(seconds / 60) * 60
    return (minutes if np.abs(seconds - minutes).max() < 5 else seconds.round()).astype(np.int64)


def _time_of_day(table: TextTable, index: int, options: ReadOptions, notices: list[str]) -> Stamps:
    column, sample = table.columns[index], table.samples[index]
    if not (known := cells.filled(column)).all():
        raise _unreadable(table, ~known, index)
    if cells.mostly(sample, CLOCK) or cells.mostly(sample, r"^[12]?[1-9]\.[0-5]\d$|^0\d\.[0-5]\d$"):
        return _from_clocks(table, index, column)
    numbers, turn = _period_numbers(table, index)
    if numbers.max() <= 1 and (numbers % 1).any():
        return Stamps(_whole_seconds(numbers * DAY), closes_day=bool((numbers == 1).any()))
    if (odd := (numbers % 1 > 0) | (numbers > 2400)).any():
        raise _unreadable(table, odd, index)
    whole, about = numbers.astype(np.int64), names.words(table.names[index])
    as_hhmm = whole.max() > 100 or cells.matching(sample, r"^\d{4}$").all()
    if as_hhmm and (whole % 100 < 60).all():
        return Stamps(whole // 100 * 3600 + whole % 100 * 60, closes_day=bool(whole.max() == 2400))
    on_the_clock = about & (HOUR_WORDS | {"time"}) and options.numbering != "elapsed"
    if whole.min() == 0 and whole.max() < 24 and on_the_clock:
        return Stamps(whole * 3600, turn=turn)
    if whole.min() == 0:
        notices.append(f"{table.quote(first(whole == 0), index)} was read as the first period.")
        whole += 1
    length = 3600 if about & HOUR_WORDS else None
    return Stamps(np.zeros_like(whole), turn=turn, period=whole, length=length)


def _period_numbers(table: TextTable, index: int) -> tuple[Floats, Integers | None]:
    """Numbers that may be written as `HE02`, and the pass that a mark as in `2B` or `02X` gives."""
    column = table.columns[index]
    if not cells.matching(column, r"(?i)^H|[ABX*T]$").any():
        return _numbers(table, index), None
    turn = cells.matching(column, r"(?i)\d ?A$") + 2 * cells.matching(
        column, r"(?i)\d ?(?:[BX*]|DST)$"
    )
    columns = list(table.columns)
    columns[index] = pc.replace_substring_regex(
        column, r"(?i)^(?:HE? ?)?(\d+) ?(?:[ABX*]|DST)?$", r"\1"
    )
    return _numbers(replace(table, columns=columns), index), turn if turn.any() else None


def _from_parts(table: TextTable, used: Sequence[int]) -> Stamps:
    text = pc.binary_join_element_wise(*(table.columns[index] for index in used[:3]), "-")
    if not (fits := cells.matching(text, r"^\d{4}-\d\d?-\d\d?$")).all():
        raise _unreadable(table, ~fits, used[0])
    return Stamps(parse_dates(text, table, used[2], None, []) * DAY)


def _unreadable(table: TextTable, rows: Flags, column: int) -> InputError:
    # Only these tables let an option choose their column of times.
    choosing = side_file() in (None, "weather", "forecast")
    other = f", or give {option('time')} another column" * choosing
    return table.error(
        rows,
        f"{table.quote(first(rows), column)} is not a time. Write it like 2024-01-31 13:00, "
        f"{'' if other else 'or '}remove the row{other}.",
    )
