"""A committee in one process, with real shares and masks and no messages."""

import numpy as np

from flwr_vertical_gmm.secure import exchange, sharing
from flwr_vertical_gmm.secure.shared import Seat, Shared


class Committee:
    def __init__(self, threshold):
        size = 3 * threshold + 1
        self.seats = [Seat(threshold, size, place) for place in range(size)]
        self.held = [{} for _ in self.seats]

    def share(self, name, values, ring, bits):
        threshold, size, _ = self.seats[0]
        dealt = sharing.deal(ring, ring.encode(np.asarray(values), bits), threshold, size)
        for held, seat, share in zip(self.held, self.seats, dealt, strict=True):
            held[name] = Shared.received(share, ring, bits, np.shape(values), seat)

    def read(self, value_of):
        return revealed([value_of(held) for held in self.held])

    def run(self, *stages):
        """Returns what the last stage opened. Every value that is cut must keep its bound."""
        for stage in stages:
            requests, results = [stage(held) for held in self.held], [{} for _ in self.seats]
            for name in requests[0]:
                self._exchange(name, [each[name] for each in requests], results)
            opened = [exchange.store(*each) for each in zip(results, self.held, strict=True)][0]  # noqa: RUF015
        return opened

    def _exchange(self, name, requests, results):
        if isinstance(requests[0], exchange.ToCut):
            assert within_bound(requests)
        sent = [
            exchange.send(request, seat, deals=seat.place <= seat.threshold)
            for request, seat in zip(requests, self.seats, strict=True)
        ]
        awaited = sent[0].awaited
        ring = awaited.summed_in
        self.total = ring and ring.reduce(sum(each.part for each in sent))
        for seat, own in zip(self.seats, results, strict=True):
            shares = [each.shares[seat.place] for each in sent if each.shares]
            own[name] = exchange.receive(awaited, self.total, shares, seat)


def revealed(shares):
    ring = shares[0].ring
    return ring.decode(ring.reduce(sum(each.summand() for each in shares)), shares[0].bits)


def within_bound(requests):
    """For every member's request of one cut."""
    return np.abs(revealed([each.value for each in requests])).max() <= 2.0 ** requests[0].bound
