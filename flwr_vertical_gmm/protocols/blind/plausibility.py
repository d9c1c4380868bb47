"""What any round of EM on scaled rows keeps to. A damaged residue gives a number far outside it.

Whoever applies these checks reads the numbers anyway, so their verdicts tell it nothing.
"""

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.errors import ImpossibleSumError
from flwr_vertical_gmm.secure import products

# For each column. No variance is below 2^-60, or above the number of rows.
_MOST_LOG_DENSITY = 32


def require_counts(counts: Floats, rows: int) -> None:
    if counts.min() < -1 or abs(counts.sum() - rows) > 1:
        raise ImpossibleSumError("The components' counts of rows")


def require_moments(triangles: Floats, width: int, bound: float) -> None:
    """They are sums of products, and their squares sum to at most `bound`."""
    squares = triangles[:, products.diagonal(width)] + 1e-6 * bound
    if (
        squares.min() < 0
        or squares.sum(axis=1).max() > 2 * bound
        or (np.square(triangles) > products.fold(squares[:, :, None] * squares[:, None])).any()
    ):
        raise ImpossibleSumError("The sums of products")


def require_spread(squares: float, threshold: int) -> None:
    """Taken for zero, a negative one would have the masks sized too small for the log-odds."""
    if squares < -threshold - 1:
        raise ImpossibleSumError("The size of the log-odds")


def require_likelihood(mean: float, width: int, *, fitted: bool) -> None:
    """Only rows that the estimate was not `fitted` to can be as unlikely as they like."""
    if (abs(mean) if fitted else mean) > _MOST_LOG_DENSITY * width:
        raise ImpossibleSumError("The likelihood")
