"""The strategy's side: the non-linear steps, on shuffled and rotated sums. It holds no key."""

from typing import Any

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.errors import ImpossibleSumError
from flwr_vertical_gmm.mixture import moments
from flwr_vertical_gmm.mixture.gaussian import Mixture, softmax
from flwr_vertical_gmm.protocols.base import Coordinator, Dialogue, Estimate
from flwr_vertical_gmm.protocols.blind import memory, plausibility
from flwr_vertical_gmm.protocols.blind.committees import Committees
from flwr_vertical_gmm.protocols.blind.filling import Filling
from flwr_vertical_gmm.protocols.blind.forecast import Forecasting
from flwr_vertical_gmm.protocols.blind.iteration import EStep, MStep, Release, Storing, WarmEStep
from flwr_vertical_gmm.protocols.blind.on_shares import cost
from flwr_vertical_gmm.protocols.blind.on_shares.sizes import Sizes
from flwr_vertical_gmm.protocols.blind.one_component import OneComponent
from flwr_vertical_gmm.protocols.blind.precision import (
    LINEAR_BITS,
    PRODUCT_BITS,
    RESOLUTION,
    RESPONSIBILITY_BITS,
    WIDENED,
    Precision,
)
from flwr_vertical_gmm.protocols.blind.setup import SetUp
from flwr_vertical_gmm.protocols.session import Pass
from flwr_vertical_gmm.secure import masking, products, sharing
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.wire import Fields, checked

# Below this count a component's moments are mostly noise.
_EMPTY = 2.0**-20


class BlindCoordinator(Coordinator):
    _precision: Precision
    # (J, I), in the shuffled order of the last E-step.
    _responsibilities: Floats
    _deals = 0
    # The replies that end a fit of one component. EM's further rounds would change nothing.
    _opened: list[Fields] | None = None
    _multiplied = False

    def set_up(self) -> Dialogue[None]:
        # Only the nodes can count the rows. They deal no shares that this machine cannot hold.
        room = memory.memory_available()
        counted = (yield from self.relay(SetUp, {"room": room}))[0]
        session = self.session = self.session.for_rows(int(counted["rows"]))
        self.fullest = int(counted["fullest"])
        if not session.rows:
            return
        memory.require_room(session, room)
        if counted["fills"]:
            yield from self.relay(Filling)
        if not session.needs_one_product:
            yield from self._store()

    def m_step(self, plan: Pass, start: int | None) -> Dialogue[Estimate]:
        if self.session.needs_one_product:
            yield from self._multiply()
            return Estimate(np.array([float(plan.rows)]), {})
        ring, width = self._precision.moments, self.session.width + 1
        if start is None:
            shares = self._deal(ring, _summing_to_one(self._responsibilities), RESPONSIBILITY_BITS)
            replies = yield from self.relay(MStep, {"plan": plan}, shares)
        else:
            replies = yield from self.relay(MStep, {"plan": plan, "start": start})

        size = width if plan.kmeans else products.triangle_size(width)
        bits = RESPONSIBILITY_BITS + (LINEAR_BITS if plan.kmeans else PRODUCT_BITS)
        sums = ring.decode(self._total(ring, replies, (plan.components, size)), bits)
        plausibility.require_counts(sums[:, 0], plan.rows)
        if not plan.kmeans:
            plausibility.require_moments(sums, width, self.session.rows * width)
        elif np.abs(sums).max() > self.session.rows * width:
            raise ImpossibleSumError("The clusters' centres")
        empty = sums[:, 0] < _EMPTY
        # As in plain EM, an empty component keeps a weight that is too small to matter.
        sums[empty] = products.fold(np.eye(width))[:size] * moments.EMPTY_COUNT
        fields: Fields = {"tickets": [reply["ticket"] for reply in replies]}
        if plan.kmeans:
            return Estimate(sums[:, 0], {**fields, "means": sums[:, 1:] / sums[:, :1]})
        mixture = moments.from_moments(products.unfold(sums, width))
        log_volumes = next(reply["log_volumes"] for reply in replies if "log_volumes" in reply)
        fields |= {
            "weights": mixture.weights,
            "means": mixture.means,
            "covariances": products.fold(self._resolvable(mixture.covariances)),
            "log_volumes": checked(log_volumes, (plan.components,)),
        }
        return Estimate(sums[:, 0], fields)

    def e_step(self, plan: Pass, estimate: Estimate | None) -> Dialogue[float | None]:
        if self.session.needs_one_product:
            told = [each.get("likelihoods", []) for each in (yield from self._open())]
            return float(told[0][0 if estimate is None else -1]) if all(told) else None
        ring = self._precision.forms
        if estimate is None:
            replies = yield from self.relay(WarmEStep, {"plan": plan})
            bits = replies[0]["bits"]
        else:
            forms = self._forms(plan, estimate.fields)
            product_bits = LINEAR_BITS if plan.kmeans else PRODUCT_BITS
            form_bits = self._precision.form_bits(forms, product_bits)
            shares = self._deal(ring, forms if plan.kmeans else products.fold(forms), form_bits)
            replies = yield from self.relay(EStep, {"plan": plan}, _with_tickets(shares, estimate))
            bits = form_bits + product_bits

        opened = self._total(ring, replies, (plan.components, plan.rows))
        # A row's offset cancels in differences. Those from its largest entry lose no digits.
        best = ring.decode(ring.reduce(opened - opened[:, :1]), bits).argmax(axis=0)
        if plan.kmeans:
            self._responsibilities = moments.one_hot(best, plan.components).T
            return None
        largest = opened[:, best, np.arange(plan.rows)]
        log_odds = ring.decode(ring.reduce(opened - largest[:, None]), bits)
        responsibilities, log_totals = softmax(log_odds.T)
        self._responsibilities = responsibilities.T
        # All rows' offsets cancel in the sum.
        total = ring.decode(ring.reduce(largest.sum(axis=1, keepdims=True)), bits)[0]
        likelihood = float(total + log_totals.sum()) / plan.rows
        if estimate is not None:
            scaled = likelihood - estimate.fields["log_volumes"][0]
            plausibility.require_likelihood(scaled, self.session.width, fitted=not plan.first)
        return likelihood

    def release(self, plan: Pass, estimate: Estimate) -> Dialogue[list[Fields]]:
        if self.session.needs_one_product:
            return (yield from self._open())
        rotated = {key: estimate.fields[key] for key in ("weights", "means", "covariances")}
        return (
            yield from self.relay(Release, {"plan": plan, **rotated}, _with_tickets({}, estimate))
        )

    def forecast(self, times: Integers, views: Integers) -> Dialogue[list[Fields]]:
        return self.relay(Forecasting, {"times": times})

    def _store(self) -> Dialogue[None]:
        session, replies = self.session, (yield from self.relay(Storing))
        self._precision = Precision(session.rows, session.width, bool(replies[0]["sharp"]))
        self.smallest = max(int(reply["smallest"]) for reply in replies)
        if session.on_shares and session.settings.model.n_components > 1:
            sizes = Sizes.of(session, sharp=self._precision.sharp)
            self.expectation = cost.expectation(sizes)

    def _multiply(self) -> Dialogue[None]:
        """One component's steps but the last are its M-step."""
        for name in () if self._multiplied else OneComponent.steps[:-1]:
            yield from self.take(name)
        self._multiplied = True

    def _open(self) -> Dialogue[list[Fields]]:
        if self._opened is None:
            yield from self._multiply()
            self._opened = yield from self.take(OneComponent.steps[-1])
            if any(reply.get("widened") for reply in self._opened):
                self.warnings.add(WIDENED)
        return self._opened

    def _forms(self, plan: Pass, fields: Fields) -> Floats:
        if plan.kmeans:
            return moments.nearness_forms(fields["means"])
        covariances = products.unfold(fields["covariances"], self.session.width)
        forms = moments.quadratic_forms(Mixture(fields["weights"], fields["means"], covariances))
        forms[:, 0, 0] += fields["log_volumes"]
        return forms

    def _resolvable(self, covariances: Floats) -> Floats:
        """Widen a covariance that is too narrow to tell from the arithmetic's noise, and say so."""
        floor = RESOLUTION * np.eye(self.session.width)
        for covariance in covariances:
            try:
                np.linalg.cholesky(covariance - floor)
            except np.linalg.LinAlgError:
                variances, axes = np.linalg.eigh(covariance)
                covariance[:] = (axes * np.maximum(variances, RESOLUTION)) @ axes.T
                self.warnings.add(WIDENED)
        return covariances

    def _deal(self, ring: Ring, values: Floats, bits: int) -> dict[int, Fields]:
        """Committees get the same shares: any t nodes still hold at most t of them."""
        self._deals += 1
        threshold, size, _ = committees = Committees.of_fit(self.session)
        dealt = sharing.deal(ring, ring.encode(values, bits), threshold, size, self._deals // 2)
        return {node: {"share": dealt[node % size]} for node in committees.computing}

    def _total(self, ring: Ring, replies: list[Fields], shape: tuple[int, ...]) -> Floats:
        parts = (replies[node].get("sum") for node in Committees.of_fit(self.session).computing)
        return masking.total(ring, parts, shape)


def _summing_to_one(responsibilities: Floats) -> Floats:
    """Round (J, I) so that each row's sum stays exactly 1, on which the nodes rely."""
    edges = np.rint(np.ldexp(responsibilities.cumsum(axis=0), RESPONSIBILITY_BITS))
    rounded: Floats = np.ldexp(np.diff(edges, axis=0, prepend=0), -RESPONSIBILITY_BITS)
    return rounded


def _with_tickets(personal: dict[int, Fields], estimate: Estimate) -> dict[int, Fields]:
    tickets: list[Any] = estimate.fields["tickets"]
    return {node: {**personal.get(node, {}), "ticket": each} for node, each in enumerate(tickets)}
