"""The secure sum round a ring of farms, in fixed point modulo N.

A sum starts at one farm with a random Z, visits every other farm, and returns. Only the farm that
started it can take Z off again. Sums that start at different farms travel at the same time.
"""

from collections.abc import Mapping

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.protocols.owner import Serving
from flwr_vertical_gmm.protocols.paper.setup import Peer
from flwr_vertical_gmm.secure.randomness import Stream, derive, new_key
from flwr_vertical_gmm.secure.ring import Ring

# N is the product of this ring's primes, about 2^138.
RING = Ring(6)
FRACTION_BITS = 52


class SecureSum(Peer[Serving]):
    """One lap of some sums.

    Attributes:
        terms: This node's term of each sum: by the owner that it starts at, and then by its name.
        hops: How many nodes each sum has passed.
    """

    terms: list[dict[str, Floats]]
    hops: int
    z_key: bytes

    def start_sums(self, terms: list[dict[str, Floats]]) -> None:
        largest = 2.0 ** (RING.bits - FRACTION_BITS) / len(self.session.owners)
        if not all((np.abs(term) < largest).all() for each in terms for term in each.values()):
            raise RefusalError(
                "A term is too large for the secure sum, since the model is nearly singular. "
                "Fit again with a larger reg_covar (--reg-covar)."
            )
        self.terms, self.hops, self.z_key = terms, 0, new_key()
        if self.node.farms:
            self._add_and_send({name: self._z(name) for name in self._here()})

    def go_round(self) -> dict[str, Floats] | None:
        """`V_n = (term + V_(n-1)) mod N`. At the lap's end, `(V_M - Z) mod N` of the own sums."""
        self.hops += 1
        terms = self._here() if self.node.farms else {}
        mail = self.node.received(self._neighbour(-1)) if terms else {}
        running = {name: RING.unpack(mail.get(name), term.shape) for name, term in terms.items()}
        if self.hops < len(self.session.owners):
            self._add_and_send(running)
            return None
        return {
            name: RING.decode(RING.reduce(total - self._z(name)), FRACTION_BITS)
            for name, total in running.items()
        }

    def _add_and_send(self, running: Mapping[str, Floats]) -> None:
        totals = {
            name: RING.pack(RING.reduce(total + RING.encode(self._here()[name], FRACTION_BITS)))
            for name, total in running.items()
        }
        if totals:
            self.node.send(self._neighbour(1), totals)

    def _here(self) -> dict[str, Floats]:
        """This node's terms of the sums that are with it now."""
        return self.terms[self.session.owners.index(self._neighbour(-self.hops))]

    def _z(self, name: str) -> Floats:
        return Stream(derive(self.z_key, name)).elements(RING, self._here()[name].shape)

    def _neighbour(self, shift: int) -> int:
        owners = self.session.owners
        return owners[(owners.index(self.node.index) + shift) % len(owners)]
