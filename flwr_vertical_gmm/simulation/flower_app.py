"""The two apps' work on Flower's Simulation Runtime. All they have is the run config."""

import shutil
import time
from dataclasses import replace
from logging import getLogger
from pathlib import Path

from flwr.app import Context
from flwr.serverapp import Grid

from flwr_vertical_gmm.data.datasets import synthetic
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.errors import FederationError, InputError, RefusalError
from flwr_vertical_gmm.federation.node.client import (
    ERROR_FILE,
    IDENTITY_FILE,
    MODEL_FILE,
    VerticalGMMClient,
)
from flwr_vertical_gmm.federation.server.strategy import VerticalGMMStrategy
from flwr_vertical_gmm.files import file_name
from flwr_vertical_gmm.secure.identity import Identity
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.layout import iso
from flwr_vertical_gmm.settings.parsing import from_run_config
from flwr_vertical_gmm.simulation import fleet, results
from flwr_vertical_gmm.simulation.nodes import helper_names, simulated_client
from flwr_vertical_gmm.simulation.server import fit_and_forecast

_HELPER_MARK = "helper"


def serve(grid: Grid, context: Context) -> None:
    settings, out = _public_times(from_run_config(context.run_config)), _out(context)
    results.require_free(out)
    nodes = int(context.run_config.get("run.nodes") or _registered(grid, settings.runtime.timeout))
    try:
        fit_and_forecast(grid, VerticalGMMStrategy(settings, nodes=nodes), out)
    except FederationError as error:
        if any(_work(context).glob(f"*/{ERROR_FILE}")):
            raise FederationError(f"{error}\nThe nodes' folders are in {_work(context)}.") from None
        raise
    finally:
        if not any(_work(context).glob(f"*/{ERROR_FILE}")):
            shutil.rmtree(_work(context), ignore_errors=True)
    getLogger("flwr").info("Results: %s", out)


def client_for(context: Context) -> VerticalGMMClient:
    """The node in place k is the fleet's farm k. Nodes beyond the farms are helpers."""
    settings, work = from_run_config(context.run_config), _work(context)
    index, nodes = (int(context.node_config[key]) for key in ("partition-id", "num-partitions"))
    if settings.data.source is None and settings.data.farms is None:
        settings.data.farms = max(nodes, 2)
    folder, protocol = work / str(index), settings.protocol.name
    if (folder / IDENTITY_FILE).exists():
        name = Identity.load(folder / IDENTITY_FILE).name
    else:
        name = _first_call(settings, index, nodes, folder)
    if (folder / _HELPER_MARK).exists():
        return simulated_client(work, index, name, None, protocol, None)

    def own_farm() -> FarmData:
        return fleet.load(settings).farms[index]

    own = _out(context) / results.FARMS / file_name(name)
    stage = fleet.own_stage(settings.data.stages, name)
    holding = results.ScoredHolding(
        own_farm, own / results.FORECASTS, stage, settings.data.tracking
    )
    return simulated_client(work, index, name, holding, protocol, own / MODEL_FILE)


def _first_call(settings: Settings, index: int, nodes: int, folder: Path) -> str:
    """Find the node's name, and whether it is a helper."""
    try:
        farms = [farm.name for farm in fleet.load(settings).farms]
    except (InputError, OSError):
        raise RefusalError("It cannot read the data. `vgmm read` on the file shows why.") from None
    if len(farms) > nodes:
        raise RefusalError(f"The data has {len(farms)} farms. Set num-supernodes to that or more.")
    if index >= len(farms):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        (folder / _HELPER_MARK).touch()
    return [*farms, *helper_names(farms, nodes)][index]


def _public_times(settings: Settings) -> Settings:
    """The server opens no data file, so with one it goes by the settings and the clock alone."""
    data = settings.data
    if data.source is None:
        end = synthetic.START + 86_400 * data.days
        return fleet.with_times(
            settings, synthetic.START, end, settings.layout.step or synthetic.STEP
        )
    return replace(
        settings,
        data=replace(data, test_until=data.test_until or iso(int(time.time()))),
        layout=replace(settings.layout, end=settings.layout.end or data.test_from),
    )


def _registered(grid: Grid, timeout: float) -> int:
    """The runtime registers its nodes one by one, while the server is already running."""
    count, deadline = 0, time.monotonic() + timeout
    while time.monotonic() < deadline:
        time.sleep(1)
        count, before = len(list(grid.get_node_ids())), count
        if count == before > 0:
            break
    return count


def _out(context: Context) -> Path:
    return Path(
        str(context.run_config.get("run.out") or f"runs/flower-{context.run_id}")
    ).absolute()


def _work(context: Context) -> Path:
    return _out(context) / f".nodes-{context.run_id}"
