"""A whole federation on loopback. Each party has its own folder and runs its own command."""

import csv
import os
import socket
import subprocess
import sys
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from flwr_vertical_gmm.data import units
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.deploy.address import LOOPBACK, Address
from flwr_vertical_gmm.deploy.control import control
from flwr_vertical_gmm.deploy.coordinator_folder import CoordinatorFolder
from flwr_vertical_gmm.deploy.node_config import DataConfig, NodeConfig
from flwr_vertical_gmm.deploy.node_folder import NodeFolder
from flwr_vertical_gmm.errors import FederationError
from flwr_vertical_gmm.federation import launch
from flwr_vertical_gmm.federation.policy import Policy
from flwr_vertical_gmm.settings.layout import iso

_CONNECT_SECONDS = 300
# Extra columns keep their names, so these must be unlike any of them.
_TIME, _POWER, _EXCLUDED = "vgmm time", "vgmm power", "vgmm excluded"
_MAIN = "from flwr_vertical_gmm.cli.main import main; main()"


class LocalFederation(ExitStack):
    """Use it in `with`: whatever it started ends with the block.

    Args:
        data: Each node's data by its name. None is a helper.

    Attributes:
        processes: The running commands, by their party's folder.
    """

    def __init__(self, work: Path, data: Mapping[str, DataConfig | None], policy: Policy) -> None:
        super().__init__()
        with socket.create_server((LOOPBACK, 0)) as held:  # So that the two ports differ.
            address, port = Address(LOOPBACK, held.getsockname()[1]), launch.free_port()
        self.coordinator = CoordinatorFolder.create(work / "coordinator", address, port)
        self.nodes = {
            name: NodeFolder.create(
                work / f"node-{index}",
                name,
                self.coordinator.authority,
                NodeConfig(str(address), data=data[name], policy=policy),
            )
            for index, name in enumerate(data)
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

    def start(self, party: CoordinatorFolder | NodeFolder) -> None:
        role = "node" if isinstance(party, NodeFolder) else "coordinator"
        command = [sys.executable, "-P", "-c", _MAIN, role, "start", str(party.path)]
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


def exported(farm: FarmData, path: Path, stage: str | None) -> DataConfig:
    """Write one farm's series to a file of its own, with every digit. Returns how to read it."""
    columns = {_POWER: farm.power, **farm.extras}
    read = ReadOptions(time=_TIME, power=_POWER, unit=farm.unit, step=farm.step, stamps="start")
    read = replace(read, farm=farm.name, decimal=".", separator=",", extras=list(farm.extras))
    cells = [[iso(time) for time in farm.times.tolist()]]
    cells += [["" if np.isnan(x) else repr(x) for x in each.tolist()] for each in columns.values()]
    header = [_TIME, *columns]
    if farm.excluded is not None:
        header.append(_EXCLUDED)
        cells.append([str(int(flag)) for flag in farm.excluded])
        read.exclude = _EXCLUDED
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([header, *zip(*cells, strict=True)])
    capacity = farm.capacity and units.converted_value(farm.capacity, farm.unit, "MW")
    return DataConfig(str(path), capacity, stage, read)
