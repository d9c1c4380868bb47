"""The `ServerApp` and the `ClientApp` that `flwr run` starts.

`vgmm node start` never loads this `ClientApp`, or any other: see `deploy/node/link.py`. A stock
SuperNode runs it for the node whose folder its owner names with `--node-config "folder='DIR'"`.
"""

import os
from pathlib import Path

from flwr.app import ConfigRecord, Context, Message, MessageType, RecordDict
from flwr.serverapp import Grid, ServerApp

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.errors import InputError, RefusalError
from flwr_vertical_gmm.federation.handshake import CLOSE
from flwr_vertical_gmm.federation.node.client import VerticalGMMClient, make_client_app
from flwr_vertical_gmm.federation.packets import Packet
from flwr_vertical_gmm.federation.runtime.flower_internals import is_on_superlink
from flwr_vertical_gmm.protocols.session import FIT

_ROLE, _ROLE_SECONDS = "simulated", 120
_NO_FOLDER = (
    "The run names no coordinator's folder. Make one with `vgmm coordinator init --certificate`, "
    "and run the app in it, or give its path as run.folder."
)

server = ServerApp()


@server.main()
def main(grid: Grid, context: Context) -> None:
    from flwr_vertical_gmm.deploy.coordinator import server_app
    from flwr_vertical_gmm.deploy.coordinator.folder import FOLDER_KEY, FOLDER_VARIABLE, RUN_KEYS

    if folder := os.environ.get(FOLDER_VARIABLE) or context.run_config.get(FOLDER_KEY):
        server_app.serve(grid, context, Path(str(folder)))
    elif stated := [key for key in RUN_KEYS if context.run_config.get(key)]:
        raise InputError(f"{stated[0]} is for real nodes. {_NO_FOLDER}")
    else:
        from flwr_vertical_gmm.simulation import flower_app

        flower_app.serve(_simulated_nodes(grid) if is_on_superlink(grid) else grid, context)


def _simulated_nodes(grid: Grid) -> Grid:
    """SuperNodes may play simulated farms. But a real node must never get a simulation's job."""
    from flwr_vertical_gmm.deploy.coordinator.doorbell import Doorbell
    from flwr_vertical_gmm.deploy.coordinator.grid import WatchfulGrid
    from flwr_vertical_gmm.deploy.coordinator.post import Post

    post, nodes = Post(grid, Doorbell()), list(grid.get_node_ids())
    # A real node takes the question for the end of a session that it was never in.
    closing = Packet(
        os.urandom(16).hex(), FIT, body=wire.encode({"name": CLOSE, "reason": _NO_FOLDER})
    )
    asked = [Message(closing.content(), node, f"{MessageType.QUERY}.{_ROLE}") for node in nodes]
    replies = WatchfulGrid(post, nodes, patient=False).send_and_receive(
        asked, timeout=_ROLE_SECONDS
    )
    if not nodes or sum(e.has_content() and _ROLE in e.content for e in replies) < len(nodes):
        raise InputError(f"Not all of this SuperLink's nodes are simulated. {_NO_FOLDER}")
    return WatchfulGrid(post, nodes, patient=True)


def _client_for(context: Context) -> VerticalGMMClient:
    if folder := context.node_config.get("folder"):
        from flwr_vertical_gmm.deploy.node.folder import NodeFolder

        return NodeFolder.open(Path(str(folder))).client()
    if "partition-id" not in context.node_config:
        raise RefusalError("It runs whatever code it is sent. Start it with `vgmm node start`.")
    from flwr_vertical_gmm.simulation import flower_app

    return flower_app.client_for(context)


client = make_client_app(_client_for)


@client.query(_ROLE)
def _tell_role(message: Message, context: Context) -> Message:
    simulated = "partition-id" in context.node_config and not context.node_config.get("folder")
    return Message(RecordDict({_ROLE: ConfigRecord()} if simulated else {}), reply_to=message)
