"""Plain `flwr run` on a SuperLink that an organisation runs already, with TLS and a database."""

import re
import shlex
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from flwr_vertical_gmm import Policy
from flwr_vertical_gmm.deploy.address import Address
from flwr_vertical_gmm.deploy.coordinator.folder import CONNECTION, CoordinatorFolder
from flwr_vertical_gmm.deploy.coordinator.records import LastFit
from flwr_vertical_gmm.federation.runtime import launch
from flwr_vertical_gmm.settings.layout import iso
from tests.deploy.parties import FARMS, VGMM, Deployment, family_of, wait_until

pytestmark = pytest.mark.slow
CHECKOUT = Path(__file__).parents[2]


def vgmm(*arguments):
    done = subprocess.run(
        [*VGMM, *map(str, arguments)], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    """The commands are those of the manual. The usual coordinator only lends its certificates."""
    work = tmp_path_factory.mktemp("stock")
    made = Deployment(work, 3600, Policy(trust_coordinator=True))
    theirs, federation, hub = made.coordinator, made.federation, work / "hub"
    address = Address.of(theirs.config.address)
    command = [
        *("flower-superlink", "--host", address.host, "--port", str(address.port)),
        *("--ssl-ca-certfile", str(theirs.authority), "--ssl-keyfile", str(theirs.key)),
        *("--ssl-certfile", str(theirs.certificate), "--enable-supernode-auth"),
        *("--database", str(work / "state.db"), "--disable-runtime-dependency-installation"),
    ]
    with federation:
        environment, log = launch.private_environment(work / "theirs", {}), work / "theirs.log"
        superlink = made.superlink = federation.enter_context(
            launch.running(command, environment, log)
        )
        vgmm("coordinator", "init", hub, "--address", address, "--certificate", theirs.authority)
        told = vgmm("coordinator", "admit", hub, *theirs.admitted.glob("*.json"))
        made.coordinator = federation.coordinator = CoordinatorFolder(hub)
        launch.wait_until_listening(address.port, superlink, log)
        for line in re.findall(r"flwr (supernode register .*)", told):
            launch.flwr(shlex.split(line), made.coordinator.environment())
        for node in made.nodes.values():
            federation.start(node)
        federation.callback(lambda: launch.stop(*federation.processes.values()))
        federation.wait_until_online()
        yield made


def stock_supernode(node, config):
    command = [
        *("flower-supernode", "--superlink", node.config.coordinator),
        *("--root-certificates", str(node.authority), "--node-config", config),
        *("--auth-supernode-private-key", str(node.path / "supernode.key")),
        *("--host", "127.0.0.1", "--port", str(launch.free_port())),
    ]
    home = node.path.with_suffix(".flower")
    return launch.running(command, launch.private_environment(home, {}), home / "log")


def run(deployment, config, app=None):
    state = deployment.flwr_run(app or deployment.coordinator.app, "--run-config", config)
    assert state.ending == "completed", state.details


def test_real_nodes_get_no_simulation(deployment):
    state = deployment.flwr_run(CHECKOUT)
    assert (state.ending, "names no coordinator's folder" in state.details) == ("failed", True)
    for node in deployment.nodes.values():
        assert not node.model_file.exists()
        assert "No fit has used" in "".join(node.client().ledger_report())
        assert "release" not in deployment.federation.log_of(node).read_text()


def test_it_fits_resumes_refits_and_forecasts(deployment):
    hub, early = deployment.coordinator, iso(deployment.end - 24 * 3600)
    config = (
        f"layout.start='{iso(deployment.start)}' layout.end='{iso(deployment.end)}' "
        "layout.stage='arcsine' layout.lags=2 layout.horizons='1' "
        "model.n_components=2 model.max_iter=4 model.tol=0"
    )
    submit = ["run", str(hub.app), CONNECTION, "--run-config", config]
    launch.flwr(submit, hub.environment())
    wait_until(hub.checkpoint.exists)
    for member in family_of(deployment.superlink):
        if any(word.endswith("flwr-serverapp") for word in member.cmdline()[:2]):
            member.kill()
    assert not deployment.nodes["east"].model_file.exists()
    run(deployment, "run.task='resume'")
    first = deployment.model("east").fingerprint

    refused = deployment.flwr_run(hub.app, "--run-config", f"run.task='refit' layout.end='{early}'")
    assert (refused.ending, "ledger" in refused.details) == ("failed", True)
    for node in deployment.nodes.values():
        lifted = replace(node.config, policy=Policy.accepting("blind"))
        (node.path / "node.toml").write_text(lifted.text())
    run(deployment, f"run.task='refit' layout.end='{iso(deployment.end + 3600)}' model.max_iter=1")
    assert LastFit.load(hub.path).settings.model.warm_start
    assert deployment.model("east").fingerprint != first

    when, south = iso(deployment.end + 3600), deployment.nodes["south"]
    launch.stop(deployment.process(south))
    with stock_supernode(south, f"folder='{south.path}'"):
        wait_until(lambda: all(node.online for node in deployment.status().nodes))
        forecast = f"run.task='forecast' run.first='{when}' run.last='{when}'"
        run(deployment, f"{forecast} run.folder='{hub.path}'", CHECKOUT)
    assert [deployment.issue_times(name) for name in FARMS] == [[when]] * 4
    assert "Model: 4 farms" in deployment.run("status")
