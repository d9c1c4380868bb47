"""The Flower strategy. A round is an EM iteration: `train` is the M-step, `evaluate` the E-step."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from logging import getLogger
from pathlib import Path
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from flwr_vertical_gmm.errors import FederationError, InputError, RefusalError
from flwr_vertical_gmm.federation import forecast_run, handshake
from flwr_vertical_gmm.federation.checkpoint import Checkpoint
from flwr_vertical_gmm.federation.courier import Courier
from flwr_vertical_gmm.federation.outcome import FitOutcome, ForecastOutcome, Round
from flwr_vertical_gmm.federation.packets import EVALUATE, QUERY, TRAIN
from flwr_vertical_gmm.federation.relay import Conversation, Relay
from flwr_vertical_gmm.federation.schedule import Attempt, Schedule, Task
from flwr_vertical_gmm.mixture.gaussian import aic, bic
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.base import Dialogue, Exchange
from flwr_vertical_gmm.protocols.session import FIT, Session
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.layout import iso
from flwr_vertical_gmm.settings.parsing import settings_from

NOT_CONVERGED = "The fit did not converge"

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

    Attributes:
        outcome: Set by `start`.
    """

    outcome: FitOutcome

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
        self._courier = Courier(self.settings.runtime, names)
        self._on_round, self._warn = on_round or _log_round, on_warning or _log.warning
        self._task: Task | None = None

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord | None = None,
        num_rounds: int | None = None,
        timeout: float | None = None,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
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
        self._settle(num_rounds, timeout)
        self._relay = Relay(grid, self._courier, FIT)
        try:
            return self._fit(grid)
        except Exception as error:
            with suppress(Exception):  # The first error is the one to report.
                self._relay.close()
            if isinstance(error, RefusalError):
                raise FederationError(f"The fit stopped. {error}") from None
            raise

    def forecast(self, grid: Grid, first: int, last: int) -> ForecastOutcome:
        """Have each farm get its forecasts for the issue times from `first` to `last`.

        Times are seconds since 1970. A farm that is absent is marginalised out.
        """
        if self._protocol.exposure and not hasattr(self, "outcome"):
            self._warn(self._protocol.exposure)
        return forecast_run.forecast(grid, self._courier, self.settings, self._nodes, first, last)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Send the responsibilities, as the protocol disguises them."""
        return self._begin(TRAIN, server_round)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Finish the M-step. There are no arrays to return: the estimate is disguised."""
        estimate = self._conversation.finish(replies)
        self._advance(estimate)
        return None, MetricRecord({"smallest-component": float(estimate.counts.min())})

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Send the estimate, as the protocol disguises it."""
        return self._begin(EVALUATE, server_round)

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Finish the E-step. Its metric is the mean log-likelihood."""
        likelihood = self._conversation.finish(replies)
        self._record(likelihood)
        metrics = (
            None if self._current.plan.kmeans else MetricRecord({"log-likelihood": likelihood})
        )
        self._advance(likelihood)
        return metrics

    def summary(self) -> None:
        for group in (self.settings.layout, self.settings.model, self.settings.protocol):
            _log.info("\t%s", group)

    def traffic(self) -> dict[str, Any]:
        """Exchanges so far, the largest message, and each node's payload bytes up and down."""
        traffic, names = self._courier.traffic, self._courier.names
        by_name = sorted((names.get(node, f"node {node}"), node) for node in traffic.down)
        return {
            "exchanges": traffic.exchanges,
            "largest_message": traffic.largest_message,
            "bytes": {name: {"up": traffic.up[n], "down": traffic.down[n]} for name, n in by_name},
        }

    def _fit(self, grid: Grid) -> Result:
        if self._protocol.exposure:
            self._warn(self._protocol.exposure)
        session = self._open(grid)
        coordinator = self._protocol.coordinator(session)
        self._progress = progress = self._progress_for(
            session, self._relay.run(coordinator.set_up())
        )
        schedule = Schedule(
            coordinator,
            progress.rows,
            self._protocol.smallest_component(session),
            progress.attempts,
            save=lambda: progress.save(self._path) if self._path else None,
        )
        self._tasks = schedule.tasks()
        self._advance(None)

        result, nothing = Result(), (ArrayRecord(), ConfigRecord())
        while self._task:
            number = len(progress.rounds) + 1
            replies = self._courier.send(grid, list(self.configure_train(number, *nothing, grid)))
            if metrics := self.aggregate_train(number, replies)[1]:
                result.train_metrics_clientapp[number] = metrics
            replies = self._courier.send(
                grid, list(self.configure_evaluate(number, *nothing, grid))
            )
            if metrics := self.aggregate_evaluate(number, replies):
                result.evaluate_metrics_clientapp[number] = metrics

        assert self._best.estimate is not None
        self._relay.run(_committed(coordinator.release(self._best.plan, self._best.estimate)))
        if self._path:
            self._path.unlink(missing_ok=True)
        self.outcome = self._outcome(session, schedule.scores, sorted(coordinator.warnings))
        for warning in self.outcome.warnings:
            self._warn(warning)
        return result

    def _settle(self, max_iter: int | None, timeout: float | None) -> None:
        """Fix the end of the training period, which nodes must not each read off their clocks."""
        layout, model, runtime = self.settings.layout, self.settings.model, self.settings.runtime
        self.settings = replace(
            self.settings,
            layout=replace(layout, end=layout.end or iso(layout.end_time)),
            model=model if max_iter is None else replace(model, max_iter=max_iter),
            runtime=runtime if timeout is None else replace(runtime, timeout=timeout),
        )
        self._courier.runtime = self.settings.runtime

    def _open(self, grid: Grid) -> Session:
        handshake.require_enough(self.settings, self._nodes, FIT, self._nodes)
        connected = self._courier.wait_for(grid, self._nodes)
        if len(connected) < self._nodes:
            away = [
                repr(name) for node, name in self._courier.names.items() if node not in connected
            ]
            raise FederationError(
                f"Only {len(connected)} of {self._nodes} nodes connected within "
                f"{self.settings.runtime.timeout:g} s. Start {', '.join(away) or 'the others'}."
            )
        return self._relay.open(self.settings, self._nodes, connected)

    def _progress_for(self, session: Session, rows: int) -> Checkpoint:
        names, resumed = [member.name for member in session.members], self._resumed
        self._resumed = None
        if resumed and (resumed.members, resumed.rows) != (names, rows):
            raise FederationError(
                "The nodes or their common rows have changed since the checkpoint. Fit afresh."
            )
        terms = handshake.terms_of(self.settings, self._nodes)
        return resumed or Checkpoint(terms["settings"], names, rows)

    def _advance(self, result: Any) -> None:
        """Give the schedule a result, and run on to the next task that belongs to a round."""
        try:
            self._task = self._tasks.send(result)
            while self._task.phase == QUERY:
                likelihood = self._relay.run(self._task.dialogue)
                # A resumed fit owes the E-step of the round that it stopped in.
                if len(self._progress.rounds) < sum(
                    each.rounds for each in self._progress.attempts
                ):
                    self._record(likelihood)
                self._task = self._tasks.send(likelihood)
        except StopIteration as end:
            self._task = None
            self._best: Attempt = end.value

    @property
    def _current(self) -> Task:
        if self._task is None:
            raise FederationError("No fit is under way. Call the strategy's start method.")
        return self._task

    def _begin(self, phase: str, server_round: int) -> list[Message]:
        if self._current.phase != phase:
            raise FederationError(
                f"It is not the turn of {phase}. Call the strategy's start method."
            )
        self._conversation = Conversation(
            self._relay, self._current.dialogue, phase, str(server_round)
        )
        return self._conversation.messages()

    def _record(self, likelihood: float) -> None:
        task, rounds = self._current, self._progress.rounds
        kind, value = ("k-means", None) if task.plan.kmeans else ("em", likelihood)
        rounds.append(Round(len(rounds) + 1, kind, task.plan.components, task.attempt, value))
        self._on_round(rounds[-1])

    def _outcome(
        self, session: Session, scores: dict[int, float], warnings: list[str]
    ) -> FitOutcome:
        best, model = self._best, self.settings.model
        size = (best.likelihoods[-1], best.plan.rows, best.plan.components, session.width)
        if not best.converged(model.tol) and model.max_iter:
            warnings.append(
                f"{NOT_CONVERGED} in {model.max_iter} iterations. "
                "Raise max_iter or tol, or use fewer components."
            )
        return FitOutcome(
            farms=[member.name for member in session.members if member.width],
            helpers=[member.name for member in session.members if not member.width],
            threshold=self._protocol.threshold(self.settings.protocol, self._nodes),
            rows=best.plan.rows,
            columns=session.width,
            n_components=best.plan.components,
            n_iter=len(best.likelihoods) - 1,
            converged=best.converged(model.tol),
            lower_bound=best.lower_bound,
            log_likelihood=best.likelihoods[-1],
            bic=bic(*size),
            aic=aic(*size),
            scores=scores,
            rounds=self._progress.rounds,
            warnings=warnings,
        )


def _committed(release: Dialogue[None]) -> Dialogue[None]:
    """The release, and then, once every node has stored the same model, the word to use it."""
    replies: Any = None
    with suppress(StopIteration):
        while True:
            replies = yield release.send(replies)
    if len({reply.get("fingerprint") for reply in replies}) != 1:
        raise FederationError(
            "The nodes did not all arrive at the same model, so none of them uses it. "
            "Check that all run the same release."
        )
    yield Exchange(handshake.COMMIT)


def _log_round(done: Round) -> None:
    value = "" if done.log_likelihood is None else f", log-likelihood {done.log_likelihood:.6f}"
    _log.info("Round %d: %s with %d components%s", done.round, done.kind, done.components, value)
