"""Finding each row from quadratic equations in it, by non-linear least squares.

The answer is the row that best fits both the equations and the guess. Too few equations leave the
guess standing in the directions that they do not reach.
"""

from collections.abc import Sequence

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.audit.evidence import Quadratics
from flwr_vertical_gmm.audit.guess import Guess

# The equations are believed a little more at each of these stages, which avoids most false minima.
_SLACKS = 10.0 ** -np.array([0, 0.5, 1, 1.5, 2, 3, 4, 5, 6])
_STEPS_PER_SLACK = 5
_STARTS = 6
# A probability below this has lost digits, or all of them.
LEAST_PROBABILITY = 1e-300
# Multiplications for one step of all rows. It limits how many rows are attempted.
_BUDGET = 1e8
_FEWEST_ROWS, _MOST_ROWS = 30, 300


def affordable(rows: int, equations: int, width: int) -> Integers:
    """A sample of the rows that is small enough to solve in seconds."""
    count = int(np.clip(_BUDGET / (equations * width**2), _FEWEST_ROWS, _MOST_ROWS))
    return np.sort(np.random.default_rng(0).permutation(rows)[:count])


def solve(equations: Sequence[Quadratics], guess: Guess, rows: Integers) -> Floats:
    """(len(rows), D) these rows of the guess, moved to fit the equations' values for them."""
    # In the coordinates x, with z = lift @ x, the guess's doubt is standard normal.
    known, unknown = (np.array(each, dtype=np.intp) + 1 for each in (guess.known, guess.unknown))
    lift = np.zeros((guess.width + 1, guess.width + 1))
    lift[:, 0] = np.append(1.0, guess.centre)
    lift[known, np.arange(len(known)) + 1] = np.sqrt(np.diag(guess.covariance)[guess.known])
    lift[unknown, -len(unknown) :] = guess.doubt
    guessed = np.insert(guess.rows[rows], 0, 1.0, axis=1)
    prior = np.asarray(np.linalg.solve(lift, guessed.T).T, np.float64)
    forms = lift.T @ np.concatenate([each.forms / each.noise for each in equations]) @ lift
    values = np.hstack([each.values[rows] / each.noise for each in equations])

    # Successive iterations give nearly the same equations. What is new lies in their differences.
    free = len(unknown)
    mixes, sizes, _ = np.linalg.svd(forms[:, -free:].reshape(len(forms), -1), full_matrices=False)
    useful = sizes > max(1e-2, 1e-13 * sizes[0])
    mixes, noises = mixes[:, useful] / sizes[useful], 1 / sizes[useful]
    forms, values = np.tensordot(mixes.T, forms, 1), values @ mixes

    best, least = prior.copy(), np.full(len(prior), np.inf)
    generator = np.random.default_rng(0)
    for attempt in range(_STARTS):
        # A row that fits costs about 1 for each equation and each unknown.
        if not len(open_ := np.flatnonzero(least > 10 * (len(forms) + free))):
            break
        start = prior[open_]
        start[:, -free:] += bool(attempt) * generator.standard_normal((len(open_), free))
        found, costs = _descend(forms, values[open_], noises, prior[open_, -free:], start, attempt)
        better = costs < least[open_]
        best[open_[better]], least[open_[better]] = found[better], costs[better]
    solved: Floats = (best @ lift.T)[:, 1:]
    return solved


def _descend(
    forms: Floats, values: Floats, noises: Floats, prior: Floats, points: Floats, attempt: int
) -> tuple[Floats, Floats]:
    """Levenberg-Marquardt for all rows at once. Returns the points and their costs."""
    free, stacked = prior.shape[1], forms.reshape(-1, forms.shape[-1]).T

    def at(points: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        halves = (points @ stacked).reshape(len(points), *forms.shape[:2])
        misses = weights * (np.einsum("new,nw->ne", halves, points) - values)
        costs = np.square(misses).sum(axis=1) + np.square(points[:, -free:] - prior).sum(axis=1)
        return costs, misses, 2 * weights[:, None] * halves[:, :, -free:]

    # The loosest stages would lead every start back to the same place.
    for slack in _SLACKS[2 * bool(attempt) :]:
        weights, damping = 1 / np.hypot(noises, slack), np.full(len(points), 1e-3 / slack)
        costs, misses, slopes = at(points, weights)
        for _ in range(_STEPS_PER_SLACK):
            curvature = slopes.mT @ slopes + (1 + damping)[:, None, None] * np.eye(free)
            gradient = slopes.mT @ misses[:, :, None] + (points[:, -free:] - prior)[:, :, None]
            tried = points.copy()
            tried[:, -free:] -= np.linalg.solve(curvature, gradient)[:, :, 0]
            trial = at(tried, weights)
            better = trial[0] < costs
            for kept, new in zip((points, costs, misses, slopes), (tried, *trial), strict=True):
                kept[better] = new[better]
            damping = np.where(better, damping / 5, np.maximum(20 * damping, 0.01 / slack**2))
    return points, costs


def rotation_between(
    mean: Floats, covariance: Floats, turned_mean: Floats, turned_covariance: Floats
) -> Floats:
    """R with `turned_mean = R mean` and `turned_covariance = R covariance R'`.

    The principal axes give it up to their signs, and the means give the signs.
    """
    axes, turned_axes = (np.linalg.eigh(each)[1] for each in (covariance, turned_covariance))
    signs = np.where((mean @ axes) * (turned_mean @ turned_axes) < 0, -1.0, 1.0)
    return np.asarray((turned_axes * signs) @ axes.T, dtype=np.float64)
