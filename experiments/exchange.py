"""Seconds per exchange of a deployed fit, beside a Flower app that does nothing.

Both run on one SuperLink with TLS, with the same nodes' keys. The fit runs on `vgmm node start`.
The other app then runs on plain SuperNodes, which start a process for each message.

    python experiments/exchange.py [DATA] [--nodes 4] [--days 365] [--exchanges 10]
"""

import argparse
import json
import os
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from flwr_vertical_gmm import DataSettings, LayoutSettings, ModelSettings, Policy, Settings
from flwr_vertical_gmm.deploy.coordinator import submit
from flwr_vertical_gmm.deploy.coordinator.control import control
from flwr_vertical_gmm.deploy.coordinator.folder import CONNECTION
from flwr_vertical_gmm.deploy.local.farm_files import exported
from flwr_vertical_gmm.deploy.local.federation import LocalFederation
from flwr_vertical_gmm.deploy.node.folder import KEY_FILE
from flwr_vertical_gmm.federation.runtime import launch
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.federation.server.summary import read_summary
from flwr_vertical_gmm.simulation import fleet

PATIENCE = 1800
PROJECT = """
[project]
name = "nothing"
version = "1.0.0"
[tool.flwr.app]
publisher = "vgmm"
[tool.flwr.app.components]
serverapp = "nothing:server"
clientapp = "nothing:client"
"""
APP = """
import time
from pathlib import Path
from flwr.app import Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

client = ClientApp()
server = ServerApp()

@client.query()
def answer(message, context):
    return Message(RecordDict(), reply_to=message)

@server.main()
def main(grid, context):
    while len(nodes := list(grid.get_node_ids())) < {nodes}:
        time.sleep(0.5)
    for number in range({exchanges} + 1):
        if number == 1:  # The first exchange also fetches the app.
            began = time.perf_counter()
        replies = list(grid.send_and_receive([Message(RecordDict(), n, "query") for n in nodes]))
        assert sum(reply.has_content() for reply in replies) == len(nodes)
    Path({result!r}).write_text(str((time.perf_counter() - began) / {exchanges}))
"""


def fit(federation: LocalFederation, settings: Settings) -> dict[str, float]:
    """The whole fit counts: reading the data, sharing it, and every round."""
    quiet = Listener(lambda _: None, lambda _: None, lambda _: None)
    submit.run(federation.coordinator, "fit", submit.config_of(settings), quiet)
    summary = read_summary(federation.coordinator.path)
    return {key: summary[key] for key in ("rows", "columns", "exchanges", "seconds")}


def do_nothing(federation: LocalFederation, work: Path, exchanges: int) -> float:
    app, result, nodes = work / "nothing", work / "seconds", federation.nodes.values()
    app.mkdir()
    (app / "pyproject.toml").write_text(PROJECT)
    code = APP.format(nodes=len(nodes), exchanges=exchanges, result=str(result))
    (app / "nothing.py").write_text(code)
    launch.stop(*(federation.processes[node.path] for node in nodes))
    with ExitStack() as stack, control(federation.coordinator) as link:
        for node in nodes:
            command = [
                *("flower-supernode", "--superlink", node.config.coordinator),
                *("--root-certificates", str(node.authority)),
                *("--auth-supernode-private-key", str(node.path / KEY_FILE)),
                *("--host", "127.0.0.1", "--port", str(launch.free_port())),
            ]
            environment = launch.private_environment(node.path / "plain", {})
            stack.enter_context(launch.running(command, environment, node.path / "plain.log"))
        submitted = launch.flwr(["run", str(app), CONNECTION], federation.coordinator.environment())
        deadline = time.monotonic() + PATIENCE
        while not (run := link.runs(int(submitted["run-id"]))[0]).ending:
            if time.monotonic() > deadline:
                break
            time.sleep(0.5)
    if run.ending != "completed":
        raise SystemExit(f"The do-nothing app did not complete: {run.status}. {run.details}")
    return float(result.read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", help="a table of farms; without it, synthetic ones")
    parser.add_argument("--nodes", type=int, default=4)
    parser.add_argument("--days", type=int, default=365, help="of synthetic data")
    parser.add_argument("--exchanges", type=int, default=10, help="of the do-nothing app")
    options = parser.parse_args()
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    settings = Settings(
        DataSettings(options.data, farms=options.nodes, days=options.days),
        LayoutSettings(stage="arcsine"),
        ModelSettings(max_iter=3, tol=0),
    )
    farms = fleet.load(settings).farms
    settings, load = fleet.scheduled(settings, farms), os.getloadavg()[0]
    with TemporaryDirectory(prefix="vgmm-") as name:
        work = Path(name)
        data = {farm.name: exported(farm, work / f"{k}.csv", None) for k, farm in enumerate(farms)}
        with LocalFederation(work, data, Policy()) as federation:
            federation.start_all()
            fitted = fit(federation, settings)
            nothing = do_nothing(federation, work, options.exchanges)
    ours = fitted["seconds"] / fitted["exchanges"]
    figures = {"fit": ours, "do nothing": nothing, "ratio": ours / nothing}
    machine = {"nodes": options.nodes, "cores": os.cpu_count(), "load before": load}
    print(json.dumps({**machine, **fitted, "seconds per exchange": figures}, indent=2))


if __name__ == "__main__":
    main()
