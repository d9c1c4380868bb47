"""A node's turn at the SuperLink: take one message, and send the reply."""

import time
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
from flwr_vertical_gmm.deploy.parcels import Depot, Incoming, Outgoing, too_large
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.federation.packets import Packet
from flwr_vertical_gmm.federation.runtime import flower_internals as flower
from flwr_vertical_gmm.federation.runtime.flower_internals import fleet_pb2, inflatable_utils

Handler = Callable[[Message, Context], Message]

_ARRIVAL_SECONDS, _FIRST_PAUSE, _LONGEST_PAUSE = 300, 0.02, 0.2


def answer_next(link: Link, handle: Handler) -> bool:
    """Poll once, and answer the message that waits. Returns whether there was one."""
    with understood():
        found = link.api.PullMessages(fleet_pb2.PullMessagesRequest(node=link.node))
        if not found.messages_list:
            return False
        parcel = Incoming(found.messages_list[0], found.message_object_trees[0])
    run, node = parcel.envelope.metadata.run_id, link.node.node_id
    depot = Depot(link.api, link.node, run)
    flower.set_task(1, run, node)
    with suppress(RunEndedError):
        try:
            message, refusal = _fetched(parcel, depot), ""
        except RefusalError as error:
            message, refusal = parcel.envelope, str(error)
        with understood():
            depot.confirm(parcel)
        if refusal:
            reply = Message(Packet(refusal=refusal).content(), reply_to=message)
        else:
            reply = handle(message, Context(run, node, {}, RecordDict(), {}))
        with understood():
            _send(link, depot, Outgoing(reply, whole=parcel.sender_takes_whole))
    return True


def _fetched(parcel: Incoming, depot: Depot) -> Message:
    deadline, pause = time.monotonic() + _ARRIVAL_SECONDS, _FIRST_PAUSE
    while time.monotonic() < deadline:
        try:
            with understood():
                if message := parcel.fetch(depot):
                    return message
        except OversizedError:
            raise too_large() from None
        time.sleep(pause := min(2 * pause, _LONGEST_PAUSE))
    raise LinkError(f"A message did not arrive whole within {_ARRIVAL_SECONDS} s.")


def _send(link: Link, depot: Depot, reply: Outgoing) -> None:
    accepted = link.api.PushMessages(
        fleet_pb2.PushMessagesRequest(
            node=link.node, messages_list=[reply.envelope], message_object_trees=[reply.tree]
        )
    )
    try:
        depot.upload([reply], accepted.session_id, set(accepted.objects_to_push))
    except inflatable_utils.ObjectPushError:
        raise LinkError("The SuperLink did not store a reply.") from None
