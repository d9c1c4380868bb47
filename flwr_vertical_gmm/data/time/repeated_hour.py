"""Telling apart the two passes through the hour in which clocks go back."""

from collections.abc import Sequence

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers

_IN_ORDER = 0.95


def second_pass(
    wall: Integers, repeated: Flags, values: Sequence[Floats], *, trust_order: bool
) -> tuple[Flags, Flags]:
    """Which rows of one series lie in the second pass, and which the file does not settle.

    All arguments are in file order. A file that runs backwards in time is read backwards.
    """
    second, unsettled = np.zeros_like(repeated), np.zeros_like(repeated)
    moves = np.sign(np.diff(wall[~repeated]))
    trend = moves[moves != 0].mean() if moves.any() else 0.0
    backwards = trend < -0.5
    rows = np.flatnonzero(repeated)[:: -1 if backwards else 1]
    nights = wall[rows] // 86_400
    for night in np.unique(nights):
        group = rows[nights == night]
        in_order = abs(trend) >= 2 * _IN_ORDER - 1 and _in_place(wall, group, backwards)
        if backwards and not in_order:
            group = group[::-1]
        folds = np.flatnonzero(np.diff(wall[group]) <= 0)
        twice = (np.unique(wall[group], return_counts=True)[1] >= 2).all()
        readings = np.array([column[group] for column in values]).T
        if len(folds) == 1 and (in_order or trust_order):
            second[group[folds[0] + 1 :]] = True
        elif twice or trust_order:
            second[group], same = _by_occurrence(wall[group], readings)
            unsettled[group] = not (same or in_order or trust_order)
        else:  # A file that ends within the first pass has yet to come to the second.
            unsettled[group] = not (in_order and not len(folds) and wall[group[-1]] == wall.max())
    return second, unsettled


def _in_place(wall: Integers, group: Integers, backwards: bool) -> bool:
    """Whether each run of the group's rows follows an earlier row, and precedes a later one."""
    direction = -1 if backwards else 1
    before, after = (np.setdiff1d(group + side, group) for side in (-direction, direction))
    before, after = (rows[(rows >= 0) & (rows < len(wall))] for rows in (before, after))
    return bool((wall[before] < wall[group[0]]).all() and (wall[after] > wall[group[0]]).all())


def _by_occurrence(wall: Integers, readings: Floats) -> tuple[Flags, bool]:
    """Take each stamp's first reading as the first pass; and say if the passes are the same."""
    second, same = np.zeros(len(wall), dtype=bool), True
    for stamp in np.unique(wall):
        rows = np.flatnonzero(wall == stamp)
        differs = ~np.isclose(readings[rows], readings[rows[0]], 0, 0, equal_nan=True).all(axis=1)
        second[rows] = differs if differs.any() else rows > rows[0]
        same = same and not differs.any()
    return second, same
