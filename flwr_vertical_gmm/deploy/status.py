"""What a coordinator can tell of its federation."""

from collections.abc import Iterator

from flwr_vertical_gmm.deploy.control import control
from flwr_vertical_gmm.deploy.coordinator_folder import CoordinatorFolder
from flwr_vertical_gmm.deploy.records import LastFit, Served
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.checkpoint import Checkpoint
from flwr_vertical_gmm.settings.layout import iso

_RUNS_SHOWN = 3


def describe(folder: CoordinatorFolder) -> Iterator[str]:
    """The folder's records come first: they are there even if the SuperLink is not."""
    try:
        yield model_line(folder)
    except InputError as error:
        yield f"Model: {error}"
    if folder.checkpoint.exists():
        rounds = sum(each.rounds for each in Checkpoint.load(folder.checkpoint).attempts)
        yield f"An unfinished fit has reached round {rounds}."
    if served := Served.load(folder.path):
        yield f"Forecasts: served up to the issue time {iso(served.until)}."
        yield from (f"  Without {name!r}: {reason}" for name, reason in served.absent.items())
    with control(folder) as link:
        nodes, runs = link.nodes(), link.runs()
    connected = sum(node.online for node in nodes)
    yield f"Nodes at {folder.config.address}: {connected} of {len(nodes)} online."
    for card, _, online in nodes:
        yield f"  {'online ' if online else 'offline'}  {card.card.fingerprint}  {card.card.name}"
    for run in runs:
        if not run.ending or run in runs[-_RUNS_SHOWN:]:
            yield f"Run {run.run_id}, {run.task}: {run.ending or run.status}. {run.details}".strip()


def model_line(folder: CoordinatorFolder) -> str:
    settings, fit, _ = LastFit.load(folder.path)
    return (
        f"Model: {len(fit.farms)} farms, {fit.rows:,} rows before {settings.layout.end}, "
        f"J = {fit.n_components}, threshold {fit.threshold}: "
        f"{'converged' if fit.converged else 'did not converge'} in {fit.n_iter} iterations."
    )
