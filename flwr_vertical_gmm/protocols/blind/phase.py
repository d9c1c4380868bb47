"""How the blind protocol's phases talk: by dealing shares, and by masked and sealed sums."""

from collections.abc import Sequence
from typing import Any, TypeVar

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.errors import DamageError, Kind
from flwr_vertical_gmm.protocols.blind.committees import Committees
from flwr_vertical_gmm.protocols.owner import Owner
from flwr_vertical_gmm.protocols.steps import Phase, State
from flwr_vertical_gmm.secure import damage, masking, sealed_sum, sharing
from flwr_vertical_gmm.secure.channels import BrokenSealError
from flwr_vertical_gmm.secure.randomness import derive
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.secure.shared import Shared
from flwr_vertical_gmm.wire import Fields

Side = TypeVar("Side", bound=Owner)


class Secrets(State):
    """What the nodes of a fit keep from the strategy.

    Attributes:
        group: All nodes have it. It is new in each fit.
        start: All nodes have it too. It follows from the seed and from every farm's secret.
        tables: A secret for each own farm's table, which no other node has.
    """

    group: bytes
    start: bytes
    tables: dict[str, bytes]


class BlindPhase(Phase[Side]):
    """Its steps send with `self.send`, which adds a checksum, and never with `self.node.send`."""

    def send(self, receiver: int, fields: Fields) -> None:
        self.node.send(receiver, damage.stamped(fields))

    def received(self, sender: int) -> Fields:
        if (fields := damage.if_sound(self.node.received(sender))) is None:
            raise DamageError(
                f"It finds that {self.session.names[sender]!r} sealed a damaged payload. One of "
                "the two is at fault, and that is the sender if other nodes find the same."
            )
        return fields

    def deal(self, committees: Committees, mail: Fields, **secrets: Shared) -> None:
        """Send every node `mail`, and each computing node its shares of its rows of the secrets.

        A secret is a public array here, with the rows along its last axis.
        """
        threshold, size, _ = committees
        letters = {node: dict(mail) for node in self.session.everyone}
        for first in committees.firsts:
            for name, secret in secrets.items():
                rows = secret.residues[..., committees.rows(first)]
                dealt = sharing.deal(secret.ring, rows, threshold, size, self.node.index)
                for node, share in enumerate(dealt, first):
                    letters[node][name] = share
            for node in range(first, first + size):  # Sealed at once, to hold few shares at a time.
                self.send(node, letters.pop(node))
        for node, letter in letters.items():
            self.send(node, letter)

    def share_of(
        self, payload: Any, committees: Committees, ring: Ring, bits: int, shape: tuple[int, ...]
    ) -> Shared:
        """This node's share of its rows of a secret of that shape."""
        rows = len(range(shape[-1])[committees.rows(self.node.index)])
        seat = committees.seat(self.node.index)
        return Shared.received(payload, ring, bits, (*shape[:-1], rows), seat)

    def owners_mail(self) -> dict[int, Fields]:
        return {node: self.received(node) for node in self.session.owners}

    def masked(self, ring: Ring, part: Floats, group: Sequence[int], *purpose: int | str) -> bytes:
        """This node's part of a secure sum. A step's sums differ in their `purpose`."""
        node = self.node
        peers = masking.partners(node.index, group, self.session.threshold)
        return masking.masked(ring, part, node.channels, peers, "sum", node.step, *purpose)

    def sealed(self, ring: Ring, part: Floats, group: Sequence[int], *name: str) -> Fields:
        """This node's part of a sum that the strategy can only add up. Several have a `name`."""
        key, pads = self._seal_key(self.node.step, *name), self.node.index == group[0]
        tagged = sealed_sum.sealed(ring, part, key, pads=pads)
        return {"sum": self.masked(ring, tagged, group, *name), "primes": ring.size}

    def unsealed(self, ring: Ring, size: int, *name: str) -> Floats:
        """(primes, size) the total of the last step's sealed sum."""
        fields = self.node.asked.get(name[0], {}) if name else self.node.asked
        try:
            total, key = fields.get("total"), self._seal_key(self.node.step - 1, *name)
            return sealed_sum.opened(ring, total, size, key)
        except BrokenSealError:
            raise DamageError(
                "A sum came back altered, by the relay or by a node that damaged its part.",
                Kind.IMPOSSIBLE,
            ) from None

    def _seal_key(self, step: int, *name: str) -> bytes:
        return seal_key(Secrets(self.memory).group, step, *name)


def seal_key(group: bytes, step: int, *name: str) -> bytes:
    return derive(group, "sealed sum", step, *name)
