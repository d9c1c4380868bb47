"""The strategy's end of a session: it numbers the steps, and routes sealed peer payloads."""

import os
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Generic, TypeVar

from flwr.app import Message
from flwr.serverapp import Grid

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.errors import FederationError, RefusalError
from flwr_vertical_gmm.federation import handshake
from flwr_vertical_gmm.federation.courier import Courier, Delivery
from flwr_vertical_gmm.federation.handshake import ANNOUNCE, CLOSE, Announcement
from flwr_vertical_gmm.federation.packets import QUERY, Packet
from flwr_vertical_gmm.protocols.base import Dialogue, Exchange
from flwr_vertical_gmm.protocols.session import FIT, Session
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.wire import Fields

T = TypeVar("T")
_CLOSE_SECONDS = 30.0


class Relay:
    """One session.

    Attributes:
        nodes: Flower's node IDs, in the order of the session's members.
        absent: Why each node that was asked is not a member. Only a forecast goes on without.
    """

    def __init__(self, grid: Grid, courier: Courier, purpose: str) -> None:
        self.grid, self.courier = grid, courier
        self._header = Packet(session=os.urandom(16).hex(), purpose=purpose)
        self.nodes: list[int] = []
        self.absent: dict[int, str] = {}
        self.announcements: list[Announcement] = []
        self._signed: list[Fields] = []
        self._mail: defaultdict[int, list[Any]] = defaultdict(list)

    def open(self, settings: Settings, size: int, nodes: Iterable[int]) -> Session:
        """Have `nodes` announce themselves, in a federation of `size`."""
        self.nodes, purpose = list(nodes), self._header.purpose
        delivery = self.post(Exchange(ANNOUNCE, handshake.terms_of(settings, size)), QUERY)
        first = self.courier.send(self.grid, delivery.messages())
        delivery.finish(self.grid, first, tolerant=purpose != FIT)
        self.absent = delivery.failures
        signed = {node: wire.decode(reply)["fields"] for node, reply in delivery.replies.items()}
        announced = {node: Announcement.of(each) for node, each in signed.items()}
        if purpose != FIT:
            others = handshake.without_common_model(list(announced.values()))
            for node in [node for node, each in announced.items() if each.member.name in others]:
                self.absent[node] = handshake.OTHER_MODEL
                del announced[node]
        self.nodes = sorted(announced, key=lambda node: announced[node].member.name)
        self._signed = [signed[node] for node in self.nodes]
        self.announcements = [announced[node] for node in self.nodes]
        try:
            return handshake.session_of(purpose, settings, size, self.announcements)
        except RefusalError as refusal:
            lead = str(delivery.error()) if self.absent else f"The {purpose} cannot start."
            raise FederationError(f"{lead}\n{refusal}") from None

    def post(self, exchange: Exchange, phase: str, group: str = "") -> Delivery:
        """The next step, with the peer payloads that the last one brought."""
        self._header = replace(self._header, step=self._header.step + 1)
        requests = {}
        for index, node in enumerate(self.nodes):
            fields = {**(exchange.fields or {}), **(exchange.personal or {}).get(index, {})}
            request: Fields = {
                "stage": exchange.stage,
                "fields": fields,
                "mail": self._mail.pop(index, []),
            }
            if self._header.step == 2:
                request["announced"] = self._signed
            requests[node] = wire.encode(request)
        return Delivery(self.courier, self._header, requests, phase, group)

    def collect(self, delivery: Delivery, replies: Iterable[Message]) -> list[Fields]:
        """Each member's reply. Their peer payloads are held for the next step."""
        try:
            delivery.finish(self.grid, replies)
        finally:
            self.absent |= delivery.failures
        collected = []
        for index, node in enumerate(self.nodes):
            reply = wire.decode(delivery.replies.pop(node))
            for receiver, sealed in reply.get("mail", ()):
                self._mail[receiver].append([index, sealed])
            collected.append(reply.get("fields", {}))
        return collected

    def run(self, dialogue: Dialogue[T]) -> T:
        """Take a dialogue that belongs to no round to its end."""
        conversation = Conversation(self, dialogue, QUERY)
        return conversation.finish(self.courier.send(self.grid, conversation.messages()))

    def close(self) -> None:
        """Ask the nodes to delete a broken session's state now. A new session would do it too."""
        packet = replace(self._header, step=0, body=wire.encode({"stage": CLOSE}))
        wait = min(self.courier.runtime.timeout, _CLOSE_SECONDS)
        messages = [Message(packet.content(), node, QUERY) for node in self.nodes]
        list(self.grid.send_and_receive(messages, timeout=wait))


class Conversation(Generic[T]):
    """A dialogue, cut in two as Flower wants it: first the messages, then all the rest."""

    def __init__(self, relay: Relay, dialogue: Dialogue[T], phase: str, group: str = "") -> None:
        self._relay, self._dialogue, self._phase, self._group = relay, dialogue, phase, group
        self._delivery: Delivery | None = None
        self._resume(None)

    def messages(self) -> list[Message]:
        return self._delivery.messages() if self._delivery else []

    def finish(self, replies: Iterable[Message]) -> T:
        while self._delivery:
            self._resume(self._relay.collect(self._delivery, replies))
            replies = self._relay.courier.send(self._relay.grid, self.messages())
        return self._result

    def _resume(self, replies: Any) -> None:
        self._delivery = None
        try:
            exchange = self._dialogue.send(replies)
        except StopIteration as end:
            self._result: T = end.value
        else:
            self._delivery = self._relay.post(exchange, self._phase, self._group)
