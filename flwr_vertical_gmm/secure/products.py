"""The products on shares that take a node's time, as BLAS calls for one prime.

A symmetric W x W matrix travels as its upper triangle, row by row. Here its rows are cut into
panels, and a panel skips the columns to its left, which saves nearly half of the work.
"""

import threading
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.secure.ring import TERMS, multiply, reduce

_PANEL_ROWS = 96
# Smaller calls are no faster, and nodes on the embedded grid's threads then queue for the GIL.
_CHUNK_ROWS = 4 * TERMS
# A chunk adds less than 2^55 to a 64-bit sum.
_CHUNKS_IN_A_SUM = 128
_THREAD = threading.local()


def triangle_size(width: int) -> int:
    return width * (width + 1) // 2


def fold(matrices: Floats) -> Floats:
    """(..., W, W) to upper triangles. The lower part is not read."""
    width = matrices.shape[-1]
    return matrices.reshape(*matrices.shape[:-2], width * width).take(_places(width)[0], axis=-1)


def unfold(triangles: Floats, width: int) -> Floats:
    """Upper triangles to symmetric matrices (..., W, W)."""
    return triangles.take(_places(width)[1], axis=-1)


def diagonal(width: int) -> Integers:
    """The places of a matrix's diagonal in its triangle."""
    return _places(width)[1].diagonal()


def weighted_moments(columns: NDArray[Any], weights: Floats, prime: int) -> Floats:
    """Triangles of `sum_i weights[j, i] z_i z_i'`, for columns (W, I) and weights (J, I)."""
    width, count = len(columns), len(weights)
    panels = _panels(width, count)
    sums = [np.zeros((count * (last - first), width - first), np.int64) for first, last in panels]
    buffers = _buffers(max(map(len, sums)) * min(_CHUNK_ROWS, columns.shape[1] + TERMS))
    for number, rows in enumerate(_chunks(columns), 1):
        blocks, factors = _in_blocks(columns[:, rows]), _in_blocks(weights[:, rows])
        for (first, last), total in zip(panels, sums, strict=True):
            shape = len(blocks), count, last - first, blocks.shape[2]
            weighted, scratch = _shaped(buffers, shape)
            np.multiply(blocks[:, None, first:last], factors[:, :, None], out=weighted)
            stacked = reduce(weighted, prime, scratch).reshape(len(blocks), len(total), shape[3])
            total += (stacked @ blocks[:, first:].mT).sum(axis=0, dtype=np.int64)
            if number % _CHUNKS_IN_A_SUM == 0:
                total %= prime
    pieces = [
        total.reshape(count, last - first, width - first)
        for (first, last), total in zip(panels, sums, strict=True)
    ]
    return reduce((_joined(pieces) % prime).astype(np.float64), prime)


def quadratic_values(columns: NDArray[Any], forms: Floats, prime: int) -> Floats:
    """(J, I) values `z_i' H_j z_i`, for columns (W, I) and the triangles of J symmetric forms."""
    width, count = len(columns), len(forms)
    panels = _panels(width, count)
    # With a zero at the end, for the places below the diagonal.
    doubled = np.pad(reduce(forms * multiplicities(width), prime), ((0, 0), (0, 1)))
    uppers = [
        doubled.take(_upper_places(width, first, last), axis=1).reshape(-1, width - first)
        for first, last in panels
    ]
    values = np.zeros((count, columns.shape[1]))
    buffers = _buffers(max(map(len, uppers)) * min(_CHUNK_ROWS, columns.shape[1]))
    for rows in _chunks(columns):
        block = columns[:, rows].astype(np.float64, order="C")
        for (first, last), upper in zip(panels, uppers, strict=True):
            halves, scratch = _shaped(buffers, (len(upper), block.shape[1]))
            if width - first <= TERMS:
                reduce(np.matmul(upper, block[first:], out=halves), prime, scratch)
            else:
                halves = multiply(upper, block[first:], prime)
            stacked = halves.reshape(count, last - first, block.shape[1])
            values[:, rows] += np.einsum("jwi,wi->ji", stacked, block[first:last])
            if width > TERMS:
                reduce(values[:, rows], prime)
    return reduce(values, prime)


def congruent(factors: Floats, triangles: Floats, prime: int) -> Floats:
    """Triangles of `F_j S_j F_j'`, for whole factors (J, W, W) with row sums below 2^30."""
    width = factors.shape[1]
    folded = np.empty_like(triangles)
    matrix, half = np.empty((2, width, width))
    for result, factor, triangle in zip(folded, factors, triangles, strict=True):
        # The places are in range, and any mode but "raise" writes straight to the output.
        triangle.take(_places(width)[1], out=matrix, mode="clip")
        reduce(np.matmul(factor, matrix, out=half), prime, matrix)
        for first, last in _panels(width, 3):
            np.matmul(half[first:last], factor[first:].T, out=matrix[first:last, first:])
        matrix.take(_places(width)[0], out=result, mode="clip")
        reduce(result, prime, half.ravel()[: len(result)])
    return folded


def sandwiched(matrices: NDArray[Any], triangles: NDArray[Any], prime: int) -> Floats:
    """The same as `congruent`, for factors that are residues themselves."""
    width, folded = matrices.shape[1], np.empty(triangles.shape)
    for result, factor, triangle in zip(folded, matrices, triangles, strict=True):
        factor = factor.astype(np.float64)
        half = multiply(factor, unfold(triangle.astype(np.float64), width), prime)
        result[:] = _upper_product(half, factor.T, prime)
    return folded


def gram(lowers: Floats, matrices: NDArray[Any], prime: int) -> Floats:
    """Triangles of `R_j' R_j`, where `R_j = L_j A_j` and L (J, W, W) is lower triangular."""
    count, width, _ = matrices.shape
    folded = np.empty((count, triangle_size(width)))
    for result, lower, matrix in zip(folded, lowers, matrices, strict=True):
        matrix = matrix.astype(np.float64)
        rows = [multiply(lower[a:b, :b], matrix[:b], prime) for a, b in _panels(width, 2)]
        turned = np.vstack(rows)
        result[:] = _upper_product(turned.T, turned, prime)
    return folded


def _upper_product(left: Floats, right: Floats, prime: int) -> Floats:
    """The upper triangle of `left @ right`."""
    panels = [multiply(left[a:b], right[:, a:], prime) for a, b in _panels(len(left), 2)]
    return np.concatenate([each.take(_kept(*each.shape)) for each in panels])


def _buffers(length: int) -> Floats:
    """(2, length) scratch space. Each thread keeps its own, since fresh pages are slow to touch."""
    kept: Floats | None = getattr(_THREAD, "buffers", None)
    if kept is None or kept.shape[1] < length:
        kept = _THREAD.buffers = np.empty((2, length))
    return kept[:, :length]


def _chunks(columns: NDArray[Any]) -> Iterator[slice]:
    return (slice(first, first + _CHUNK_ROWS) for first in range(0, columns.shape[1], _CHUNK_ROWS))


def _in_blocks(columns: NDArray[Any]) -> Floats:
    """(W, n) as (blocks, W, at most `TERMS`), filled up with zeros."""
    width, count = columns.shape
    blocks = -(-count // TERMS)
    length = -(-count // blocks)
    if count % blocks:
        columns = np.pad(columns, ((0, 0), (0, -count % blocks)))
    return columns.reshape(width, blocks, length).swapaxes(0, 1).astype(np.float64, order="C")


def _shaped(buffers: Floats, shape: tuple[int, ...]) -> Floats:
    return buffers[:, : prod(shape)].reshape(2, *shape)


def _joined(panels: Sequence[Integers]) -> Integers:
    """Triangles from their panels (J, rows, columns from the panel's first row on)."""
    flat = [
        each.reshape(len(each), each.shape[1] * each.shape[2]).take(_kept(*each.shape[1:]), axis=1)
        for each in panels
    ]
    return np.concatenate(flat, axis=1)


@cache
def _panels(width: int, stacked: int) -> list[tuple[int, int]]:
    """The first and last row of each panel, when so many matrices share one BLAS call."""
    count = -(-width // max(8, _PANEL_ROWS // max(stacked, 2)))
    return list(pairwise(width * k // count for k in range(count + 1)))


@cache
def _kept(height: int, length: int) -> Integers:
    return np.flatnonzero(np.triu(np.ones((height, length))))


@cache
def _upper_places(width: int, first: int, last: int) -> Integers:
    places = _places(width)[1][first:last, first:]
    return np.where(np.triu(np.ones(places.shape)), places, triangle_size(width))


@cache
def _places(width: int) -> tuple[Integers, Integers]:
    """Where a triangle's entries lie in the flat matrix, and the matrix's in the triangle."""
    rows, columns = np.triu_indices(width)
    in_triangle = np.empty((width, width), dtype=np.int64)
    in_triangle[rows, columns] = in_triangle[columns, rows] = np.arange(len(rows))
    return rows * width + columns, in_triangle


@cache
def multiplicities(width: int) -> Floats:
    """How often each entry of the upper triangle stands in a symmetric matrix."""
    return 2 - fold(np.eye(width))
