"""The one place that uses what Flower keeps private, for the embedded grid."""

from uuid import uuid4

from flwr.app import Message
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

__all__ = ["Run", "assign_id", "ensure_run"]


def ensure_run() -> int:
    """The process's run ID. Outside a Flower runtime there is none, and `Message` needs one."""
    try:
        return TaskIdentity.run_id
    except RuntimeError:
        TaskIdentity.task_id = TaskIdentity.node_id = TaskIdentity.run_id = 1
        return 1


def assign_id(message: Message) -> str:
    """Name a message, as a SuperLink does when it takes one."""
    message.metadata.__dict__["_message_id"] = uuid4().hex
    return message.metadata.message_id
