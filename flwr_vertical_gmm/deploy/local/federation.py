"""A whole federation on loopback. Each party has its own folder and runs its own command."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Collection, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from flwr_vertical_gmm.deploy.address import LOOPBACK, Address
from flwr_vertical_gmm.deploy.coordinator.control import control
from flwr_vertical_gmm.deploy.coordinator.folder import CoordinatorFolder
from flwr_vertical_gmm.deploy.node.config import DataConfig, NodeConfig
from flwr_vertical_gmm.deploy.node.folder import NodeFolder
from flwr_vertical_gmm.errors import FederationError
from flwr_vertical_gmm.federation.policy import Policy
from flwr_vertical_gmm.federation.runtime import launch

_CONNECT_SECONDS = 300
_MAIN = "from flwr_vertical_gmm.cli.main import main; main()"


class LocalFederation(ExitStack):
    """Use it in `with`: whatever it started ends with the block.

    Args:
        data: Each farm's data by its name, and None for each helper and each of the `guests`.
        owners: Each farm's node. A farm that is not listed has one of its own name.

    Attributes:
        processes: The running commands, by their party's folder.
    """

    def __init__(
        self,
        work: Path,
        data: Mapping[str, DataConfig | None],
        policy: Policy,
        owners: Mapping[str, str] | None = None,
        guests: Collection[str] = (),
        scenarios: int = 0,
    ) -> None:
        super().__init__()
        with socket.create_server((LOOPBACK, 0)) as held:  # So that the two ports differ.
            address, port = Address(LOOPBACK, held.getsockname()[1]), launch.free_port()
        self.coordinator = CoordinatorFolder.create(work / "coordinator", address, port)
        holdings: dict[str, dict[str, DataConfig]] = {}
        for name, config in data.items():
            farms = holdings.setdefault((owners or {}).get(name, name), {})
            farms |= {name: config} if config else {}
        self.nodes = {
            name: NodeFolder.create(
                work / f"node-{index}",
                name,
                self.coordinator.authority,
                NodeConfig(
                    str(address),
                    data=farms.pop(name, None),
                    policy=policy,
                    farms=farms,
                    scenarios=scenarios,
                    guest=name in guests,
                ),
            )
            for index, (name, farms) in enumerate(holdings.items())
        }
        for card in [node.card for node in self.nodes.values()]:
            for folder in (self.coordinator.admitted, *(n.roster for n in self.nodes.values())):
                card.save_in(folder)
        self.processes: dict[Path, subprocess.Popen[bytes]] = {}

    def start_all(self) -> None:
        self.start(self.coordinator)
        for node in self.nodes.values():
            self.start(node)
        self.callback(self._end_nodes)
        self.wait_until_online()

    def start(self, party: CoordinatorFolder | NodeFolder, *options: str) -> None:
        role = "node" if isinstance(party, NodeFolder) else "coordinator"
        command = [sys.executable, "-P", "-c", _MAIN, role, "start", str(party.path), *options]
        # The nodes share this machine's cores.
        environment = {"PATH": "", "OMP_NUM_THREADS": "1", **os.environ}
        running = launch.running(command, environment, self.log_of(party))
        self.processes[party.path] = self.enter_context(running)

    def log_of(self, party: CoordinatorFolder | NodeFolder) -> Path:
        return party.path.with_suffix(".log")

    def wait_until_online(self) -> None:
        deadline = time.monotonic() + _CONNECT_SECONDS
        while time.monotonic() < deadline:
            for path, process in self.processes.items():
                if process.poll() is not None:
                    ending = launch.ending_of(path.with_suffix(".log"))
                    raise FederationError(f"The {path.name} did not start:\n{ending}")
            with suppress(FederationError), control(self.coordinator) as link:
                if all(node.online for node in link.nodes()):
                    return
            time.sleep(0.5)
        raise FederationError(f"The nodes did not all connect within {_CONNECT_SECONDS} s.")

    def _end_nodes(self) -> None:
        """All at once, since each takes a moment to sign off."""
        launch.stop(*(self.processes[node.path] for node in self.nodes.values()))
