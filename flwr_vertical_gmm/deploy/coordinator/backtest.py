"""A deployment's backtest: fit on the rows before a date, and forecast from there on.

Each owner gets its own farms' forecasts as it would have live, and scores them by itself.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from flwr_vertical_gmm.deploy.coordinator import submit
from flwr_vertical_gmm.deploy.coordinator.folder import CoordinatorFolder
from flwr_vertical_gmm.deploy.coordinator.records import LastFit
from flwr_vertical_gmm.deploy.coordinator.refits import TOO_EARLY
from flwr_vertical_gmm.errors import FederationError, InputError, Kind
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.federation.server.refitting import Schedule, periods
from flwr_vertical_gmm.federation.server.summary import SUMMARY
from flwr_vertical_gmm.settings.layout import iso
from flwr_vertical_gmm.settings.parsing import Scalar


def needs_fit(folder: CoordinatorFolder, first: int) -> bool:
    """False if the model ends there. A later one is an error, before a fit could replace it."""
    if not (folder.path / SUMMARY).exists():
        return True
    if (end := LastFit.load(folder.path).settings.layout.end_time) > first:
        raise InputError(
            f"The model was trained until {iso(end)}, and nodes give no forecasts for a period "
            f"that they have trained on. Give --from {iso(end)} or later."
        )
    return end < first


def forecasts(
    folder: CoordinatorFolder,
    first: int,
    last: int,
    schedule: Schedule | None,
    timeout: float,
    listener: Listener,
) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Forecast with the model that serves and its refits. Yields each run's task and notes."""
    step, patience = (
        LastFit.load(folder.path).settings.layout.step_seconds,
        {"runtime.timeout": timeout},
    )
    for begin, end in periods(schedule, step, first, last):
        if schedule and begin > first:
            listener.on_notice(f"Refitting on the rows before {iso(begin)}.")
            config = {"layout.end": iso(begin), "run.days": schedule.window, **patience}
            try:
                yield "refit", submit.run(folder, "refit", config, listener)
            except FederationError as error:
                if error.kind is not Kind.TOO_EARLY:
                    raise
                listener.on_notice(f"{TOO_EARLY}\n{error}")
        period: dict[str, Scalar] = {"run.first": iso(begin), "run.last": iso(end), **patience}
        yield "forecast", submit.run(folder, "forecast", period, listener)
