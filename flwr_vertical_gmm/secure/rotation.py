"""Secret Haar rotations that every node derives to the same bits."""

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.secure.randomness import Stream
from flwr_vertical_gmm.secure.reproducible import invert_triangle, matmul

ROTATION_BITS = 20


def haar(key: bytes, count: int, size: int) -> Floats:
    """(count, size, size) rotations, rounded to `ROTATION_BITS` fraction bits.

    Stewart's method: one Householder reflection for a Gaussian vector of each length from `size`
    down to 1, then a sign for each column. With the reflections' unit normals as the rows of V,
    their product is `I - V' T^-1 V`. T is the upper triangle of `V V'`, with half its diagonal.
    """
    stream, diagonal = Stream(key), np.arange(size)
    upper = np.triu(np.ones((size, size), dtype=np.bool_))
    rotations = np.empty((count, size, size))
    for rotation in rotations:
        normals = np.zeros((size, size))
        # Whole numbers, so that their sums are exact in any order.
        normals[upper] = np.floor(stream.normals(size * (size + 1) // 2) * 2.0**16) * 2 + 1
        lengths, firsts = np.sqrt(np.square(normals).sum(axis=1)), normals.diagonal().copy()
        normals[diagonal, diagonal] += np.copysign(lengths, firsts)
        normals *= (2.0**24 / np.sqrt(2 * lengths * (lengths + np.abs(firsts))))[:, None]
        np.rint(normals, out=normals)
        triangle = normals @ normals.T * 2.0**-48
        triangle[diagonal, diagonal] /= 2
        normals *= 2.0**-24
        reflected = matmul(normals.T, matmul(invert_triangle(triangle[None])[0], normals, 1), 1)
        reflected[diagonal, diagonal] -= 1
        np.multiply(reflected, np.copysign(2.0**ROTATION_BITS, firsts), out=rotation)
    return np.rint(rotations) * 2.0**-ROTATION_BITS


def inverse(rotations: Floats) -> Floats:
    """The inverses of the rounded matrices: `R' (I - E)^-1`, as a series in the small E."""
    defect = _defect(rotations)
    square = matmul(defect, defect, 1)
    return rotations.mT + matmul(rotations.mT, defect + square + matmul(square, defect, 1), 2)


def polished(rotations: Floats) -> Floats:
    """The nearest true rotations, to about 1e-14: `(I - E)^(-1/2) R`."""
    defect = _defect(rotations)
    return rotations + matmul(defect / 2 + 0.375 * matmul(defect, defect, 1), rotations, 2)


def _defect(rotations: Floats) -> Floats:
    """`E = I - R R'`. It is exact, since R has so few bits."""
    return np.eye(rotations.shape[1]) - rotations @ rotations.mT
