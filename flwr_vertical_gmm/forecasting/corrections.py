"""What the recent outcomes say about one horizon's forecasts.

All of it is in normal scores, where the farm's own forecast is standard normal, and the joint one
has a *shift* and a *spread*. Three corrections follow each other:

1. The *lean* is the regression of the outcome on the shift: how far the neighbours have helped.
2. The *bias* is the regression of what is left on the forecast's level and the time of day.
3. The *sizes* are the quantiles of the remaining error's size, in units of the spread.

Each comes from running means, which start at the values that leave the model's forecast as it is.
"""

from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.forecasting.scale import untied

# The corrected forecast has its knots at these scores, at their negatives and at 0.
KNOT_SCORES = np.array([0.55, 1.1, 1.645, 2.4])

# Each running mean forgets over this many outcomes.
_LEAN_MEMORY, _BIAS_MEMORY, _SIZE_MEMORY = 1500, 2000, 400
# The model's lean of 1 weighs as much as a memory full of shifts with this mean square.
_FIRST_SHIFTS = 0.02
_MOST_LEAN, _BIAS_RIDGE, _MOST_RESIZING = 1.2, 0.2, 2.0
# Real shifts stay below 2. A larger one weighs no more than that, and one past 8 is no forecast.
_FULL_SHIFT, _WILDEST = 2.0, 8.0
_LIMITS = np.array([0.55, 1.1, 1.645, 2.3, 3.0, 4.0])
_FEATURES = 6
_PAIRS = np.triu_indices(_FEATURES)
_DAY = 86_400


class Corrections(NamedTuple):
    """For n issue times: the shift times the lean, that plus the bias, and the sizes (n, 4)."""

    leaned: Floats
    centres: Floats
    sizes: Floats


class Cases(NamedTuple):
    """One horizon's forecasts at n increasing issue times.

    Attributes:
        times, targets: The issue times and the target times.
        medians: The angle of the farm's own median forecast.
        outcomes: Per unit, where they are yet to be used. NaN for all others.
        reached: The score at which the farm's own forecast reaches the outcome.
        draws: Uniform numbers that break ties at a bound.
    """

    times: Integers
    targets: Integers
    medians: Floats
    shifts: Floats
    spreads: Floats
    outcomes: Floats
    reached: Floats
    draws: Floats


def first_means() -> Floats:
    from scipy.special import ndtr

    bias = np.eye(_FEATURES)[_PAIRS], np.zeros(_FEATURES)
    return np.concatenate([[_FIRST_SHIFTS, _FIRST_SHIFTS], *bias, 2 * ndtr(_LIMITS) - 1])


def is_possible(shifts: Floats, spreads: Floats, leeway: Floats | float = 1.0) -> Flags:
    """(n,) the issue times whose (n, K) figures could be those of a forecast. NaN is not."""
    limit = _WILDEST * leeway
    return np.asarray(((abs(shifts) < limit) & (spreads > 0) & (spreads < limit)).all(axis=1))


def is_damaged(means: Floats) -> bool:
    """Whether no outcomes can give these (K, M) means. Release 0.2 took wild answers in.

    A shift that is wild enough to spoil the bias shows far longer in the shifts' mean square.
    """
    return not (np.isfinite(means).all() and (means[:, 1] <= _FULL_SHIFT**2 + 1e-9).all())


def corrections(means: Floats, cases: Cases, earlier: Corrections) -> tuple[Corrections, Floats]:
    """The corrections of all cases, and the running means after their outcomes.

    The first cases were corrected `earlier`. Each other one gets the means as they stand at its
    issue time, so no outcome after that time reaches it.
    """
    seen, new = ~np.isnan(cases.outcomes), slice(len(earlier.leaned), None)
    known = np.searchsorted(cases.targets[seen], cases.times[new], side="right")
    for_lean, for_bias, for_sizes = np.split(means, [2, -len(_LIMITS)])
    reached, ties = cases.reached[seen], (cases.outcomes[seen], cases.draws[seen])
    scores, shifts, features = untied(reached, *ties), cases.shifts[seen], _features(cases)

    weighed = shifts / np.maximum(np.square(shifts / _FULL_SHIFT), 1.0)
    lean = _running(for_lean, np.column_stack([scores * weighed, shifts * weighed]), _LEAN_MEMORY)
    factors = np.clip(lean[known, 0] / (lean[known, 1] + 1e-12), 0.0, _MOST_LEAN)
    leaned = np.append(earlier.leaned, factors * cases.shifts[new])

    inputs, errors = features[seen], scores - leaned[seen]
    products = np.hstack([inputs[:, _PAIRS[0]] * inputs[:, _PAIRS[1]], inputs * errors[:, None]])
    bias = _running(for_bias, products, _BIAS_MEMORY)
    biases = (features[new] * _slopes(bias[known])).sum(axis=1)
    centres = np.append(earlier.centres, leaned[new] + biases)

    left = untied((reached - centres[seen]) / cases.spreads[seen], *ties)
    within = np.abs(left)[:, None] < _LIMITS
    shares = _running(for_sizes, within.astype(np.float64), _SIZE_MEMORY)
    sizes = np.vstack([earlier.sizes, _sizes(shares[known])])
    return Corrections(leaned, centres, sizes), np.concatenate([lean[-1], bias[-1], shares[-1]])


def _running(start: Floats, values: Floats, memory: int) -> Floats:
    """(m + 1, F) the means before each of m rows of values, and after the last."""
    # The recursion is a banded system. `scipy.signal` has it too, but takes a second to import.
    from scipy.linalg.lapack import dtbtrs

    steps = np.vstack([start, values / memory])
    bands = np.tile([[1.0], [1 / memory - 1]], len(steps))
    return np.asarray(dtbtrs(bands, steps, uplo="L")[0])


def _features(cases: Cases) -> Floats:
    clock = 2 * np.pi * (cases.times % _DAY) / _DAY
    waves = [wave(turns * clock) for turns in (1, 2) for wave in (np.sin, np.cos)]
    level = 2 * np.clip(cases.medians, 0.0, np.pi / 2) - 1.2
    return np.column_stack([np.ones(len(clock)), level, *waves])


def _slopes(means: Floats) -> Floats:
    place = np.zeros((_FEATURES, _FEATURES), dtype=np.int64)
    place[_PAIRS] = place.T[_PAIRS] = np.arange(len(_PAIRS[0]))
    squares = means[:, place] + _BIAS_RIDGE * np.eye(_FEATURES)
    return np.asarray(np.linalg.solve(squares, means[:, -_FEATURES:, None])[..., 0], np.float64)


def _sizes(shares: Floats) -> Floats:
    """From the share of errors within each limit to the limits that hold each knot's share."""
    from scipy.special import ndtri

    limits, rows = np.append(0.0, _LIMITS), np.arange(len(shares))[:, None]
    reached = (
        ndtri((1 + np.pad(np.minimum(shares, 1 - 1e-9), ((0, 0), (1, 0)))) / 2) + 1e-9 * limits
    )
    piece = (reached[:, None, 1:-1] <= KNOT_SCORES[:, None]).sum(axis=2)
    low, high = reached[rows, piece], reached[rows, piece + 1]
    sizes: Floats = limits[piece] + (KNOT_SCORES - low) / (high - low) * np.diff(limits)[piece]
    return np.clip(sizes, KNOT_SCORES / _MOST_RESIZING, KNOT_SCORES * _MOST_RESIZING)
