"""A member's exchanges: its stages' requests travel as sealed sums and as peer payloads."""

from collections.abc import Iterator, MutableMapping

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.errors import ImpossibleSumError
from flwr_vertical_gmm.protocols.blind.committees import Committees
from flwr_vertical_gmm.protocols.blind.phase import BlindPhase
from flwr_vertical_gmm.protocols.owner import Training
from flwr_vertical_gmm.protocols.steps import Memory
from flwr_vertical_gmm.secure import exchange
from flwr_vertical_gmm.secure.cut import BeyondBoundError
from flwr_vertical_gmm.secure.exchange import Awaited, Requests
from flwr_vertical_gmm.secure.shared import Shared
from flwr_vertical_gmm.wire import Fields


class HeldShares(MutableMapping[str, Shared]):
    """Each share has its own entry in the memory, so that a step writes only the new ones."""

    _PREFIX = "share of "

    def __init__(self, memory: Memory) -> None:
        self._memory = memory

    def __getitem__(self, name: str) -> Shared:
        return wire.restored(Shared, self._memory[self._PREFIX + name])

    def __setitem__(self, name: str, share: Shared) -> None:
        self._memory[self._PREFIX + name] = wire.plain(share)

    def __delitem__(self, name: str) -> None:
        del self._memory[self._PREFIX + name]

    def __iter__(self) -> Iterator[str]:
        return (k.removeprefix(self._PREFIX) for k in self._memory if k.startswith(self._PREFIX))

    def __len__(self) -> int:
        return len(list(iter(self)))


class Exchanges(BlindPhase[Training]):
    """It has no steps of its own. `awaited` has the last step's requests, by name."""

    awaited: dict[str, Awaited]

    def ask(self, requests: Requests) -> Fields:
        """The reply's fields. A dealer also sends each member its shares."""
        members, index = self._committee.computing, self.node.index
        seat, deals = self._committee.seat(index), index in self._dealers(self.node.step)
        awaited, sums, dealt = {}, {}, {}
        for name in list(requests):
            awaited[name], part, shares = exchange.send(requests.pop(name), seat, deals=deals)
            if part is not None and (ring := awaited[name].summed_in):
                sums[name] = self.sealed(ring, part, members, name)
            if shares:
                dealt[name] = shares
        for member in members if dealt else ():
            self.send(member, {name: shares[member] for name, shares in dealt.items()})
        self.awaited = awaited
        return {"sums": sums}

    def receive(self) -> dict[str, Floats]:
        """Keep the shares that the last step asked for, and return what it opened."""
        awaited, seat, results = self.awaited, self._committee.seat(self.node.index), {}
        dealt = any(each.dealt_in for each in awaited.values())
        letters = [self.received(k) for k in self._dealers(self.node.step - 1) if dealt]
        for name, each in awaited.items():
            total = each.summed_in and self.unsealed(each.summed_in, each.size, name)
            shares = [letter.pop(name) for letter in letters if each.dealt_in]
            try:
                results[name] = exchange.receive(each, total, shares, seat)
            except BeyondBoundError:
                raise ImpossibleSumError("A sum that lies beyond its bound") from None
        return exchange.store(results, HeldShares(self.memory))

    def _dealers(self, step: int) -> list[int]:
        """Any t + 1 will do, so the work goes round."""
        threshold, size, _ = self._committee
        return [(step * (threshold + 1) + k) % size for k in range(threshold + 1)]

    @property
    def _committee(self) -> Committees:
        return Committees.of_fit(self.session)
