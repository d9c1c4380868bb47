"""What a running node tells its owner: each event goes to the log and into `status.json`."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import deepcopy
from pathlib import Path

from flwr_vertical_gmm.deploy.node.link import ClockError, LinkError
from flwr_vertical_gmm.deploy.node.record import NOT_RUNNING, STATUS_FILE, NodeRecord, Span
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting.receipt import Receipt
from flwr_vertical_gmm.protocols.session import FIT, FORECAST
from flwr_vertical_gmm.settings import LayoutSettings

_NOT_ASKED = "The coordinator did not ask for it. Its forecast service may be stopped."
_UNFINISHED = (
    "The coordinator began it, and did not finish it with this node. Too few nodes may be online, "
    "or this node answered too late, or its model is not the one that serves."
)


class Logbook:
    """Any thread may call it. A full disk does not stop it.

    Args:
        say: Takes a line for the owner's log. No line holds a value of the farm.
    """

    def __init__(
        self, folder: Path, say: Callable[[str], None], clock: Callable[[], float] = time.time
    ) -> None:
        self._folder, self.say, self._clock = folder, say, clock
        self._lock, self._started = threading.RLock(), clock()
        try:
            self._record = NodeRecord.load(folder)
        except (InputError, OSError):
            say(f"{STATUS_FILE} cannot be read, so the node's counts start from zero.")
            self._record = NodeRecord()
        self._record.connection_problem, self._record.problems = NodeRecord.connection_problem, {}
        self._saved: NodeRecord | None = None
        self._last_break: object = None
        # The latest thing that stood in the way of a forecast, and when.
        self._obstacle: tuple[float, str] | None = (self._started, NOT_RUNNING)

    def snapshot(self) -> NodeRecord:
        with self._lock:
            return deepcopy(self._record)

    def connected(self, address: object) -> None:
        with self._changing() as record:
            record.connection_problem = None
            self.say(f"Connected to {address}.")

    def disconnected(self, error: LinkError) -> None:
        # A clock's error differs by a second from one try to the next.
        why, cause = str(error), ClockError if isinstance(error, ClockError) else str(error)
        with self._changing() as record:
            record.count("disconnections", record.connection_problem is None)
            if record.connection_problem is None or cause != self._last_break:
                self._last_break = cause
                record.connection_problem = why
                self.say(f"{why} Trying again.")
            self._obstacle = self._clock(), f"The node was not connected. {why}"

    def forecast_began(self) -> None:
        self._obstacle = self._clock(), _UNFINISHED

    def refused(self, run: int, why: str, purpose: str) -> None:
        """`purpose` is empty for a message that could not be read."""
        with self._changing() as record:
            record.count("refusals")
            record.last_refusal = int(self._clock()), why
            what = " a forecast" if purpose == FORECAST else ""
            self.say(f"Run {run}: this node refused{what}. {why}")
            if purpose != FIT:
                self._obstacle = self._clock(), f"This node refused. {why}"

    def data_read(self, newest_row: int) -> None:
        """Saved with the next event, so that it costs a forecast no write."""
        with self._lock:
            self._record.newest_row = newest_row

    def problem(self, part: str, text: str | None) -> None:
        """Say when a part of the node starts to fail, and when it works again."""
        with self._changing() as record:
            if text is None:
                if record.problems.pop(part, None):
                    self.say(f"The {part} works again.")
                return
            record.count("failures")
            if record.problems.get(part) != text:
                record.problems[part] = text
                self.say(text)

    def received(self, receipt: Receipt) -> None:
        with self._changing() as record:
            self._obstacle = None
            new = set(receipt.rows.issue_times.tolist())
            record.count("forecasts", len(new))
            record.add_forecasts(receipt.issued)
            if whole := new.difference(receipt.stale):
                self.say(f"Forecast written for {Span(list(whole))}.")
            if stale := new.intersection(receipt.stale):
                self.say(f"Forecast written for {Span(list(stale))}, without this farm's own row.")
            self._missed(receipt.declined)

    def watch(self, layout: LayoutSettings, grace: int) -> None:
        """Name the forecasts that are overdue. Nobody else tells a node that one never came."""
        with self._changing() as record:
            overdue = record.take_overdue(layout, self._clock(), grace)
            self._missed({t: self._cause(t + layout.step_seconds, grace) for t in overdue})

    def _cause(self, due: int, grace: int) -> str:
        if due + grace < self._started:
            return NOT_RUNNING
        return self._obstacle[1] if self._obstacle and self._obstacle[0] >= due else _NOT_ASKED

    def _missed(self, reasons: Mapping[int, str]) -> None:
        for span in self._record.add_missed(reasons) if reasons else ():
            self.say(f"No forecast for {span}: {span.reason}")

    @contextmanager
    def _changing(self) -> Iterator[NodeRecord]:
        with self._lock:
            yield self._record
            if self._record != self._saved:
                with suppress(OSError):
                    self._record.save(self._folder)
                    self._saved = deepcopy(self._record)
