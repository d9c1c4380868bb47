"""The four-step secure scalar product (equation 8), for many vectors at once.

U is I x I/2. Above `BLOCK_ROWS` rows it is block-diagonal, so the four steps run on each block of
rows, and time and memory grow with I and not with its square.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.secure.randomness import Stream

BLOCK_ROWS = 1000


class BlockOfU(NamedTuple):
    """One block on the diagonal of U, with its place among U's rows and columns."""

    rows: slice
    columns: slice
    matrix: Floats


def u_blocks(seed: bytes, rows: int) -> Iterator[BlockOfU]:
    """Step 1: the random matrix U, which every farm with the seed draws alike."""
    stream, count = Stream(seed), -(-rows // BLOCK_ROWS)
    # Even edges, so that the blocks' halves add up to I/2.
    edges = [2 * (rows // 2 * block // count) for block in range(count)] + [rows]
    for first, last in pairwise(edges):
        height, width = last - first, (last - first) // 2
        entries = stream.words(-(-height * width // 2)).view("<i2")[: height * width]
        matrix = entries.reshape(height, width) * 2.0**-15
        yield BlockOfU(slice(first, last), slice(first // 2, last // 2), matrix)


def random_vectors(key: bytes, rows: int, sizes: Floats) -> Floats:
    """(I/2, V) one secret vector R for each of V vectors, uniform up to its size."""
    words = Stream(key).words(rows // 2 * len(sizes)).view("<i4")
    vectors: Floats = words.reshape(rows // 2, len(sizes)) * (sizes * 2.0**-31)
    return vectors


def mask(seed: bytes, x: Floats, r: Floats) -> Floats:
    """Step 2: (I, V) `s_m = U R + X`."""
    return np.vstack([u @ r[columns] + x[rows] for rows, columns, u in u_blocks(seed, len(x))])


def answer(seed: bytes, requests: Sequence[Floats], y: Floats) -> tuple[list[Floats], Floats]:
    """Step 3: (V, T) `s_n1 = s_m . y` for each request, and (I/2, T) `s_n2 = U' y` for all."""
    s_n2 = np.vstack([u.T @ y[rows] for rows, _, u in u_blocks(seed, len(y))])
    return [s_m.T @ y for s_m in requests], s_n2


def unmask(s_n1: Floats, s_n2: Floats, r: Floats) -> Floats:
    """Step 4: (V, T) `X . y = s_n1 - s_n2 . R`."""
    return s_n1 - r.T @ s_n2


def partners(farms: Sequence[int], farm: int) -> list[int]:
    """The farms that `farm` sends its requests to: the half that follows it round a circle."""
    count, place = len(farms), farms.index(farm)
    reach = (count - 1) // 2 + (count % 2 == 0 and place < count // 2)
    return [farms[(place + shift) % count] for shift in range(1, reach + 1)]
