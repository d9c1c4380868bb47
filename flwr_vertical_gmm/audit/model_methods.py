"""Ways to rebuild the training rows from the models that a farm is given.

A model holds the sums of products of all columns. A party's own columns times a neighbour's are
therefore linear equations in the neighbour's values, one for each pair of columns.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded
from scipy.signal import lfilter

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.audit.evidence import Moments
from flwr_vertical_gmm.audit.guess import Guess
from flwr_vertical_gmm.mixture.gaussian import Mixture

# A model is exact to about this part of its columns' spread.
_RANK_TOLERANCE = 1e-6
# How much of the guess's error may carry over from one step to the next.
_PERSISTENCES = (0.0, 0.7, 0.9, 0.97)
# Entries of the equations' matrix. Beyond them, a sample of the equations is used.
_BUDGET = 2e7
_MOST_EQUATIONS = 2000
_RARE_LEVERAGE, _RARE_ROWS = 0.5, 20
_FEWEST_STRETCHES, _STRETCHED_ROWS = 24, 200


class Strand(NamedTuple):
    """Columns that hold one series: row i has its value at step `slot_i + offset`.

    A window's lags are one strand, so they have about one unknown a row between them. A column
    that a local stage made is a strand by itself.
    """

    columns: tuple[int, ...]
    offsets: tuple[int, ...] = (0,)

    def steps(self, slots: Integers) -> Integers:
        """(I, len(columns)) counted from the first."""
        steps: Integers = slots[:, None] + np.array(self.offsets)
        return steps - int(steps.min())


def sums_of(mixture: Mixture, rows: int, reg_covar: float) -> Floats:
    """(J, D + 1, D + 1) each component's `sum_i Q_ij z_i z_i'`: the M-step, backwards."""
    means = np.insert(mixture.means, 0, 1.0, axis=1)
    spreads = mixture.covariances - reg_covar * np.eye(mixture.means.shape[1])
    each_row = np.pad(spreads, ((0, 0), (1, 0), (1, 0))) + means[:, :, None] * means[:, None]
    return rows * mixture.weights[:, None, None] * each_row


def strand_guess(guess: Guess, strands: Sequence[Strand], slots: Integers) -> Floats:
    """(I, D) the guess, with each value taken from all the rows that hold it."""
    rows = guess.rows.copy()
    for strand in strands:
        rows[:, strand.columns] = _series(guess, strand, slots)[strand.steps(slots)]
    return rows


def solve_sums(
    moments: Sequence[Moments],
    guess: Guess,
    strands: Sequence[Strand],
    slots: Integers,
    blurs: Floats | float = 0.0,
) -> Floats:
    """(I, D) the series nearest to the guess that have these sums with the party's columns.

    `blurs` (D,) are the variances of the noise in the rows that were summed.
    """
    spreads = np.sqrt(np.diag(guess.covariance))[guess.known]
    standard = np.diag(np.append(1.0, 1 / spreads))
    standard[1:, 0] = -guess.centre[guess.known] / spreads
    own, places = np.insert(guess.own, 0, 1.0, axis=1), [0, *np.add(guess.known, 1)]
    weights = np.vstack([each.weights for each in moments])
    sums = standard @ np.vstack([each.sums for each in moments])[:, places, 1:]
    factors, doubts = standard @ own.T, np.ones(guess.width)
    doubts[guess.unknown] = np.square(guess.doubt).sum(axis=1)

    alike: defaultdict[tuple[int, ...], list[Strand]] = defaultdict(list)
    for strand in strands:
        alike[strand.offsets].append(strand)
    rebuilt = guess.blank()
    for group in alike.values():
        steps = group[0].steps(slots)
        shape = len(weights), len(factors), steps.shape[1]
        count = min(_MOST_EQUATIONS, int(_BUDGET / (steps.max() + 1)))
        chosen = np.random.default_rng(0).permutation(np.prod(shape))[:count]
        subset, factor, column = np.unravel_index(chosen, shape)
        matrix = np.zeros((len(chosen), steps.max() + 1))
        terms = weights[subset] * factors[factor]
        np.put_along_axis(matrix, steps.T[column], terms, axis=1)
        # Each cell has its own blur, though several hold one reading.
        blur = np.median((blurs / doubts)[[k for each in group for k in each.columns]])
        noise = blur * (terms @ terms.T) * np.equal.outer(column, column)
        values = np.column_stack(
            [sums[subset, factor, np.array(each.columns)[column]] for each in group]
        )
        start = np.column_stack([_series(guess, each, slots) for each in group])
        solved = start + _likeliest(matrix, values - matrix @ start, noise)
        for strand, series in zip(group, solved.T, strict=True):
            rebuilt[:, strand.columns] = series[steps]
    return rebuilt


def solve_difference(own: Floats, misses: Floats, blurs: Floats, count: int) -> Floats:
    """(I, b) estimates of a guess's `misses`, in some stretches of `count` rows. Else NaN.

    Two fits that differ by a stretch give its sums with the `own` columns (I, c), plus those of all
    rows' blur in both fits. That noise is drawn here. The reader is told how the misses correlate.
    """
    (rows, width), generator = misses.shape, np.random.default_rng(0)
    axes, sizes, _ = np.linalg.svd(np.insert(own, 0, 1.0, axis=1), full_matrices=False)
    basis = axes[:, sizes > _RANK_TOLERANCE * sizes[0]]
    lagged = np.stack([misses[k:].T @ misses[: rows - k] for k in range(count)]) / rows
    apart = np.subtract.outer(np.arange(count), np.arange(count))
    prior = np.concatenate([lagged.mT[:0:-1], lagged])[apart + count - 1].transpose(0, 2, 3, 1)
    noise, found = np.tile(2 * blurs + 1e-12, basis.shape[1]), np.full(misses.shape, np.nan)
    stretches = min(rows // count, max(_FEWEST_STRETCHES, _STRETCHED_ROWS // count))
    for first in np.linspace(0, rows - count, stretches, dtype=np.int64):
        factors, here = basis[first : first + count], slice(first, first + count)
        sums = (factors.T @ misses[here]).ravel() + generator.normal(0, np.sqrt(noise))
        cross = (prior.reshape(-1, count) @ factors).reshape(count, width, width, -1).mT
        cross = cross.reshape(count, -1)
        spread = (factors.T @ cross).reshape(len(sums), -1) + np.diag(noise)
        found[here] = cross.reshape(count, width, -1) @ np.linalg.solve(spread, sums)
    return found


def between_rows(misses: Floats, noisy: Floats, read: Integers) -> Floats:
    """(I, D) estimates of `misses` from their `noisy` values in the rows `read`.

    Each column counts as a first-order autoregression, whose figures the reader is told.
    """
    found = np.zeros_like(misses)
    for column in np.flatnonzero(misses.var(axis=0) > 0):
        series, variance = misses[:, column], np.square(misses[:, column]).mean()
        slow = np.clip(series[1:] @ series[:-1] / (series @ series), 0, 0.999)
        trust = variance * (1 - slow**2) / ((noisy[:, column] - series).var() + 1e-9 * variance)
        bands, pulls = np.tile([[-slow], [1 + slow**2]], len(series)), np.zeros(len(series))
        bands[1, [0, -1]] = 1
        bands[1, read] += trust
        pulls[read] = trust * noisy[read, column]
        found[:, column] = solveh_banded(bands, pulls)
    return found


def rare_rows(guess: Guess) -> Integers:
    """The rows that the party's own columns come nearest to singling out."""
    own = np.insert(guess.own - guess.centre[guess.known], 0, 1.0, axis=1)
    axes, sizes, _ = np.linalg.svd(own, full_matrices=False)
    leverages = np.square(axes[:, sizes > _RANK_TOLERANCE * sizes[0]]).sum(axis=1)
    count = np.count_nonzero(leverages > _RARE_LEVERAGE) or _RARE_ROWS
    return np.argsort(-leverages)[:count]


def regress(sums: Floats, guess: Guess, rows: Integers) -> Floats:
    """(len(rows), D) by least squares on the party's columns, from the sums over any rows.

    A regression passes through a row that it was fitted on, if its inputs single that row out.
    """
    places = [0, *np.add(guess.known, 1)]
    squares = sums[np.ix_(places, places)]
    slopes = np.linalg.lstsq(squares, sums[places, 1:], rcond=_RANK_TOLERANCE**1.5)[0]
    return np.asarray(np.insert(guess.own[rows], 0, 1.0, axis=1) @ slopes, dtype=np.float64)


def _series(guess: Guess, strand: Strand, slots: Integers) -> Floats:
    """Each step's guesses, averaged with much more weight on the surer ones."""
    steps = strand.steps(slots)
    doubts = np.square(guess.doubt[[guess.unknown.index(each) for each in strand.columns]])
    trust = np.broadcast_to((doubts.sum(axis=1).min() / doubts.sum(axis=1)) ** 8, steps.shape)
    totals = np.bincount(steps.ravel(), (trust * guess.rows[:, strand.columns]).ravel())
    return totals / np.maximum(np.bincount(steps.ravel(), trust.ravel()), np.finfo(float).tiny)


def _likeliest(matrix: Floats, misses: Floats, noise: Floats) -> Floats:
    """The likeliest errors (steps, k) with `matrix @ errors = misses`, but for some noise.

    `noise` is its covariance, in units of an error's variance.

    Wind changes slowly, and so does a guess's error. It has fewer free values than steps, and
    equations find more of it than a count suggests. Each series takes the persistence under which
    its misses are likeliest.
    """
    mixes, sizes, basis = np.linalg.svd(matrix, full_matrices=False)
    kept = sizes > _RANK_TOLERANCE * sizes[0]
    unmix = (mixes[:, kept] / sizes[kept]).T
    basis, misses, noise = basis[kept], unmix @ misses, unmix @ noise @ unmix.T
    best, least = np.zeros((matrix.shape[1], misses.shape[1])), np.full(misses.shape[1], np.inf)
    for persistence in _PERSISTENCES:
        forward, backward = (lfilter([1], [1, -persistence], basis[:, ::way]) for way in (1, -1))
        spread = forward + backward[:, ::-1] - basis
        covariance = spread @ basis.T + noise
        pulls = np.linalg.solve(covariance, misses)
        size = np.maximum((pulls * misses).sum(axis=0), np.finfo(float).tiny)
        costs = len(basis) * np.log(size) + np.linalg.slogdet(covariance)[1]
        better = costs < least
        best[:, better], least[better] = spread.T @ pulls[:, better], costs[better]
    return best
