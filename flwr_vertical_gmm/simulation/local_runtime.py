"""Running a simulation as a real deployment on loopback, as `vgmm deploy local` does."""

import shutil
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.deploy.coordinator import submit
from flwr_vertical_gmm.deploy.local.farm_files import exported
from flwr_vertical_gmm.deploy.local.federation import LocalFederation
from flwr_vertical_gmm.deploy.node.config import FILE_STAGE, DataConfig
from flwr_vertical_gmm.deploy.node.folder import FARMS_FOLDER
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.federation.server.summary import FORMAT, SUMMARY, read_summary
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.simulation import fleet, results
from flwr_vertical_gmm.simulation.nodes import (
    node_names,
    require_all,
    simulated_policy,
    with_local_causes,
)


def run(
    settings: Settings, given: fleet.SimulatedFleet, nodes: int, out: Path, listener: Listener
) -> None:
    """Give each farm its own file and each owner a process, and gather the results in `out`."""
    with TemporaryDirectory(prefix="vgmm-") as name:
        work, farms, tracking = Path(name), given.farms, settings.data.tracking
        data: dict[str, DataConfig | None] = {
            farm.name: exported(
                farm, work / f"farm-{index}.csv", _stage(settings, farm), tracking=tracking
            )
            for index, farm in enumerate(farms)
        }
        owners = given.owners
        data |= dict.fromkeys(node_names(owners, nodes)[len(set(owners.values())) :])
        listener.on_notice(f"Starting a coordinator and {nodes} nodes, with TLS.")
        with LocalFederation(work, data, simulated_policy(settings), owners) as federation:
            federation.start_all()
            with with_local_causes(work):
                summary = _fit_and_forecast(federation, settings, listener)
        others = shutil.ignore_patterns(".*", FARMS_FOLDER)
        for farm, owner in owners.items():
            own = federation.nodes[owner].farms[farm].output
            shutil.copytree(own, results.folder_of(out, farm), ignore=others)
    FORMAT.write(out / SUMMARY, summary)


def _stage(settings: Settings, farm: FarmData) -> str | None:
    """A node's paths start from its own folder, and the user's from here."""
    stage = fleet.own_stage(settings.data.stages, farm.name)
    if stage and stage.startswith(FILE_STAGE):
        return f"{FILE_STAGE}{Path(stage.removeprefix(FILE_STAGE)).expanduser().absolute()}"
    return stage


def _fit_and_forecast(
    federation: LocalFederation, settings: Settings, listener: Listener
) -> dict[str, Any]:
    coordinator, data = federation.coordinator, settings.data
    submit.run(coordinator, "fit", submit.config_of(settings), listener)
    summary = read_summary(coordinator.path)
    require_all(summary["left_out"], "fit")
    listener.on_fitted()
    period = {"run.first": data.test_from, "run.last": data.test_until}
    timeout = {"runtime.timeout": settings.runtime.timeout}
    forecast = submit.run(coordinator, "forecast", period | timeout, listener)["forecast"]
    require_all(forecast["absent"], "forecast")

    summary["settings"]["data"], summary["synthetic"] = asdict(data), data.source is None
    summary["settings"]["runtime"] = asdict(settings.runtime)
    summary["largest_message"] = max(summary["largest_message"], forecast["largest_message"])
    for key in ("seconds", "exchanges"):
        summary[key] += forecast[key]
    for node, sent in forecast["bytes"].items():
        for direction, count in sent.items():
            summary["bytes"][node][direction] += count
    return summary
