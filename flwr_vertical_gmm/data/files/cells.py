"""Whole-column operations on text cells, which Arrow runs without a Python loop."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flwr_vertical_gmm.arrays import Flags, Integers

Cells: TypeAlias = pa.ChunkedArray
_SAMPLE = 200


def matching(cells: Cells, pattern: str) -> Flags:
    return np.asarray(pc.match_substring_regex(cells, pattern).fill_null(False), dtype=bool)


def filled(cells: Cells) -> Flags:
    return np.asarray(pc.not_equal(cells, "").fill_null(False), dtype=bool)


def distinct(cells: Cells) -> tuple[list[str], Integers]:
    """The different texts in order of appearance, and each cell's position among them."""
    texts = pc.unique(cells)
    return texts.to_pylist(), np.asarray(pc.index_in(cells, texts), dtype=np.int64)


def count_distinct(columns: Sequence[Cells]) -> int:
    table = pa.table(list(columns), names=[str(index) for index in range(len(columns))])
    return len(table.group_by(table.column_names, use_threads=False).aggregate([]))


def sample(cells: Cells) -> Cells:
    """Filled cells spread over the column, at a stride that no daily pattern shares."""
    rows = np.flatnonzero(filled(cells))
    if len(rows) > _SAMPLE:
        golden_ratio = (5**0.5 - 1) / 2
        rows = rows[np.unique((np.arange(_SAMPLE) * golden_ratio % 1 * len(rows)).astype(int))]
    return cells.take(rows)


def mostly(cells: Cells, pattern: str) -> bool:
    return len(cells) > 0 and bool(matching(cells, pattern).mean() >= 0.5)


def first(flags: Flags) -> int:
    return int(flags.argmax())
