"""A SuperLink's grid that takes each reply as it arrives, and notices a node's restart."""

import time
from collections.abc import Callable, Collection, Iterable

from flwr.app import Message, RecordDict
from flwr.serverapp import Grid

from flwr_vertical_gmm.deploy.coordinator.doorbell import Doorbell
from flwr_vertical_gmm.federation.runtime.flower_internals import ErrorCode, Run

# Replies ring. Polling finds only the errors that the SuperLink makes up, and a lost ring.
_POLL_SECONDS = 1
_NODES_SECONDS = 2


class WatchfulGrid(Grid):
    """Flower's own grid sleeps 3 s at a time, and a restart loses the message in flight unseen.

    Args:
        bell: Rings at the gateway.
        nodes: The only nodes to list.
        patient: Wait until the time-out for a node that is offline, as a fit must.
        on_wait: Called while waiting, with the nodes that owe a reply and for how many seconds.
            It may raise to end the wait.
    """

    def __init__(
        self,
        grid: Grid,
        bell: Doorbell,
        nodes: Collection[int],
        *,
        patient: bool,
        on_wait: Callable[[list[int], float], None],
    ) -> None:
        self._grid, self._bell, self._nodes = grid, bell, nodes
        self._patient, self._on_wait = patient, on_wait
        self._connected: dict[int, str] = {}

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        """Each node gets one message. After a restart it gets the very same content again."""
        began = polled = looked = time.monotonic()
        owed = {message.metadata.dst_node_id: message for message in messages}
        # An older look can only cause a message to be sent twice, which a node answers alike.
        connected = self._connected or self._look()
        self._bell.heard()
        in_flight, replies = self._pushed(list(owed.values())), []
        while owed and (timeout is None or time.monotonic() - began < timeout):
            self._on_wait(list(owed), time.monotonic() - began)
            ready = self._bell.heard(_POLL_SECONDS)
            if time.monotonic() - polled > _POLL_SECONDS:
                ready, polled = set(owed), time.monotonic()
            asked = [key for key, node in in_flight.items() if node in ready]
            for reply in self.pull_messages(asked) if asked else ():
                node = in_flight.pop(reply.metadata.reply_to_message_id, None)
                offline = reply.has_error() and reply.error.code == ErrorCode.NODE_UNAVAILABLE
                if node in owed and not (offline and self._patient):
                    del owed[node]
                    replies.append(reply)
            if owed and time.monotonic() - looked > _NODES_SECONDS:
                now, looked = self._look(), time.monotonic()
                back = [node for node in owed if node in now and now[node] != connected.get(node)]
                in_flight = {key: node for key, node in in_flight.items() if node not in back}
                in_flight |= self._pushed([_again(owed[node]) for node in back])
                connected = connected | now
        return replies

    def _look(self) -> dict[int, str]:
        """When each node that is online connected."""
        online = (node for node in self._grid.get_nodes() if node.node_id in self._nodes)
        self._connected = {node.node_id: node.last_activated_at for node in online}
        return self._connected

    def _pushed(self, messages: list[Message]) -> dict[str, int]:
        nodes = [message.metadata.dst_node_id for message in messages]
        keys = self.push_messages(messages) if messages else ()
        self._bell.ring(nodes)
        return {key: node for key, node in zip(keys, nodes, strict=False) if key}

    def set_run(self, run: Run) -> None:
        self._grid.set_run(run)

    @property
    def run(self) -> Run:
        return self._grid.run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return self._grid.create_message(content, message_type, dst_node_id, group_id, ttl)

    def get_node_ids(self) -> Iterable[int]:
        return list(self._look())

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        return self._grid.push_messages(messages)

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        return self._grid.pull_messages(message_ids)


def _again(message: Message) -> Message:
    about = message.metadata
    return Message(
        message.content,
        about.dst_node_id,
        about.message_type,
        ttl=about.ttl,
        group_id=about.group_id,
    )
