"""A run's dealings with its SuperLink: who is online, messages out, and replies in."""

from collections.abc import Collection, Iterator

from flwr.app import Message
from flwr.serverapp import Grid

from flwr_vertical_gmm.deploy.coordinator.doorbell import Doorbell
from flwr_vertical_gmm.deploy.parcels import Depot, ExpiredError, Incoming, Outgoing
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.federation.packets import Packet
from flwr_vertical_gmm.federation.runtime import flower_internals as flower
from flwr_vertical_gmm.federation.runtime.flower_internals import runtime_pb2


class Post:
    """No call waits for a node. Flower's grid waits minutes for one that died during an upload."""

    def __init__(self, grid: Grid, bell: Doorbell) -> None:
        self.grid, self.bell = grid, bell
        self._connected: dict[int, str] = {}
        # The nodes that have shown, since they last connected, that they take messages whole.
        self._takes_whole: set[int] = set()
        self._arriving: dict[str, Incoming] = {}

    def look(self) -> dict[int, str]:
        """When each node that is online connected."""
        now = {node.node_id: node.last_activated_at for node in self.grid.get_nodes()}
        self._takes_whole = {k for k in self._takes_whole if now.get(k) == self._connected.get(k)}
        self._connected = now
        return now

    @property
    def connected(self) -> dict[int, str]:
        """As of the last look."""
        return self._connected or self.look()

    def push(self, messages: list[Message]) -> dict[str, int]:
        """The node of each message that the SuperLink took, by the message's name."""
        if not messages:
            return {}
        nodes, depot = [each.metadata.dst_node_id for each in messages], self._depot
        parcels = [
            Outgoing(message, whole=node in self._takes_whole)
            for message, node in zip(messages, nodes, strict=True)
        ]
        accepted = flower.runtime_api(self.grid).PushMessages(
            runtime_pb2.PushAppMessagesRequest(
                messages_list=[each.envelope for each in parcels],
                message_object_trees=[each.tree for each in parcels],
            )
        )
        depot.upload(parcels, accepted.session_id, set(accepted.objects_to_push))
        self.bell.ring(nodes)
        return {key: node for key, node in zip(accepted.message_ids, nodes, strict=True) if key}

    def pull(self, asked: Collection[str]) -> Iterator[Message]:
        """The replies to these messages that have arrived in full, and perhaps to others."""
        depot = self._depot
        if unoffered := [key for key in asked if key not in self._arriving]:
            found = flower.runtime_api(self.grid).PullMessages(flower.replies_to(unoffered))
            for each in map(Incoming, found.messages_list, found.message_object_trees):
                self._arriving[each.envelope.metadata.reply_to_message_id] = each
        for key, parcel in list(self._arriving.items()):
            try:
                reply = parcel.fetch(depot)
            except ExpiredError:
                del self._arriving[key]
                continue
            except RefusalError as refusal:
                reply = parcel.envelope
                reply.content = Packet(refusal=str(refusal)).content()
            if reply:
                del self._arriving[key]
                depot.confirm(parcel)
                if parcel.sender_takes_whole:
                    self._takes_whole.add(reply.metadata.src_node_id)
                yield reply

    def keep_to(self, in_flight: Collection[str]) -> None:
        """Give up on the replies to all other messages."""
        for key in self._arriving.keys() - in_flight:
            self._depot.confirm(self._arriving.pop(key))

    @property
    def is_fetching(self) -> bool:
        return bool(self._arriving)

    @property
    def _depot(self) -> Depot:
        return Depot(flower.runtime_api(self.grid), flower.SUPERLINK, self.grid.run.run_id)
