"""What a running node tells its owner: each event goes to the log and into `status.json`."""

import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import deepcopy

import numpy as np

from flwr_vertical_gmm.deploy.node.farm_folder import about
from flwr_vertical_gmm.deploy.node.folder import NodeFolder
from flwr_vertical_gmm.deploy.node.link import ClockError, LinkError
from flwr_vertical_gmm.deploy.node.record import (
    NOT_RUNNING,
    STATUS_FILE,
    FarmRecord,
    NodeRecord,
    Span,
    Why,
)
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting.forecast_file import ALONE_FILE, Receipt
from flwr_vertical_gmm.protocols.session import FIT, FORECAST
from flwr_vertical_gmm.settings import LayoutSettings

_NOT_ASKED = "The coordinator did not ask for it. Its forecast service may be stopped."
_UNFINISHED = (
    "The coordinator began it, and did not finish it with this node. Too few nodes may be online, "
    "or this node answered too late, or its model is not the one that serves."
)
_BUSY = "The node was busy with a fit."
UNUSABLE = "The farm's data or files could not be used. Run `vgmm node check`."


class Logbook:
    """Any thread may call it. A full disk does not stop it.

    Args:
        say: Takes a line for the owner's log. No line holds a farm's value.

    Attributes:
        fitting: Whether the node is answering a fit's message, so that a forecast's must wait.
    """

    def __init__(
        self, node: NodeFolder, say: Callable[[str], None], clock: Callable[[], float] = time.time
    ) -> None:
        self._folder, self.say, self._clock = node.path, say, clock
        self._lock, self._started = threading.RLock(), clock()
        try:
            self._record = record = NodeRecord.load(node.path, node.identity.name)
        except (InputError, OSError):
            say(f"{STATUS_FILE} cannot be read, so the node's counts start from zero.")
            self._record = record = NodeRecord()
        record.connection_problem = NodeRecord.connection_problem
        record.keep_farms(node.farms)
        for each in (record, *record.farms.values()):
            each.problems = {}
        self._saved: NodeRecord | None = None
        self._last_break: object = None
        self.fitting = False
        # For each farm, the latest thing that stood in the way of a forecast, and when.
        self._obstacles: dict[str, tuple[float, str]] = {}
        self._hinder_all(NOT_RUNNING)

    def keep_farms(self, names: Collection[str]) -> None:
        with self._lock:
            self._record.keep_farms(names)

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
            self._hinder_all(f"The node was not connected. {why}")

    def forecast_began(self) -> None:
        self._hinder_all(_UNFINISHED)

    def refused(self, run: int, why: str, purpose: str) -> None:
        """`purpose` is empty for a message that could not be read."""
        with self._changing() as record:
            record.count("refusals")
            record.last_refusal = int(self._clock()), why
            what = " a forecast" if purpose == FORECAST else ""
            self.say(f"Run {run}: this node refused{what}. {why}")
            if purpose != FIT:
                self._hinder_all(f"This node refused. {why}")

    def data_read(self, farm: str, newest_row: int) -> None:
        """Saved with the next event, so that it costs a forecast no write."""
        with self._lock:
            self._record.farms.get(farm, FarmRecord()).newest_row = newest_row

    def problem(self, farm: str | None, part: str, text: str | None) -> None:
        """Say when a part of a farm, or of the node, starts to fail, and when it works again."""
        with self._changing() as record:
            if (own := record if farm is None else record.farms.get(farm)) is None:
                return  # The farm was dropped while its table was being written.
            if text is None:
                if own.problems.pop(part, None):
                    self._say_of(farm, f"The {part} works again.")
                return
            own.count("failures")
            if own.problems.get(part) != text:
                own.problems[part] = text
                self._say_of(farm, text)

    def table_problem(self, farm: str, text: str | None) -> None:
        self.problem(farm, "forecast table", text)

    def used(self, farm: str, worked: bool) -> None:
        """The cause of a failure may quote data, so `check` is left to name it."""
        self.problem(farm, "data", None if worked else UNUSABLE)
        if not worked:
            self._obstacles[farm] = self._clock(), UNUSABLE

    def received(self, farm: str, receipt: Receipt) -> None:
        with self._changing() as record:
            self._obstacles.pop(farm, None)
            new = set(receipt.rows.issue_times.tolist())
            record.farms[farm].count("forecasts", len(new))
            record.farms[farm].add_forecasts(receipt.issued)
            if whole := new.difference(receipt.stale):
                self._say_of(farm, f"Forecast written for {Span(list(whole))}.")
            if stale := new.intersection(receipt.stale):
                late = f"Forecast written for {Span(list(stale))}, without this farm's own row."
                self._say_of(farm, late)
            self._missed(farm, receipt.declined)

    def awaited(self, farm: str, times: Iterable[int], step: int) -> dict[int, str]:
        """Those of the issue times that still lack their joint forecast, with the likely reason."""
        with self._lock:
            own = self._record.farms.get(farm, FarmRecord())
            return {
                time: own.missed.get(time) or self._cause(farm, time + step, 0)
                for time in times
                if own.awaits(time) and time not in own.alone
            }

    def made_alone(self, farm: str, reasons: Mapping[int, Why]) -> None:
        with self._changing() as record:
            for span in record.farms.get(farm, FarmRecord()).add_alone(reasons):
                self._say_of(
                    farm, f"Forecast made alone for {span}, in {ALONE_FILE}: {span.reason}"
                )

    def none_alone(self, farm: str, times: Iterable[int], reason: str) -> None:
        self._say_of(farm, f"Nothing can be forecast alone for {Span(list(times))}: {reason}")

    def total_alone(self, portfolio: str, times: list[int]) -> None:
        if times:
            self.say(f"Total {portfolio!r} made alone for {Span(times)}, in {ALONE_FILE}.")

    def alone_table_problem(self, farm: str, text: str | None) -> None:
        self.problem(farm, "table of own forecasts", text)

    def total_table_problem(self, portfolio: str, text: str | None) -> None:
        self.problem(None, f"table of the total {portfolio!r}", text)

    def total(self, portfolio: str, receipt: Receipt, *, receives: bool) -> None:
        """A total that the node `receives`, or else gave its farms' parts to."""
        with self._changing() as record:
            own = record.totals.setdefault(portfolio, FarmRecord())
            # A member keeps no file that would tell which earlier times it has given to.
            given = 0 if receives else own.newest_forecast or 0
            news = {t: why for t, why in receipt.declined.items() if t > given or t in own.missed}
            own.add_forecasts(receipt.issued)
            if new := np.unique(receipt.rows.issue_times).tolist():
                own.count("forecasts", len(new))
                self.say(f"Total {portfolio!r} written for {Span(new)}.")
            for span in own.add_missed(news):
                self.say(f"No total {portfolio!r} for {span}: {span.reason}")

    def watch(self, layout: LayoutSettings, grace: int, served: Collection[str]) -> None:
        """Name the forecasts that are overdue. Nobody else tells a node that one never came.

        Only the farms that the model has `served` are owed any.
        """
        with self._changing() as record:
            for farm, own in record.farms.items():
                if farm not in served:
                    own.watched_until = None
                    continue
                overdue, step = own.take_overdue(layout, self._clock(), grace), layout.step_seconds
                self._missed(farm, {t: self._cause(farm, t + step, grace) for t in overdue})

    def _hinder_all(self, obstacle: str) -> None:
        with self._lock:
            self._obstacles = dict.fromkeys(self._record.farms, (self._clock(), obstacle))

    def _cause(self, farm: str, due: int, grace: int) -> str:
        if due + grace < self._started:
            return NOT_RUNNING
        when, obstacle = self._obstacles.get(farm, (0, ""))
        return obstacle if when >= due else _BUSY if self.fitting else _NOT_ASKED

    def _missed(self, farm: str, reasons: Mapping[int, str]) -> None:
        for span in self._record.farms[farm].add_missed(reasons) if reasons else ():
            self._say_of(farm, f"No forecast for {span}: {span.reason}")

    def _say_of(self, farm: str | None, text: str) -> None:
        self.say(about(farm, text, self._record.farms) if farm else text)

    @contextmanager
    def _changing(self) -> Iterator[NodeRecord]:
        with self._lock:
            yield self._record
            if self._record != self._saved:
                with suppress(OSError):
                    self._record.save(self._folder)
                    self._saved = deepcopy(self._record)
