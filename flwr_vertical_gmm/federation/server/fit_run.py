"""One fit, from the common rows to the released model: all the state that the strategy has."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path

from flwr_vertical_gmm.errors import FederationError, Kind, TooFewRowsError, VgmmError
from flwr_vertical_gmm.federation import handshake
from flwr_vertical_gmm.federation.server.checkpoint import Checkpoint
from flwr_vertical_gmm.federation.server.drills import undecided
from flwr_vertical_gmm.federation.server.outcome import FitOutcome, Round
from flwr_vertical_gmm.federation.server.session import ServerSession
from flwr_vertical_gmm.files import remove
from flwr_vertical_gmm.forecasting.layouts import is_far_ahead
from flwr_vertical_gmm.mixture.gaussian import aic, bic
from flwr_vertical_gmm.notices import NotConverged
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.base import Dialogue, Exchange
from flwr_vertical_gmm.protocols.blind.on_shares.relay import Relay
from flwr_vertical_gmm.protocols.em_loop import EmLoop, Host
from flwr_vertical_gmm.protocols.search import Fitted, Search
from flwr_vertical_gmm.protocols.session import Pass, Session
from flwr_vertical_gmm.settings import ModelSettings
from flwr_vertical_gmm.wire import Fields

# With fewer rows for each column than this, a model forecasts worse than none.
_ROWS_PER_COLUMN = 4


class FitRun:
    """Making one sets the protocol up. `fit` then takes it to its end.

    Args:
        resumed: The checkpoint to carry on from.

    Attributes:
        progress: What a checkpoint holds.
        expectation: What to tell the user of a fit that will be slow.
    """

    def __init__(self, server: ServerSession, session: Session, resumed: Checkpoint | None) -> None:
        self._server, self._protocol = server, protocol_named(session.asked.protocol.name)
        self._coordinator = self._protocol.coordinator(session)
        with _naming_suspects(session):
            server.run(self._coordinator.set_up())
        self.session = session = self._coordinator.session
        names = [member.name for member in session.members]
        if resumed and (resumed.members, resumed.rows) != (names, session.rows):
            raise FederationError(
                "The nodes or their common rows have changed since the checkpoint. Fit afresh."
            )
        if resumed and resumed.on_shares != session.on_shares:
            raise FederationError(
                "The nodes' trust in the coordinator has changed since the checkpoint. Fit afresh."
            )
        terms = handshake.terms_of(session.asked, session.nodes)
        self.progress = resumed or Checkpoint(
            terms["settings"], names, session.rows, on_shares=session.on_shares
        )
        self.expectation = self._coordinator.expectation
        self._weigh_gaps()

    def fit(
        self,
        host: Host,
        path: Path | None,
        on_round: Callable[[Round], None],
        on_exchange: Callable[[], None],
    ) -> FitOutcome:
        """Run EM, with a checkpoint at `path`, and have every node keep the best model."""
        coordinator, progress, rounds = self._coordinator, self.progress, self.progress.rounds
        saved = deque[Checkpoint](maxlen=2)

        def record(plan: Pass, attempt: int, likelihood: float | None) -> None:
            if len(rounds) < sum(each.rounds for each in progress.attempts):  # Once, if resumed.
                kind = "k-means" if plan.kmeans else "em"
                rounds.append(Round(len(rounds) + 1, kind, plan.components, attempt, likelihood))
                on_round(rounds[-1])

        def save() -> None:
            if path:
                progress.save(path)
                saved.append(deepcopy(progress))

        smallest = max(self._protocol.smallest_component(self.session), coordinator.smallest)
        search = Search(self.session, smallest, progress.attempts)
        try:
            with _naming_suspects(self.session):
                if self.session.on_shares:
                    best = Relay(search, host, save, record, on_exchange).fit()
                else:
                    best = EmLoop(coordinator, search, host, save, record).fit()
        except VgmmError as error:
            if path and (error.kind is Kind.IMPOSSIBLE or (saved and error.kind is Kind.OUTDATED)):
                # The last estimate may hold the damage. The one before it has stood a whole round.
                if len(saved) > 1:
                    saved[0].save(path)
                else:
                    remove(path)
            raise
        self._server.run(commit(best.replies))
        if path:
            remove(path)
        return self._outcome(best, search.scores)

    def _weigh_gaps(self) -> None:
        """Say what dropping the rows with gaps has cost, and stop if it has cost too much."""
        fullest, rows, width = self._coordinator.fullest, self.session.rows, self.session.width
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

    def _notes(self, plan: Pass) -> list[str]:
        session, model = self.session, self.session.settings.model
        size, notes = f"{plan.rows:,} rows by {session.width:,} columns", []
        if session.is_open("n_components") and not model.select and plan.components == 1:
            if model.n_components > 1:
                cause = f"{size} do not fall into two"
            elif is_far_ahead(session.settings.layout):
                cause = "a second does not help this far ahead"
            else:
                cause = f"{size} are too short a record for two"
            notes.append(f"The model has one component: {cause}.")
        if session.is_open("reg_covar") and model.reg_covar > ModelSettings.reg_covar:
            notes.append(f"The ridge reg_covar is {model.reg_covar:g}, to suit {size}.")
        return notes

    def _outcome(self, best: Fitted, scores: dict[int, float]) -> FitOutcome:
        session, model = self.session, self.session.settings.model
        left_out = {
            k: why for each in self._server.announcements for k, why in each.left_out.items()
        }
        warnings = [f"The farm {farm!r} is left out. {why}" for farm, why in left_out.items()]
        warnings += sorted(self._coordinator.warnings)
        if not best.converged and model.max_iter:
            warnings.append(
                NotConverged(
                    f"The fit did not converge in {model.max_iter} iterations. "
                    "Raise max_iter or tol (--max-iter, --tol), or use fewer components."
                )
            )
        size = (best.log_likelihood, best.plan.rows, best.plan.components, session.width)
        return FitOutcome(
            farms=[farm.name for farm in session.farms],
            helpers=[member.name for member in session.members if not member.farms],
            threshold=self._protocol.threshold(session.asked.protocol, session.nodes),
            rows=best.plan.rows,
            columns=session.width,
            n_components=best.plan.components,
            n_iter=best.n_iter,
            converged=best.converged,
            lower_bound=best.lower_bound,
            log_likelihood=size[0],
            bic=bic(*size),
            aic=aic(*size),
            scores=scores,
            rounds=self.progress.rounds,
            warnings=warnings,
            notes=self._notes(best.plan),
            owners=session.owner_names,
            left_out=left_out,
            on_shares=session.on_shares,
        )


@contextmanager
def _naming_suspects(session: Session) -> Iterator[None]:
    try:
        yield
    except VgmmError as error:
        if error.kind is not Kind.IMPOSSIBLE:
            raise
        lead = "" if isinstance(error, FederationError) else "The fit stopped. "
        verdict = undecided(map(repr, session.names))
        text = f"{lead}{error}\nNo node's model has changed. {verdict}"
        raise FederationError(text, kind=error.kind) from None


def commit(replies: list[Fields]) -> Dialogue[None]:
    """Once every node has stored the same model, the word to use it."""
    if len({reply.get("fingerprint") for reply in replies}) != 1:
        raise FederationError(
            "The nodes did not all arrive at the same model, so none of them uses it. "
            "Check that all run the same release."
        )
    yield Exchange(handshake.COMMIT)
