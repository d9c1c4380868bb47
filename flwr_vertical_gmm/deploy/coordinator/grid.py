"""A run's grid on any SuperLink. It takes replies as they come, and notices nodes that go."""

import time
from collections.abc import Callable, Collection, Iterable

from flwr.app import Error, Message, RecordDict
from flwr.serverapp import Grid

from flwr_vertical_gmm.deploy.coordinator.post import Post
from flwr_vertical_gmm.federation.runtime.flower_internals import Run

# Behind a gateway replies ring, and polling finds only a lost ring. Elsewhere it starts fast.
_FIRST_POLL, _SLOWEST_POLL = 0.02, 1.0
_NODES_SECONDS = 2


class WatchfulGrid(Grid):
    """Flower's own grid sleeps 3 s at a time, and a restart loses the message in flight unseen.

    Args:
        nodes: The only nodes to list.
        patient: Wait until the time-out for a node that is offline, as a fit must.
        on_wait: Called while waiting, with the nodes that owe a reply and for how many seconds.
            It may raise to end the wait.
    """

    def __init__(
        self,
        post: Post,
        nodes: Collection[int],
        *,
        patient: bool,
        on_wait: Callable[[list[int], float], None] = lambda late, waited: None,
    ) -> None:
        self._post, self._nodes, self._patient, self._on_wait = post, nodes, patient, on_wait

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        """Each node gets one message. After a restart it gets the very same content again."""
        post, began = self._post, time.monotonic()
        owed = {message.metadata.dst_node_id: message for message in messages}
        # An older look can only cause a message to be sent twice, which a node answers alike.
        connected, polled, looked = post.connected, began, began
        post.bell.heard()
        in_flight, replies = post.push(list(owed.values())), []
        while owed and (timeout is None or time.monotonic() - began < timeout):
            self._on_wait(list(owed), waited := time.monotonic() - began)
            pause = _SLOWEST_POLL
            if post.is_fetching or not post.bell.has_peers:
                pause = min(max(waited / 4, _FIRST_POLL), pause)
            ready = post.bell.heard(pause)
            if time.monotonic() - polled >= pause:
                ready, polled = set(owed), time.monotonic()
            for reply in post.pull([key for key, node in in_flight.items() if node in ready]):
                node = in_flight.pop(reply.metadata.reply_to_message_id, None)
                # What the SuperLink says in a node's place means only that the message is lost.
                if node == reply.metadata.src_node_id and node in owed:
                    del owed[node]
                    replies.append(reply)
            if owed and time.monotonic() - looked > _NODES_SECONDS:
                now, looked = post.look(), time.monotonic()
                if not self._patient:
                    replies += (_offline(owed.pop(node)) for node in owed.keys() - now.keys())
                same = {
                    node for node in owed if node not in now or now[node] == connected.get(node)
                }
                in_flight = {key: node for key, node in in_flight.items() if node in same}
                lost = (owed.keys() & now.keys()) - set(in_flight.values())
                in_flight |= post.push([_again(owed[node]) for node in lost])
                post.keep_to(in_flight)
                connected = connected | now
        post.keep_to(())
        return replies

    def get_node_ids(self) -> Iterable[int]:
        return [node for node in self._post.look() if node in self._nodes]

    def set_run(self, run: Run) -> None:
        self._post.grid.set_run(run)

    @property
    def run(self) -> Run:
        return self._post.grid.run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        return list(self._post.push(list(messages)))

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        return list(self._post.pull(list(message_ids)))


def _again(message: Message) -> Message:
    about = message.metadata
    return Message(
        message.content,
        about.dst_node_id,
        about.message_type,
        ttl=about.ttl,
        group_id=about.group_id,
    )


def _offline(message: Message) -> Message:
    return Message(Error(0, "It has gone offline."), reply_to=message)
