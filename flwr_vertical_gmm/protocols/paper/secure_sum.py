"""The secure sum round a ring of farms, in fixed point modulo N.

A sum starts at one farm with a random Z, visits every other farm, and returns. Only the farm that
started it can take Z off again. Sums that start at different farms travel at the same time.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.protocols.paper.setup import Peer
from flwr_vertical_gmm.secure.randomness import Stream, derive, new_key
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.wire import Fields

# N is the product of this ring's primes, about 2^138.
RING = Ring(6)
FRACTION_BITS = 52


class SecureSum(Peer):
    def start_sums(self, terms: Mapping[tuple[str, int], Floats]) -> None:
        """`terms` has this farm's term of each sum, by the sum's name and the farm it starts at."""
        largest = 2.0 ** (RING.bits - FRACTION_BITS) / len(self.session.farms)
        if not all((np.abs(term) < largest).all() for term in terms.values()):
            raise RefusalError(
                "A term is too large for the secure sum, since the model is nearly singular. "
                "Fit again with a larger reg_covar."
            )
        self.remember(
            "own terms", {f"{name} {origin}": term for (name, origin), term in terms.items()}
        )
        self.memory["sums"], self.memory["hops"] = list(terms), 0
        self.memory["Z key"] = new_key()
        self._add_and_send({name: self._z(name) for name in self._names()})

    def pass_on(self, fields: Fields) -> Fields:
        """`V_n = (term + V_(n-1)) mod N`."""
        if self.is_farm:
            self._add_and_send(self._arrived(home=False))
        return {}

    def open_sums(self) -> dict[str, Floats]:
        """`(V_M - Z) mod N` of the sums that started here."""
        return {
            name: RING.decode(RING.reduce(total - self._z(name)), FRACTION_BITS)
            for name, total in self._arrived(home=True).items()
        }

    def _arrived(self, *, home: bool) -> dict[str, Floats]:
        self.memory["hops"] += 1
        if (self.memory["hops"] == len(self.session.farms)) != home:
            raise RefusalError("A secure sum did not go round exactly once. Start the run again.")
        mail = self.context.inbox[self._neighbour(-1)] if self._names() else {}
        return {name: RING.unpack(mail.get(name), self._term(name).shape) for name in self._names()}

    def _add_and_send(self, running: Mapping[str, Floats]) -> None:
        totals = {
            name: RING.pack(RING.reduce(total + RING.encode(self._term(name), FRACTION_BITS)))
            for name, total in running.items()
        }
        if totals:
            self.context.send(self._neighbour(1), totals)

    def _names(self) -> list[str]:
        """The sums that are at this farm now."""
        return [name for name, origin in self.memory["sums"] if origin == self._origin]

    def _term(self, name: str) -> Floats:
        term: Floats = self._terms[f"{name} {self._origin}"]
        return term

    @cached_property
    def _terms(self) -> Fields:
        return self.remembered("own terms")

    def _z(self, name: str) -> Floats:
        return Stream(derive(self.memory["Z key"], name)).elements(RING, self._term(name).shape)

    @property
    def _origin(self) -> int:
        return self._neighbour(-self.memory["hops"])

    def _neighbour(self, shift: int) -> int:
        farms = self.session.farms
        return farms[(farms.index(self.context.index) + shift) % len(farms)]
