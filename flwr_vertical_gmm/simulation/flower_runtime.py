"""Running a simulation on Flower's Simulation Runtime, with a SuperLink of its own."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.data.datasets.synthetic import DEFAULT_FARMS
from flwr_vertical_gmm.errors import FederationError, InputError
from flwr_vertical_gmm.federation.runtime import launch
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.parsing import Scalar, to_run_config
from flwr_vertical_gmm.simulation.fleet import SimulatedFleet
from flwr_vertical_gmm.simulation.nodes import guests_of, with_local_causes

CONNECTION = "simulation"


def run(settings: Settings, fleet: SimulatedFleet, members: int, out: Path) -> None:
    owners, nodes = fleet.owners, members + len(guests_of(fleet.portfolios, fleet.owners))
    own: dict[str, Scalar] = {
        "run.out": str(out.absolute()),
        "run.nodes": nodes,
        "run.scored": True,
    }
    if not settings.data.owners:  # They may have been given in Python.
        own["run.owners"] = json.dumps({k: owner for k, owner in owners.items() if k != owner})
    if fleet.portfolios and not settings.data.portfolios:
        own["run.portfolios"] = json.dumps(wire.plain(fleet.portfolios))
    if settings.data.source is None:
        own["data.farms"] = settings.data.farms or DEFAULT_FARMS
    with (
        with_local_causes(out),
        TemporaryDirectory(prefix="vgmm-") as folder,
        superlink(Path(folder)) as environment,
    ):
        launch.write_app(Path(folder) / "app", to_run_config(settings) | own)
        run_app(Path(folder) / "app", nodes, environment, settings.runtime.timeout)


@contextmanager
def superlink(home: Path) -> Iterator[launch.Environment]:
    """Yield the environment in which `flwr` reaches a new simulating SuperLink on loopback."""
    if find_spec("ray") is None:
        raise InputError(
            "Flower's Simulation Runtime is not installed. Install this package with its "
            "[simulation] extra, or use the embedded runtime."
        )
    port, log = launch.free_port(), home / "superlink.log"
    connection = {"address": f"127.0.0.1:{port}", "insecure": True}
    environment = launch.private_environment(home, {CONNECTION: connection})
    command = ["flower-superlink", "--insecure", "--simulation", "--host", "127.0.0.1"]
    command += ["--port", str(port), "--control-api-address", f"127.0.0.1:{launch.free_port()}"]
    command += ["--disable-runtime-dependency-installation"]
    with launch.running(command, environment, log) as process:
        launch.wait_until_listening(port, process, log)
        yield environment


def run_app(
    app: Path, nodes: int, environment: launch.Environment, patience: float, *arguments: str
) -> None:
    """`flwr run`, then wait: it exits at once, and with `--stream` it hides a failure."""
    federation = f"num-supernodes={nodes} client-resources-num-cpus=1"
    submit = ["run", str(app), CONNECTION, "--federation-config", federation, *arguments]
    run_id = str(launch.flwr(submit, environment)["run-id"])
    deadline = time.monotonic() + patience
    while True:
        time.sleep(2)
        state = launch.flwr(["list", CONNECTION, "--run-id", run_id], environment)["runs"][0]
        if state["status"] == "finished:completed":
            return
        if state["status"].startswith("finished"):
            raise FederationError(str(state.get("status-details") or state["status"]))
        # Once the strategy runs, its own time-outs end the run.
        if state["status"] != "running" and time.monotonic() > deadline:
            raise FederationError(f"The Simulation Runtime did not start within {patience:g} s.")
