"""The random partition from which EM starts.

Whoever knows it can read the first M-step as sums over known rows, so the strategy must not. It
derives from every farm's own table and the seed. The same data and seed still give the same start.
"""

from collections.abc import Iterable
from hashlib import sha256

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.protocols.session import Pass
from flwr_vertical_gmm.secure.randomness import Stream, derive

_DIGEST_BITS = 14


def table_secret(values: Floats, slots: Integers) -> bytes:
    """A hash that only the table's owner knows. It passes over digits on which CPUs differ."""
    exponents = np.frexp(np.abs(values).max(axis=0, initial=0))[1]
    coarse = np.rint(np.ldexp(values, _DIGEST_BITS - exponents)).astype(np.int32)
    return sha256(wire.encode({"values": coarse, "slots": slots})).digest()


def start_part(secret: bytes, seed: int) -> bytes:
    """What a farm tells the other nodes. Its table's secret does not follow from it."""
    return derive(secret, "start", str(seed))


def start_key(parts: Iterable[bytes]) -> bytes:
    return derive(b"".join(parts), "start")


def partition(key: bytes, plan: Pass, attempt: int) -> Integers:
    """(I,) labels that give every component an equal part of the rows."""
    return Stream(derive(key, "partition", attempt)).permutation(plan.rows) % plan.components
