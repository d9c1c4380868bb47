"""A run that fits: from the start, from a checkpoint, or from the model that the nodes hold."""

import time
from collections.abc import Mapping, Sequence

from flwr_vertical_gmm.deploy.coordinator.control import NodeState
from flwr_vertical_gmm.deploy.coordinator.records import LastFit
from flwr_vertical_gmm.deploy.coordinator.run import Run, names_by_id
from flwr_vertical_gmm.deploy.documents import alone
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.server.refitting import SETTLED_SECONDS, as_before
from flwr_vertical_gmm.federation.server.session import ServerSession
from flwr_vertical_gmm.federation.server.strategy import VerticalGMMStrategy
from flwr_vertical_gmm.federation.server.summary import write_summary
from flwr_vertical_gmm.federation.server.transport import Transport
from flwr_vertical_gmm.protocols.session import FIT
from flwr_vertical_gmm.settings import Settings


def fit(run: Run) -> None:
    folder = run.folder
    busy = "Another fit is running. Wait for it: `vgmm coordinator status` shows it."
    with alone(folder.fit_lock, busy):
        if run.task != "resume" and folder.checkpoint.exists():
            raise InputError(
                "An earlier fit is unfinished. Carry on with `vgmm coordinator resume`, or give "
                f"it up: add --afresh, which deletes {folder.checkpoint}."
            )
        nodes = [each for each in run.admitted() if not each.guest]
        if run.task == "refit":
            _refit(run, nodes)
        else:
            _fit(run, nodes, Settings())


def _refit(run: Run, nodes: Sequence[NodeState]) -> None:
    last = LastFit.load(run.folder.path)
    before = last.summary.owners
    owners = _owners_now(run, nodes, run.settings(_as_before(last, warm=False)), before)
    same_members = {each.name for each in nodes} == set(last.summary.members)
    if same_members and owners == before:
        _fit(run, nodes, _as_before(last, warm=True))
        return
    changed = "farms" if same_members else "members"
    run.tell(f"The {changed} have changed, so this fit starts afresh, with the same settings.")
    _fit(run, nodes, _as_before(last, warm=False))


def _owners_now(
    run: Run, nodes: Sequence[NodeState], settings: Settings, before: Mapping[str, str]
) -> dict[str, str]:
    """Each farm's node. One that is away is taken to be unchanged, and the fit will wait for it."""
    grid = run.grid_of(nodes, patient=True)
    transport = Transport(settings.runtime, names_by_id(nodes))
    told = ServerSession(grid, transport, FIT).consult(settings, len(nodes), grid.get_node_ids())
    held = {transport.names[node]: advice.farms for node, advice in told.items()}
    away = {each.name for each in nodes} - held.keys()
    owners = {farm: owner for farm, owner in before.items() if owner in away}
    return owners | {farm: name for name, farms in held.items() for farm in farms}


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
        strategy.plan(grid, latest=int(time.time()) - SETTLED_SECONDS, length=length)
    strategy.start(grid)
    taken = time.perf_counter() - began
    traffic = {**strategy.traffic(), "seconds": taken}
    write_summary(run.folder.path, strategy, synthetic=False, seconds=taken, fit=traffic)
    # Nodes judge a model's forecasts only when asked for one, long after they took the fit.
    for refusal in strategy.job.forecast_refusals():
        run.warn(f"A node with the default policy will refuse this model's forecasts. {refusal}")


def window_seconds(days: float) -> int:
    if not 0 < days <= 36_500:
        raise InputError(f"The training window cannot be {days} days. Give a positive number.")
    return round(days * 86_400)


def _as_before(last: LastFit, *, warm: bool) -> Settings:
    fitted, summary = last
    return as_before(fitted, summary.n_components, on_shares=summary.on_shares, warm=warm)
