"""What the server app does on a coordinator's SuperLink: fit, resume, refit or forecast."""

import time
from collections.abc import Mapping
from dataclasses import replace
from logging import getLogger
from pathlib import Path

from flwr.app import Context
from flwr.serverapp import Grid

from flwr_vertical_gmm.deploy import timetable
from flwr_vertical_gmm.deploy.control import control
from flwr_vertical_gmm.deploy.coordinator_folder import CoordinatorFolder
from flwr_vertical_gmm.deploy.documents import alone
from flwr_vertical_gmm.deploy.grid import WatchfulGrid
from flwr_vertical_gmm.deploy.records import LastFit, Served
from flwr_vertical_gmm.deploy.run_notes import RunNotes
from flwr_vertical_gmm.errors import FederationError, InputError, VgmmError
from flwr_vertical_gmm.federation.outcome import Round
from flwr_vertical_gmm.federation.strategy import VerticalGMMStrategy
from flwr_vertical_gmm.settings import RuntimeSettings, Settings
from flwr_vertical_gmm.settings.layout import iso, seconds
from flwr_vertical_gmm.settings.parsing import Scalar, from_run_config, to_run_config
from flwr_vertical_gmm.simulation.results import write_summary

TASKS = ("fit", "resume", "refit", "forecast")
# A forecast that waits as long as a fit may would come too late.
_FORECAST_RUNTIME = RuntimeSettings(timeout=120, retries=0)
# Newer rows may still be on their way, and a fit cannot resume once its rows have changed.
_SETTLED_SECONDS = 3600
_MENTION_SECONDS = 30
_log = getLogger("flwr")


def serve(grid: Grid, context: Context, path: Path) -> None:
    folder = CoordinatorFolder(path)
    notes = RunNotes(folder.runs, context.run_id)
    try:
        _Run(grid, folder, notes, context.run_config).carry_out()
    except VgmmError as error:
        notes.add("error", str(error))
        raise
    except OSError as error:
        notes.add("error", f"The coordinator could not read or write a file: {error}.")
        raise


class _Run:
    def __init__(
        self, grid: Grid, folder: CoordinatorFolder, notes: RunNotes, config: Mapping[str, Scalar]
    ) -> None:
        self._folder, self._notes = folder, notes
        self._stated = {key: value for key, value in config.items() if value != ""}
        self._task = str(self._stated.get("run.task", "fit"))
        if self._task not in TASKS:
            raise InputError(f"run.task cannot be {self._task!r}. Give {', '.join(TASKS)}.")
        for key in self._stated:
            if key.startswith("data.") or key in ("run.out", "run.nodes"):
                raise InputError(f"{key} is for simulations. Here the nodes decide: leave it out.")
        with control(folder) as link:
            self._nodes = link.nodes()
        self._names = {each.node_id: each.card.card.name for each in self._nodes if each.node_id}
        self._grid = WatchfulGrid(grid, patient=self._task != "forecast", on_wait=self._waiting)
        self._waited = 0.0

    def carry_out(self) -> None:
        kind, work = (
            ("forecast", self._forecast) if self._task == "forecast" else ("fit", self._fit)
        )
        busy = f"Another {kind} is running. Wait for it: `vgmm coordinator status` shows it."
        with alone(self._folder.path / f".{kind}.lock", busy):
            work()

    def _fit(self) -> None:
        checkpoint = self._folder.checkpoint
        if self._task != "resume" and checkpoint.exists():
            raise InputError(
                "An earlier fit is unfinished. Carry on with `vgmm coordinator resume`, or give "
                f"it up: add --afresh, which deletes {checkpoint}."
            )
        self._stated.setdefault("layout.end", iso(int(time.time()) - _SETTLED_SECONDS))
        strategy = self._strategy(self._for_refit() if self._task == "refit" else Settings())
        began = time.perf_counter()
        strategy.start(self._grid)
        taken = time.perf_counter() - began
        fit = {**strategy.traffic(), "seconds": taken}
        write_summary(self._folder.path, strategy, synthetic=False, seconds=taken, fit=fit)

    def _for_refit(self) -> Settings:
        last = LastFit.load(self._folder.path)
        model = replace(
            last.settings.model,
            n_components=last.outline.n_components,
            select=None,
            warm_start=True,
        )
        return Settings(layout=last.settings.layout, model=model, protocol=last.settings.protocol)

    def _forecast(self) -> None:
        """The threshold is that of the fit, however few nodes are there."""
        fitted, outline, _ = LastFit.load(path := self._folder.path)
        protocol = replace(fitted.protocol, threshold=outline.threshold or None)
        strategy = self._strategy(replace(fitted, protocol=protocol, runtime=_FORECAST_RUNTIME))
        served, began = Served.load(path), time.perf_counter()
        first, last = (self._stated.get(key) for key in ("run.first", "run.last"))
        newest = timetable.newest_issue_time(fitted.layout, time.time())
        until = min(seconds(str(last)), newest) if last else newest
        since = seconds(str(first)) if first else timetable.first_owed(served, until)
        if since > until:
            if first:
                raise InputError(f"The last issue time, {iso(until)}, lies before {first}.")
            self._tell(f"The forecasts up to {iso(until)} are already served.")
            return
        if served and not first and since > served.until + 1:
            self._warn(f"Issue times between {iso(served.until)} and {iso(since)} are too old.")
        try:
            outcome = strategy.forecast(self._grid, since, until)
        except FederationError as error:
            away = [repr(each.card.card.name) for each in self._nodes if not each.online]
            raise FederationError(f"{error}\nOffline: {', '.join(away) or 'none'}.") from None
        absent = {
            name: outcome.absent.get(name, "It is offline.")
            for name in (each.card.card.name for each in self._nodes)
            if name not in outcome.present
        }
        if timetable.advances(served, since if first else None, until, fitted.layout):
            Served(until, absent).save(path)
        for name, reason in absent.items():
            self._warn(f"{name!r} was left out. {reason}")
        times = outcome.times
        span = f", {iso(times[0])} to {iso(times[-1])}" if times else ""
        self._tell(f"Issue times served: {len(times):,}{span}.")
        taken = time.perf_counter() - began
        self._notes.add("forecast", {"absent": absent, "seconds": taken, **strategy.traffic()})

    def _strategy(self, usual: Settings) -> VerticalGMMStrategy:
        settings = from_run_config(to_run_config(usual) | self._stated)
        settings.runtime.name = "flower"
        return VerticalGMMStrategy(
            settings,
            nodes=len(self._nodes),
            names=self._names,
            checkpoint=self._folder.checkpoint,
            resume=self._task == "resume",
            on_round=self._round,
            on_warning=self._warn,
        )

    def _waiting(self, nodes: list[int], waited: float) -> None:
        if self._notes.take_stop():
            raise FederationError("The run was stopped by its coordinator.")
        if waited // _MENTION_SECONDS > self._waited // _MENTION_SECONDS:
            names = ", ".join(sorted(repr(self._names.get(node, node)) for node in nodes))
            self._tell(f"Waiting for {names}, for {waited:.0f} s now.")
        self._waited = waited

    def _round(self, done: Round) -> None:
        _log.info("Round %d: %s, log-likelihood %s", done.round, done.kind, done.log_likelihood)
        self._notes.add("round", done)

    def _tell(self, text: str) -> None:
        _log.info("%s", text)
        self._notes.add("notice", text)

    def _warn(self, text: str) -> None:
        _log.warning("%s", text)
        self._notes.add("warning", text)
