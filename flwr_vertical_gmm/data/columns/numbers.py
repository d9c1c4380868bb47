"""Reading columns of numbers and of flags."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flwr_vertical_gmm.arrays import Flags, Floats
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.files import cells
from flwr_vertical_gmm.data.files.cells import Cells, first, matching
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError

NUMBER = "^[(+\u2212-]?[.,]?\\d[\\d.,'\u2019 \u00a0\u202f]*(?:[eE][+-]?\\d+|[)-])?$"
_MISSING = {
    *("", "-", "--", "---", "\u2013", "\u2014", ".", "..", "?", "*", "\\n"),
    *("na", "n/a", "n.a.", "n.a", "n/e", "n/d", "nd", "n.v.", "k.a.", "<na>", "nan", "-nan", "nat"),
    *("null", "none", "nil", "missing", "no data", "nodata", "bad", "invalid"),
    *("#n/a", "#na", "#nv", "#value!", "#wert!", "#div/0!", "#ref!", "#num!", "#null!", "#name?"),
}
_FLAGS = dict.fromkeys(
    ["true", "t", "yes", "y", "x", "ja", "wahr", "curtailed", "unavailable", "outage"], True
) | dict.fromkeys(["false", "f", "no", "n", "nein", "falsch", "ok", "normal", "available"], False)
_SPACES = "'\u2019 \u00a0\u202f"


def _spelling(decimal: str, group: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+)"
    return rf"^[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?$"


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}


def present(column: Cells, options: ReadOptions) -> Flags:
    """Where a cell holds something other than a spelling of a missing value."""
    missing = pa.array([*_MISSING, *(text.lower() for text in options.missing)])
    return ~np.asarray(pc.is_in(pc.utf8_lower(column), missing), dtype=bool)


def holds(column: Cells, spelling: str) -> bool:
    """Whether any cell has this text, or this number."""
    texts = pc.unique(column)
    if not re.match(NUMBER, spelling):
        return bool(pc.any(pc.equal(pc.utf8_lower(texts), spelling.lower())).as_py())
    digits = re.sub(r"[.,]0*$", "", spelling).lstrip("+-")
    pattern = "[.,' ]?".join(re.sub(r"\D", "", digits.lower().partition("e")[0]))
    return bool(matching(texts, rf"^\D?{pattern}[.,]?0*(?:\D|$)").any()) or "e" in digits.lower()


def is_numeric(table: TextTable, column: int, options: ReadOptions) -> bool | None:
    """Whether a column holds mostly numbers. None if it holds nothing."""
    sample = table.samples[column]
    if not (known := present(sample, options)).any():
        sample = table.columns[column]
        if not (known := present(sample, options)).any():
            return None
    return cells.mostly(sample.filter(known), NUMBER)


def read_numbers(table: TextTable, column: int, options: ReadOptions) -> Floats:
    """The column as numbers, with NaN for a missing value."""
    values = None
    plain = _dot_is_certain(table, column) if options.decimal is None else options.decimal == "."
    if plain:
        with suppress(pa.ArrowInvalid):
            values = _floats(table.columns[column], cells.filled(table.columns[column]))
    if values is None:
        values = _read_spelled(table, column, options)
    for sentinel in options.missing:
        with suppress(ValueError):
            values = np.where(values == float(sentinel.replace(",", ".")), np.nan, values)
    if (infinite := np.isinf(values)).any():
        raise _no_number(table, infinite, column)
    return values


def read_flags(table: TextTable, column: int, value: str | None, options: ReadOptions) -> Floats:
    """1 where the column has `value`, or else where it says yes or has a number other than 0."""
    texts, codes = cells.distinct(table.columns[column])
    if value is not None:
        return np.array([same_value(text, value) for text in texts], dtype=np.float64)[codes]
    flags = np.zeros(len(texts))
    for index in np.flatnonzero(present(pa.array(texts), options)):
        text = texts[index]
        if text.lower() in _FLAGS:
            flags[index] = _FLAGS[text.lower()]
        elif re.fullmatch(r"-?\d+([.,]\d*)?", text):
            flags[index] = float(text.replace(",", ".")) != 0
        else:
            flag = option("exclude", f"{table.label(column)}=VALUE")
            raise table.error(
                codes == index,
                f"{table.quote(first(codes == index), column)} is neither yes nor no. "
                f"Name the value that flags a row: {flag}.",
            )
    return flags[codes]


def same_value(text: str, wanted: str) -> bool:
    with suppress(ValueError):
        return float(text) == float(wanted)
    return names.folded(text) == names.folded(wanted)


def _dot_is_certain(table: TextTable, column: int) -> bool:
    # Where commas separate the cells, or the cells have types, a dot is a decimal mark.
    return table.separator in (",", None) or _evidence([table.samples[column]]) == {"."}


def _floats(column: Cells, known: Flags) -> Floats:
    if not known.all():
        column = pc.if_else(known, column, None)
    return np.asarray(column.cast(pa.float64()), dtype=np.float64)


def _read_spelled(table: TextTable, index: int, options: ReadOptions) -> Floats:
    column = table.columns[index]
    if not pc.all(pc.string_is_ascii(column)).as_py():
        texts, codes = cells.distinct(column)
        plain = [unicodedata.normalize("NFKC", text).replace("\u2212", "-") for text in texts]
        column = pa.chunked_array([pa.array(plain).take(codes)])
    known = present(column, options)
    if matching(column, r"\d[)-]$").any():  # Accounting systems write -1.5 as (1.5) or 1.5-.
        column = pc.replace_substring_regex(column, r"^\((\d.*)\)$|^(\d.*)-$", r"-\1\2")
    fits = {mark: matching(column, pattern) | ~known for mark, pattern in _SPELLINGS.items()}
    if (neither := ~fits["."] & ~fits[","]).any():
        raise _no_number(table, neither, index)
    decimal = options.decimal or _decimal_mark(table, index, fits)
    if not fits[decimal].all():
        raise table.error(
            ~fits[decimal],
            f"{table.quote(first(~fits[decimal]), index)} does not have the decimal mark "
            f"{decimal!r} of the other numbers. Correct it, or check {option('decimal')}.",
            index,
        )
    group = "," if decimal == "." else "."
    if matching(column, f"[{group}{_SPACES}]").any():
        column = pc.replace_substring_regex(column, f"[{group}{_SPACES}]", "")
    return _floats(pc.replace_substring(column, ",", "."), known)


def _decimal_mark(table: TextTable, index: int, fits: dict[str, Flags]) -> str:
    """The mark that the column's numbers allow, or else that the table's other numbers do."""
    if not (fits["."].all() and fits[","].all()):
        return max(fits, key=lambda mark: int(fits[mark].sum()))
    column = table.columns[index]
    marked = matching(column, r"\d[.,]\d")
    if not marked.any():
        return "."
    if table.separator in (",", None) and not matching(column, r"\d,\d").any():
        return "."
    if len(marks := _evidence(table.samples)) == 1:
        return marks.pop()
    raise InputError(
        f"{table.quote(first(marked), index)} could hold a decimal mark or a thousands separator, "
        f"and no other number settles it. Give {option('decimal', '.')} or "
        f"{option('decimal', ',')} for the mark."
    )


def _evidence(samples: Sequence[Cells]) -> set[str]:
    """The decimal marks without which some of these cells would be no numbers."""
    marks = set()
    for sample in samples:
        dot, comma = (matching(sample, _SPELLINGS[mark]) for mark in ".,")
        marks |= {mark for mark, only in ((".", dot & ~comma), (",", comma & ~dot)) if only.any()}
    return marks


def _no_number(table: TextTable, rows: Flags, column: int) -> InputError:
    row = first(rows)
    flag = option("missing", table.columns[column][row].as_py())
    return table.error(
        rows,
        f"{table.quote(row, column)} is not a finite number. "
        f"Correct it, or give {flag} if it stands for a missing value.",
        column,
    )
