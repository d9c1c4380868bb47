"""`vgmm deploy local`: a simulation's work and files, by a real deployment on loopback."""

import json
import shutil
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.deploy import submit
from flwr_vertical_gmm.deploy.local_federation import LocalFederation, exported
from flwr_vertical_gmm.deploy.node_config import FILE_STAGE, DataConfig
from flwr_vertical_gmm.deploy.node_folder import FORECAST_FILE
from flwr_vertical_gmm.deploy.records import LastFit
from flwr_vertical_gmm.errors import FederationError
from flwr_vertical_gmm.federation.client import MODEL_FILE
from flwr_vertical_gmm.federation.policy import Policy
from flwr_vertical_gmm.files import file_name, write_atomically
from flwr_vertical_gmm.forecasting import scorecard
from flwr_vertical_gmm.forecasting.assessment import assess
from flwr_vertical_gmm.forecasting.forecast_file import read_forecast
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.simulation import fleet, results
from flwr_vertical_gmm.simulation.nodes import helper_names, nodes_needed, with_local_causes


def deploy_locally(
    settings: Settings, out: Path, *, overwrite: bool, listener: submit.Listener
) -> dict[str, Any]:
    """Fit before `data.test_from` and forecast after it. Returns what `summary.json` holds."""
    protocol_named(settings.protocol.name).forecast_noise(settings.protocol)
    with (
        results.staged(out, overwrite=overwrite) as draft,
        TemporaryDirectory(prefix="vgmm-") as name,
    ):
        farms, notices = fleet.load(settings)
        settings, work = fleet.scheduled(settings, farms), Path(name)
        data: dict[str, DataConfig | None] = {
            farm.name: exported(farm, work / f"farm-{index}.csv", _stage(settings, farm))
            for index, farm in enumerate(farms)
        }
        helpers = helper_names(list(data), nodes_needed(len(farms), settings))
        starting = f"Starting a SuperLink and {len(data) + len(helpers)} SuperNodes, with TLS."
        if helpers:
            starting += f" Helpers with no data join the {len(farms)} farms."
        for notice in (*notices, starting):
            listener.on_notice(notice)
        policy = Policy.accepting(settings.protocol.name)
        with LocalFederation(work, data | dict.fromkeys(helpers), policy) as federation:
            federation.start_all()
            with with_local_causes(work):
                summary = _fit_and_forecast(federation, settings, listener)
        for farm in farms:
            node, own = federation.nodes[farm.name], draft / results.FARMS / file_name(farm.name)
            shutil.copytree(node.output, own)
            model, rows = FarmModel.load(own / MODEL_FILE), read_forecast(own / FORECAST_FILE)
            assess(Forecaster(farm, node.stage), model, rows).save(own / scorecard.FILE_NAME)
        text = json.dumps(summary, indent=2, ensure_ascii=False) + "\n"
        write_atomically(draft / results.SUMMARY, text)
    return summary


def _stage(settings: Settings, farm: FarmData) -> str | None:
    """A node's paths start from its own folder, and the user's from here."""
    stage = fleet.own_stage(settings.data.stages, farm.name)
    if stage and stage.startswith(FILE_STAGE):
        return f"{FILE_STAGE}{Path(stage.removeprefix(FILE_STAGE)).expanduser().absolute()}"
    return stage


def _fit_and_forecast(
    federation: LocalFederation, settings: Settings, listener: submit.Listener
) -> dict[str, Any]:
    coordinator, data = federation.coordinator, settings.data
    submit.run(coordinator, "fit", submit.config_of(settings), listener)
    period = {"run.first": data.test_from, "run.last": data.test_until}
    timeout = {"runtime.timeout": settings.runtime.timeout}
    forecast = submit.run(coordinator, "forecast", period | timeout, listener)["forecast"]
    # A live service goes on without a farm. Here that farm's results would be lacking.
    if forecast["absent"]:
        raise FederationError(f"The forecast went without {', '.join(forecast['absent'])}.")

    summary = LastFit.load(coordinator.path).summary
    summary["settings"]["data"], summary["synthetic"] = asdict(data), data.source is None
    summary["largest_message"] = max(summary["largest_message"], forecast["largest_message"])
    for key in ("seconds", "exchanges"):
        summary[key] += forecast[key]
    for node, sent in forecast["bytes"].items():
        for direction, count in sent.items():
            summary["bytes"][node][direction] += count
    return summary
