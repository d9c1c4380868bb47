"""Stock SuperNodes that play simulated farms. Each message starts a process, so this is long."""

import json
from contextlib import ExitStack
from pathlib import Path

import pytest

from flwr_vertical_gmm import FarmModel, simulate
from flwr_vertical_gmm.federation.runtime import launch
from flwr_vertical_gmm.settings.parsing import from_run_config
from tests.deploy.parties import wait_until
from tests.harness import assert_same_mixture

CHECKOUT, NODES = Path(__file__).parents[2], 4
CONFIG = {"data.farms": NODES, "data.days": 20, "layout.stage": "arcsine", "model.n_components": 1}


@pytest.mark.faults
def test_supernodes_with_a_partition_get_the_simulation(tmp_path):
    address = f"127.0.0.1:{(port := launch.free_port())}"
    environment = launch.private_environment(
        tmp_path / "home", {"stock": {"address": address, "insecure": True}}
    )
    link = f"flower-superlink --insecure --host 127.0.0.1 --port {port}".split()
    link += ["--disable-runtime-dependency-installation"]
    config = {**CONFIG, "run.out": str(tmp_path / "flower")}
    settings = " ".join(f"{key}={json.dumps(value)}" for key, value in config.items())

    def run():
        return launch.flwr(["list", "stock"], environment)["runs"][0]

    with ExitStack() as running:
        log = tmp_path / "superlink.log"
        superlink = running.enter_context(launch.running(link, environment, log))
        launch.wait_until_listening(port, superlink, log)
        for place in range(NODES):
            node = f"flower-supernode --insecure --superlink {address} --host 127.0.0.1".split()
            node += ["--port", str(launch.free_port()), "--node-config"]
            node += [f"partition-id={place} num-partitions={NODES}"]
            running.enter_context(launch.running(node, environment, tmp_path / f"{place}.log"))
        listing = ["supernode", "list", "stock"]
        wait_until(lambda: len(launch.flwr(listing, environment)["nodes"]) == NODES)
        launch.flwr(["run", str(CHECKOUT), "stock", "--run-config", settings], environment)
        wait_until(lambda: run()["status"].startswith("finished"), pause=5)
        assert run()["status"] == "finished:completed", run()["status-details"]

    simulate(from_run_config(CONFIG), tmp_path / "embedded")
    models = (tmp_path / name / "farms/synthetic_02/model.npz" for name in ("flower", "embedded"))
    assert_same_mixture(*(FarmModel.load(each).mixture for each in models))
