"""Reading calendar dates, with the order of day and month decided from the whole column."""

import re
from collections.abc import Callable, Sequence
from datetime import date

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Integers
from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.data.files.cells import Cells, distinct, first
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError

_MONTHS = [
    "jan jän ene janv",
    "feb fév fev",
    "mar mär mrz mrt maa",
    "apr avr abr",
    "may mai mei maj",
    "jun juin",
    "jul juil",
    "aug aoû ago",
    "sep set",
    "oct okt out",
    "nov",
    "dec dez déc dic",
]
_NUMBERS = {name: number for number, names in enumerate(_MONTHS, 1) for name in names.split()}
_MONTH = rf"(?i:{'|'.join(_NUMBERS)})[a-zäéû]*\.?"
_GAP = r"(?:[-/. ]|\. )"
WEEKDAY = r"(?:(?i:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
SEPARATED_DATE = (
    rf"\d{{4}}(?:{_GAP}|年)\d\d?(?:{_GAP}|月)\d\d?日?"
    rf"|\d\d?{_GAP}\d\d?{_GAP}(?:\d{{4}}|\d\d\b)"
    rf"|\d\d?{_GAP}?{_MONTH}[-/ ,]*(?:\d{{4}}|\d\d\b)"
    rf"|{_MONTH}[- ]\d\d?[-, ]+\d{{4}}|\d{{4}}{_GAP}{_MONTH}{_GAP}\d\d?"
)
OPEN_ORDER = rf"^{WEEKDAY}\d\d?{_GAP}\d\d?{_GAP}"
_COMPACT_DATE = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d"
DATE = rf"(?:{SEPARATED_DATE}|{_COMPACT_DATE})"
STARTS_WITH_DATE = rf"^{WEEKDAY}(?:{SEPARATED_DATE}|{_COMPACT_DATE}(?:\d\d){{0,3}}(?:[^\d.,]|$))"
# Spreadsheet serials from 1982, and epoch times in seconds, milli-, micro- or nanoseconds.
NUMERIC_TIME = (
    r"^(?:[3-6]\d{4}(?:[.,]\d+)?|(?:[6-9]|[1-3]\d)\d{8}(?:\d{3}){0,3}(?:[.,]\d+)?"
    r"|\d(?:\.\d+)?[eE]\+?(?:0?[489]|1[258]))$"
)
_EPOCH = date(1970, 1, 1).toordinal()


def parse_dates(
    dates: Cells, table: TextTable, column: int, day_first: bool | None, notices: list[str]
) -> Integers:
    """Days since 1970 for each row's date, which was taken from that column of the table."""
    texts, codes = distinct(dates)

    def quote(index: int) -> str:
        return table.quote(first(codes == index), column)

    fields = [_fields(text) for text in texts]
    open_order = [index for index, (*_, settled) in enumerate(fields) if not settled]
    if day_first is None and open_order:
        day_first = _day_first(
            [fields[index][:3] for index in open_order],
            lambda position: quote(open_order[position]),
            lambda odd, text: table.error(np.isin(codes, np.array(open_order)[odd]), text),
            notices,
        )
    if short := [index for index, text in enumerate(texts) if not re.search(r"\d{4}", text)]:
        notices.append(
            f"{quote(short[0])} has a year of two digits, read as {fields[short[0]][0]}. "
            "If that is wrong, export the years in full."
        )
    days, faults = np.empty(len(texts), np.int64), dict[int, str]()
    for index, (year, month, day, settled) in enumerate(fields):
        if day_first and not settled:
            month, day = day, month
        try:
            days[index] = date(year, month, day).toordinal() - _EPOCH
        except ValueError as error:
            remedy = "" if settled else f", or check {option('day_first')}"
            faults[index] = f"is no date: {error}. Correct it{remedy}."
    for index, fault in faults.items():
        raise table.error(np.isin(codes, list(faults)), f"{quote(index)} {fault}")
    return days[codes]


def check_years(seconds: Integers, table: TextTable, column: int) -> None:
    start, end = (
        (date(year, 1, 1).toordinal() - _EPOCH) * 86_400
        for year in (limits.FIRST_YEAR, limits.LAST_YEAR + 1)
    )
    if (outside := (seconds < start) | (seconds >= end)).any():
        raise table.error(
            outside,
            f"{table.quote(first(outside), column)} lies outside the years {limits.FIRST_YEAR} to "
            f"{limits.LAST_YEAR}. Correct its year.",
        )


def _fields(text: str) -> tuple[int, int, int, bool]:
    """Year, month and day if the month comes first; and whether the text settles the order."""
    if text.isdecimal():
        return int(text[:4]), int(text[4:6]), int(text[6:]), True
    digits = re.findall(r"\d+", text)
    if len(digits) == 2:
        word = re.sub(r"[\W\d]", "", text.lower())
        month = _NUMBERS.get(word[:4]) or _NUMBERS[word[:3]]
        year, day = digits if len(digits[0]) == 4 else reversed(digits)
        return _year(year), month, int(day), True
    if len(digits[0]) == 4:
        return int(digits[0]), int(digits[1]), int(digits[2]), True
    return _year(digits[2]), int(digits[0]), int(digits[1]), False


def _year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else 1970 + (int(digits) + 30) % 100


def _day_first(
    dates: Sequence[tuple[int, int, int]],
    quote: Callable[[int], str],
    error: Callable[[Flags, str], InputError],
    notices: list[str],
) -> bool:
    year, one, other = np.array(dates).T
    day_first, month_first = one > 12, other > 12
    if day_first.any() and month_first.any():
        raise error(
            min(day_first, month_first, key=np.count_nonzero),
            f"{quote(int(day_first.argmax()))} has the day first, but "
            f"{quote(int(month_first.argmax()))} has the month first. Write all dates one way.",
        )
    if day_first.any() or month_first.any() or (one == other).all():
        return bool(day_first.any())
    example = quote(int((one != other).argmax()))
    unbroken = [_unbroken(year, other, one), _unbroken(year, one, other)]
    if unbroken[0] == unbroken[1]:
        raise error(
            one != other,
            f"{example} could have the day or the month first, and no other date settles it. "
            f"Give {option('day_first', 'true')} or {option('day_first', 'false')}.",
        )
    taken, otherwise = ("day", "false") if unbroken[0] else ("month", "true")
    notices.append(
        f"{example} was read with the {taken} first, since only then do the days follow each "
        f"other. If that is wrong, give {option('day_first', otherwise)}."
    )
    return unbroken[0]


def _unbroken(year: Integers, month: Integers, day: Integers) -> bool:
    days = np.unique(year * 400 + month * 32 + day)
    return len(days) > 1 and bool((np.diff(days) == 1).all())
