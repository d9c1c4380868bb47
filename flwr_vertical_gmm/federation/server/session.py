"""The strategy's end of a session: it numbers the steps, and routes sealed peer payloads."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from flwr.app import Message
from flwr.serverapp import Grid

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.errors import DamageError, FederationError, Kind, RefusalError
from flwr_vertical_gmm.federation import handshake
from flwr_vertical_gmm.federation.handshake import ANNOUNCE, CLOSE, CONSULT, Advice, Announcement
from flwr_vertical_gmm.federation.packets import Packet
from flwr_vertical_gmm.federation.server.transport import QUERY, Transport
from flwr_vertical_gmm.protocols.base import Dialogue, Exchange
from flwr_vertical_gmm.protocols.session import DRILL, FIT, Session
from flwr_vertical_gmm.secure import damage
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.wire import Fields

T = TypeVar("T")
_CLOSE_SECONDS = 30.0
_DAMAGE = Kind.DAMAGED, Kind.IMPOSSIBLE


class ServerSession:
    """One fit, or one batch of forecasts.

    Flower wants a round's messages first and gives the replies later, so a dialogue is cut in two:
    `begin` and `finish`. `run` does both.

    Attributes:
        nodes: Flower's node IDs, in the order of the session's members.
        absent: Why each node that was asked is not a member. Only a forecast goes on without.
        result: That of the last dialogue.
        failed: Why each farm that failed during a forecast did, while its node carried on.
        delivered: The reply of each node whose farms have got their answers.
        complaints: What each node said that met with damage, or whose own reply was damaged.
    """

    def __init__(self, grid: Grid, transport: Transport, purpose: str) -> None:
        self.grid, self.transport = grid, transport
        self._header = Packet(session=os.urandom(16).hex(), purpose=purpose)
        self.nodes: list[int] = []
        self.absent: dict[int, str] = {}
        self.failed: dict[str, str] = {}
        self.delivered: dict[int, Fields] = {}
        self.complaints: dict[int, str] = {}
        self.announcements: list[Announcement] = []
        self._signed: list[Fields] = []
        self._mail: defaultdict[int, list[Any]] = defaultdict(list)
        self._dialogue: Dialogue[Any] | None = None

    def consult(self, settings: Settings, size: int, nodes: Iterable[int]) -> dict[int, Advice]:
        """Ask the nodes what they would accept. It begins no session on them."""
        request = {"name": CONSULT, "fields": handshake.terms_of(settings, size), "mail": []}
        first = self.transport.post(self._header, dict.fromkeys(nodes, wire.encode(request)), QUERY)
        replies = self.transport.collect(self.grid, self.transport.send(self.grid, first))
        told = self._read(replies, lambda e: e["advice"] and wire.restored(Advice, e["advice"]))
        return {node: advice for node, advice in told.items() if advice}  # A guest has none.

    def open(
        self, settings: Settings, size: int, nodes: Iterable[int], *, drill: bool = False
    ) -> Session:
        """Have `nodes` announce themselves, in a federation of `size`."""
        self.nodes, purpose = list(nodes), self._header.purpose
        terms = Exchange(
            ANNOUNCE, handshake.terms_of(settings, size) | ({DRILL: True} if drill else {})
        )
        first = self.transport.send(self.grid, self._post(terms, QUERY))
        replies = self.transport.collect(self.grid, first, tolerant=purpose != FIT)
        self.absent = self.transport.failures
        read = self._read(replies, _signed_announcement, tolerant=purpose != FIT)
        self.complaints = {}  # A node whose announcement is damaged is simply absent.
        guests = handshake.takes_guests(purpose, settings)
        announced = {k: e for k, (_, e) in read.items() if not e.guest or (guests and e.portfolios)}
        if purpose != FIT:
            others = handshake.without_common_model(list(announced.values()))
            for node in [node for node, each in announced.items() if each.member.name in others]:
                self.absent[node] = handshake.OTHER_MODEL
                self.transport.kinds[node] = Kind.NO_MODEL
                del announced[node]
        self.nodes = sorted(announced, key=lambda node: announced[node].rank)
        self._signed = [read[node][0] for node in self.nodes]
        self.announcements = [announced[node] for node in self.nodes]
        try:
            return handshake.session_of(purpose, settings, size, self.announcements)
        except RefusalError as refusal:
            lead = str(self.transport.error()) if self.absent else f"The {purpose} cannot start."
            raise FederationError(f"{lead}\n{refusal}") from None

    def begin(self, dialogue: Dialogue[Any], phase: str, group: str = "") -> list[Message]:
        """The dialogue's first messages."""
        self._dialogue, self._phase, self._group = dialogue, phase, group
        return self._resume(None)

    def finish(self, replies: Iterable[Message]) -> Any:
        """Take the replies to those, and carry the dialogue on to its result."""
        while self._dialogue:
            replies = self.transport.send(self.grid, self._resume(self._collect(replies)))
        return self.result

    def run(self, dialogue: Dialogue[T]) -> T:
        """Take a dialogue that belongs to no round to its end."""
        result: T = self.finish(self.transport.send(self.grid, self.begin(dialogue, QUERY)))
        return result

    def close(self, reason: str = "") -> None:
        """Ask the nodes to delete a broken session's state now. A new session would do it too."""
        packet = replace(self._header, step=0, body=wire.encode({"name": CLOSE, "reason": reason}))
        wait = min(self.transport.runtime.timeout, _CLOSE_SECONDS)
        messages = [Message(packet.content(), node, QUERY) for node in self.nodes]
        list(self.grid.send_and_receive(messages, timeout=wait))

    def _resume(self, replies: Any) -> list[Message]:
        assert self._dialogue is not None
        try:
            exchange = self._dialogue.send(replies)
        except StopIteration as end:
            self._dialogue, self.result = None, end.value
            return []
        return self._post(exchange, self._phase, self._group)

    def _post(self, exchange: Exchange, phase: str, group: str = "") -> list[Message]:
        """The next step, with the peer payloads that the last one brought."""
        self._header = replace(self._header, step=self._header.step + 1)
        requests = {}
        for index, node in enumerate(self.nodes):
            fields = {**(exchange.fields or {}), **(exchange.personal or {}).get(index, {})}
            request: Fields = {
                "name": exchange.name,
                "fields": fields,
                "mail": self._mail.pop(index, []),
            }
            if self._header.step == 2:
                request["announced"] = self._signed
            requests[node] = wire.encode(request)
        return self.transport.post(self._header, requests, phase, group)

    def _collect(self, replies: Iterable[Message]) -> list[Fields]:
        """Each member's reply. Their peer payloads are held for the next step."""
        transport = self.transport
        try:  # In a forecast, those that have their answers count even if another node fails.
            whole = transport.collect(self.grid, replies, tolerant=self._header.purpose != FIT)
        finally:
            self.complaints |= {
                k: e for k, e in transport.failures.items() if transport.kinds.get(k) in _DAMAGE
            }
        read = self._read(whole, _contents, tolerant=True)
        for index, node in enumerate(self.nodes):
            if (reply := read.get(node)) is None:
                continue
            own = {farm.name for farm in self.announcements[index].member.farms}
            self.failed |= {farm: str(why) for farm, why in reply.failed.items() if farm in own}
            self.delivered |= {node: reply.fields} if reply.delivered else {}
            for receiver, sealed in reply.mail.items():
                self._mail[receiver].append([index, sealed])
        if transport.failures:
            raise transport.error()
        return [read[node].fields for node in self.nodes]

    def _read(
        self, replies: dict[int, bytes], parse: Callable[[Fields], T], *, tolerant: bool = False
    ) -> dict[int, T]:
        """A damaged reply is its node's failure. Each reply's bytes are let go once it is read."""
        read = {}
        for node in list(replies):
            try:
                read[node] = parse(wire.decode(replies.pop(node)))
            except RefusalError as refusal:
                self.transport.failures[node] = str(refusal)
                if refusal.kind in _DAMAGE:
                    self.complaints[node] = str(refusal)
            except (KeyError, TypeError, ValueError, AttributeError):
                self.transport.failures[node] = str(wire.wrong_shape())
        self.absent |= self.transport.failures
        if self.transport.failures and not tolerant:
            raise self.transport.error()
        return read


class _Reply(NamedTuple):
    fields: Fields
    mail: dict[int, Any]
    failed: Fields
    delivered: bool


def _sound(reply: Fields) -> Fields:
    if damage.CHECKSUM not in reply:
        raise wire.wrong_shape()
    if (content := damage.if_sound(reply)) is None:
        raise DamageError(
            "Its reply was damaged, on its machine or on the way. If it happens again, have both "
            "checked."
        )
    return content


def _signed_announcement(reply: Fields) -> tuple[Fields, Announcement]:
    return (signed := _sound(reply)["fields"]), Announcement.of(signed)


def _contents(reply: Fields) -> _Reply:
    reply = _sound(reply)
    fields, mail, failed = (dict(reply.get(key, ())) for key in ("fields", "mail", "failed"))
    return _Reply(fields, mail, failed, "delivered" in reply)
