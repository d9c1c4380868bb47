"""A run that forecasts: once, or at every issue time for as long as the service wants it."""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from filelock import FileLock, Timeout

from flwr_vertical_gmm.deploy.coordinator import backlog, timetable
from flwr_vertical_gmm.deploy.coordinator.backlog import Batch
from flwr_vertical_gmm.deploy.coordinator.control import NodeState
from flwr_vertical_gmm.deploy.coordinator.records import LastFit, Served
from flwr_vertical_gmm.deploy.coordinator.run import Run, names_by_id
from flwr_vertical_gmm.deploy.documents import is_held
from flwr_vertical_gmm.disclosure.equations import DAY
from flwr_vertical_gmm.errors import FederationError, InputError, Kind, VgmmError
from flwr_vertical_gmm.federation.policy import Policy
from flwr_vertical_gmm.federation.server.strategy import VerticalGMMStrategy
from flwr_vertical_gmm.files import file_name
from flwr_vertical_gmm.settings import RuntimeSettings
from flwr_vertical_gmm.settings.layout import iso, seconds

# Flower keeps every run for good, and an open run's undelivered messages until its end. So a
# service neither starts a run for each forecast nor keeps one for ever.
SESSIONS_PER_RUN = 1000
# A forecast that waits as long as a fit may would come too late.
_RUNTIME = RuntimeSettings(timeout=120, retries=0)
_LOOK_SECONDS = 3.0
_PAUSE_SECONDS = 60


def forecast(run: Run) -> None:
    """The stated issue times. With none stated, those that are new, and then those still owed."""
    first, last = (run.stated.get(key) for key in ("run.first", "run.last"))
    with _turn(run) as forecasts:
        until = timetable.newest_issue_time(forecasts.layout, time.time())
        until = min(seconds(str(last)), until) if last else until
        if first and seconds(str(first)) > until:
            raise InputError(f"The last issue time, {iso(until)}, lies before {first}.")
        if first:
            batches = [forecasts.ask(seconds(str(first)), until, by_hand=True)]
        else:
            owed = forecasts.worth_asking(until)
            batches = [forecasts.ask_new(until)] if forecasts.is_new(until) else []
            batches += [forecasts.catch_up(*span) for span in owed]
    if not any(batch.times for batch in batches):
        run.tell(f"There is nothing to ask for, up to the issue time {iso(until)}.")
    elif not any(batch.answered for batch in batches):
        raise FederationError("No farm got a forecast.")


def follow(run: Run) -> None:
    """Ask for each issue time `run.delay` seconds after its interval ends, and retry between."""
    service, lease = Service(run), run.stated.get("run.lease")
    while service.sessions < SESSIONS_PER_RUN and not (run.stopped or run.told_to_stop()):
        if lease and not is_held(run.folder.runs / f"{file_name(str(lease))}.lock"):
            return  # The command that started this run was killed.
        time.sleep(service.act(time.time()))


class Service:
    """Decides what to ask for when.

    A new issue time comes before a retry. But if new ones never cease, as when a forecast takes
    longer than a step, the two take turns.
    """

    def __init__(self, run: Run) -> None:
        self._run, self._delay = run, float(run.stated.get("run.delay", 0))
        self.sessions = 0
        self._paused_until = self._retry_at = self._retry_wait = 0.0
        self._retries: list[tuple[int, int]] = []
        self._retry_has_turn = False

    def act(self, now: float) -> float:
        """Do what is due. Returns the seconds until the next call."""
        run, pause = self._run, float(_PAUSE_SECONDS)
        if now < self._paused_until:
            return min(_LOOK_SECONDS, self._paused_until - now)
        try:
            forecasts = Serving(run)  # Read each time: a refit may have changed the step.
            step = forecasts.layout.step_seconds
            pause = min(pause, step / 4)
            due = timetable.newest_issue_time(forecasts.layout, now - self._delay)
            retrying = self._retries or now >= self._retry_at
            if forecasts.is_new(due) and not (retrying and self._retry_has_turn):
                self._ask_new(due)
                self._retries, self._retry_wait, self._retry_at = [], pause, now + pause
            elif retrying:
                self._retry(now, pause)
            else:
                return min(_LOOK_SECONDS, step - (now - self._delay - due) % step)
        except (VgmmError, OSError) as error:
            if not run.stopped:
                run.notes.add("failure", str(error))
                run.warn(f"{error}\nTrying again in {pause:g} s.")
            self._retries, self._paused_until = [], now + pause
        return 0

    def _ask_new(self, due: int) -> None:
        with _turn(self._run) as forecasts:
            if forecasts.is_new(due):  # A forecast by hand may have come first.
                self.sessions += 1
                forecasts.ask_new(due)
        self._retry_has_turn = True

    def _retry(self, now: float, pause: float) -> None:
        """Ask for one span of owed times, the newest first."""
        self._retry_has_turn = False
        with _turn(self._run) as forecasts:
            if not self._retries:
                self._retries = forecasts.worth_asking(
                    timetable.newest_issue_time(forecasts.layout, now - self._delay)
                )
                # Each fruitless round doubles the wait. Looking for a node's return is free.
                self._retry_wait = max(pause, 2 * self._retry_wait) if self._retries else pause
                self._retry_at = now + self._retry_wait
            if self._retries:
                self.sessions += 1
                forecasts.catch_up(*self._retries.pop())


class Serving:
    """The serving model's forecasts. It serves among its own members, whoever else is admitted."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._fitted, self._model = LastFit.load(run.folder.path)
        self.layout, self._served = self._fitted.layout, Served.load(run.folder.path)

    def is_new(self, until: int) -> bool:
        return self._served is None or self._served.until < until

    def worth_asking(self, until: int) -> list[tuple[int, int]]:
        """The spans of owed issue times to ask for, now that `until` is due."""
        if not (self._served and self._served.owed):
            return []
        nodes = self._members()
        online, offline = (
            self._farms_of(n.name for n in nodes if n.online is s) for s in (True, False)
        )
        online += [each.name for each in nodes if each.online]  # A receiver is owed by its name.
        times = backlog.worth_asking(self._served.owed, online, offline)
        times = [time for time in times if time >= until - timetable.CATCH_UP_SECONDS]
        return backlog.spans(times, self.layout.step_seconds)

    def ask_new(self, until: int) -> Batch:
        served, since = self._served, timetable.first_owed(self._served, until)
        batch = self.catch_up(since, until)
        if served and since > served.until + 1:
            self._run.warn(f"Issue times between {iso(served.until)} and {iso(since)} are too old.")
        return batch

    def catch_up(self, first: int, last: int) -> Batch:
        """After a refit, the nodes may no longer answer for times that the model was trained on."""
        end = self.layout.end_time
        for start in (end - round(Policy.backfill_days * DAY), end):
            if first >= start:
                continue
            try:
                return self.ask(first, last)
            except FederationError as error:
                if error.kind is not Kind.TOO_LATE:
                    raise
            self._run.warn(f"Issue times before {iso(start)} have expired with the refit.")
            self._record(
                nothing := Batch([], (), ()), first, min(start - 1, last), {}, by_hand=False
            )
            if (first := start) > last:
                return nothing
        return self.ask(first, last)

    def ask(self, first: int, last: int, *, by_hand: bool = False) -> Batch:
        run, nodes, began = self._run, self._members(), time.perf_counter()
        # The threshold is that of the fit, however few nodes are there.
        protocol = replace(self._fitted.protocol, threshold=self._model.threshold or None)
        strategy = VerticalGMMStrategy(
            run.settings(replace(self._fitted, protocol=protocol, runtime=_RUNTIME)),
            nodes=len(self._model.members),
            names=names_by_id(nodes),
            on_warning=run.warn,
        )
        away = dict.fromkeys(self._model.members, "It is no longer admitted.")
        away |= {each.name: "It is offline." for each in nodes if not each.guest}
        try:
            outcome = strategy.forecast(run.grid_of(nodes, patient=False), first, last)
        except FederationError as error:
            online = {each.name for each in nodes if each.online}
            offline = ", ".join(repr(name) for name in sorted(away) if name not in online)
            raise FederationError(
                f"{error}\nOffline: {offline or 'none'}.", kind=error.kind
            ) from None
        absent = {
            name: outcome.absent.get(name, reason)
            for name, reason in away.items()
            if name not in outcome.present
        }
        owed = [
            *self._farms_of(each.name for each in nodes if each.name in absent),
            *outcome.failed,
        ]
        unreached = {k: why for k, why in outcome.unreached.items() if k in {e.name for e in nodes}}
        owed += [name for name in unreached if name not in owed]
        # The farms that went without, though their nodes took part.
        for farm in self._farms_of(outcome.present):
            if farm not in outcome.served:
                absent[farm] = outcome.failed.get(farm, "Its node no longer has this farm.")
        batch = Batch(outcome.times, outcome.unserved, owed, outcome.declined)
        absent = {k: f"It got no totals. {why}" for k, why in unreached.items()} | absent
        self._record(batch, first, last, absent, by_hand=by_hand)
        self._report(batch, absent, len(outcome.served))
        if outcome.mended:
            run.warn(f"A first try was damaged, and was repeated. {outcome.mended}")
        if outcome.totals:
            run.tell(f"Totals served: {', '.join(map(repr, outcome.totals))}.")
        for name, reason in outcome.withheld.items() if batch.answered else ():
            run.warn(f"No total {name!r}: {reason}")
        taken = time.perf_counter() - began
        run.notes.add("stranded", bool(outcome.without_model))
        run.notes.add("forecast", {"absent": absent, "seconds": taken, **strategy.traffic()})
        return batch

    def _members(self) -> list[NodeState]:
        """With the guests."""
        return [e for e in self._run.admitted() if e.guest or e.name in self._model.members]

    def _farms_of(self, nodes: Iterable[str]) -> list[str]:
        owners = set(nodes)
        return [farm for farm, owner in self._model.owners.items() if owner in owners]

    def _record(
        self, batch: Batch, first: int, last: int, absent: dict[str, str], *, by_hand: bool
    ) -> None:
        before = self._served
        served = before or Served(last, absent)
        if timetable.advances(before, first if by_hand else None, last, self.layout):
            served = replace(served, until=last, absent=absent)
        elif served.until in batch.answered:
            served = replace(served, absent=absent)
        # A time that the present model does not have, as after a change of step, is owed no more.
        asked = set(batch.times)
        owed = [
            each for each in served.owed if each.time in asked or not first <= each.time <= last
        ]
        oldest = served.until - timetable.CATCH_UP_SECONDS
        self._served = replace(
            served,
            newest=max(filter(None, [served.newest, *batch.answered[-1:]]), default=None),
            owed=backlog.after(owed, batch, before.until if before else None, oldest),
        )
        self._served.save(self._run.folder.path)

    def _report(self, batch: Batch, absent: dict[str, str], served: int) -> None:
        run = self._run
        for name, reason in absent.items():
            run.warn(f"{name!r} was left out. {reason}")
        if batch.unanswered:
            run.warn(
                "Issue times at which no farm had values, so that none got a forecast: "
                f"{_listed(sorted(batch.unanswered))}."
            )
        if batch.declined:
            run.warn(
                "Issue times that the nodes will not answer for again, with other farms present: "
                f"{_listed(sorted(batch.declined))}."
            )
        if batch.answered:
            farms = len(self._model.farms)
            run.tell(f"Issue times served to {served} of {farms} farms: {_listed(batch.answered)}.")


@contextmanager
def _turn(run: Run) -> Iterator[Serving]:
    """A node is in one forecast at a time, so the service and a command by hand take turns."""
    try:
        turn = FileLock(run.folder.path / ".forecast.lock").acquire(_RUNTIME.timeout)
    except Timeout:
        raise InputError(
            "Another forecast is running. Wait for it: `vgmm coordinator status` shows it."
        ) from None
    with turn:
        yield Serving(run)


def _listed(times: Sequence[int]) -> str:
    return f"{len(times):,}, {iso(times[0])} to {iso(times[-1])}"
