"""The nodes' own EM loop. They stop a start, judge convergence and choose the model themselves.

The committee computes. Its first node tells the nodes outside it what comes next, so that those
too take no order from the strategy.
"""

from dataclasses import replace
from functools import cached_property
from logging import getLogger

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.errors import RefusalError, TooFewRowsError
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.protocols.base import Estimate
from flwr_vertical_gmm.protocols.blind import plausibility
from flwr_vertical_gmm.protocols.blind.dealing import Dealing
from flwr_vertical_gmm.protocols.blind.on_shares import turns
from flwr_vertical_gmm.protocols.blind.on_shares.committee import Exchanges, HeldShares
from flwr_vertical_gmm.protocols.blind.on_shares.sizes import LEAST_COUNT, SUM_BITS
from flwr_vertical_gmm.protocols.blind.on_shares.stages import COUNTS, HIDDEN, SPREAD, SUMS, Stages
from flwr_vertical_gmm.protocols.blind.on_shares.turns import Turn
from flwr_vertical_gmm.protocols.blind.phase import BlindPhase, Secrets
from flwr_vertical_gmm.protocols.blind.precision import RESOLUTION, WIDENED, is_resolved
from flwr_vertical_gmm.protocols.owner import Training
from flwr_vertical_gmm.protocols.search import Attempt, Search
from flwr_vertical_gmm.protocols.session import Pass
from flwr_vertical_gmm.protocols.start import Tickets
from flwr_vertical_gmm.protocols.steps import AGAIN, step
from flwr_vertical_gmm.secure import products, reproducible
from flwr_vertical_gmm.secure.exchange import Awaited, Stage, ToOpen
from flwr_vertical_gmm.secure.randomness import derive
from flwr_vertical_gmm.secure.shared import Shared
from flwr_vertical_gmm.secure.softmax import TOTAL
from flwr_vertical_gmm.settings.parsing import groups_of
from flwr_vertical_gmm.wire import Fields

_LOG = getLogger(__name__)


class OnShares(BlindPhase[Training]):
    """All members have the same state but for their shares.

    Attributes:
        brought: From each node, the `smallest` component that it allows, and a hash of its `rows`.
        origin: Names the M-step that the fit resumes from, until the members have compared it.
        place: That of the turn's next stage.
    """

    attempts: list[Attempt]
    brought: list[Fields]
    origin: bytes | None = None
    turn: Turn
    place: int

    def is_due(self) -> bool:
        return self.session.on_shares

    @step
    def ready(self) -> Fields:
        """Begin afresh, or from the member's ticket of an M-step."""
        if not self._computes:
            return {}
        self.brought = [self.received(node) for node in self.session.everyone]
        ticket = self.node.asked.get("ticket")
        kept: Fields = self._tickets.redeem(ticket) if ticket else {"origin": b"", "attempts": []}
        self.attempts = wire.restored(list[Attempt], kept["attempts"])
        self.origin = kept["origin"]
        try:
            self._search.require_rows()
        except TooFewRowsError as error:
            raise RefusalError(str(error)) from None
        for member in Dealing(self.node).committees.computing:
            self.send(member, {"origin": self.origin})
        Exchanges(self.node).awaited = {}
        return self._announced(self._next_start(), 0)

    @step
    def compute(self) -> Fields:
        """Take the next stage of the turn. The last one keeps the model."""
        if self._computes:
            self._require_same_origin()
        else:
            self._follow()
        turn, place, exchanges = self.turn, self.place, Exchanges(self.node)
        if (turn.kind, place) == (turns.M_STEP, 0):
            self.owner.note_round(turn.plan.start_name(turn.attempt), turn.rounds)
        opened = exchanges.receive()
        self._require_possible(opened)
        if (turn.kind, place) == (turns.RELEASE, 1):
            return self._keep(opened[SUMS])
        if not self._computes:
            return {AGAIN: True}
        reply, held = self._take_in(opened), HeldShares(self.memory)
        stages = self._stages(turn, opened)
        reply |= exchanges.ask(stages[place](held))
        if place + 1 < len(stages) or turn.kind == turns.RELEASE:
            return {**reply, **self._announced(turn, place + 1), AGAIN: True}
        return {**reply, **self._announced(self._next_turn(), 0), AGAIN: True}

    def _require_possible(self, opened: dict[str, Floats]) -> None:
        """A cut may let damage through, which then shows in the next value that is opened."""
        plan, sizes, width = self.turn.plan, Dealing(self.node).sizes, self.session.width + 1
        if COUNTS in opened:
            plausibility.require_counts(opened[COUNTS], plan.rows)
        if SUMS in opened:
            plausibility.require_moments(opened[SUMS], width, sizes.rows * width)
        if HIDDEN in opened and self._attempt.estimate:
            bound = sizes.rows * width * 4**sizes.mask_bound
            plausibility.require_moments(opened[HIDDEN], width, bound)
        if SPREAD in opened:
            plausibility.require_spread(opened[SPREAD][0], sizes.threshold)
        if TOTAL in opened:
            fitted = not plan.first and self._attempt.estimate is not None
            plausibility.require_likelihood(opened[TOTAL][0] / plan.rows, width, fitted=fitted)

    def _stages(self, turn: Turn, opened: dict[str, Floats]) -> list[Stage]:
        attempt = self._attempt
        stages = Stages(self.node, turn.plan, opened, attempt.estimate)
        if SPREAD in opened:
            stages.choose_folds(HeldShares(self.memory))
        match turn.kind:
            case turns.M_STEP if attempt.finished:  # A component has just become too small.
                return [lambda _: {}] * 2
            case turns.M_STEP:
                fresh = turn.rounds == 1 and not self.session.settings.model.warm_start
                return stages.m_step(turn.attempt if fresh else None)
            case turns.E_STEP | turns.FIRST_E_STEP:
                return stages.e_step(follows_m_step=turn.kind == turns.E_STEP)
            case turns.HELD_OUT:
                return stages.scoring()
            case turns.RELEASE if attempt.estimate:
                sums = wire.restored(Shared, attempt.estimate.fields[SUMS])
                return [lambda _: {SUMS: ToOpen(sums, SUM_BITS)}]
        return [lambda _: {}]

    def _take_in(self, opened: dict[str, Floats]) -> Fields:
        """Note a likelihood or an estimate. With the latter goes a ticket for the checkpoint."""
        attempt, plan = self._attempt, self.turn.plan
        if TOTAL in opened:
            log_scales = np.cumsum(reproducible.log(Dealing(self.node).scaling.scales))[-1]
            likelihood = float(opened[TOTAL][0] / plan.rows - log_scales)
            if plan.first:
                attempt.held_out = likelihood
            else:
                attempt.likelihoods.append(likelihood)
            self._store()
        if COUNTS not in opened:
            return {}
        sums = wire.plain(HeldShares(self.memory).pop(SUMS))
        attempt.estimate, attempt.rounds = Estimate(opened[COUNTS], {SUMS: sums}), self.turn.rounds
        # k-means opens nothing of a cluster but its count, and a small one often grows again.
        attempt.finished = not (plan.kmeans or self._search.is_releasable(attempt))
        self._store()
        origin = derive(Secrets(self.memory).group, "origin", self.node.step)
        kept = {"origin": origin, "attempts": wire.plain(self._search.attempts)}
        return {"ticket": self._tickets.issue(kept)}

    def _next_turn(self) -> Turn:
        turn, attempt, search = self.turn, self._attempt, self._search
        if turn.kind == turns.M_STEP and not attempt.finished:
            return turn._replace(kind=turns.E_STEP)
        if turn.kind in (turns.E_STEP, turns.FIRST_E_STEP):
            # The rule for stopping does not read the newest likelihood, which is still on its way.
            awaited = [] if turn.plan.kmeans else [np.nan]
            if not search.has_ended(replace(attempt, likelihoods=attempt.likelihoods + awaited)):
                rounds = attempt.rounds + 1
                return Turn(turns.M_STEP, search.pass_of(attempt, rounds), attempt.number, rounds)
        if turn.kind not in (turns.M_STEP, turns.CONCLUSION):
            return turn._replace(kind=turns.CONCLUSION)
        if turn.plan.last < self.session.rows and not attempt.finished:
            return turn._replace(kind=turns.HELD_OUT, plan=search.held_out_pass(attempt))
        attempt.finished = True
        return self._next_start()

    def _next_start(self) -> Turn:
        search = self._search
        if (attempt := search.current()) is None:
            raise RefusalError(search.why_no_model)
        search.forget_beaten()
        self._store()
        if attempt.finished:
            kind, rounds = turns.RELEASE, attempt.rounds
        elif attempt.rounds or self.session.settings.model.warm_start:
            kind, rounds = turns.FIRST_E_STEP, attempt.rounds
        else:
            kind, rounds = turns.M_STEP, 1
        return Turn(kind, search.pass_of(attempt, rounds), attempt.number, rounds)

    def _announced(self, turn: Turn, place: int) -> Fields:
        self.turn, self.place = turn, place
        word = {"turn": wire.plain(turn), "place": place}
        if self.node.index == 0:
            awaited = (
                Exchanges(self.node).awaited if (turn.kind, place) == (turns.RELEASE, 1) else {}
            )
            for node in self.session.everyone[Dealing(self.node).committees.size :]:
                self.send(node, {**word, "awaited": wire.plain(awaited)})
        return word

    def _follow(self) -> None:
        word = self.received(0)
        self.turn, self.place = wire.restored(Turn, word["turn"]), word["place"]
        Exchanges(self.node).awaited = wire.restored(dict[str, Awaited], word["awaited"])

    def _require_same_origin(self) -> None:
        """Shares of different estimates would add up to numbers beyond every bound."""
        if (origin := self.origin) is None:
            return
        members = Dealing(self.node).committees.computing
        if any(self.received(member)["origin"] != origin for member in members):
            raise RefusalError(
                "The nodes were given different checkpoints. Check the relay, or fit afresh."
            )
        self.origin = None

    def _keep(self, sums: Floats) -> Fields:
        ridges = Dealing(self.node).ridges
        counts = sums[:, 0]
        moments = products.unfold(sums, self.session.width + 1) / counts[:, None, None]
        means = moments[:, 0, 1:]
        covariances = moments[:, 1:, 1:] - means[:, :, None] * means[:, None] + np.diag(ridges)
        for covariance in covariances:
            widening = RESOLUTION
            while not is_resolved(covariance):
                covariance += widening * np.eye(len(ridges))
                widening *= 4
            if widening > RESOLUTION:
                _LOG.warning(WIDENED)
        mixture = Mixture(counts / np.cumsum(counts)[-1], means, covariances)
        if not self._computes:
            Dealing(self.node).keep(mixture)
            return {}
        attempt = self._attempt
        Dealing(self.node).keep(mixture, attempt.likelihoods)
        tol = self.session.settings.model.tol
        return {"n_iter": len(attempt.likelihoods) - 1, "converged": attempt.converged(tol)}

    @cached_property
    def _search(self) -> Search:
        """Its attempts are changed in place, and last once they are stored."""
        smallest = max(LEAST_COUNT, *(each["smallest"] for each in self.brought))
        return Search(self.session, smallest, self.attempts)

    def _store(self) -> None:
        self.attempts = self._search.attempts

    @property
    def _attempt(self) -> Attempt:
        plan = self.turn.plan
        return self._search.attempt(
            Pass(plan.components, 0, plan.first or plan.last), self.turn.attempt
        )

    @property
    def _computes(self) -> bool:
        return self.node.index in Dealing(self.node).committees.computing

    @property
    def _tickets(self) -> Tickets:
        """Shares mean something only among the same nodes, with the same rows and settings."""
        job = groups_of(self.session.asked, "model", "protocol")
        return Dealing(self.node).tickets(job=job, brought=self.brought)
