"""`simulate`: from settings to a folder of results."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from flwr.serverapp import Grid

from flwr_vertical_gmm.errors import InputError, TooFewRowsError
from flwr_vertical_gmm.federation.job import Job
from flwr_vertical_gmm.federation.node.client import MODEL_FILE
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.federation.server.refitting import Schedule, as_before, periods
from flwr_vertical_gmm.federation.server.strategy import VerticalGMMStrategy
from flwr_vertical_gmm.federation.server.summary import (
    added_traffic,
    amend_summary,
    read_summary,
    refit_entry,
    write_summary,
)
from flwr_vertical_gmm.forecasting.scoring.scorecard import FILE_NAME, Scorecard
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.notices import Caution, Progress, logged_cautions_to
from flwr_vertical_gmm.portfolio import Portfolio
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.layout import iso, seconds
from flwr_vertical_gmm.settings.parsing import settings_from
from flwr_vertical_gmm.simulation import flower_runtime, results
from flwr_vertical_gmm.simulation.fleet import (
    SimulatedFleet,
    expected_job,
    least_overlapping,
    load,
    own_stage,
    scheduled,
)
from flwr_vertical_gmm.simulation.nodes import (
    SimulatedNodes,
    forecast_all,
    nodes_needed,
    require_all,
)

if TYPE_CHECKING:
    from flwr_vertical_gmm.data.fleet import Fleet


def simulate(
    settings: Settings,
    out: str | Path,
    *,
    overwrite: bool = False,
    listener: Listener | None = None,
    fleet: "Fleet | None" = None,
    owners: Mapping[str, str] | None = None,
    portfolios: Sequence[Portfolio] | None = None,
) -> dict[str, Any]:
    """Fit before `data.test_from`, forecast after it, and write each farm's results.

    Args:
        settings: The data, layout, model, protocol and runtime.
        out: The folder for the results. They appear there only when the run is complete.
        overwrite: Replace the results that `out` already holds.
        listener: Is told of notices, warnings and rounds. Without it, they go to Flower's log.
        fleet: Farms that `load_fleet` has read, in place of `data.source`. The runtime `flower`
            cannot take them, since its nodes read their data themselves.
        owners: Each farm's owner by the farm's name, in place of `data.owners`. Each owner is one
            node, and a farm that is not listed is its own owner.
        portfolios: In place of `data.portfolios`.

    Returns:
        What `summary.json` holds.

    Examples:
        >>> from flwr_vertical_gmm import DataSettings, LayoutSettings, Settings, simulate
        >>> layout = LayoutSettings(lags=1, horizons=[1], stage="arcsine")
        >>> simulate(Settings(DataSettings(farms=2, days=20), layout), "results")["farms"]
        ['synthetic_01', 'synthetic_02']
    """
    out, listener, data = Path(out), listener or Listener(), settings.data
    if fleet and (data.source or data.capacities or data.read or settings.runtime.name == "flower"):
        raise InputError(
            "These farms are read already. Leave out data.source, data.capacities and data.read, "
            "and use the embedded or the local runtime."
        )
    # Several parties may come upon the same thing, and the user needs to hear it once.
    listener = replace(
        listener, on_notice=cache(listener.on_notice), on_warning=cache(listener.on_warning)
    )
    totals = bool(portfolios or data.portfolios or data.scenarios)
    staged = results.staged(out, overwrite=overwrite, totals=totals)
    with logged_cautions_to(listener.on_warning), staged as draft:
        farms, notices, owners, _ = loaded = load(settings, fleet, owners, portfolios)
        settings = scheduled(settings, farms)
        nodes = nodes_needed(len({*owners.values()}), settings)
        listener.tell(*notices, *_helper_notice(owners, nodes))
        expected_job(settings, loaded, nodes).require_room()
        protocol_named(settings.protocol.name).forecast_noise(settings.protocol)
        if settings.runtime.name == "flower":
            flower_runtime.run(settings, loaded, nodes, draft)
            summary = read_summary(draft)
            warnings = filter(
                None, [protocol_named(settings.protocol.name).exposure, *summary["warnings"]]
            )
            listener.tell(*summary["notes"], *map(Caution, warnings))
        elif settings.runtime.name == "local":
            from flwr_vertical_gmm.simulation import local_runtime  # Slow to import.

            local_runtime.run(settings, loaded, nodes, draft, listener)
        else:
            with _embedded_grid(settings, loaded, draft) as grid:
                fit_and_forecast(grid, settings, nodes, draft, listener)
        results.score(draft, loaded, settings)
        listener.tell(*results.score_totals(draft, loaded, settings))
        _conclude(draft, listener, synthetic=data.source is None and fleet is None)
    return read_summary(out)


def fit_and_forecast(
    grid: Grid, settings: Settings, nodes: int, out: Path, listener: Listener
) -> None:
    """What the server does, in this process or on Flower's runtime. It sums up the first fit."""
    began, data, schedule = time.perf_counter(), settings.data, Schedule.of(settings.data)
    strategies, refits = [first := _fitted(grid, settings, nodes, listener)], []
    fit = {**first.traffic(), "seconds": time.perf_counter() - began}
    listener.on_fitted()
    if data.test_from and data.test_until:
        start, step = seconds(data.test_from), first.job.settings.layout.step_seconds
        for begin, end in periods(schedule, step, start, seconds(data.test_until)):
            if schedule and begin > start:
                again = _refit_settings(strategies[-1], begin)
                length = round(schedule.window * 86_400) if schedule.window else None
                quiet = replace(listener, on_round=lambda _: None, on_exchange=None)
                strategies.append(last := _fitted(grid, again, nodes, quiet, length))
                refits.append(refit_entry(last.job.settings.layout, last.outcome.rows))
                done = f"Refitted on {last.outcome.rows:,} rows before {iso(begin)}."
                listener.on_notice(Progress(done))
            forecast_all(grid, strategies[-1], begin, end)
    traffic = added_traffic(each.traffic() for each in strategies)
    write_summary(
        out, first, seconds=time.perf_counter() - began, fit=fit, refits=refits, **traffic
    )


def _fitted(
    grid: Grid, settings: Settings, nodes: int, listener: Listener, length: int | None = None
) -> VerticalGMMStrategy:
    strategy = VerticalGMMStrategy(
        settings,
        nodes=nodes,
        on_round=listener.on_round,
        on_warning=listener.on_warning,
        on_notice=listener.on_notice,
        on_exchange=listener.on_exchange,
    )
    if length:
        strategy.plan(grid, length=length)
    strategy.start(grid)
    require_all(strategy.outcome.left_out, "fit")
    return strategy


def _refit_settings(last: VerticalGMMStrategy, end: int) -> Settings:
    outcome, given = last.outcome, last.settings
    again = as_before(
        last.job.settings, outcome.n_components, on_shares=outcome.on_shares, warm=True
    )
    layout = replace(again.layout, end=iso(end))
    return replace(again, data=given.data, layout=layout, runtime=given.runtime)


def _conclude(out: Path, listener: Listener, *, synthetic: bool) -> None:
    """Add to the summary what only the owner of every farm can know."""
    summary = read_summary(out)
    settings, farms = settings_from(summary["settings"]), summary["farms"]
    cards = {farm: Scorecard.load(results.folder_of(out, farm) / FILE_NAME) for farm in farms}
    listener.tell(*(Caution(note) for card in cards.values() for note in card.notes))
    model = FarmModel.load(results.folder_of(out, farms[0]) / MODEL_FILE)
    stages = [own_stage(settings.data.stages, farm) or settings.layout.stage for farm in farms]
    refusals = Job.of_model(settings, model, summary["rows"], stages).refusals()
    would = "A deployed node with the default policy would have refused this."
    listener.tell(*(f"{would} {refusal}" for refusal in refusals))
    rows = {farm: card.training_rows for farm, card in cards.items()}
    amend_summary(out, synthetic=synthetic, training_rows=rows, default_refusals=refusals)


@contextmanager
def _embedded_grid(settings: Settings, fleet: SimulatedFleet, out: Path) -> Iterator[Grid]:
    farms, _, owners, portfolios = fleet
    by_name, data = {farm.name: farm for farm in farms}, settings.data
    holdings = {name: results.holding(out, name, by_name.__getitem__, data) for name in by_name}
    with TemporaryDirectory(prefix="vgmm-") as work:
        nodes = SimulatedNodes(
            Path(work), holdings, settings, out / results.FARMS, owners, portfolios
        )
        try:
            with nodes.grid() as grid:
                yield grid
        except TooFewRowsError as error:
            cause = least_overlapping(farms, settings)
            raise TooFewRowsError(f"{error}\n{cause}") from None


def _helper_notice(owners: Mapping[str, str], nodes: int) -> list[str]:
    if (count := len({*owners.values()})) == nodes:
        return []
    helpers = "a helper with no data joins" if nodes == count + 1 else "helpers with no data join"
    return [
        f"The protocol needs {nodes} nodes, so {helpers} the {count} "
        f"{'farms' if count == len(owners) else 'owners'}. In a deployment, independent parties "
        "must run the helpers: an owner who runs one holds two nodes' shares."
    ]
