"""The one place that imports what Flower keeps private.

The embedded grid needs a run's identity. A deployment needs the clients of two local APIs: the
SuperNode's, to take its messages without loading a FAB, and the SuperLink's, to admit nodes.
"""

from uuid import uuid4

from flwr.app import Message
from flwr.app.message import remove_content_from_message
from flwr.common.constant import ErrorCode
from flwr.common.serde import message_from_proto, message_to_proto
from flwr.proto import control_pb2, message_pb2, node_pb2, runtime_pb2
from flwr.supercore.constant import TaskType
from flwr.supercore.control import ControlHttpClient
from flwr.supercore.inflatable import inflatable_object, inflatable_protobuf_utils, inflatable_utils
from flwr.supercore.interceptors import RuntimeTokenHttpInterceptor, SuperExecAuthHttpInterceptor
from flwr.supercore.primitives.asymmetric import public_key_to_bytes
from flwr.supercore.run import Run
from flwr.supercore.runtime import RuntimeHttpClient
from flwr.supercore.task_identity import TaskIdentity

__all__ = [
    "ControlHttpClient",
    "ErrorCode",
    "Run",
    "RuntimeHttpClient",
    "RuntimeTokenHttpInterceptor",
    "SuperExecAuthHttpInterceptor",
    "TaskType",
    "assign_id",
    "control_pb2",
    "ensure_run",
    "inflatable_object",
    "inflatable_protobuf_utils",
    "inflatable_utils",
    "message_from_proto",
    "message_pb2",
    "message_to_proto",
    "node_pb2",
    "public_key_to_bytes",
    "remove_content_from_message",
    "runtime_pb2",
    "set_task",
]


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


def assign_id(message: Message, name: str = "") -> str:
    """Name a message, as a SuperLink does when it takes one."""
    message.metadata.__dict__["_message_id"] = name or uuid4().hex
    return message.metadata.message_id
