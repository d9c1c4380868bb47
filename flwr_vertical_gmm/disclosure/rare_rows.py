"""Flattening the directions of a farm's columns that point at a few rows.

Suppose a farm was idle once, so that one of its columns is 1 in that row and 0 elsewhere. The
model's sums of products with that column are then the other farms' values in that row. Any
combination of columns can point in this way, so the search is over directions.
"""

from collections.abc import Iterator

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers

MIN_COLUMN_ROWS = 36
# A direction may not have these parts of its variance in so few rows.
_SHARES = {1: 0.3, 6: 0.6}
_NEARLY_ALL = 0.99
# Ordinary columns give k rows about (k + columns) / rows of a direction's variance. A share is
# tested only where it is this many times as much.
_MARGIN = 12
_NO_VARIANCE = 1e-9
_MOST_PASSES = 12


def flattened(values: Floats, least: int = MIN_COLUMN_ROWS) -> Floats:
    """`values` (n, c), with the other rows' mean in the `least` or fewer that a direction rests on.

    Without such a direction, the very same array comes back.
    """
    rare = np.zeros(len(values), dtype=np.bool_)
    for _ in range(_MOST_PASSES * values.shape[1]):
        if (found := _pointed_at(values, least)) is None:
            break
        rare[found] = True
        others, values = values if rare.all() else values[~rare], values.copy()
        # A constant column must stay exactly that, whatever its mean rounds to.
        values[rare] = np.clip(others.mean(axis=0), others.min(axis=0), others.max(axis=0))
    return values


def _pointed_at(values: Floats, least: int) -> Integers | None:
    """The fewest rows that some combination of the columns rests on, if there are any."""
    rows, width = values.shape
    tests = [
        (count, share if _MARGIN * (count + width) < share * rows else _NEARLY_ALL)
        for count, share in [*_SHARES.items(), (min(least, rows // 3 - width), _NEARLY_ALL)]
        if 0 < count <= min(least, rows // 3 - width)
    ]
    if not tests:
        return None
    centred = values - values.mean(axis=0)
    # Rounding leaves a flattened column with noise, which is no direction.
    sizes = np.maximum(np.abs(values).max(axis=0), np.finfo(np.float64).tiny)
    basis, lengths, _ = np.linalg.svd(centred / sizes, full_matrices=False)
    basis = basis[:, lengths > _NO_VARIANCE * np.sqrt(rows)]
    for count, share in tests if basis.size else ():
        for suspicion in _suspicions(basis, centred, count, share):
            rare, found = _most_concentrated(basis, suspicion, count)
            if found > share:
                return rare
    return None


def _suspicions(basis: Floats, centred: Floats, count: int, share: float) -> Iterator[Floats]:
    """Scores of the rows from which to search: their leverages, and each column by itself."""
    leverages = np.square(basis).sum(axis=1)
    # No direction has more of its variance in some rows than the sum of their leverages.
    if np.partition(leverages, -count)[-count:].sum() > share / 2:
        yield leverages
        yield from np.abs(centred.T)


def _most_concentrated(basis: Floats, suspicion: Floats, count: int) -> tuple[Integers, float]:
    """Take turns: the direction that is largest on `count` rows, and its largest rows."""
    rows = len(basis)
    for _ in range(3):
        rare = np.argpartition(suspicion, -count)[-count:]
        chosen = basis[rare]
        # Variance is taken around the other rows' mean, which is what centring moved.
        total = chosen.sum(axis=0)
        shares, axes = np.linalg.eigh(chosen.T @ chosen + np.outer(total, total) / (rows - count))
        suspicion = np.abs(basis @ axes[:, -1])
    return rare, float(shares[-1])
