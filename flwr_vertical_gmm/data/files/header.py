"""Finding the header and the data among titles, units rows, comments and footers."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np
import pyarrow.compute as pc

from flwr_vertical_gmm.arrays import Flags, Integers
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.columns.numbers import NUMBER
from flwr_vertical_gmm.data.columns.units import is_unit
from flwr_vertical_gmm.data.files.cells import Cells, filled, first, matching
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.time.dates import NUMERIC_TIME, STARTS_WITH_DATE
from flwr_vertical_gmm.data.time.zone_labels import zone_in
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError

_HEAD = 1_000
_YEAR = r"^(?:19|20)\d\d$"
_COMMENT = r"^(?:#|//|```)"
_LEAD = r"(?i)(?:lead|step|horizon|forecast[ _](?:hour|period)|fh)"
_ZONE_KEY = re.compile(r"(?i)(?:data[ _])?time[ _]?zone|utc[ _]offset(?:[ _]seconds)?")
_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|(?:in )?[kmg]?(?:wh?|var?h?|v)|m/s|km/h|°.?|deg\w*|%|-|hz|rpm|h?pa|avg|smp"
    r"|units?|ts|(?:yy|dd|mm|hh)[-ymdhs:/. ]*"
)


def time_key(raw: TextTable) -> tuple[int, str] | None:
    """The column that most looks like times, and the pattern that its data rows match."""
    head = [column[:_HEAD] for column in raw.columns]
    rows = int(np.sum(np.sum([filled(column) for column in head], axis=0) >= 2))
    best, most = None, 0
    for pattern in (STARTS_WITH_DATE, NUMERIC_TIME, _YEAR):
        counts = [int(matching(column, pattern).sum()) for column in head]
        # A date in a title must not outvote a column of serial numbers.
        if rows and max(counts) > 4 * most:
            most = max(counts)
            key = next(index for index, count in enumerate(counts) if count >= 0.8 * most)
            best = key, pattern
            if most >= rows / 2:
                break
    return best if len(head) >= 2 else None


def run_key(raw: TextTable) -> tuple[int, str] | None:
    """A run that has its issue time in its file's name may have nothing but leads."""
    head = text_rows(raw, 100)
    leads = (k for row in head for k, cell in enumerate(row) if re.match(_LEAD, cell))
    return time_key(raw) or next(((column, r"^\D{0,2}\d") for column in leads), None)


def with_header(
    raw: TextTable,
    header: int | None,
    notices: list[str],
    find_key: Callable[[TextTable], tuple[int, str] | None] = time_key,
) -> TextTable:
    """Name the columns of a file's cells, and keep only the rows of data."""
    if (found := find_key(raw)) is None:
        raise InputError(
            f"{raw.source}: found no rows with a date and a value. Write times such as "
            f"2024-01-31 13:00 beside the output, or give {option('separator', 'CHARACTER')}."
        )
    key, pattern = found
    dated = matching(raw.columns[key], pattern)
    if header is None:
        above = text_rows(raw, _first_data_row(raw, key, dated))
        top = _header_row(_with_facts_as_lines(above), key)
    else:
        top = row_at(raw, header)
        above = text_rows(raw, 0 if top is None else top + 1 + first(np.r_[dated[top + 1 :], True]))
    start = len(above) if top is None else top + 1
    labels = [""] * len(raw.columns) if top is None else _labels(above, top)
    for row in above[start:]:
        if any(row[:key] + row[key + 1 :]) and is_units_row(row, key):
            labels = [with_unit(label, unit) for label, unit in zip(labels, row, strict=True)]
        elif sum(map(bool, row)) > 1:
            break
        start += 1
    title = title_of(above[:top])
    rows = _data_rows(raw, start, key, dated, top, notices)
    table = replace(raw.take(rows), names=labels, title=title)
    if raw.separator:
        check_widths(table, raw, rows[0] if top is None else top, notices)
    return replace(table, columns=[_without_nulls(column) for column in table.columns])


def title_of(rows: Sequence[Sequence[str]]) -> list[str]:
    texts = (" ".join(filter(None, row)) for row in _with_facts_as_lines(rows))
    return [line for text in texts for line in text.split("\n")]


def _with_facts_as_lines(rows: Sequence[Sequence[str]]) -> list[list[str]]:
    """A small table above the data that gives its zone becomes one cell of `name: value` lines."""
    result, keys = [list(row) for row in rows], None
    for index, row in enumerate(rows):
        valued = any(re.match(NUMBER, cell) for cell in row)
        if not valued or any(re.match(STARTS_WITH_DATE, cell) for cell in row[:1]):
            keys = index if any(map(_ZONE_KEY.fullmatch, row)) else None
        elif keys is not None:
            facts = "\n".join(f"{k}: {v}" for k, v in zip(rows[keys], row, strict=True) if k and v)
            result[keys] = [""] * len(row)
            result[index] = [facts, *result[keys][1:]]
    return result


def row_at(raw: TextTable, line: int) -> int | None:
    """The row on the line that the `header` option gives; None for 0."""
    if line and line not in raw.places.line:
        raise InputError(
            f"{raw.source}: it has no line {line}. Correct {option('header', 'LINE')}."
        )
    return first(raw.places.line == line) if line else None


def is_units_row(row: Sequence[str], key: int) -> bool:
    others = [cell for index, cell in enumerate(row) if cell and index != key]
    return all(_UNIT.fullmatch(cell) or zone_in(cell) == cell or is_unit(cell) for cell in others)


def with_unit(label: str, unit: str) -> str:
    unit = unit.strip("()[] ")
    says_nothing = unit.lower() in ("", "-", "avg", "smp", "unit", "units")
    return label if says_nothing else f"{label} ({unit})"


def _without_nulls(column: Cells) -> Cells:
    return column.fill_null("") if column.null_count else column


def text_rows(raw: TextTable, count: int) -> list[list[str]]:
    columns = [column[:count].fill_null("").to_pylist() for column in raw.columns]
    return [list(row) for row in zip(*columns, strict=True)]


def _first_data_row(raw: TextTable, key: int, dated: Flags) -> int:
    """The first of the dated rows that lead up to one with a number where numbers belong."""
    head, dated = [column[:_HEAD] for column in raw.columns], dated[:_HEAD]
    numbers = np.array([matching(column, NUMBER) & dated for column in head])
    numbers[key] = False
    counts = numbers.sum(axis=1)
    valued = numbers[counts >= counts.max() / 2].any(axis=0)
    start = first(valued) if valued.any() else first(dated)
    blank = ~np.any([filled(column) for column in head], axis=0)
    while start and (dated[start - 1] or blank[start - 1]):
        start -= 1
    return start


def _header_row(above: Sequence[Sequence[str]], key: int) -> int | None:
    """The lowest row above the data that names columns."""
    wide = [
        index
        for index, row in enumerate(above)
        if sum(map(bool, row)) >= 2 or (not row[key] and any(row[key + 1 :]))
    ]
    if not wide:
        return None
    fullest = max(sum(map(bool, above[index])) for index in wide[-3:])
    full = [index for index in wide if sum(map(bool, above[index])) >= fullest / 2]
    named = [index for index in full if not is_units_row(above[index], key)]
    # A row of readings whose time is mistyped is not the header.
    worded = [index for index in named if not _holds_readings(above[index], key)]
    if named and not worded and any(re.search(r"\d[.,]\d", cell) for cell in above[named[0]]):
        return None
    return (worded or named or full)[-1]


def _holds_readings(row: Sequence[str], key: int) -> bool:
    numbers = [cell for cell in row if re.match(NUMBER, cell)]
    about_time = re.search(r"(?i)time|dat[eu]|day|zeit", row[key])
    return bool(numbers) and not about_time


def _labels(above: Sequence[Sequence[str]], top: int) -> list[str]:
    labels = [names.tidy(cell) for cell in above[top]]
    labels[0] = labels[0].lstrip("# ")
    named = [names.folded(label) for label in labels if label]
    if top and len(set(named)) < len(named) and any(above[top - 1][1:]):
        # Repeated names belong to the groups above them, as with merged cells.
        groups: Iterable[str] = accumulate(above[top - 1], _carried)
        return [names.tidy(f"{group} {name}") for group, name in zip(groups, labels, strict=True)]
    return labels


def _carried(before: str, cell: str) -> str:
    return cell or before


def _data_rows(
    raw: TextTable, start: int, key: int, dated: Flags, top: int | None, notices: list[str]
) -> Integers:
    """The dated rows, and the undated ones that must be reported as having no readable time."""
    keep = np.arange(len(raw)) >= start
    if not (keep & dated).any():
        raise InputError(
            f"{raw.source}: there are no dated rows below the header. "
            f"Export it again, or give {option('header', 'LINE')}."
        )
    odd = np.flatnonzero(keep & ~dated)
    if len(odd):
        rest = raw.take(odd)
        width = np.sum([filled(column) for column in rest.columns], axis=0)
        numeral = matching(rest.columns[key], r"^\d")
        footer = (odd > np.flatnonzero(dated)[-1]) & ~(numeral & (width > 1))
        remark = matching(rest.columns[0], _COMMENT) | ((width == 1) & ~numeral)
        skipped = footer | remark | (width == 0)
        if top is not None:
            for row in range(top, start):  # Files joined end to end repeat their headers.
                same = [pc.equal(each.take(odd), each[row]).fill_null(True) for each in raw.columns]
                skipped |= np.all([np.asarray(each) for each in same], axis=0) & (width > 1)
        keep[odd[skipped]] = False
        if (worded := skipped & (width > 0)).any():
            notices.append(
                f"{rest.places[first(worded)]}: left out as a footer or remark, having no time "
                f"({worded.sum():,} in all)."
            )
    return np.flatnonzero(keep)


def check_widths(table: TextTable, raw: TextTable, model: int, notices: list[str]) -> None:
    """Cells that do not line up with the header would give one farm another's values."""
    width = sum(column[int(model)].is_valid for column in raw.columns)
    for column in table.columns[width:]:
        if (extra := filled(column)).any():
            raise table.error(
                extra,
                f"{table.places[first(extra)]}: it has more cells than the {width} of line "
                f"{raw.places.line[model]}. Quote cells that hold the separator, or give "
                f"{option('separator', 'CHARACTER')} or {option('header', 'LINE')}.",
            )
    last = max((index for index, name in enumerate(table.names) if name), default=width - 1)
    if (short := np.asarray(table.columns[last].is_null())).any():
        notices.append(
            f"{table.places[first(short)]}: it has fewer cells than the header "
            f"({short.sum():,} such in all). Its last columns were read as missing."
        )
