"""What a node's steps of a blind fit have in common: dealing, receiving and summing."""

from collections.abc import Iterator, Sequence
from typing import Any

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.protocols import state_keys
from flwr_vertical_gmm.protocols.base import Node, out_of_order
from flwr_vertical_gmm.protocols.blind.blinding import Blinding
from flwr_vertical_gmm.protocols.blind.committees import Committees
from flwr_vertical_gmm.secure import masking, sealed_sum, sharing
from flwr_vertical_gmm.secure.channels import BrokenSealError
from flwr_vertical_gmm.secure.randomness import derive
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.wire import Fields


class Party(Node):
    @property
    def is_farm(self) -> bool:
        return self.context.index in self.session.farms

    def blinding(self, step: int) -> Blinding:
        return Blinding(self.memory[state_keys.GROUP_SECRET], step)

    def require_next(self, step_name: str) -> None:
        """Where the order of steps depends on the data's shape, the nodes settle it themselves."""
        if self.memory.pop("next step", None) != step_name:
            raise out_of_order(step_name)

    def masked(self, ring: Ring, part: Floats, group: Sequence[int], *purpose: int) -> bytes:
        peers = masking.partners(self.context.index, group, self.session.threshold)
        channels, step = self.context.channels, self.context.step
        return masking.masked(ring, part, channels, peers, "sum", step, *purpose)

    def sealed_part(self, ring: Ring, part: Floats, group: Sequence[int]) -> Fields:
        """A reply with this node's part of a sum that the strategy can only add up."""
        pads = self.context.index == group[0]
        tagged = sealed_sum.sealed(ring, part, self._seal_key(self.context.step), pads=pads)
        return {"sum": self.masked(ring, tagged, group)}

    def unsealed(self, ring: Ring, total: Any, size: int) -> Floats:
        """(primes, size) the total of the last step's sealed parts."""
        try:
            return sealed_sum.opened(ring, total, size, self._seal_key(self.context.step - 1))
        except BrokenSealError:
            raise RefusalError(
                "A sum came back altered. Check the relay, then start the run again."
            ) from None

    def deal(self, ring: Ring, secret: Floats, committees: Committees, mail: Fields) -> None:
        """Send every node `mail`, and each computing node its share of its rows of `secret`."""
        for first in committees.computing[:: committees.size]:
            rows = secret[:, :, committees.rows(first)]
            dealt = sharing.deal(
                ring, rows, self.session.threshold, committees.size, self.context.index
            )
            for node, share in enumerate(dealt, first):
                self.context.send(node, {**mail, "share": share})
        for node in self.session.everyone[len(committees.computing) :]:
            self.context.send(node, mail)

    def own_row_count(self, committees: Committees) -> int:
        if self.context.index not in committees.computing:
            return 0
        return len(range(self.memory["rows"])[committees.rows(self.context.index)])

    def farms_mail(self) -> Iterator[tuple[int, Fields]]:
        return ((farm, self.context.inbox[farm]) for farm in self.session.farms)

    def summand(self, ring: Ring, share: Floats, committees: Committees) -> Floats:
        place = committees.place(self.context.index)
        return sharing.summand(ring, share, place, range(committees.size))

    def _seal_key(self, step: int) -> bytes:
        return derive(self.memory[state_keys.GROUP_SECRET], "sealed sum", step)
