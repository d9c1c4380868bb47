"""The forecast service: it keeps a forecasting run open, and has refits made on a schedule."""

import os
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from filelock import FileLock

from flwr_vertical_gmm.deploy.coordinator import submit
from flwr_vertical_gmm.deploy.coordinator.control import SuperLinkDownError
from flwr_vertical_gmm.deploy.coordinator.folder import CoordinatorFolder
from flwr_vertical_gmm.deploy.coordinator.records import LastFit, ServiceRecord
from flwr_vertical_gmm.deploy.coordinator.refits import Refits
from flwr_vertical_gmm.deploy.documents import alone
from flwr_vertical_gmm.errors import VgmmError
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.federation.server.refitting import Schedule
from flwr_vertical_gmm.settings.parsing import Scalar

# The wait after a run that failed doubles between these, since Flower keeps every run for good.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 5, 300


def follow(
    folder: CoordinatorFolder,
    delay: float,
    config: Mapping[str, Scalar | None],
    listener: Listener,
    schedule: Schedule | None = None,
) -> None:
    """Serve each issue time `delay` seconds after its interval ends, until interrupted."""
    LastFit.load(folder.path)
    with alone(folder.service_lock, "The forecast service is already running."):
        service = _Service(folder, listener)
        service.change(delay=delay, failure="")
        listener.on_notice(f"Forecasting {delay:g} s after the end of each interval.")
        if schedule:
            refits = Refits(folder, schedule, listener, lambda: service.record, service.change)
            threading.Thread(target=refits.keep_to_schedule, daemon=True).start()
        service.keep_a_run_open({**config, "run.delay": delay})


class _Service:
    def __init__(self, folder: CoordinatorFolder, listener: Listener) -> None:
        self._folder, self._listener, self._pause = folder, listener, _SHORTEST_PAUSE
        self.record, self._writing = ServiceRecord.load(folder.path), threading.Lock()

    def change(self, **fields: Any) -> None:
        with self._writing, suppress(OSError):  # A full disk must not end the forecasts.
            self.record = replace(self.record, **fields)
            self.record.save(self._folder.path)

    def keep_a_run_open(self, config: Mapping[str, Scalar | None]) -> None:
        """The run goes on only while this process holds its lease."""
        lease = f"service-{os.urandom(8).hex()}"
        self._folder.runs.mkdir(exist_ok=True)
        with FileLock(self._folder.runs / f"{lease}.lock"):
            while True:
                try:
                    stated = {**config, "run.lease": lease}
                    submit.run(self._folder, "follow", stated, self._listener, self._on_note)
                except (VgmmError, OSError) as error:
                    self._on_note("failure", str(error))
                    self._listener.on_warning(f"{error}\nTrying again in {self._pause} s.")
                    time.sleep(self._pause)
                    if not isinstance(error, SuperLinkDownError):
                        self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    def _on_note(self, kind: str, content: Any) -> None:
        if kind == "failure":
            self.change(failure=content, failures=self.record.failures + 1)
        elif kind == "stranded" and content != self.record.stranded:
            self.change(stranded=content)
        elif kind == "forecast":
            self._pause = _SHORTEST_PAUSE
            if self.record.failure:
                self.change(failure="")
