"""The strategy's side: it calls the steps. It sees only counts and the log-likelihood."""

from flwr_vertical_gmm.arrays import Integers
from flwr_vertical_gmm.protocols.base import Coordinator, Dialogue, Estimate
from flwr_vertical_gmm.protocols.paper.forecast import Forecasting
from flwr_vertical_gmm.protocols.paper.iteration import (
    Assembly,
    Assignment,
    Centres,
    EStep,
    MStep,
    Recall,
    Release,
)
from flwr_vertical_gmm.protocols.paper.limits import require_feasible_fit
from flwr_vertical_gmm.protocols.paper.setup import SetUp, Storing
from flwr_vertical_gmm.protocols.session import Pass
from flwr_vertical_gmm.wire import Fields, checked


class PaperCoordinator(Coordinator):
    # The estimate whose parameters the nodes have in their memory.
    _assembled: Estimate | None = None

    def set_up(self) -> Dialogue[None]:
        counted = self._first((yield from self.relay(SetUp)))
        self.session = self.session.for_rows(int(counted["rows"]))
        self.fullest = int(counted["fullest"])
        require_feasible_fit(self.session, self.session.rows)
        if self.session.rows:
            yield from self.relay(Storing)

    def m_step(self, plan: Pass, start: int | None) -> Dialogue[Estimate]:
        fields: Fields = {"plan": plan} if start is None else {"plan": plan, "start": start}
        if plan.kmeans:
            return self._estimate(plan, (yield from self.relay(Centres, fields)))
        estimate = self._assembled = self._estimate(plan, (yield from self.relay(MStep, fields)))
        yield from self.relay(Assembly)
        return estimate

    def e_step(self, plan: Pass, estimate: Estimate | None) -> Dialogue[float | None]:
        if estimate and plan.kmeans:
            yield from self.relay(Assignment, {"plan": plan}, self._tickets(estimate))
            return None
        if estimate:
            yield from self._recall(plan, estimate)
        replies = yield from self.relay(EStep, {"plan": plan, "warm": estimate is None})
        return float(self._first(replies)["log_likelihood"])

    def release(self, plan: Pass, estimate: Estimate) -> Dialogue[list[Fields]]:
        yield from self._recall(plan, estimate)
        return (yield from self.relay(Release))

    def forecast(self, times: Integers, views: Integers) -> Dialogue[list[Fields]]:
        return self.relay(Forecasting, {"times": times, "views": views})

    def _recall(self, plan: Pass, estimate: Estimate) -> Dialogue[None]:
        """Bring back an earlier attempt's parameters, or a checkpoint's."""
        if estimate is not self._assembled:
            yield from self.relay(Recall, {"plan": plan}, self._tickets(estimate))
            yield from self.relay(Assembly)
            self._assembled = estimate

    def _estimate(self, plan: Pass, replies: list[Fields]) -> Estimate:
        counts = checked(self._first(replies).get("counts"), (plan.components,))
        tickets = [replies[node]["ticket"] for node in self.session.owners]
        return Estimate(counts, {"tickets": tickets})

    def _tickets(self, estimate: Estimate) -> dict[int, Fields]:
        pairs = zip(self.session.owners, estimate.fields["tickets"], strict=True)
        return {node: {"ticket": ticket} for node, ticket in pairs}

    def _first(self, replies: list[Fields]) -> Fields:
        return replies[self.session.owners[0]]
