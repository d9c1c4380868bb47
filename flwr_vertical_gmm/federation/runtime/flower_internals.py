"""The one place that imports what Flower keeps private.

The embedded grid needs a run's identity. A deployment needs the clients of the SuperLink's APIs:
Fleet, with which a node takes its messages without a FAB, Runtime, with which a run sends messages
whole and keeps to its time-outs, and Control, to admit nodes.
"""

from collections.abc import Collection
from pathlib import Path
from uuid import uuid4

from flwr.app import Message
from flwr.app.message import remove_content_from_message
from flwr.common.constant import SUPERLINK_NODE_ID
from flwr.common.serde import message_from_proto, message_to_proto, user_config_to_proto
from flwr.proto import (
    control_pb2,
    fab_pb2,
    fleet_pb2,
    heartbeat_pb2,
    message_pb2,
    node_pb2,
    runtime_pb2,
)
from flwr.serverapp import Grid
from flwr.supercore.control import ControlHttpClient
from flwr.supercore.inflatable import inflatable_object, inflatable_protobuf_utils, inflatable_utils
from flwr.supercore.primitives.asymmetric import public_key_to_bytes
from flwr.supercore.protobuf.client import ProtobufRequestContext
from flwr.supercore.run import Run
from flwr.supercore.runtime import RuntimeHttpClient
from flwr.supercore.task_identity import TaskIdentity
from flwr.supernode.fleet_http_client import FleetHttpClient
from flwr.supernode.node_auth_http_interceptor import NodeAuthHttpInterceptor

__all__ = [
    "SUPERLINK",
    "ControlHttpClient",
    "FleetHttpClient",
    "NodeAuthHttpInterceptor",
    "ProtobufRequestContext",
    "Run",
    "RuntimeHttpClient",
    "assign_id",
    "bundled",
    "control_pb2",
    "ensure_run",
    "fab_pb2",
    "fleet_pb2",
    "heartbeat_pb2",
    "inflatable_object",
    "inflatable_protobuf_utils",
    "inflatable_utils",
    "is_on_superlink",
    "message_from_proto",
    "message_pb2",
    "message_to_proto",
    "node_pb2",
    "public_key_to_bytes",
    "remove_content_from_message",
    "replies_to",
    "runtime_api",
    "runtime_pb2",
    "set_task",
    "user_config_to_proto",
]

SUPERLINK = node_pb2.Node(node_id=SUPERLINK_NODE_ID)


def is_on_superlink(grid: Grid) -> bool:
    """Whether the grid reaches SuperNodes, as that of a simulation does not."""
    return hasattr(type(grid), "_runtime_client")


def runtime_api(grid: Grid) -> RuntimeHttpClient:
    api: RuntimeHttpClient = grid._runtime_client  # type: ignore[attr-defined]
    return api


def replies_to(names: Collection[str]) -> runtime_pb2.PullAppMessagesRequest:
    """A request for at least these messages' replies. After Flower 1.42, it need not name them."""
    request = runtime_pb2.PullAppMessagesRequest()
    getattr(request, "message_ids", []).extend(names)
    return request


def set_task(task_id: int, run_id: int, node_id: int) -> None:
    """Say whose messages this process makes from now on."""
    TaskIdentity.task_id, TaskIdentity.run_id, TaskIdentity.node_id = task_id, run_id, node_id


def ensure_run() -> int:
    """The process's run ID. Outside a Flower runtime there is none, and `Message` needs one."""
    try:
        return TaskIdentity.run_id
    except RuntimeError:
        set_task(1, 1, 1)
        return 1


def bundled(app: Path) -> bytes:
    """The app's FAB, as `flwr run` builds it."""
    from flwr.cli.build import build_fab_from_disk  # Slow to import.

    return build_fab_from_disk(app)


def assign_id(message: Message, name: str = "") -> str:
    """Name a message, as a SuperLink does when it takes one."""
    message.metadata.__dict__["_message_id"] = name or uuid4().hex
    return message.metadata.message_id
