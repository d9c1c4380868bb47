"""Getting one request to each node and its reply back: in parts, with retries, never for ever."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from flwr.app import Message
from flwr.serverapp import Grid

from flwr_vertical_gmm.errors import FederationError, RefusalError
from flwr_vertical_gmm.federation.packets import Packet, count_parts, part_of
from flwr_vertical_gmm.settings import RuntimeSettings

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


class Courier:
    """The strategy's dealings with the grid.

    Attributes:
        names: Nodes' names by Flower's node ID, as far as they are known.
    """

    def __init__(self, runtime: RuntimeSettings, names: Mapping[int, str] | None = None) -> None:
        self.runtime, self.names, self.traffic = runtime, dict(names or {}), Traffic()

    def wait_for(self, grid: Grid, count: int) -> list[int]:
        """The nodes that are connected once there are `count`, or when the time-out has passed."""
        deadline = time.monotonic() + self.runtime.timeout
        while len(nodes := list(grid.get_node_ids())) < count and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        return nodes

    def label(self, node: int) -> str:
        return repr(self.names[node]) if node in self.names else f"Node {node}"

    def send(self, grid: Grid, messages: list[Message]) -> Iterable[Message]:
        return grid.send_and_receive(messages, timeout=self.runtime.timeout) if messages else []


class Delivery:
    """One step's requests on their way.

    Attributes:
        replies: Whole replies by node.
        failures: Why a node has none.
    """

    def __init__(
        self,
        courier: Courier,
        header: Packet,
        requests: Mapping[int, bytes],
        phase: str,
        group: str,
    ) -> None:
        self._courier, self._header, self._phase, self._group = courier, header, phase, group
        self._requests = requests
        self._next = {node: self._request_part(node, 0) for node in requests}
        self._received: defaultdict[int, list[bytes]] = defaultdict(list)
        self._silences: Counter[int] = Counter()
        self.replies: dict[int, bytes] = {}
        self.failures: dict[int, str] = {}

    def messages(self) -> list[Message]:
        """The next message for each node that is not done. A retry has the very same content."""
        traffic, lifetime = self._courier.traffic, max(self._courier.runtime.timeout, 1.0)
        traffic.exchanges += bool(self._next)
        for node, packet in self._next.items():
            traffic.down[node] += len(packet.body)
            traffic.largest_message = max(traffic.largest_message, len(packet.body))
        return [
            Message(packet.content(), node, self._phase, ttl=lifetime, group_id=self._group)
            for node, packet in self._next.items()
        ]

    def finish(self, grid: Grid, replies: Iterable[Message], *, tolerant: bool = False) -> None:
        """Take the replies to `messages()`, and carry on until every node is done or has failed."""
        self._accept(replies)
        while self._next and (tolerant or not self.failures):
            self._accept(self._courier.send(grid, self.messages()))
        if self.failures and not tolerant:
            raise self.error()

    def error(self) -> FederationError:
        by_reason = defaultdict(list)
        for node, reason in self.failures.items():
            by_reason[reason].append(self._courier.label(node))
        lines = [f"{', '.join(sorted(nodes))}: {reason}" for reason, nodes in by_reason.items()]
        return FederationError("\n".join([f"The {self._header.purpose} stopped.", *lines]))

    def _accept(self, replies: Iterable[Message]) -> None:
        answered = {each.metadata.src_node_id: each for each in replies if not each.has_error()}
        runtime = self._courier.runtime
        for node, sent in list(self._next.items()):
            if node in answered:
                del self._next[node]
                try:
                    self._advance(node, sent, Packet.of(answered[node].content))
                except RefusalError as refusal:
                    self.failures[node] = str(refusal)
                continue
            self._silences[node] += 1
            if self._silences[node] > runtime.retries:
                del self._next[node]
                self.failures[node] = (
                    f"It did not answer step {sent.step} in {self._silences[node]} tries of up to "
                    f"{runtime.timeout:g} s. Check that it is running and connected."
                )

    def _advance(self, node: int, sent: Packet, reply: Packet) -> None:
        traffic = self._courier.traffic
        traffic.up[node] += len(reply.body)
        traffic.largest_message = max(traffic.largest_message, len(reply.body))
        if reply.sender:
            self._courier.names.setdefault(node, reply.sender)
        if reply.refusal:
            raise RefusalError(reply.refusal)
        if not sent.fetch and sent.part + 1 < sent.parts:
            self._next[node] = self._request_part(node, sent.part + 1)
            return
        parts = self._received[node]
        if (reply.step, reply.part) != (sent.step, len(parts)) or reply.parts > _MOST_PARTS:
            raise RefusalError("Its reply is replayed or out of order. Check the relay.")
        parts.append(reply.body)
        if len(parts) < reply.parts:
            self._next[node] = replace(self._header, fetch=True, part=len(parts))
        else:
            self.replies[node] = b"".join(self._received.pop(node))

    def _request_part(self, node: int, part: int) -> Packet:
        request = self._requests[node]
        parts = count_parts(len(request))
        return replace(self._header, part=part, parts=parts, body=part_of(request, part))
