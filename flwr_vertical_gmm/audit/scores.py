"""How near a method came. This is the only place where its result meets the truth."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats

# A value counts as recovered within this part of capacity.
TOLERANCE = 0.01
# A farm's data counts as recovered when a method gets this part of the values that a guess misses,
# among those that lie between their column's limits.
RECOVERED_SHARE = 0.25
# A column that a guess gets this right has nothing left to give away.
_NOTHING_TO_LEARN = 1e-9


class Reconstruction(NamedTuple):
    """One method on one other farm's c columns, in n rows.

    Attributes:
        rebuilt: (n, c) NaN in the rows that the method left alone.
        spans: (c,) what stands for capacity in each column.
    """

    rebuilt: Floats
    guess: Floats
    truth: Floats
    spans: Floats


# For each method by its key, what it made of each other farm. None at all if it does not apply.
Attempts = Iterator[tuple[str, list[Reconstruction]]]


class Score(NamedTuple):
    """A method's attempts on all other farms.

    Attributes:
        error_left: Its rms error over the guess's, averaged over columns and farms.
        worst_error_left: That for the farm which it came nearest to.
        recovered: The share of values that it got within 1 % of capacity.
        guessed: The share that the guess gets so.
        values: How many values it attempted.
        recovers_data: Whether it recovered any one farm's data.
        least_error_left: `error_left` for the one column which it came nearest to.
    """

    error_left: float
    worst_error_left: float
    recovered: float
    guessed: float
    values: int
    recovers_data: bool
    least_error_left: float


def score(attempts: list[Reconstruction]) -> Score | None:
    """None if the method attempted no value."""
    errors, counts, shares = [], [], []
    for rebuilt, guess, truth, spans in attempts:
        if not (rows := ~np.isnan(rebuilt).any(axis=1)).any():
            continue
        misses = np.abs(np.stack([rebuilt[rows], guess[rows]]) - truth[rows]) / spans
        left, before = np.sqrt(np.square(misses).mean(axis=1))
        open_ = (before > _NOTHING_TO_LEARN) & (np.ptp(truth, axis=0) > 0)
        if open_.any():
            errors.append(left[open_] / before[open_])
            calls = np.stack([_called(each[rows], truth) for each in (rebuilt, guess)])
            hits = (np.abs(calls - truth[rows]) / spans)[:, :, open_] <= TOLERANCE
            counts.append([*hits.sum(axis=(1, 2)), hits[0].size])
            shares.append(_share_found(hits, _between_limits(truth / spans)[rows][:, open_]))
    if not errors:
        return None
    recovered, guessed, values = np.transpose(counts)
    return Score(
        error_left=float(np.mean([each.mean() for each in errors])),
        worst_error_left=float(min(each.mean() for each in errors)),
        recovered=float(recovered.sum() / values.sum()),
        guessed=float(guessed.sum() / values.sum()),
        values=int(values.sum()),
        recovers_data=max(shares) > RECOVERED_SHARE,
        least_error_left=float(min(each.min() for each in errors)),
    )


def _called(estimates: Floats, truth: Floats) -> Floats:
    """In a column of only two values, such as whether a farm is idle, an estimate names the nearer.

    A guess's mean lies between them, and would hit none where always saying "not idle" hits most.
    """
    low, high = truth.min(axis=0), truth.max(axis=0)
    two = ((truth == low) | (truth == high)).all(axis=0)
    return np.where(two, np.where(2 * estimates > low + high, high, low), estimates)


def _between_limits(truth: Floats) -> Flags:
    """A farm is often idle or at full output. Always saying so hits many values, and knows none.

    A column that is only ever at its limits counts whole.
    """
    between = (truth - truth.min(axis=0) > TOLERANCE) & (truth.max(axis=0) - truth > TOLERANCE)
    counted: Flags = between | ~between.any(axis=0)
    return counted


def _share_found(hits: Flags, counted: Flags) -> float:
    """Of the counted values that the guess misses. `hits` has the method's, then the guess's."""
    found, guessed = hits[:, counted].sum(axis=1)
    return float((found - guessed) / max(counted.sum() - guessed, 1))
