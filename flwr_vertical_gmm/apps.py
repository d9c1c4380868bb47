"""The `ServerApp` and the `ClientApp` that `flwr run` starts."""

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from flwr_vertical_gmm.federation.client import make_client_app
from flwr_vertical_gmm.simulation import flower_app

server = ServerApp()
client = make_client_app(flower_app.client_for)


@server.main()
def main(grid: Grid, context: Context) -> None:
    flower_app.serve(grid, context)
