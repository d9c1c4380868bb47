"""Where EM starts: from a random partition, or from an estimate that the strategy has kept.

Whoever knows the partition can read the first M-step as sums over known rows, so the strategy must
not. It derives from the seed and a secret of every farm. In a simulation that secret is a hash of
the farm's table, so the same data and seed repeat the start.
"""

from collections.abc import Iterable
from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.errors import Kind, RefusalError
from flwr_vertical_gmm.protocols.session import Pass, Session
from flwr_vertical_gmm.secure import channels
from flwr_vertical_gmm.secure.randomness import Stream, derive
from flwr_vertical_gmm.wire import Fields

_DIGEST_BITS = 14


def table_secret(values: Floats, slots: Integers) -> bytes:
    """A secret for as long as the table is one. It passes over digits on which CPUs differ."""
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


def labels_in(fields: Fields, session: Session, key: bytes) -> Integers | None:
    """(I,) the partition, if the message begins a start. The strategy can give no labels."""
    if "labels" in fields:
        raise RefusalError("The strategy may not choose the starting partition.")
    if (attempt := fields.get("start")) is None:
        return None
    if type(attempt) is not int or not 0 <= attempt < session.settings.model.n_init:
        raise wire.wrong_shape()
    return partition(key, session.pass_in(fields), attempt)


class Tickets(NamedTuple):
    """A node's part of an estimate, sealed for itself and for the digest of its training data."""

    key: bytes
    digest: bytes

    def issue(self, part: Fields) -> bytes:
        return channels.seal(self.key, part, self.digest)

    def redeem(self, ticket: Any) -> Fields:
        try:
            return channels.unseal(self.key, ticket, self.digest)
        except channels.BrokenSealError:
            raise RefusalError(
                "The estimate was made from other training data, or has been altered. "
                "Start the fit afresh.",
                kind=Kind.OUTDATED,
            ) from None
