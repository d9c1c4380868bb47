"""Running a simulation as a real deployment on loopback, as `vgmm deploy local` does."""

import shutil
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.deploy.coordinator import backtest, submit
from flwr_vertical_gmm.deploy.local.farm_files import exported
from flwr_vertical_gmm.deploy.local.federation import LocalFederation
from flwr_vertical_gmm.deploy.node.config import FILE_STAGE, DataConfig
from flwr_vertical_gmm.deploy.node.folder import FARMS_FOLDER
from flwr_vertical_gmm.federation.node.client import PORTFOLIOS_FOLDER
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.federation.server.refitting import Schedule
from flwr_vertical_gmm.federation.server.summary import (
    FORMAT,
    SUMMARY,
    added_traffic,
    read_summary,
    refit_entry,
)
from flwr_vertical_gmm.settings import LayoutSettings, Settings
from flwr_vertical_gmm.settings.layout import seconds
from flwr_vertical_gmm.simulation import fleet, results
from flwr_vertical_gmm.simulation.nodes import (
    guests_of,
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
        owners, guests = given.owners, guests_of(given.portfolios, given.owners)
        data |= dict.fromkeys(
            [*node_names(owners, nodes, guests)[len({*owners.values()}) :], *guests]
        )
        listener.on_notice(f"Starting a coordinator and {nodes + len(guests)} nodes, with TLS.")
        policy, scenarios = simulated_policy(settings), settings.data.scenarios
        with LocalFederation(work, data, policy, owners, guests, scenarios) as federation:
            for node in federation.nodes.values() if given.portfolios else ():
                node.client().agree(given.portfolios, owners)
            federation.start_all()
            with with_local_causes(work):
                summary = _fit_and_forecast(federation, settings, listener)
        others = shutil.ignore_patterns(".*", FARMS_FOLDER, PORTFOLIOS_FOLDER)
        for farm, owner in owners.items():
            own = federation.nodes[owner].farms[farm].output
            shutil.copytree(own, results.folder_of(out, farm), ignore=others)
        for each in given.portfolios:
            if (own := federation.nodes[each.receiver].total_folder(each.name)).exists():
                shutil.copytree(own, results.total_folder(out, each.name), ignore=others)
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
    first, last = seconds(str(data.test_from)), seconds(str(data.test_until))
    runs, refits, timeout = [summary], [], settings.runtime.timeout
    for task, notes in backtest.forecasts(
        coordinator, first, last, Schedule.of(data), timeout, listener
    ):
        runs.append(run := read_summary(coordinator.path) if task == "refit" else notes["forecast"])
        require_all(run["left_out" if task == "refit" else "absent"], task)
        if task == "refit":
            refits.append(refit_entry(LayoutSettings(**run["settings"]["layout"]), run["rows"]))

    summary["settings"]["data"], summary["synthetic"] = asdict(data), data.source is None
    summary["settings"]["runtime"] = asdict(settings.runtime)
    taken = sum(run["seconds"] for run in runs)
    return summary | added_traffic(runs) | {"seconds": taken, "refits": refits}
