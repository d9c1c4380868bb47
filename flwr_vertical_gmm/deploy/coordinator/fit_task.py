"""A run that fits: from the start, from a checkpoint, or from the model that the nodes hold."""

import time
from collections.abc import Sequence
from dataclasses import replace
from logging import getLogger

from flwr_vertical_gmm.deploy.coordinator.control import NodeState
from flwr_vertical_gmm.deploy.coordinator.records import LastFit
from flwr_vertical_gmm.deploy.coordinator.run import Run, names_by_id
from flwr_vertical_gmm.deploy.documents import alone
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.server.checkpoint import Checkpoint
from flwr_vertical_gmm.federation.server.planning import NO_ROOM
from flwr_vertical_gmm.federation.server.refitting import SETTLED_SECONDS, as_before
from flwr_vertical_gmm.federation.server.session import ServerSession
from flwr_vertical_gmm.federation.server.strategy import VerticalGMMStrategy
from flwr_vertical_gmm.federation.server.summary import Summary, write_summary
from flwr_vertical_gmm.federation.server.transport import Transport
from flwr_vertical_gmm.protocols.session import FIT
from flwr_vertical_gmm.settings import ModelSettings, Settings
from flwr_vertical_gmm.settings.layout import seconds


def fit(run: Run) -> None:
    folder = run.folder
    busy = "Another fit is running. Wait for it: `vgmm coordinator status` shows it."
    with alone(folder.fit_lock, busy):
        if run.task != "resume" and folder.checkpoint.exists():
            raise InputError(
                "An earlier fit is unfinished. Carry on with `vgmm coordinator resume`, or give "
                f"it up: add --afresh, which deletes {folder.checkpoint}."
            )
        if run.task == "resume":
            Checkpoint.load(folder.checkpoint)  # A fault in it need not wait for the nodes.
        last = LastFit.load(folder.path) if run.task == "refit" else None
        usual = Settings(layout=replace(last.settings.layout, end=None)) if last else Settings()
        nodes = run.members(run.settings(usual).runtime.timeout)
        _fit(run, nodes, _refit_settings(run, nodes, last) if last else usual)


def _refit_settings(run: Run, nodes: Sequence[NodeState], last: LastFit) -> Settings:
    fitted, summary = last
    # A model that only the ledgers held to one component gets another try at two.
    held_back = summary.held_back
    components = ModelSettings().n_components if held_back else summary.n_components
    afresh = as_before(fitted, components, on_shares=summary.on_shares, warm=False)
    if cause := _changed(run, nodes, run.settings(afresh), summary):
        run.tell(f"{cause}, so this fit starts afresh, with the same settings.")
    if cause or held_back:
        return afresh
    return as_before(fitted, components, on_shares=summary.on_shares, warm=True)


def _changed(run: Run, nodes: Sequence[NodeState], settings: Settings, last: Summary) -> str | None:
    """What keeps a fit from starting at the last one's model."""
    if {each.name for each in nodes} != set(last.members):
        return "The members have changed"
    grid = run.grid_of(nodes, patient=True)
    transport = Transport(settings.runtime, names_by_id(nodes))
    told = ServerSession(grid, transport, FIT).consult(settings, len(nodes), grid.get_node_ids())
    advice = {transport.names[node]: each for node, each in told.items()}
    # One that has just gone is taken to be unchanged, and the fit will wait for it.
    before = {farm: owner for farm, owner in last.owners.items() if owner in advice}
    if before != {farm: name for name, each in advice.items() for farm in each.farms}:
        return "The farms have changed"
    if len(models := {each.model for each in advice.values()}) > 1 or None in models:
        return "Not every node has the current model"
    return None


def _fit(run: Run, nodes: Sequence[NodeState], usual: Settings) -> None:
    strategy = VerticalGMMStrategy(
        run.settings(usual),
        nodes=len(nodes),
        names=names_by_id(nodes),
        checkpoint=run.folder.checkpoint,
        resume=run.task == "resume",
        on_round=run.round,
        on_warning=run.warn,
        on_notice=run.tell,
        on_exchange=run.exchange,
    )
    grid, began = run.grid_of(nodes, patient=True), time.perf_counter()
    if run.task != "resume":
        days = run.stated.get("run.days")
        length = window_seconds(float(days)) if days is not None else None
        after = seconds(str(stated)) if (stated := run.stated.get("run.after")) else None
        strategy.plan(grid, latest=int(time.time()) - SETTLED_SECONDS, length=length, after=after)
    strategy.start(grid)
    taken = time.perf_counter() - began
    traffic = {**strategy.traffic(), "seconds": taken}
    more = {"held_back": True} if NO_ROOM in strategy.outcome.notes else {}
    write_summary(run.folder.path, strategy, synthetic=False, seconds=taken, fit=traffic, **more)
    # With plain `flwr run`, this log is all that its user sees.
    getLogger("flwr").info("Every node has the new model, of %d rows.", strategy.outcome.rows)
    # Nodes judge a model's forecasts only when asked for one, long after they took the fit.
    for refusal in strategy.job.forecast_refusals():
        run.warn(f"A node with the default policy will refuse this model's forecasts. {refusal}")


def window_seconds(days: float) -> int:
    if not 0 < days <= 36_500:
        raise InputError(f"The training window cannot be {days} days. Give a positive number.")
    return round(days * 86_400)
