"""`simulate`: from settings to a folder of results."""

from collections.abc import Callable
from dataclasses import dataclass
from logging import getLogger
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.errors import InputError, RefusalError, TooFewRowsError
from flwr_vertical_gmm.federation.outcome import Round
from flwr_vertical_gmm.federation.strategy import VerticalGMMStrategy
from flwr_vertical_gmm.files import file_name
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.simulation import fleet, flower_runtime, results
from flwr_vertical_gmm.simulation.nodes import SimulatedNodes, nodes_needed
from flwr_vertical_gmm.simulation.server import fit_and_forecast


@dataclass(frozen=True)
class Listener:
    """Who is told how a simulation goes. Rounds and warnings go to Flower's log by default."""

    on_notice: Callable[[str], None] = lambda _: None
    on_warning: Callable[[str], None] = getLogger("flwr").warning
    on_round: Callable[[Round], None] | None = None
    on_fitted: Callable[[], None] = lambda: None


def simulate(
    settings: Settings,
    out: str | Path,
    *,
    overwrite: bool = False,
    listener: Listener | None = None,
) -> dict[str, Any]:
    """Fit before `data.test_from` and forecast after it. Returns what `summary.json` holds."""
    out, listener = Path(out), listener or Listener()
    with results.staged(out, overwrite=overwrite) as draft:
        farms, notices = fleet.load(settings)
        settings = fleet.scheduled(settings, farms)
        nodes = nodes_needed(len(farms), settings)
        for notice in (*notices, *_helper_notice(len(farms), nodes)):
            listener.on_notice(notice)
        protocol = protocol_named(settings.protocol.name)
        try:
            protocol.require_room(settings, nodes, *fleet.rough_size(farms, settings.layout))
        except RefusalError as refusal:
            raise InputError(str(refusal)) from None
        strategy = VerticalGMMStrategy(
            settings, nodes=nodes, on_round=listener.on_round, on_warning=listener.on_warning
        )
        if settings.runtime.name == "flower":
            flower_runtime.run(settings, nodes, draft)
            warnings = [protocol.exposure, *results.read_summary(draft)["warnings"]]
            for warning in filter(None, warnings):
                listener.on_warning(warning)
        else:
            _run_embedded(strategy, farms, draft, listener)
    return results.read_summary(out)


def _run_embedded(
    strategy: VerticalGMMStrategy, farms: tuple[FarmData, ...], out: Path, listener: Listener
) -> None:
    def holding(farm: FarmData) -> results.ScoredHolding:
        forecasts = out / results.FARMS / file_name(farm.name) / results.FORECASTS
        stage = fleet.own_stage(strategy.settings.data.stages, farm.name)
        return results.ScoredHolding(lambda: farm, forecasts, stage)

    holdings = {farm.name: holding(farm) for farm in farms}
    with TemporaryDirectory(prefix="vgmm-") as work:
        nodes = SimulatedNodes(Path(work), holdings, strategy.settings, out / results.FARMS)
        try:
            with nodes.grid() as grid:
                fit_and_forecast(grid, strategy, out, listener.on_fitted)
        except TooFewRowsError as error:
            cause = fleet.least_overlapping(farms, strategy.settings)
            raise TooFewRowsError(f"{error}\n{cause}") from None


def _helper_notice(farms: int, nodes: int) -> list[str]:
    if nodes == farms:
        return []
    return [f"The protocol needs {nodes} nodes, so helpers with no data join the {farms} farms."]
