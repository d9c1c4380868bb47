"""Taking one message from the SuperLink, within the size limits, and sending the reply."""

import json
from collections.abc import Callable
from contextlib import suppress

from flwr.app import Context, Message, RecordDict

from flwr_vertical_gmm.deploy.node.link import (
    Link,
    LinkError,
    OversizedError,
    RunEndedError,
    understood,
)
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.federation.packets import PART_BYTES, Packet
from flwr_vertical_gmm.federation.runtime import flower_internals as flower
from flwr_vertical_gmm.federation.runtime.flower_internals import (
    fleet_pb2,
    inflatable_object,
    inflatable_protobuf_utils,
    inflatable_utils,
    message_pb2,
)

Handler = Callable[[Message, Context], Message]

# A message is offered before the strategy has uploaded all of it.
_ARRIVAL_SECONDS, _FIRST_PAUSE, _LONGEST_PAUSE = 300, 0.02, 0.2
# A packet is five objects around its body, which Flower cuts into chunks of 5 MiB.
_MOST_OBJECTS, _MOST_CHUNKS, _MOST_BYTES = 16, 8, PART_BYTES + (1 << 16)


def answer_next(link: Link, handle: Handler) -> bool:
    """Poll once, and answer the message that waits. Returns whether there was one."""
    with understood():
        found = link.api.PullMessages(fleet_pb2.PullMessagesRequest(node=link.node))
        if not found.messages_list:
            return False
        bare = flower.message_from_proto(found.messages_list[0])
        tree = found.message_object_trees[0]
    run, node = bare.metadata.run_id, link.node.node_id
    flower.set_task(1, run, node)
    with suppress(RunEndedError):
        try:
            message = _fetched(link, run, tree)
        except RefusalError as refusal:
            reply = Message(Packet(refusal=str(refusal)).content(), reply_to=bare)
        else:
            reply = handle(message, Context(run, node, {}, RecordDict(), {}))
        _send(link, run, reply)
    return True


def _fetched(link: Link, run: int, tree: message_pb2.ObjectTree) -> Message:
    names = {each.object_id for each in inflatable_object.iterate_object_tree(tree)}
    with understood():
        contents = _contents(link, run, names) if len(names) <= _MOST_OBJECTS else None
        # This lets the SuperLink forget the message.
        link.api.ConfirmMessageReceived(
            message_pb2.ConfirmMessageReceivedRequest(
                node=link.node, run_id=run, message_object_id=tree.object_id
            )
        )
    if contents is None or sum(map(len, contents.values())) > _MOST_BYTES:
        raise _too_large()
    message = _assembled(tree.object_id, contents)
    flower.assign_id(message, tree.object_id)
    return message


def _contents(link: Link, run: int, names: set[str]) -> dict[str, bytes] | None:
    """None if an object is larger than any of a packet."""
    pull = inflatable_protobuf_utils.make_pull_object_fn_protobuf(
        link.api.PullObject, link.node, run
    )
    try:
        return inflatable_utils.pull_objects(
            list(names),
            pull,
            max_time=_ARRIVAL_SECONDS,
            max_tries_per_object=None,
            initial_backoff=_FIRST_PAUSE,
            backoff_cap=_LONGEST_PAUSE,
        )
    except OversizedError:
        return None
    except inflatable_utils.ObjectPullError:
        raise LinkError("A message expired before all of it had arrived.") from None


def _assembled(name: str, contents: dict[str, bytes]) -> Message:
    try:
        # An array may list one chunk many times, and so be far larger than what was sent.
        arrays = (each for each in contents.values() if each.startswith(b"Array "))
        bodies = (json.loads(each.partition(b"\0")[2]) for each in arrays)
        if sum(len(body["arraychunk_ids"]) for body in bodies) > _MOST_CHUNKS:
            raise _too_large()
        message = inflatable_utils.inflate_object_from_contents(name, contents)
    except RefusalError:
        raise
    except Exception:
        message = None
    if not isinstance(message, Message):
        raise RefusalError("A message is damaged. Check that all parties run the same release.")
    return message


def _too_large() -> RefusalError:
    return RefusalError(f"A message exceeds {PART_BYTES:,} bytes, or one array. Send it in parts.")


def _send(link: Link, run: int, reply: Message) -> None:
    flower.assign_id(reply, reply.object_id)
    bare = flower.message_to_proto(flower.remove_content_from_message(reply))
    with understood(), inflatable_object.no_object_id_recompute():
        accepted = link.api.PushMessages(
            fleet_pb2.PushMessagesRequest(
                node=link.node,
                messages_list=[bare],
                message_object_trees=[inflatable_object.get_object_tree(reply)],
            )
        )
        push = inflatable_protobuf_utils.make_push_object_fn_protobuf(
            link.api.PushObject, link.node, run, accepted.session_id
        )
        try:
            inflatable_utils.push_objects(
                inflatable_object.get_all_nested_objects(reply),
                push,
                object_ids_to_push=set(accepted.objects_to_push),
            )
        except inflatable_utils.ObjectPushError:
            raise LinkError("The SuperLink did not store a reply.") from None
