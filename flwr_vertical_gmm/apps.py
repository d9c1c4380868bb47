"""The `ServerApp` and the `ClientApp` that `flwr run` starts.

`vgmm node start` never loads this `ClientApp`, or any other: see `deploy/node/link.py`. A stock
SuperNode runs it for the node whose folder its owner names with `--node-config "folder='DIR'"`.
"""

import os
from pathlib import Path

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from flwr_vertical_gmm.errors import InputError, RefusalError
from flwr_vertical_gmm.federation.node.client import VerticalGMMClient, make_client_app
from flwr_vertical_gmm.simulation import flower_app

server = ServerApp()


@server.main()
def main(grid: Grid, context: Context) -> None:
    from flwr_vertical_gmm.deploy.coordinator import server_app
    from flwr_vertical_gmm.deploy.coordinator.folder import FOLDER_VARIABLE, RUN_KEYS

    if folder := os.environ.get(FOLDER_VARIABLE):
        server_app.serve(grid, context, Path(folder))
    elif stated := [key for key in RUN_KEYS if context.run_config.get(key)]:
        raise InputError(f"{stated[0]} needs a SuperLink that `vgmm coordinator start` started.")
    else:
        flower_app.serve(grid, context)


def _client_for(context: Context) -> VerticalGMMClient:
    if folder := context.node_config.get("folder"):
        from flwr_vertical_gmm.deploy.node.folder import NodeFolder

        return NodeFolder.open(Path(str(folder))).client()
    if "partition-id" not in context.node_config:
        raise RefusalError("It runs whatever code it is sent. Start it with `vgmm node start`.")
    return flower_app.client_for(context)


client = make_client_app(_client_for)
