"""The forecast service: one run for each interval, so that a failed one costs nothing later."""

import time
from collections.abc import Mapping

from flwr_vertical_gmm.deploy import submit, timetable
from flwr_vertical_gmm.deploy.coordinator_folder import CoordinatorFolder
from flwr_vertical_gmm.deploy.documents import alone
from flwr_vertical_gmm.deploy.records import LastFit, Served
from flwr_vertical_gmm.errors import VgmmError
from flwr_vertical_gmm.settings.layout import iso
from flwr_vertical_gmm.settings.parsing import Scalar

_POLL_SECONDS = 1
_RETRY_SECONDS = 60


def follow(
    folder: CoordinatorFolder,
    delay: float,
    config: Mapping[str, Scalar | None],
    listener: submit.Listener,
) -> None:
    """Serve each issue time `delay` seconds after its interval ends, until interrupted."""
    pause = min(_RETRY_SECONDS, LastFit.load(folder.path).settings.layout.step_seconds)
    with alone(folder.path / ".service.lock", "The forecast service is already running."):
        listener.on_notice(f"Forecasting {delay:g} s after the end of each interval.")
        while True:
            try:
                if (due := _due(folder, time.time() - delay)) is not None:
                    submit.run(folder, "forecast", {**config, "run.last": iso(due)}, listener)
            except (VgmmError, OSError) as error:
                listener.on_warning(f"{error}\nTrying again in {pause} s.")
                time.sleep(pause)
            time.sleep(_POLL_SECONDS)


def _due(folder: CoordinatorFolder, now: float) -> int | None:
    """The fit is read each time, since a new one may have another step."""
    newest = timetable.newest_issue_time(LastFit.load(folder.path).settings.layout, now)
    served = Served.load(folder.path)
    return newest if served is None or served.until < newest else None
