"""Linear algebra that gives the same bits on every CPU and every BLAS.

Nodes multiply their shares by numbers that each works out for itself. If two rounded one of them
differently, the shares would open to noise. BLAS sums in any order, and `np.log` differs between
CPUs. So this module uses only +, -, *, / and sqrt on single elements, which IEEE 754 fixes, and
products of whole numbers so small that every order of summing is exact.
"""

import numpy as np

from flwr_vertical_gmm.arrays import Floats

_LOG_2 = 0.6931471805599453
_ROOT_HALF = 0.7071067811865476


def log(values: Floats, terms: int = 11) -> Floats:
    """The natural logarithm, by the series of `2 artanh`. Each term adds five bits."""
    mantissas, exponents = np.frexp(values)
    small = mantissas < _ROOT_HALF
    mantissas = mantissas * (1.0 + small)
    ratios = (mantissas - 1) / (mantissas + 1)
    squares, series = ratios * ratios, np.full_like(ratios, 2 / (2 * terms - 1))
    for term in range(terms - 2, -1, -1):
        series *= squares
        series += 2 / (2 * term + 1)
    logarithms: Floats = series * ratios + (exponents - small) * _LOG_2
    return logarithms


def exp(values: Floats) -> Floats:
    """To 1e-13 of the result for values up to 50 in size, by squaring a short series."""
    small, series = np.ldexp(values, -8), np.ones_like(values)
    for term in range(13, 0, -1):
        series = 1 + series * small / term
    for _ in range(8):
        series = series * series
    return series


def matmul(left: Floats, right: Floats, limbs: int = 3) -> Floats:
    """`left @ right`, to about 21 bits per limb, relative to each matrix's largest entry."""
    bits = (53 - left.shape[-1].bit_length()) // 2
    lefts, left_unit = _limbs(left, bits, limbs)
    rights, right_unit = _limbs(right, bits, limbs)
    total = lefts[0] @ rights[-1]
    for order in reversed(range(limbs)):
        for place in range(order == limbs - 1, order + 1):
            total += lefts[place] @ rights[order - place]
        total *= 2.0**-bits if order else left_unit * right_unit
    return total


def solve(matrices: Floats, right: Floats) -> tuple[Floats, Floats]:
    """`A^-1 B` and `log det A`, for positive definite A (J, n, n) and B (J, n, k)."""
    size = matrices.shape[1]
    table = np.concatenate([matrices, right], axis=2)
    log_determinants = np.zeros(len(matrices))
    for k in range(size):
        pivots = table[:, k, k].copy()
        row = table[:, k, k:] / pivots[:, None]
        table[:, :, k:] -= table[:, :, k, None] * row[:, None]
        table[:, k, k:] = row
        log_determinants += log(pivots)
    return table[:, :, size:], log_determinants


def is_positive_definite(matrix: Floats) -> bool:
    """By Gaussian elimination, whose pivots are then all positive."""
    rest = matrix
    while len(rest):
        if not rest[0, 0] > 0:
            return False
        rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / rest[0, 0])
    return True


def inverse_cholesky(matrix: Floats) -> tuple[Floats, float] | None:
    """The lower triangular K with `K A K' = I`, and `log det A`. None unless A is definite.

    Each step of the elimination clears a column of A, and K takes the room that this leaves.
    """
    table, pivots = matrix.copy(), np.empty(len(matrix))
    for k, row in enumerate(table):
        pivots[k], row[k] = row[k], 1
        if not pivots[k] > 0:
            return None
        multiples = row[k + 1 :] / pivots[k]
        table[k + 1 :, k] = 0
        table[k + 1 :] -= multiples[:, None] * row
    return np.tril(table) / np.sqrt(pivots)[:, None], float(np.cumsum(log(pivots))[-1])


def positive_part(matrix: Floats) -> Floats:
    """A symmetric matrix with its negative eigenvalues raised to zero, to 1e-7 of its size.

    That is `(A + A sign(A)) / 2`. The sign comes from the iteration of Newton and Schulz, with the
    scaling of Chen and Chow. `least` bounds the size of the eigenvalues that it has to bring to 1.
    """
    if is_positive_definite(matrix) or not matrix.any():
        return matrix
    sign, least = matrix / np.cumsum(np.abs(matrix), axis=1)[:, -1].max(), 1e-7
    while least < 1 - 1e-10:
        # Just under the best factor, which would send the largest eigenvalues down to `least`.
        factor = min(np.sqrt(3 / (1 + least + least * least)), 1.7)
        sign, least = factor * sign, factor * least
        sign = (3 * sign - matmul(matmul(sign, sign, 2), sign, 2)) / 2
        sign, least = (sign + sign.T) / 2, least * (3 - least * least) / 2
    magnitude = matmul(matrix, sign)
    return (2 * matrix + (magnitude + magnitude.T)) / 4


def invert_triangle(triangles: Floats) -> Floats:
    """Inverses of upper triangular matrices (J, n, n), to one limb. The lower part is not read."""
    count, size, _ = triangles.shape
    padded = 1 << (size - 1).bit_length()
    whole = np.tile(np.eye(padded), (count, 1, 1))
    whole[:, :size, :size] = triangles
    inverses: Floats = 1 / np.diagonal(whole, axis1=1, axis2=2)[:, :, None, None]
    # Join neighbouring diagonal blocks: [[A, B], [0, C]]^-1 = [[A^-1, -A^-1 B C^-1], [0, C^-1]].
    while (blocks := inverses.shape[1]) > 1:
        side, places = padded // blocks, np.arange(0, blocks, 2)
        corners = whole.reshape(count, blocks, side, blocks, side)[:, places, :, places + 1]
        first, second = inverses[:, ::2], inverses[:, 1::2]
        inverses = np.zeros((count, blocks // 2, 2 * side, 2 * side))
        inverses[..., :side, :side], inverses[..., side:, side:] = first, second
        inverses[..., :side, side:] = -matmul(matmul(first, corners.swapaxes(0, 1), 1), second, 1)
    return inverses[:, 0, :size, :size]


def _limbs(matrices: Floats, bits: int, count: int) -> tuple[list[Floats], Floats]:
    """Whole numbers of `bits` bits, and the unit of the first; each next unit is 2^-bits of it."""
    largest = np.abs(matrices).max(axis=(-2, -1), keepdims=True)
    unit = np.ldexp(1.0, np.maximum(np.frexp(largest)[1], -400) - bits)
    rest = matrices * (1 / unit)
    limbs = [np.rint(rest)]
    while len(limbs) < count:
        rest = (rest - limbs[-1]) * 2.0**bits
        limbs.append(np.rint(rest))
    return limbs, unit
