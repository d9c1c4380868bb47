"""The strategy's side. It adds up sealed sums, and asks the nodes whose turn it is."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.protocols.base import Dialogue, Estimate, Exchange
from flwr_vertical_gmm.protocols.blind.committees import Committees
from flwr_vertical_gmm.protocols.blind.on_shares import turns
from flwr_vertical_gmm.protocols.blind.on_shares.course import OnShares
from flwr_vertical_gmm.protocols.blind.on_shares.turns import Turn
from flwr_vertical_gmm.protocols.em_loop import Host
from flwr_vertical_gmm.protocols.search import Attempt, Fitted, Search
from flwr_vertical_gmm.protocols.session import Pass
from flwr_vertical_gmm.protocols.steps import AGAIN
from flwr_vertical_gmm.secure import sealed_sum
from flwr_vertical_gmm.wire import Fields

_READY, _COMPUTE = OnShares.steps


@dataclass
class Relay:
    """It takes the place of `EmLoop`, and has the same callbacks.

    Attributes:
        search: Its attempts only count the rounds. The last has the members' tickets.
        on_exchange: Called after each exchange.
    """

    search: Search
    host: Host
    on_estimate: Callable[[], None]
    on_round: Callable[[Pass, int, float | None], None]
    on_exchange: Callable[[], None]

    def fit(self) -> Fitted:
        self.search.require_rows()
        self.host.query(self._begin())
        while (turn := self._turn).kind != turns.RELEASE:
            if turn.kind == turns.M_STEP:
                self.host.train(self._take_turn())
                self._keep_tickets(turn)
            elif turn.kind == turns.E_STEP:
                self.host.evaluate(self._take_turn())
            else:
                self.host.query(self._take_turn())
            if turn.rounds and self._turn.kind != turns.E_STEP:
                self.on_round(turn.plan, turn.attempt, None)
        self.host.query(self._take_turn())
        told = self._replies[0]
        return Fitted(turn.plan, int(told["n_iter"]), bool(told["converged"]), self._replies)

    def _begin(self) -> Dialogue[None]:
        kept = [each.estimate for each in self.search.attempts if each.estimate]
        tickets = kept[0].fields["tickets"] if kept else []
        personal = {member: {"ticket": each} for member, each in enumerate(tickets)}
        self._read((yield Exchange(_READY, None, personal)))

    def _take_turn(self) -> Dialogue[None]:
        while True:
            parts = [each.pop("sums", {}) for each in self._replies[: len(self._members)]]
            totals = {
                name: sealed_sum.added_up([each[name] for each in parts]) for name in parts[0]
            }
            del parts
            # Only the model is for the nodes outside the committee.
            readers = self._replies if self._turn.kind == turns.RELEASE else self._members
            self._read((yield Exchange(_COMPUTE, None, dict.fromkeys(range(len(readers)), totals))))
            if not self._replies[0].get(AGAIN) or not self._replies[0]["place"]:
                return

    def _read(self, replies: list[Fields]) -> None:
        self._replies = replies
        if "turn" in replies[0]:
            self._turn = wire.restored(Turn, replies[0]["turn"])
        self.on_exchange()

    def _keep_tickets(self, turn: Turn) -> None:
        for each in self.search.attempts:
            each.estimate = None
        attempt: Attempt = self.search.attempt(turn.plan._replace(kmeans=False), turn.attempt)
        tickets = [self._replies[member]["ticket"] for member in self._members]
        attempt.rounds, attempt.estimate = turn.rounds, Estimate(np.empty(0), {"tickets": tickets})
        self.on_estimate()

    @property
    def _members(self) -> range:
        return Committees.of_fit(self.search.session).computing
