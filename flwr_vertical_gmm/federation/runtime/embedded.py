"""A Flower grid inside this process: the same apps, with nothing to start."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import TracebackType

from flwr.app import Context, Error, Message, RecordDict, UserConfig
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid
from threadpoolctl import threadpool_limits

from flwr_vertical_gmm.federation.runtime import flower_internals
from flwr_vertical_gmm.federation.runtime.flower_internals import Run

Observer = Callable[[Message, Message], None]


class EmbeddedGrid(Grid):
    """Runs `app` once for each message, on as many threads as there are cores. Use it in `with`.

    Args:
        app: The `ClientApp` of every node.
        nodes: How many nodes. Each finds `partition-id` and `num-partitions` in its node config,
            as in Flower's Simulation Runtime.
        run_config: What every node finds as its context's run config.
        workers: How many nodes run at once.
        observer: Called with each message and its reply, in the order of sending.

    Examples:
        >>> from flwr.app import Message, RecordDict
        >>> from flwr.clientapp import ClientApp
        >>> from flwr_vertical_gmm import EmbeddedGrid
        >>> app = ClientApp()
        >>> @app.query()
        ... def answer(message, context):
        ...     return Message(RecordDict(), reply_to=message)
        >>> with EmbeddedGrid(app, 3) as grid:
        ...     asked = [Message(RecordDict(), node, "query") for node in grid.get_node_ids()]
        ...     len(grid.send_and_receive(asked))
        3
    """

    def __init__(
        self,
        app: ClientApp,
        nodes: int,
        *,
        run_config: UserConfig | None = None,
        workers: int | None = None,
        observer: Observer | None = None,
    ) -> None:
        self._app, self._observer, self._run_config = app, observer, run_config or {}
        self._run = Run.create_empty(flower_internals.ensure_run())
        # Flower keeps the low IDs for itself.
        self._node_ids: Sequence[int] = range(100, 100 + nodes)
        self._pool = ThreadPoolExecutor(workers or _cores(), "node")
        self._away: set[int] = set()
        self._replies: dict[str, Message] = {}

    def __enter__(self) -> "EmbeddedGrid":
        # The nodes' products are small, so the cores are better spent on whole nodes.
        self._limits = threadpool_limits(1)
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._limits.restore_original_limits()

    def set_run(self, run: Run) -> None:
        """Replace the run whose ID the nodes see."""
        self._run = run

    @property
    def run(self) -> Run:
        """The run whose ID the nodes see."""
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        """A message to one node."""
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def get_node_ids(self) -> Iterable[int]:
        """Every node that is connected, as all are at first."""
        return [node for node in self._node_ids if node not in self._away]

    def disconnect(self, partition: int) -> None:
        """Take the node with this `partition-id` off the grid."""
        self._away.add(self._node_ids[partition])

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        """Returns when every node has answered: a thread cannot be timed out."""
        sent = {flower_internals.assign_id(message): message for message in messages}
        for (key, message), reply in zip(
            sent.items(), self._pool.map(self._call, sent.values()), strict=True
        ):
            self._replies[key] = reply
            if self._observer:
                self._observer(message, reply)
        return list(sent)

    def pull_messages(
        self,
        message_ids: Iterable[str] | None = None,
        *,
        reply_to_message_ids: Iterable[str] | None = None,
    ) -> Iterable[Message]:
        """The replies to these messages, under either of Flower's names, or to all. Each once."""
        given = (each for each in (message_ids, reply_to_message_ids) if each is not None)
        keys = next(given, list(self._replies))
        return [self._replies.pop(key) for key in keys if key in self._replies]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        """Each message's reply. The time-out has no effect."""
        return self.pull_messages(self.push_messages(messages))

    def _call(self, message: Message) -> Message:
        node = message.metadata.dst_node_id
        config: UserConfig = {
            "partition-id": self._node_ids.index(node),
            "num-partitions": len(self._node_ids),
        }
        context = Context(self._run.run_id, node, config, RecordDict(), self._run_config)
        try:
            return self._app(message, context)
        except Exception as error:
            return Message(Error(0, type(error).__name__), reply_to=message)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
