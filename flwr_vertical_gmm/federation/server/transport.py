"""Getting one request to each node and its reply back: in parts, with retries, never for ever."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from flwr.app import Message, MessageType
from flwr.serverapp import Grid

from flwr_vertical_gmm.errors import FederationError, Kind, RefusalError
from flwr_vertical_gmm.federation.packets import Packet, count_parts, part_of
from flwr_vertical_gmm.settings import RuntimeSettings

# Flower's phases: an M-step, an E-step, and whatever belongs to no round.
TRAIN, EVALUATE, QUERY = MessageType.TRAIN, MessageType.EVALUATE, MessageType.QUERY
_POLL_SECONDS = 0.2
# No reply is larger than this many parts, so a node cannot keep the strategy fetching.
_MOST_PARTS = 1000


@dataclass
class Traffic:
    """Payload bytes by node, as the node sees it: `up` to the strategy and `down` from it.

    An exchange is one message to each node and its reply. A further part or a retry is another.
    """

    exchanges: int = 0
    largest_message: int = 0
    up: Counter[int] = field(default_factory=Counter)
    down: Counter[int] = field(default_factory=Counter)


class Transport:
    """The strategy's dealings with the grid, one step at a time: `post`, then `collect`.

    Attributes:
        names: Nodes' names by Flower's node ID, as far as they are known.
        failures: Why a node has no reply to the last step.
        kinds: The cause that each of those gave, if it refused.
    """

    def __init__(self, runtime: RuntimeSettings, names: Mapping[int, str] | None = None) -> None:
        self.runtime, self.names, self.traffic = runtime, dict(names or {}), Traffic()
        self.failures: dict[int, str] = {}
        self.kinds: dict[int, Kind] = {}
        self._sent: list[Message] = []

    def wait_for(self, grid: Grid, count: int) -> list[int]:
        """The nodes that are connected once there are `count`, or when the time-out has passed."""
        deadline = time.monotonic() + self.runtime.timeout
        while len(nodes := list(grid.get_node_ids())) < count and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        return nodes

    def label(self, node: int) -> str:
        return repr(self.names[node]) if node in self.names else f"Node {node}"

    def post(
        self, header: Packet, requests: Mapping[int, bytes], phase: str, group: str = ""
    ) -> list[Message]:
        """Begin a step. Returns its first messages, for the caller to `send`."""
        self._header, self._requests, self._phase, self._group = header, requests, phase, group
        self._next = {node: self._request_part(node, 0) for node in requests}
        self._received: defaultdict[int, list[bytes]] = defaultdict(list)
        self._silences: Counter[int] = Counter()
        self._reasons: dict[int, str] = {}
        self.failures, self.kinds = {}, {}
        return self._messages()

    def send(self, grid: Grid, messages: list[Message]) -> Iterable[Message]:
        return grid.send_and_receive(messages, timeout=self.runtime.timeout) if messages else []

    def collect(
        self, grid: Grid, replies: Iterable[Message], *, tolerant: bool = False
    ) -> dict[int, bytes]:
        """Take the first replies, and carry on until every node has answered whole or failed."""
        self._accept(replies)
        while self._next and (tolerant or not self.failures):
            self._accept(self.send(grid, self._messages()))
        self._requests, self._sent = {}, []
        if self.failures and not tolerant:
            raise self.error()
        answered = [node for node in self._received if node not in self.failures]
        return {node: b"".join(self._received.pop(node)) for node in answered}

    def error(self) -> FederationError:
        by_reason = defaultdict(list)
        for node, reason in self.failures.items():
            by_reason[reason].append(self.label(node))
        lines = [f"{', '.join(sorted(nodes))}: {reason}" for reason, nodes in by_reason.items()]
        # An error has a kind only if every node that failed gave that kind.
        kinds = {self.kinds.get(node, Kind.OTHER) for node in self.failures}
        text = "\n".join([f"The {self._header.purpose} stopped.", *lines])
        return FederationError(text, kind=kinds.pop() if len(kinds) == 1 else Kind.OTHER)

    def _messages(self) -> list[Message]:
        """The next message for each node that is not done. A retry has the very same content."""
        traffic, lifetime = self.traffic, max(self.runtime.timeout, 1.0)
        traffic.exchanges += bool(self._next)
        for node, packet in self._next.items():
            traffic.down[node] += len(packet.body)
            traffic.largest_message = max(traffic.largest_message, len(packet.body))
        self._sent = [
            Message(packet.content(), node, self._phase, ttl=lifetime, group_id=self._group)
            for node, packet in self._next.items()
        ]
        return self._sent

    def _accept(self, replies: Iterable[Message]) -> None:
        asked = {each.metadata.message_id: each.metadata.dst_node_id for each in self._sent}
        asked.pop("", None)
        answered = {}
        for reply in replies:
            # The SuperLink answers in a node's place, under its own ID.
            node = asked.get(reply.metadata.reply_to_message_id, reply.metadata.src_node_id)
            if reply.has_error():
                self._reasons[node] = f" Flower says: {reply.error.reason!s:.300}"
            else:
                answered[node] = reply
        for node, sent in list(self._next.items()):
            if node in answered:
                del self._next[node]
                try:
                    self._advance(node, sent, Packet.of(answered[node].content))
                except RefusalError as refusal:
                    self.failures[node], self.kinds[node] = str(refusal), refusal.kind
                continue
            self._silences[node] += 1
            if self._silences[node] > self.runtime.retries:
                del self._next[node]
                tries = f"{self._silences[node]} tries of up to " if self.runtime.retries else ""
                self.failures[node] = (
                    f"It did not answer step {sent.step} in {tries}{self.runtime.timeout:g} s. "
                    "Check that it is running and connected."
                ) + self._reasons.get(node, "")

    def _advance(self, node: int, sent: Packet, reply: Packet) -> None:
        self.traffic.up[node] += len(reply.body)
        self.traffic.largest_message = max(self.traffic.largest_message, len(reply.body))
        if reply.sender:
            self.names.setdefault(node, reply.sender)
        if reply.refusal:
            kind = next((each for each in Kind if each == reply.kind), Kind.OTHER)
            raise RefusalError(reply.refusal, kind=kind)
        if not sent.fetch and sent.part + 1 < sent.parts:
            self._next[node] = self._request_part(node, sent.part + 1)
            return
        parts = self._received[node]
        in_turn = (reply.step, reply.part) == (sent.step, len(parts))
        if not in_turn or not reply.part < reply.parts <= _MOST_PARTS:
            raise RefusalError("Its reply is replayed or out of order. Check the relay.")
        parts.append(reply.body)
        if len(parts) < reply.parts:
            self._next[node] = replace(self._header, fetch=True, part=len(parts))

    def _request_part(self, node: int, part: int) -> Packet:
        request = self._requests[node]
        parts = count_parts(len(request))
        return replace(self._header, part=part, parts=parts, body=part_of(request, part))
