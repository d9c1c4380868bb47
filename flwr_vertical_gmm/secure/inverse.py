"""The inverse and the determinant of shared matrices, which opens only blurred eigenvalues.

Each dealer draws a well-conditioned matrix G. With their product A, the nodes open `B = A S A'`.
If `K' K` is the inverse of B, then `(K A)' (K A)` is that of S.

`G' G` is the covariance of `DRAWS` standard normal vectors for each row of S, and G is otherwise a
Haar rotation. So while one G is secret, B tells no more than the eigenvalues of the covariance of
that many draws from a Gaussian. A rotation alone would give S's exact eigenvalues, and those of two
rounds show the rows that have changed component.
"""

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.secure import reproducible, rotation
from flwr_vertical_gmm.secure.randomness import Stream, new_key
from flwr_vertical_gmm.secure.shared import Shared

DRAWS = 4
# The fraction bits of a dealer's matrix, of the dealers' product, and of K.
FACTOR_BITS, MASK_BITS, WHITENER_BITS = 21, 36, 34
# No dealer's matrix lengthens a vector more than 2^STRETCH_BITS times.
STRETCH_BITS = 1


def draw_factors(count: int, width: int) -> Floats:
    """(count, width, width) one dealer's matrices, rounded to `FACTOR_BITS`."""
    normals = Stream(new_key()).normals(count * width * DRAWS * width).reshape(count, width, -1)
    covariances = normals @ normals.mT / (DRAWS * width)
    longest = 0.99 * 4**STRETCH_BITS  # The 1 % covers the rounding.
    try:
        np.linalg.cholesky(longest * np.eye(width) - covariances)
    except np.linalg.LinAlgError:  # Once in a million draws of the smallest size.
        return draw_factors(count, width)
    factors = rotation.haar(new_key(), count, width) @ np.linalg.cholesky(covariances).mT
    rounded: Floats = np.ldexp(np.rint(np.ldexp(factors, FACTOR_BITS)), -FACTOR_BITS)
    return rounded


def whiteners(matrices: Floats, bound: int) -> tuple[Floats, Floats, bool]:
    """K with `K' K = B^-1`, `log det B`, and whether any B was widened, for opened B (J, W, W).

    The squares of each K sum to at most 2^bound, whatever B is: a B that is too narrow for that is
    widened. So every later bound rests on this check, and not on the data or on rounding.
    """
    if not np.isfinite(matrices).all():
        raise ArithmeticError("No widening helps a matrix that is not finite.")
    found, widened, identity = [], False, np.eye(matrices.shape[1])
    for matrix in matrices:
        widening = 0.0
        while not (each := _whitener(matrix + widening * identity, bound)):
            widening, widened = 4 * widening or 2.0**-bound, True
        found.append(each)
    return np.stack([each[0] for each in found]), np.array([each[1] for each in found]), widened


def inverted(whitener: Floats, mask: Shared) -> Shared:
    """The triangles of `(K A)' (K A)`."""
    return mask.gram(Shared.public(mask.ring, whitener, WHITENER_BITS))


def _whitener(matrix: Floats, bound: int) -> tuple[Floats, float] | None:
    if (factored := reproducible.inverse_cholesky(matrix)) is None:
        return None
    whitener, log_determinant = factored
    small = np.cumsum(whitener * whitener)[-1] <= 0.99 * 2.0**bound
    return (whitener, log_determinant) if small else None
