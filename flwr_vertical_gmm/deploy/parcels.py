"""Getting a message through a SuperLink, for a run and for a node alike.

Flower sends a message's envelope in one request, and its content as three or more objects, each in
a request of its own. But an envelope can hold content, and the SuperLink passes that on. So between
two parties of this package, a small message travels *whole*. Any other party gets the objects.
"""

import json
from typing import NamedTuple

from flwr.app import ConfigRecord, Message

from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.federation.packets import PART_BYTES
from flwr_vertical_gmm.federation.runtime import flower_internals as flower
from flwr_vertical_gmm.federation.runtime.flower_internals import (
    inflatable_object,
    inflatable_protobuf_utils,
    inflatable_utils,
    message_pb2,
    node_pb2,
)

# Stands in the envelope of a message that goes as objects. Flower's own programs pass over it.
_TAKES_WHOLE = "takes-whole"
# The size of Flower's own chunks.
_MOST_WHOLE_BYTES = 5 << 20
# A packet is five objects around its body, which Flower cuts into chunks.
_MOST_OBJECTS, _MOST_CHUNKS, _MOST_BYTES = 16, 8, PART_BYTES + (1 << 16)


class ExpiredError(RefusalError):
    """The SuperLink has dropped a message, as it does when an upload stalls."""


class Depot(NamedTuple):
    """Where one party hands in and collects the objects of one run."""

    api: flower.FleetHttpClient | flower.RuntimeHttpClient
    party: node_pb2.Node
    run: int

    def upload(self, parcels: list["Outgoing"], session: str, wanted: set[str]) -> None:
        """Raises Flower's `ObjectPushError` if the SuperLink does not store an object."""
        objects = {k: e for parcel in parcels for k, e in parcel.objects.items() if k in wanted}
        if objects:
            push = inflatable_protobuf_utils.make_push_object_fn_protobuf(
                self.api.PushObject, self.party, self.run, session
            )
            inflatable_utils.push_objects(objects, push)

    def confirm(self, parcel: "Incoming") -> None:
        """Let the SuperLink forget its objects. A name alone is not worth a request."""
        if parcel.has_objects:
            self.api.ConfirmMessageReceived(
                message_pb2.ConfirmMessageReceivedRequest(
                    node=self.party, run_id=self.run, message_object_id=parcel.name
                )
            )


class Outgoing:
    """A message as it is handed in. It goes `whole` if its receiver takes that, and it is small."""

    def __init__(self, message: Message, *, whole: bool) -> None:
        with inflatable_object.no_object_id_recompute():
            name = flower.assign_id(message, message.object_id)
            self.tree, self.objects = message_pb2.ObjectTree(object_id=name), {}
            if whole and not message.content.array_records:
                self.envelope = flower.message_to_proto(message)
                if self.envelope.ByteSize() <= _MOST_WHOLE_BYTES:
                    return
            bare = flower.remove_content_from_message(message)
            bare.content[_TAKES_WHOLE] = ConfigRecord()
            self.envelope = flower.message_to_proto(bare)
            self.tree = inflatable_object.get_object_tree(message)
            self.objects = inflatable_object.get_all_nested_objects(message)


class Incoming:
    """A message that the SuperLink offers. Its sender may still be uploading it, or have died.

    Attributes:
        envelope: Its metadata, and its content if it came whole.
        sender_takes_whole: Whether it is from a party of this package.
    """

    def __init__(self, envelope: message_pb2.Message, tree: message_pb2.ObjectTree) -> None:
        self.envelope, self._tree = flower.message_from_proto(envelope), tree
        self.name, self.has_objects = tree.object_id, bool(tree.children)
        self.sender_takes_whole = self.envelope.has_content() and bool(self.envelope.content)
        self._contents: dict[str, bytes] = {}

    def fetch(self, depot: Depot) -> Message | None:
        """Take the objects that are there. None means that more are to come.

        Raises:
            RefusalError: The message is too large, damaged or expired.
        """
        if not self.has_objects or self.envelope.has_error():
            return self.envelope
        names = [each.object_id for each in inflatable_object.iterate_object_tree(self._tree)]
        if len(set(names)) > _MOST_OBJECTS:
            raise too_large()
        for name in (name for name in names if name not in self._contents):
            found = depot.api.PullObject(
                message_pb2.PullObjectRequest(node=depot.party, run_id=depot.run, object_id=name)
            )
            if not found.object_found:
                raise ExpiredError("A message expired before all of it had arrived.")
            if not found.object_available:
                return None
            self._contents[name] = found.object_content
            if sum(map(len, self._contents.values())) > _MOST_BYTES:
                raise too_large()
        message = _assembled(self.name, self._contents)
        if _origin(message) != _origin(self.envelope):
            raise RefusalError("A message names another sender or question than its envelope.")
        flower.assign_id(message, self.name)
        return message


def too_large() -> RefusalError:
    return RefusalError(f"A message exceeds {PART_BYTES:,} bytes, or one array. Send it in parts.")


def _origin(message: Message) -> tuple[int, str]:
    """The SuperLink vouches for this in an envelope, and not in the objects."""
    return message.metadata.src_node_id, message.metadata.reply_to_message_id


def _assembled(name: str, contents: dict[str, bytes]) -> Message:
    try:
        # An array may list one chunk many times, and so be far larger than what was sent.
        arrays = (each for each in contents.values() if each.startswith(b"Array "))
        bodies = (json.loads(each.partition(b"\0")[2]) for each in arrays)
        if sum(len(body["arraychunk_ids"]) for body in bodies) > _MOST_CHUNKS:
            raise too_large()
        message = inflatable_utils.inflate_object_from_contents(name, contents)
    except RefusalError:
        raise
    except Exception:
        message = None
    if not isinstance(message, Message):
        raise RefusalError("A message is damaged. Check that all parties run the same release.")
    return message
