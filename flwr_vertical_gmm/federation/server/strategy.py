"""The Flower strategy. A round is an EM iteration: `train` is the M-step, `evaluate` the E-step."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from logging import getLogger
from pathlib import Path
from typing import Any, TypeVar

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from flwr_vertical_gmm.errors import FederationError, InputError, Kind, RefusalError, VgmmError
from flwr_vertical_gmm.federation import handshake
from flwr_vertical_gmm.federation.job import Job
from flwr_vertical_gmm.federation.server import forecast_run
from flwr_vertical_gmm.federation.server.checkpoint import Checkpoint
from flwr_vertical_gmm.federation.server.fit_run import FitRun
from flwr_vertical_gmm.federation.server.outcome import FitOutcome, ForecastOutcome, Round
from flwr_vertical_gmm.federation.server.planning import Window, planned
from flwr_vertical_gmm.federation.server.session import ServerSession
from flwr_vertical_gmm.federation.server.transport import EVALUATE, TRAIN, Transport
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.base import Dialogue, Estimate
from flwr_vertical_gmm.protocols.em_loop import Found
from flwr_vertical_gmm.protocols.session import FIT
from flwr_vertical_gmm.settings import RuntimeSettings, Settings
from flwr_vertical_gmm.settings.parsing import settings_from
from flwr_vertical_gmm.settings.unchosen import is_chosen

T = TypeVar("T")
# Flower's own logger, so that `flwr run --stream` shows the lines.
_log = getLogger("flwr")


class VerticalGMMStrategy(Strategy):
    """Fits one mixture over the nodes' columns. The model ends up on the nodes, and never here.

    Args:
        settings: Its `data` group is not used: the strategy has no data.
        nodes: How many nodes the federation has, helpers included.
        names: Nodes' names by Flower's node ID, to name one that never answers.
        checkpoint: A file to write after each M-step. It is removed when the fit is done.
        resume: Carry on from that file, with the layout, model and protocol that it holds.
        on_round: Called after each round, in place of a log line.
        on_warning: Called with each warning, in place of a log line.
        on_notice: Called with each note on a choice that was left open, in place of a log line.
        on_exchange: In a fit on shares, called after each exchange with their number so far.

    Attributes:
        settings: As they were given, or as the checkpoint has them. No call changes them.
        outcome: Set by `start`.
        job: Set by `start`. Its `settings` have the period, components and ridge that it settled.

    Examples:
        Four nodes with a column each, in this process:

        >>> import numpy as np
        >>> import flwr_vertical_gmm as vgmm
        >>> names, rows = "abcd", np.random.default_rng(0).normal(size=(600, 4))
        >>> cards = [vgmm.VerticalGMMClient.enrol(name, name, "roster") for name in names]
        >>> def client_fn(context):
        ...     k = context.node_config["partition-id"]
        ...     return vgmm.VerticalGMMClient(names[k], vgmm.ArrayHolding(rows[:, [k]]), "roster")
        >>> settings = vgmm.Settings(model=vgmm.ModelSettings(n_components=1))
        >>> strategy = vgmm.VerticalGMMStrategy(settings, nodes=4)
        >>> with vgmm.EmbeddedGrid(vgmm.make_client_app(client_fn), nodes=4) as grid:
        ...     result = strategy.start(grid)
        >>> strategy.outcome.rows, vgmm.FarmModel.load("a/model.npz").mixture.means.shape
        (600, (1, 4))
    """

    outcome: FitOutcome
    job: Job

    def __init__(
        self,
        settings: Settings | None = None,
        *,
        nodes: int,
        names: Mapping[int, str] | None = None,
        checkpoint: str | Path | None = None,
        resume: bool = False,
        on_round: Callable[[Round], None] | None = None,
        on_warning: Callable[[str], None] | None = None,
        on_notice: Callable[[str], None] | None = None,
        on_exchange: Callable[[int], None] | None = None,
    ) -> None:
        self.settings, self._nodes = settings or Settings(), nodes
        self._path = None if checkpoint is None else Path(checkpoint)
        self._resumed: Checkpoint | None = None
        if resume:
            if self._path is None:
                raise InputError("There is nothing to resume from. Give a checkpoint file.")
            self._resumed = Checkpoint.load(self._path)
            stored = settings_from(self._resumed.settings)
            self.settings = replace(stored, data=self.settings.data, runtime=self.settings.runtime)
        self._protocol = protocol_named(self.settings.protocol.name)
        self._protocol.forecast_noise(self.settings.protocol)
        self._transport = Transport(self.settings.runtime, names)
        self._on_round, self._warn = on_round or self._log_round, on_warning or _log.warning
        self._tell, self._on_exchange = on_notice or _log.info, on_exchange or (lambda _: None)
        # What `plan` has settled for the next fit, with its notes on that.
        self._planned: tuple[Settings, list[str]] | None = None
        self._rounds: _Rounds | None = None

    def plan(
        self,
        grid: Grid,
        *,
        latest: int | None = None,
        length: int | None = None,
        after: int | None = None,
    ) -> None:
        """Ask the nodes, and settle what the settings leave open so that they will take the fit.

        `start` does this itself. Call it first only to give its arguments.

        Args:
            grid: Flower's grid.
            latest: The latest end of the training period, in seconds since 1970, if the layout has
                none. None is now. An earlier one is taken if the nodes' ledgers require it.
            length: Train on about so many seconds before the end, and not from the layout's start.
            after: Such an earlier end must be later than this.
        """
        window = Window(latest or int(time.time()), length, after)
        self._planned = self._plan(grid, self.settings, window)

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord | None = None,
        num_rounds: int | None = None,
        timeout: float | None = None,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
        should_stop: Callable[[int, Result], bool] | None = None,
    ) -> Result:
        """Fit until `tol` is met. `num_rounds` and `timeout` replace `max_iter` and the time-out.

        Raises:
            FederationError: A node refused, failed or did not answer.
        """
        if initial_arrays or train_config or evaluate_config or evaluate_fn:
            raise InputError(
                "This strategy never holds the model, so it takes no arrays, configs or "
                "evaluate_fn. Use its settings, and warm_start to begin from the nodes' model."
            )
        if should_stop:
            raise InputError(
                "The nodes agree to a fit's end before it begins, so this strategy takes no "
                "should_stop. Use num_rounds, or tol in its settings."
            )
        planned, self._planned = self._planned, None
        settings, notes = planned or (self.settings, [])
        if num_rounds is not None:
            settings = replace(settings, model=replace(settings.model, max_iter=num_rounds))
        if timeout is not None:
            settings = replace(settings, runtime=replace(settings.runtime, timeout=timeout))
        resumed = self._resumed
        try:
            return self._fit(grid, settings, notes if planned else None)
        except FederationError as error:
            if not (resumed and resumed.before_blur and error.kind is Kind.OUTDATED):
                raise
        self._tell("The nodes now add noise that the checkpoint lacks, so the fit starts again.")
        return self._fit(grid, settings, notes)

    def forecast(self, grid: Grid, first: int, last: int) -> ForecastOutcome:
        """Have each farm get its forecasts for the issue times from `first` to `last`.

        Times are seconds since 1970. A farm that is absent or fails is marginalised out.
        """
        if self._protocol.exposure and not hasattr(self, "outcome"):
            self._warn(self._protocol.exposure)
        return forecast_run.forecast(grid, self._transport, self.settings, self._nodes, first, last)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Send the responsibilities, as the protocol blinds them."""
        return self._current.begin(TRAIN, server_round)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Finish the M-step. There are no arrays to return: the estimate is blinded."""
        estimate: Estimate | None = self._current.server.finish(replies)
        if estimate is None:  # On shares, only the nodes see the components' sizes.
            return None, None
        return None, MetricRecord({"smallest-component": float(estimate.counts.min())})

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Send the estimate, as the protocol blinds it."""
        return self._current.begin(EVALUATE, server_round)

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Finish the E-step. Its metric is the mean log-likelihood."""
        likelihood = self._current.server.finish(replies)
        return None if likelihood is None else MetricRecord({"log-likelihood": likelihood})

    def summary(self) -> None:
        """Log the settings that the nodes see."""
        for group in (self.settings.layout, self.settings.model, self.settings.protocol):
            _log.info("\t%s", group)

    def traffic(self) -> dict[str, Any]:
        """Exchanges so far, the largest message, and each node's payload bytes up and down."""
        traffic, names = self._transport.traffic, self._transport.names
        by_name = sorted((names.get(node, f"node {node}"), node) for node in traffic.down)
        return {
            "exchanges": traffic.exchanges,
            "largest_message": traffic.largest_message,
            "bytes": {name: {"up": traffic.up[n], "down": traffic.down[n]} for name, n in by_name},
        }

    def _fit(self, grid: Grid, settings: Settings, notes: list[str] | None) -> Result:
        """Without `notes`, the settings have not been planned yet."""
        with self._fitting(grid, settings.runtime) as server:
            if notes is None:
                settings, notes = self._plan(grid, settings, Window(int(time.time())))
            if self._protocol.exposure:
                self._warn(self._protocol.exposure)
            resumed, self._resumed = self._resumed, None
            run = FitRun(server, server.open(settings, self._nodes, self._connected(grid)), resumed)
            rounds = self._rounds = _Rounds(self, server, run.progress.rounds)
            if run.expectation:
                self._tell(run.expectation)
            outcome = run.fit(rounds, self._path, self._on_round, self._count_exchange)
        self.outcome = replace(outcome, notes=[*notes, *outcome.notes])
        self.job = Job(run.session, outcome.n_components)
        for note in outcome.notes:
            self._tell(note)
        for warning in outcome.warnings:
            self._warn(warning)
        return rounds.result

    def _count_exchange(self) -> None:
        self._on_exchange(self._transport.traffic.exchanges)

    def _log_round(self, done: Round) -> None:
        value = f"{self._transport.traffic.exchanges} exchanges so far"
        if done.log_likelihood is not None:
            value = f"log-likelihood {done.log_likelihood:.6f}"
        _log.info("Round %d: %s with %d components, %s", *done[:3], value)

    def _plan(self, grid: Grid, settings: Settings, window: Window) -> tuple[Settings, list[str]]:
        if not self._protocol.fills_gaps:
            settings = replace(settings, layout=replace(settings.layout, gaps="drop"))
        settled = settings.layout.end and is_chosen(settings.model.n_components)
        if self._resumed or (settled and window.length is None):
            return settings, []
        server = ServerSession(grid, self._transport, FIT)
        told = server.consult(settings, self._nodes, self._connected(grid))
        advice = {self._transport.label(node): each for node, each in told.items()}
        # Nodes must not each read the end off their own clocks.
        settings, notes = planned(settings, advice, window)
        for note in notes:
            self._tell(note)
        return settings, notes

    @contextmanager
    def _fitting(self, grid: Grid, runtime: RuntimeSettings) -> Iterator[ServerSession]:
        """A fit's session. If the fit fails, the nodes are told to delete their state."""
        server, self._transport.runtime = ServerSession(grid, self._transport, FIT), runtime
        try:
            yield server
        except Exception as error:
            with suppress(Exception):  # The first error is the one to report.
                server.close(str(error) if isinstance(error, VgmmError) else "The strategy failed.")
            if isinstance(error, RefusalError):
                raise FederationError(f"The fit stopped. {error}", kind=error.kind) from None
            raise
        finally:
            self._transport.runtime, self._rounds = self.settings.runtime, None

    def _connected(self, grid: Grid) -> list[int]:
        handshake.require_enough(self.settings, self._nodes, FIT, self._nodes)
        connected = self._transport.wait_for(grid, self._nodes)
        if len(connected) < self._nodes:
            away = [
                repr(name) for node, name in self._transport.names.items() if node not in connected
            ]
            raise FederationError(
                f"Only {len(connected)} of {self._nodes} nodes connected within "
                f"{self._transport.runtime.timeout:g} s. Start {', '.join(away) or 'the others'}."
            )
        return connected

    @property
    def _current(self) -> "_Rounds":
        if self._rounds is None:
            raise FederationError("No fit is under way. Call the strategy's start method.")
        return self._rounds


@dataclass
class _Rounds:
    """Takes the EM loop's dialogues through the strategy's hooks, as Flower's own loop would."""

    strategy: VerticalGMMStrategy
    server: ServerSession
    done: list[Round]
    result: Result = field(default_factory=Result)
    due: dict[str, Dialogue[Any]] = field(default_factory=dict)

    def train(self, dialogue: Dialogue[Found]) -> Found:
        messages = self._configured(TRAIN, dialogue, self.strategy.configure_train)
        replies = self.server.transport.send(self.server.grid, messages)
        if metrics := self.strategy.aggregate_train(self._number, replies)[1]:
            self.result.train_metrics_clientapp[self._number] = metrics
        estimate: Found = self.server.result
        return estimate

    def evaluate(self, dialogue: Dialogue[float | None]) -> float | None:
        messages = self._configured(EVALUATE, dialogue, self.strategy.configure_evaluate)
        replies = self.server.transport.send(self.server.grid, messages)
        if metrics := self.strategy.aggregate_evaluate(self._number, replies):
            self.result.evaluate_metrics_clientapp[self._number] = metrics
        likelihood: float | None = self.server.result
        return likelihood

    def query(self, dialogue: Dialogue[T]) -> T:
        return self.server.run(dialogue)

    def begin(self, phase: str, number: int) -> list[Message]:
        if phase not in self.due:
            raise FederationError(
                f"It is not the turn of {phase}. Call the strategy's start method."
            )
        return self.server.begin(self.due.pop(phase), phase, str(number))

    def _configured(
        self, phase: str, dialogue: Dialogue[Any], configure: Callable[..., Iterable[Message]]
    ) -> list[Message]:
        self.due[phase] = dialogue
        return list(configure(self._number, ArrayRecord(), ConfigRecord(), self.server.grid))

    @property
    def _number(self) -> int:
        return len(self.done) + 1
