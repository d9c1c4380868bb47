"""The strategy's side: it calls the steps. It sees only counts and the log-likelihood."""

from flwr_vertical_gmm.arrays import Integers
from flwr_vertical_gmm.protocols.base import Coordinator, Dialogue, Estimate, Exchange
from flwr_vertical_gmm.protocols.paper.limits import require_feasible_fit
from flwr_vertical_gmm.protocols.session import Pass
from flwr_vertical_gmm.wire import Fields, checked


class PaperCoordinator(Coordinator):
    # The estimate whose parameters the nodes have in their memory.
    _assembled: Estimate | None = None

    def set_up(self) -> Dialogue[int]:
        yield Exchange("align")
        counted = self._first((yield Exchange("scale")))
        rows, self.fullest = int(counted["rows"]), int(counted["fullest"])
        self.session = self.session.for_rows(rows)
        require_feasible_fit(self.session, rows)
        if rows:
            yield Exchange("store")
        return rows

    def m_step(self, plan: Pass, start: int | None) -> Dialogue[Estimate]:
        fields: Fields = {"plan": plan} if start is None else {"plan": plan, "start": start}
        if plan.kmeans:
            return self._estimate(plan, (yield Exchange("centres", fields)))
        yield Exchange("request", fields)
        yield Exchange("reply")
        estimate = self._assembled = self._estimate(plan, (yield Exchange("unmask")))
        yield Exchange("assemble")
        return estimate

    def e_step(self, plan: Pass, estimate: Estimate | None) -> Dialogue[float]:
        if estimate and plan.kmeans:
            yield Exchange("distances", {"plan": plan}, self._tickets(estimate))
            yield Exchange("assign")
            return 0.0
        if estimate:
            yield from self._recall(plan, estimate)
        yield Exchange("send_c", {"plan": plan, "warm": estimate is None})
        yield Exchange("send_s")
        return float(self._first((yield Exchange("weigh")))["log_likelihood"])

    def release(self, plan: Pass, estimate: Estimate) -> Dialogue[list[Fields]]:
        yield from self._recall(plan, estimate)
        return (yield Exchange("release"))

    def forecast(self, times: Integers, views: Integers) -> Dialogue[None]:
        replies = yield Exchange("offer", {"times": times, "views": views})
        farms = min(replies[0]["farms"], len(replies))
        for start, end in (("start_c", "open_c"), ("start_s", "open_s")):
            yield Exchange(start)
            for _ in range(farms - 1):
                yield Exchange("pass_on")
            yield Exchange(end)
        yield Exchange("conclude")

    def _recall(self, plan: Pass, estimate: Estimate) -> Dialogue[None]:
        """Bring back an earlier attempt's parameters, or a checkpoint's."""
        if estimate is not self._assembled:
            yield Exchange("recall", {"plan": plan}, self._tickets(estimate))
            yield Exchange("assemble")
            self._assembled = estimate

    def _estimate(self, plan: Pass, replies: list[Fields]) -> Estimate:
        counts = checked(self._first(replies).get("counts"), (plan.components,))
        tickets = [replies[farm]["ticket"] for farm in self.session.farms]
        return Estimate(counts, {"tickets": tickets})

    def _tickets(self, estimate: Estimate) -> dict[int, Fields]:
        pairs = zip(self.session.farms, estimate.fields["tickets"], strict=True)
        return {farm: {"ticket": ticket} for farm, ticket in pairs}

    def _first(self, replies: list[Fields]) -> Fields:
        return replies[self.session.farms[0]]
