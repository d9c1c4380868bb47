"""Rebuilding the rows from many starts, as the strategy alone.

A rotation hides the direction of a component's sum, and keeps its length. If the strategy knows
which rows a start put together, each component is an equation in those rows.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.audit.evidence import MessageReader, Moments
from flwr_vertical_gmm.audit.guess import Guess
from flwr_vertical_gmm.audit.solving import rotation_between
from flwr_vertical_gmm.mixture.scaling import Scaling

# Spare dimensions let the descent pass around false minima.
_SPARE_COLUMNS, _STEPS = 2, 2000


def solve_subset_sums(reader: MessageReader, guess: Guess) -> Floats:
    """It does not apply while there are fewer subsets than rows."""
    starts = list(reader.starts())
    if sum(len(each.weights) for each in starts) < reader.rows:
        return guess.blank()
    reg_covar = reader.session.settings.model.reg_covar
    return rows_from_starts(starts, guess.centre, guess.covariance, reader.scaling, reg_covar)


def rows_from_starts(
    starts: Sequence[Moments], mean: Floats, covariance: Floats, scaling: Scaling, reg_covar: float
) -> Floats:
    """(I, D). The starts give the rows up to one rotation, which the model's moments undo."""
    centres, scales = scaling
    subsets = np.vstack([each.weights for each in starts])
    lengths = np.concatenate([np.square(each.sums[:, 0, 1:]).sum(axis=1) for each in starts])
    ridge = reg_covar / np.square(scales)
    # A start of k-means opens no squares.
    traces = np.concatenate(
        [
            np.trace(sums[:, 1:, 1:], axis1=1, axis2=2) - sums[:, 0, 0] * ridge.sum()
            if sums.shape[1] > 1
            else np.full(len(sums), np.nan)
            for _, sums in starts
        ]
    )
    rows = np.random.default_rng(0).normal(0, 0.1, (subsets.shape[1], len(mean) + _SPARE_COLUMNS))
    rows = _fitted(rows, subsets, lengths, traces)
    rows = rows @ np.linalg.svd(rows, full_matrices=False)[2][: len(mean)].T
    rows = _fitted(rows, subsets, lengths, traces)

    covariance = covariance / np.outer(scales, scales) - np.diag(ridge)
    mean, found = (mean - centres) / scales, np.cov(rows.T, bias=True)
    turn = rotation_between(mean, covariance, rows.mean(axis=0), found)
    rebuilt: Floats = rows @ turn * scales + centres
    return rebuilt


def _fitted(start: Floats, subsets: Floats, lengths: Floats, traces: Floats) -> Floats:
    """Least squares in each subset's squared sum, and in its sum of squares."""

    def cost(flat: Floats) -> tuple[float, Floats]:
        rows = flat.reshape(start.shape)
        sums = subsets @ rows
        by_length = np.square(sums).sum(axis=1) - lengths
        by_trace = np.nan_to_num(subsets @ np.square(rows).sum(axis=1) - traces)
        slope = subsets.T @ (by_length[:, None] * sums) + (by_trace @ subsets)[:, None] * rows
        return float(by_length @ by_length + by_trace @ by_trace), 4 * slope.ravel()

    found = minimize(
        cost, start.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": _STEPS, "ftol": 1e-14}
    )
    return np.asarray(found.x, dtype=np.float64).reshape(start.shape)
