"""The products on shares that take a node's time, as cache-sized BLAS calls for one prime.

A symmetric W x W matrix travels as its upper triangle, row by row. Here its rows are cut into
panels, and a panel skips the columns to its left, which saves nearly half of the work.
"""

from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.secure.ring import TERMS, multiply, reduce

_PANEL_ROWS = 48


def triangle_size(width: int) -> int:
    return width * (width + 1) // 2


def fold(matrices: Floats) -> Floats:
    """(..., W, W) to upper triangles. The lower part is not read."""
    width = matrices.shape[-1]
    return matrices.reshape(*matrices.shape[:-2], -1).take(_places(width)[0], axis=-1)


def unfold(triangles: Floats, width: int) -> Floats:
    """Upper triangles to symmetric matrices (..., W, W)."""
    return triangles.take(_places(width)[1], axis=-1)


def weighted_moments(columns: NDArray[Any], weights: Floats, prime: int) -> Floats:
    """Triangles of `sum_i weights[j, i] z_i z_i'`, for columns (W, I) and weights (J, I)."""
    width, components = len(columns), len(weights)
    moments = np.zeros((components, width, width))
    buffers = np.empty((2, _PANEL_ROWS * TERMS))
    for rows, block in _blocks(columns):
        for moment, weight in zip(moments, weights[:, rows], strict=True):
            for panel in _panels(width):
                weighted, scratch = _shaped(buffers, block[panel].shape)
                reduce(np.multiply(block[panel], weight, out=weighted), prime, scratch)
                moment[panel, panel.start :] += weighted @ block[panel.start :].T
        reduce(moments, prime)
    return fold(moments)


def quadratic_values(columns: NDArray[Any], forms: Floats, prime: int) -> Floats:
    """(J, I) values `z_i' H_j z_i`, for columns (W, I) and the triangles of J symmetric forms."""
    width = len(columns)
    uppers = reduce(unfold(forms, width) * _multiplicities(width), prime)
    values = np.zeros((len(forms), columns.shape[1]))
    buffers = np.empty((2, _PANEL_ROWS * TERMS))
    for rows, block in _blocks(columns):
        for panel in _panels(width):
            halves, scratch = _shaped(buffers, block[panel].shape)
            for value, upper in zip(values[:, rows], uppers, strict=True):
                left, right = upper[panel, panel.start :], block[panel.start :]
                if len(right) <= TERMS:
                    reduce(np.matmul(left, right, out=halves), prime, scratch)
                else:
                    halves[:] = multiply(left, right, prime)
                value += np.einsum("wi,wi->i", halves, block[panel])
            if width > TERMS:
                reduce(values[:, rows], prime)
    return reduce(values, prime)


def congruent(factors: Floats, triangles: Floats, prime: int) -> Floats:
    """Triangles of `F_j S_j F_j'`, for whole factors (J, W, W) with row sums below 2^30."""
    width = factors.shape[1]
    products = np.zeros_like(factors)
    for product, factor, triangle in zip(products, factors, triangles, strict=True):
        half = reduce(factor @ unfold(triangle, width), prime)
        for panel in _panels(width):
            np.matmul(half[panel], factor[panel.start :].T, out=product[panel, panel.start :])
    return reduce(fold(products), prime)


def _blocks(columns: NDArray[Any]) -> Iterator[tuple[slice, Floats]]:
    for first in range(0, columns.shape[1], TERMS):
        rows = slice(first, first + TERMS)
        yield rows, columns[:, rows].astype(np.float64, order="C")


def _shaped(buffers: Floats, shape: tuple[int, ...]) -> Floats:
    return buffers[:, : shape[0] * shape[1]].reshape(-1, *shape)


@cache
def _panels(width: int) -> list[slice]:
    count = -(-width // _PANEL_ROWS)
    return [slice(*ends) for ends in pairwise(width * k // count for k in range(count + 1))]


@cache
def _places(width: int) -> tuple[Integers, Integers]:
    """Where a triangle's entries lie in the flat matrix, and the matrix's in the triangle."""
    rows, columns = np.triu_indices(width)
    in_triangle = np.empty((width, width), dtype=np.int64)
    in_triangle[rows, columns] = in_triangle[columns, rows] = np.arange(len(rows))
    return rows * width + columns, in_triangle


@cache
def _multiplicities(width: int) -> Floats:
    """How often each entry of the upper triangle stands in a symmetric matrix."""
    return 2 * np.triu(np.ones((width, width))) - np.eye(width)
