"""The gate: a SuperNode's messages go to the installed client, and a run's code is never loaded.

With `--isolation process` a SuperNode starts nothing. It only offers each message as a task, with
the run's FAB and config. This takes the place of the SuperExec that would install and run that FAB:
of a task it uses the message and the run's number, and nothing else.
"""

import json
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress

import httpx
from flwr.app import Context, Message, RecordDict

from flwr_vertical_gmm.deploy.address import LOOPBACK
from flwr_vertical_gmm.errors import FederationError, RefusalError
from flwr_vertical_gmm.federation import flower_internals as flower
from flwr_vertical_gmm.federation.flower_internals import (
    inflatable_object,
    inflatable_protobuf_utils,
    inflatable_utils,
    message_pb2,
    runtime_pb2,
)
from flwr_vertical_gmm.federation.packets import PART_BYTES, Packet

Handler = Callable[[Message, Context], Message]

# A run of another kind gets its answer too: a SuperNode does nothing else until it has one.
_TASKS = [flower.TaskType.CLIENT_APP, flower.TaskType.AGENT_APP]
_HEARTBEAT_SECONDS = 10
_ARRIVAL_SECONDS = 300
_POLL_SECONDS = 0.05
# A packet is five objects around its body, which Flower cuts into chunks of 5 MiB.
_MOST_OBJECTS, _MOST_CHUNKS, _MOST_BYTES = 16, 8, PART_BYTES + (1 << 16)


class Gate:
    """The client of one SuperNode's local API. `secret` keeps other local users out of it."""

    def __init__(self, port: int, secret: bytes, handle: Handler) -> None:
        self._url, self._handle = f"http://{LOOPBACK}:{port}", handle
        signing = flower.SuperExecAuthHttpInterceptor(
            master_secret=secret, protected_methods=frozenset({"/flwr.proto.Runtime/AcquireTask"})
        )
        # These connections carry no TLS, and loading trusted certificates takes time.
        self._offers = flower.RuntimeHttpClient(self._url, interceptors=[signing], verify=False)

    def close(self) -> None:
        self._offers.close()

    def answer_next(self) -> bool:
        """Answer the message that waits, if there is one."""
        offer = self._offers.AcquireTask(
            runtime_pb2.AcquireTaskRequest(supported_task_types=_TASKS)
        )
        if not offer.token:
            return False
        token = flower.RuntimeTokenHttpInterceptor(offer.token)
        with closing(
            flower.RuntimeHttpClient(self._url, interceptors=[token], verify=False)
        ) as api:
            task = _Task(api)
            with _heartbeats(api):
                bare, tree = task.announced()
                try:
                    message = task.fetched(tree)
                except RefusalError as refusal:
                    reply = Message(Packet(refusal=str(refusal)).content(), reply_to=bare)
                else:
                    reply = self._handle(message, task.context)
                task.reply(reply)
            api.PushTaskOutput(runtime_pb2.PushTaskOutputRequest(sub_status="completed"))
        return True


class _Task:
    def __init__(self, api: flower.RuntimeHttpClient) -> None:
        given = api.PullTaskInput(runtime_pb2.PullTaskInputRequest())
        self._api, self._run = api, given.run.run_id
        self._node = flower.node_pb2.Node(node_id=given.context.node_id)
        flower.set_task(given.task_id, self._run, self._node.node_id)
        self.context = Context(self._run, self._node.node_id, {}, RecordDict(), {})

    def announced(self) -> tuple[Message, message_pb2.ObjectTree]:
        """The message without its content. The SuperNode offers the task just before it."""
        deadline = time.monotonic() + _HEARTBEAT_SECONDS
        while time.monotonic() < deadline:
            found = self._api.PullMessages(runtime_pb2.PullAppMessagesRequest())
            if found.messages_list:
                bare = flower.message_from_proto(found.messages_list[0])
                return bare, found.message_object_trees[0]
            time.sleep(_POLL_SECONDS)
        raise FederationError("The SuperNode offered a task without a message.")

    def fetched(self, tree: message_pb2.ObjectTree) -> Message:
        names = [each.object_id for each in inflatable_object.iterate_object_tree(tree)]
        try:
            message = _assembled(tree.object_id, self._contents(names))
        finally:
            self._api.ConfirmMessageReceived(
                message_pb2.ConfirmMessageReceivedRequest(
                    node=self._node, run_id=self._run, message_object_id=tree.object_id
                )
            )
        flower.assign_id(message, tree.object_id)
        return message

    def reply(self, message: Message) -> None:
        flower.assign_id(message, message.object_id)
        bare = flower.message_to_proto(flower.remove_content_from_message(message))
        with inflatable_object.no_object_id_recompute():
            tree = inflatable_object.get_object_tree(message)
            accepted = self._api.PushMessages(
                runtime_pb2.PushAppMessagesRequest(
                    messages_list=[bare], message_object_trees=[tree]
                )
            )
            inflatable_utils.push_objects(
                inflatable_object.get_all_nested_objects(message),
                inflatable_protobuf_utils.make_push_object_fn_protobuf(
                    self._api.PushObject, self._node, self._run, accepted.session_id
                ),
                object_ids_to_push=set(accepted.objects_to_push),
            )

    def _contents(self, names: list[str]) -> dict[str, bytes]:
        pull = inflatable_protobuf_utils.make_pull_object_fn_protobuf(
            self._api.PullObject, self._node, self._run
        )
        contents: dict[str, bytes] = {}
        for name in names:
            contents |= inflatable_utils.pull_objects(
                [name],
                pull,
                max_time=_ARRIVAL_SECONDS,
                max_tries_per_object=None,
                initial_backoff=_POLL_SECONDS,
                backoff_cap=4 * _POLL_SECONDS,
            )
            if len(names) > _MOST_OBJECTS or sum(map(len, contents.values())) > _MOST_BYTES:
                raise _too_large()
        return contents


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


@contextmanager
def _heartbeats(api: flower.RuntimeHttpClient) -> Iterator[None]:
    """Without them the SuperNode takes a long step for a crash."""
    done = threading.Event()

    def beat() -> None:
        while not done.wait(_HEARTBEAT_SECONDS):
            with suppress(httpx.HTTPError):
                api.SendTaskHeartbeat(runtime_pb2.SendTaskHeartbeatRequest())

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
