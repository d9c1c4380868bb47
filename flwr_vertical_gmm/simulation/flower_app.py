"""The two apps' work on Flower's Simulation Runtime. All they have is the run config."""

import json
import shutil
import time
from dataclasses import replace
from functools import cache
from logging import getLogger
from pathlib import Path

from flwr.app import Context
from flwr.serverapp import Grid

from flwr_vertical_gmm.data.datasets import synthetic
from flwr_vertical_gmm.errors import FederationError, InputError, RefusalError
from flwr_vertical_gmm.federation.node.client import ERROR_FILE, VerticalGMMClient
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.federation.server.strategy import VerticalGMMStrategy
from flwr_vertical_gmm.files import write_atomically
from flwr_vertical_gmm.forecasting.forecast_file import Receipt
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.layout import iso
from flwr_vertical_gmm.settings.parsing import from_run_config
from flwr_vertical_gmm.simulation import fleet, results
from flwr_vertical_gmm.simulation.nodes import node_names, simulated_client, simulated_policy
from flwr_vertical_gmm.simulation.run import fit_and_forecast

_PLACE_FILE = "place.json"


def serve(grid: Grid, context: Context) -> None:
    settings, out = _public_times(from_run_config(context.run_config)), _out(context)
    results.require_free(out)
    nodes = int(context.run_config.get("run.nodes") or _registered(grid, settings.runtime.timeout))
    try:
        fit_and_forecast(grid, VerticalGMMStrategy(settings, nodes=nodes), out, Listener())
    except FederationError as error:
        if any(_work(context).glob(f"*/{ERROR_FILE}")):
            raise FederationError(f"{error}\nThe nodes' folders are in {_work(context)}.") from None
        raise
    finally:
        if not any(_work(context).glob(f"*/{ERROR_FILE}")):
            shutil.rmtree(_work(context), ignore_errors=True)
    getLogger("flwr").info("Results: %s", out)


def client_for(context: Context) -> VerticalGMMClient:
    """The node in place k is the fleet's owner k. Nodes beyond the owners are helpers."""
    index, nodes = (int(context.node_config[key]) for key in ("partition-id", "num-partitions"))
    settings, folder = from_run_config(context.run_config), _work(context) / str(index)
    if not (folder / _PLACE_FILE).exists():  # So that only the first message reads the data.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_atomically(folder / _PLACE_FILE, json.dumps(_place(context, index, nodes)))
    name, farms = json.loads((folder / _PLACE_FILE).read_bytes())
    loaded = cache(lambda: {farm.name: farm for farm in _fleet(context, nodes).farms})
    out, data = _out(context), settings.data

    def score(_: Receipt) -> None:
        """The owner scores its farms once all have forecasts: the server opens no data file."""
        if all((results.folder_of(out, farm) / results.FORECASTS).exists() for farm in farms):
            own, owners = tuple(loaded()[farm] for farm in farms), dict.fromkeys(farms, name)
            results.score(out, fleet.SimulatedFleet(own, (), owners), settings)

    holdings = {
        farm: results.holding(out, farm, lambda k: loaded()[k], data, score) for farm in farms
    }
    return simulated_client(folder, name, holdings, simulated_policy(settings), out / results.FARMS)


def _fleet(context: Context, nodes: int) -> fleet.SimulatedFleet:
    """Unless the run config says more, each node is a synthetic farm."""
    settings = from_run_config(context.run_config)
    if not (settings.data.source or settings.data.farms or settings.data.owners):
        settings.data.farms = max(nodes, 2)
    owners = json.loads(str(context.run_config.get("run.owners", "{}")))
    return fleet.load(settings, owners=owners or None)


def _place(context: Context, index: int, nodes: int) -> tuple[str, list[str]]:
    """The node's name, and its farms."""
    try:
        owners = _fleet(context, nodes).owners
    except (InputError, OSError):
        raise RefusalError(
            "It cannot read the data or the owners. `vgmm simulate` on these files shows why."
        ) from None
    if len(names := node_names(owners, nodes)) > nodes:
        raise RefusalError(f"The data has {len(names)} owners. Set num-supernodes to that or more.")
    return names[index], [farm for farm, owner in owners.items() if owner == names[index]]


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
