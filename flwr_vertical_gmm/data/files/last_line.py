"""Judging a text file's last line when no line end follows it."""

import csv
import re
from enum import Enum, auto
from typing import NamedTuple

from flwr_vertical_gmm.data.files.decoding import line_codec
from flwr_vertical_gmm.data.files.delimited import separator_of

_LOOK_BYTES = 1 << 16
_EARLIER_LINES = 50
_NUMBER = re.compile(r"[+-]?(\d*)(?:([.,])(\d*))?")


class LineShape(Enum):
    """How the line compares with those before it."""

    WHOLE = auto()  # No earlier line is written more fully.
    OPEN = auto()  # It could be whole, and it could go on.
    SHORT = auto()  # Its whole number has fewer digits than that of the line before.
    CUT = auto()  # It lacks what the earlier lines have.


class LastLine(NamedTuple):
    start: int
    shape: LineShape


def unended_line(content: bytes, separator: str | None) -> LastLine | None:
    """The byte at which the last line starts, and its shape. None if it is ended, or no text."""
    if (codec := line_codec(content)) is None:
        return None
    width = len("\n".encode(codec))
    end = len(content) - len(content) % width
    text = content[max(0, end - _LOOK_BYTES) : end].decode(codec, errors="replace")
    *earlier, last = re.split(r"\r\n|\r|\n", text)
    if not earlier or (not last.strip("\x1a") and end == len(content)):
        return None
    start = end - len(last.encode(codec, errors="replace"))
    earlier = [line for line in earlier[1:][-_EARLIER_LINES:] if re.search(r"\d", line)]
    if end < len(content) or last.count('"') % 2 or "\0" in last:
        return LastLine(start, LineShape.CUT)
    if not earlier:
        return LastLine(start, LineShape.OPEN)
    reader = csv.reader([*earlier, last], delimiter=separator_of(earlier, separator))
    try:
        *rows, row = reader
    except csv.Error:
        return LastLine(start, LineShape.OPEN)
    if not rows or len(row) < len(rows[-1]):
        return LastLine(start, LineShape.CUT)
    if last.endswith('"'):
        return LastLine(start, LineShape.WHOLE)
    return LastLine(start, _shape(row[-1].strip(), [each[-1].strip() for each in rows if each]))


def _shape(cell: str, earlier: list[str]) -> LineShape:
    numbers = [found for each in earlier if each and (found := _NUMBER.fullmatch(each))]
    if not cell:
        return LineShape.OPEN if "" in earlier else LineShape.CUT
    if not numbers or not (number := _NUMBER.fullmatch(cell)):
        longer = any(each != cell and each.startswith(cell) for each in earlier)
        return LineShape.CUT if longer and cell not in earlier else LineShape.OPEN
    decimals, own = [len(each[3] or "") for each in numbers], len(number[3] or "")
    if 0 < max(decimals) <= own:
        return LineShape.WHOLE
    if own < min(decimals) or cell[-1] in ".,+-":
        return LineShape.CUT
    # Some writers drop a point that only zeros follow, but seldom have cause to, except for 0.
    pointed = [bool(each[2]) for each in numbers if each[0] != "0"]
    if cell == "0":
        return LineShape.OPEN
    if not own and sum(pointed) > len(pointed) / 2:
        return LineShape.CUT
    return LineShape.SHORT if not own and len(number[1]) < len(numbers[-1][1]) else LineShape.OPEN
