"""One fit, from the common rows to the released model: all the state that the strategy has."""

from collections.abc import Callable
from math import isnan, nan
from pathlib import Path
from typing import Any

from flwr_vertical_gmm.errors import FederationError, TooFewRowsError
from flwr_vertical_gmm.federation import handshake
from flwr_vertical_gmm.federation.server.checkpoint import Checkpoint
from flwr_vertical_gmm.federation.server.outcome import FitOutcome, Round
from flwr_vertical_gmm.federation.server.session import ServerSession
from flwr_vertical_gmm.forecasting.layouts import is_far_ahead
from flwr_vertical_gmm.mixture.gaussian import aic, bic
from flwr_vertical_gmm.notices import NotConverged
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.base import Dialogue, Exchange
from flwr_vertical_gmm.protocols.em_loop import QUERY, Attempt, EmLoop, Task
from flwr_vertical_gmm.protocols.session import Session
from flwr_vertical_gmm.settings import ModelSettings
from flwr_vertical_gmm.settings.unchosen import is_chosen
from flwr_vertical_gmm.wire import Fields

# With fewer rows for each column than this, a model forecasts worse than none.
_ROWS_PER_COLUMN = 4


class FitRun:
    """Making one sets the protocol up, and runs on to the first task that belongs to a round.

    Args:
        path: Where to keep a checkpoint, if anywhere.
        resumed: The checkpoint to carry on from.

    Attributes:
        task: The half-step whose turn it is, or None once EM has ended.
    """

    def __init__(
        self,
        server: ServerSession,
        session: Session,
        path: Path | None,
        resumed: Checkpoint | None,
        on_round: Callable[[Round], None],
    ) -> None:
        self.server, self._path, self._on_round = server, path, on_round
        self._protocol = protocol_named(session.settings.protocol.name)
        self._coordinator = self._protocol.coordinator(session)
        rows = server.run(self._coordinator.set_up())
        self.progress = progress = _progress_for(session, rows, resumed)
        self.session = self._coordinator.session
        self._weigh_gaps(rows)
        self._loop = EmLoop(
            self._coordinator,
            rows,
            max(self._protocol.smallest_component(session), self._coordinator.smallest),
            progress.attempts,
            save=lambda: progress.save(path) if path else None,
        )
        self._tasks = self._loop.tasks()
        self.task: Task | None = None
        self.advance(None)

    def advance(self, result: Any) -> None:
        """Give the EM loop a result, and run on to the next task that belongs to a round."""
        progress = self.progress
        try:
            self.task = self._tasks.send(result)
            while self.task.phase == QUERY:
                likelihood = self.server.run(self.task.dialogue)
                # A resumed fit owes the E-step of the round that it stopped in.
                if len(progress.rounds) < sum(each.rounds for each in progress.attempts):
                    self.record(self.task, likelihood)
                self.task = self._tasks.send(likelihood)
        except StopIteration as end:
            self.task = None
            self._best: Attempt = end.value

    def record(self, task: Task, likelihood: float) -> None:
        rounds = self.progress.rounds
        kind, value = (
            ("k-means", None)
            if task.plan.kmeans
            else ("em", None if isnan(likelihood) else likelihood)
        )
        rounds.append(Round(len(rounds) + 1, kind, task.plan.components, task.attempt, value))
        self._on_round(rounds[-1])

    def release(self) -> FitOutcome:
        """Have every node keep the best model."""
        assert self._best.estimate is not None
        replies = self.server.run(self._coordinator.release(self._best.plan, self._best.estimate))
        self.server.run(_commit(replies))
        if self._path:
            self._path.unlink(missing_ok=True)
        return self._outcome()

    def _weigh_gaps(self, rows: int) -> None:
        """Say what dropping the rows with gaps has cost, and stop if it has cost too much."""
        fullest, width = self._coordinator.fullest, self.session.width
        if not 0 < rows < fullest:
            return
        cost = f"Gaps cost {fullest - rows:,} of the {fullest:,} rows that the fullest farm has"
        blind = "" if self._protocol.fills_gaps else " and the protocol blind"
        remedy = f"Train on all with --gaps fill{blind}."
        if rows < min(_ROWS_PER_COLUMN * width, fullest / 2):
            raise TooFewRowsError(
                f"{cost}. The other {rows:,} are too few for {width:,} columns. {remedy}"
            )
        self._coordinator.warnings.add(f"{cost}. {remedy}")

    def _notes(self) -> list[str]:
        model, components = self.session.settings.model, self._best.plan.components
        size, notes = f"{self._best.plan.rows:,} rows by {self.session.width:,} columns", []
        if not is_chosen(model.n_components) and not model.select and components == 1:
            if model.n_components > 1:
                cause = f"{size} do not fall into two"
            elif is_far_ahead(self.session.settings.layout):
                cause = "a second does not help this far ahead"
            else:
                cause = f"{size} are too short a record for two"
            notes.append(f"The model has one component: {cause}.")
        if not is_chosen(model.reg_covar) and model.reg_covar != ModelSettings.reg_covar:
            notes.append(f"The ridge reg_covar is {model.reg_covar:g}, to suit {size}.")
        return notes

    def _outcome(self) -> FitOutcome:
        best, session = self._best, self.session
        model, warnings = session.settings.model, sorted(self._coordinator.warnings)
        size = (best.likelihoods[-1], best.plan.rows, best.plan.components, session.width)
        if not best.converged(model.tol) and model.max_iter:
            warnings.append(
                NotConverged(
                    f"The fit did not converge in {model.max_iter} iterations. "
                    "Raise max_iter or tol, or use fewer components."
                )
            )
        return FitOutcome(
            farms=[member.name for member in session.members if member.width],
            helpers=[member.name for member in session.members if not member.width],
            threshold=self._protocol.threshold(session.settings.protocol, session.nodes),
            rows=best.plan.rows,
            columns=session.width,
            n_components=best.plan.components,
            n_iter=1 if best.is_withheld else len(best.likelihoods) - 1,
            converged=best.converged(model.tol),
            lower_bound=nan if best.is_withheld else best.lower_bound,
            log_likelihood=best.likelihoods[-1],
            bic=bic(*size),
            aic=aic(*size),
            scores=self._loop.scores,
            rounds=self.progress.rounds,
            warnings=warnings,
            notes=self._notes(),
        )


def _progress_for(session: Session, rows: int, resumed: Checkpoint | None) -> Checkpoint:
    names = [member.name for member in session.members]
    if resumed and (resumed.members, resumed.rows) != (names, rows):
        raise FederationError(
            "The nodes or their common rows have changed since the checkpoint. Fit afresh."
        )
    terms = handshake.terms_of(session.settings, session.nodes)
    return resumed or Checkpoint(terms["settings"], names, rows)


def _commit(replies: list[Fields]) -> Dialogue[None]:
    """Once every node has stored the same model, the word to use it."""
    if len({reply.get("fingerprint") for reply in replies}) != 1:
        raise FederationError(
            "The nodes did not all arrive at the same model, so none of them uses it. "
            "Check that all run the same release."
        )
    yield Exchange(handshake.COMMIT)
