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

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.data.datasets import synthetic
from flwr_vertical_gmm.errors import FederationError, InputError, RefusalError
from flwr_vertical_gmm.federation.node.agreements import AGREEMENTS_FILE
from flwr_vertical_gmm.federation.node.client import ERROR_FILE, VerticalGMMClient
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.federation.server.session import ServerSession
from flwr_vertical_gmm.federation.server.transport import Transport
from flwr_vertical_gmm.files import write_atomically
from flwr_vertical_gmm.forecasting.forecast_file import Receipt
from flwr_vertical_gmm.portfolio import Portfolio
from flwr_vertical_gmm.protocols.session import FIT
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.layout import iso
from flwr_vertical_gmm.settings.parsing import from_run_config
from flwr_vertical_gmm.simulation import fleet, results
from flwr_vertical_gmm.simulation.nodes import (
    guests_of,
    node_names,
    simulated_client,
    simulated_policy,
)
from flwr_vertical_gmm.simulation.run import fit_and_forecast

_PLACE_FILE = "place.json"


def serve(grid: Grid, context: Context) -> None:
    settings, out = _public_times(from_run_config(context.run_config)), _out(context)
    results.require_free(out, totals=bool(settings.data.portfolios))
    nodes = int(context.run_config.get("run.nodes") or _registered(grid, settings.runtime.timeout))
    try:
        if settings.data.portfolios or context.run_config.get("run.portfolios"):
            nodes = _members(grid, settings, nodes)
        fit_and_forecast(grid, settings, nodes, out, Listener())
    except FederationError as error:
        if any(_work(context).glob(f"*/{ERROR_FILE}")):
            raise FederationError(f"{error}\nThe nodes' folders are in {_work(context)}.") from None
        raise
    finally:
        if not any(_work(context).glob(f"*/{ERROR_FILE}")):
            shutil.rmtree(_work(context), ignore_errors=True)
    getLogger("flwr").info("Results: %s", out)


def client_for(context: Context) -> VerticalGMMClient:
    """The node in place k is the fleet's owner k. Helpers follow, and guests come last."""
    index, nodes = (int(context.node_config[key]) for key in ("partition-id", "num-partitions"))
    settings, folder = from_run_config(context.run_config), _work(context) / str(index)
    if not (folder / _PLACE_FILE).exists():  # So that only the first message reads the data.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_atomically(folder / _PLACE_FILE, json.dumps(_place(context, index, nodes)))
    name, farms, guest, owners, portfolios = json.loads((folder / _PLACE_FILE).read_bytes())
    loaded = cache(lambda: {farm.name: farm for farm in _fleet(context, nodes).farms})
    out, data = _out(context), settings.data

    def score(_: Receipt) -> None:
        """The owner scores its farms once all have forecasts: the server opens no data file."""
        if all((results.folder_of(out, farm) / results.FORECASTS).exists() for farm in farms):
            own = tuple(loaded()[farm] for farm in farms)
            results.score(out, fleet.SimulatedFleet(own, (), dict.fromkeys(farms, name)), settings)

    # `simulate` has all the data, and scores it once the run is over.
    on_receipt = None if context.run_config.get("run.scored") else score
    holdings = {
        farm: results.holding(out, farm, lambda k: loaded()[k], data, on_receipt) for farm in farms
    }
    own = folder, name, holdings, simulated_policy(settings), out / results.FARMS
    client = simulated_client(*own, scenarios=data.scenarios, guest=guest)
    if portfolios and not (folder / AGREEMENTS_FILE).exists():
        client.agree(wire.restored(list[Portfolio], portfolios), owners)
    return client


def _members(grid: Grid, settings: Settings, nodes: int) -> int:
    """How many of the nodes are no guests. Only they know, so they are asked."""
    transport = Transport(settings.runtime, None)
    connected = transport.wait_for(grid, nodes)
    return len(ServerSession(grid, transport, FIT).consult(settings, nodes, connected))


def _fleet(context: Context, nodes: int) -> fleet.SimulatedFleet:
    """Unless the run config says more, each node is a synthetic farm."""
    settings = from_run_config(context.run_config)
    if not (settings.data.source or settings.data.farms or settings.data.owners):
        settings.data.farms = max(nodes, 2)
    owners = json.loads(str(context.run_config.get("run.owners", "{}")))
    stated = json.loads(str(context.run_config.get("run.portfolios", "null")))
    portfolios = stated and wire.restored(list[Portfolio], stated)
    return fleet.load(settings, owners=owners or None, portfolios=portfolios)


def _place(context: Context, index: int, nodes: int) -> list[object]:
    """The node's name and farms, whether it is a guest, and all owners and portfolios."""
    try:
        _, _, owners, portfolios = _fleet(context, nodes)
    except (InputError, OSError):
        raise RefusalError(
            "It cannot read the data or the owners. `vgmm simulate` on these files shows why."
        ) from None
    guests = guests_of(portfolios, owners)
    if len(names := [*node_names(owners, nodes - len(guests), guests), *guests]) > nodes:
        parties = "owners and guests" if guests else "owners"
        raise RefusalError(
            f"The data has {len(names)} {parties}. Set num-supernodes to that or more."
        )
    farms = [farm for farm, owner in owners.items() if owner == names[index]]
    return [names[index], farms, names[index] in guests, owners, wire.plain(portfolios)]


def _public_times(settings: Settings) -> Settings:
    """The server opens no data file, so with one it goes by the settings and the clock alone."""
    data = settings.data
    if data.source is None:
        end = synthetic.START + 86_400 * data.days
        return fleet.with_times(
            settings, synthetic.START, end, settings.layout.step or synthetic.STEP
        )
    if data.refit_every and not data.test_until:
        raise InputError("The server opens no data file, so refits need data.test_until. Give it.")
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
