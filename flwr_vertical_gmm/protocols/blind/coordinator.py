"""The strategy's side: the non-linear steps, on shuffled and rotated sums. It holds no key."""

from math import nan
from typing import Any

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.mixture import moments
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.mixture.softmax import softmax
from flwr_vertical_gmm.protocols.base import Coordinator, Dialogue, Estimate, Exchange
from flwr_vertical_gmm.protocols.blind import memory
from flwr_vertical_gmm.protocols.blind.alignment import SLOT_RING, aligned_size
from flwr_vertical_gmm.protocols.blind.committees import Committees
from flwr_vertical_gmm.protocols.blind.filling import FILLING_RING
from flwr_vertical_gmm.protocols.blind.precision import (
    DATA_BITS,
    LINEAR_BITS,
    PRODUCT_BITS,
    RESOLUTION,
    RESPONSIBILITY_BITS,
    Precision,
)
from flwr_vertical_gmm.protocols.session import Pass, Session
from flwr_vertical_gmm.secure import masking, products, sharing
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.secure.sealed_sum import TAGS
from flwr_vertical_gmm.wire import Fields, checked

# Below this count a component's moments are mostly noise.
_EMPTY = 2.0**-20
_WIDENED = (
    "A component was narrower than the blind protocol resolves, about a millionth of the columns' "
    "spread, and was widened to that. A larger reg_covar avoids it."
)


class _OneProduct:
    """The two exchanges of a single component. EM's further rounds would change nothing."""

    def __init__(self, precision: Precision, warnings: set[str]) -> None:
        self._precision, self._warnings = precision, warnings
        self._total, self._replies = b"", list[Fields]()

    def product(self) -> Dialogue[None]:
        if not self._total:
            size = products.triangle_size(self._precision.width + 1)
            self._total = _sealed_total(self._precision.product, (yield Exchange("product")), size)

    def open(self) -> Dialogue[list[Fields]]:
        if not self._replies:
            yield from self.product()
            self._replies = yield Exchange("open", {"total": self._total})
            if any(reply.get("widened") for reply in self._replies):
                self._warnings.add(_WIDENED)
        return self._replies


class BlindCoordinator(Coordinator):
    _precision: Precision
    # (J, I), in the shuffled order of the last E-step.
    _responsibilities: Floats

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._committees = Committees.of(session)
        self._deals = 0
        self._single: _OneProduct | None = None

    def set_up(self) -> Dialogue[int]:
        yield Exchange("agree")
        yield Exchange("mark")
        total = _sealed_total(SLOT_RING, (yield Exchange("align")), aligned_size(self.session))
        # Only the nodes can count the rows. They deal no shares that this machine cannot hold.
        room = memory.memory_available()
        counted = (yield Exchange("share", {"total": total, "room": room}))[0]
        rows, self.fullest = int(counted["rows"]), int(counted["fullest"])
        if not rows:
            return 0
        memory.require_room(
            self.session.settings, self.session.nodes, rows, self.session.width, room
        )
        session = self.session = self.session.for_rows(rows)
        self._committees = Committees.of(session, rows)
        self._precision = Precision(rows, session.width, sharp=False)
        if counted["fills"]:
            size = products.triangle_size(session.width)
            total = _sealed_total(FILLING_RING, (yield Exchange("pilot")), size)
            yield Exchange("regress", {"total": total})
            yield Exchange("draw")
            yield Exchange("complete")
        if session.needs_one_product:
            self._single = _OneProduct(self._precision, self.warnings)
        else:
            replies = yield Exchange("store")
            self._precision = Precision(rows, session.width, bool(replies[0]["sharp"]))
            self.smallest = max(int(reply["smallest"]) for reply in replies)
        return rows

    def m_step(self, plan: Pass, start: int | None) -> Dialogue[Estimate]:
        if self._single:
            yield from self._single.product()
            return Estimate(np.array([float(plan.rows)]), {})
        ring, width = self._precision.moments, self.session.width + 1
        if start is None:
            shares = self._deal(ring, _summing_to_one(self._responsibilities), RESPONSIBILITY_BITS)
            replies = yield Exchange("m_step", {"plan": plan}, shares)
        else:
            replies = yield Exchange("m_step", {"plan": plan, "start": start})

        size = width if plan.kmeans else products.triangle_size(width)
        bits = RESPONSIBILITY_BITS + (LINEAR_BITS if plan.kmeans else PRODUCT_BITS)
        sums = ring.decode(self._total(ring, replies, (plan.components, size)), bits)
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

    def e_step(self, plan: Pass, estimate: Estimate | None) -> Dialogue[float]:
        if self._single:
            likelihoods = [each.get("likelihoods", []) for each in (yield from self._single.open())]
            return float(likelihoods[0][0 if estimate is None else -1]) if all(likelihoods) else nan
        ring = self._precision.forms
        if estimate is None:
            replies = yield Exchange("warm_e_step", {"plan": plan})
            bits = replies[0]["bits"] + 2 * DATA_BITS
        else:
            forms = self._forms(plan, estimate.fields)
            product_bits = LINEAR_BITS if plan.kmeans else PRODUCT_BITS
            form_bits = self._precision.form_bits(forms, product_bits)
            shares = self._deal(ring, forms if plan.kmeans else products.fold(forms), form_bits)
            replies = yield Exchange("e_step", {"plan": plan}, _with_tickets(shares, estimate))
            bits = form_bits + product_bits

        opened = self._total(ring, replies, (plan.components, plan.rows))
        # A row's offset cancels in differences. Those from its largest entry lose no digits.
        best = ring.decode(ring.reduce(opened - opened[:, :1]), bits).argmax(axis=0)
        if plan.kmeans:
            self._responsibilities = moments.one_hot(best, plan.components).T
            return 0.0
        largest = opened[:, best, np.arange(plan.rows)]
        log_odds = ring.decode(ring.reduce(opened - largest[:, None]), bits)
        responsibilities, log_totals = softmax(log_odds.T)
        self._responsibilities = responsibilities.T
        # All rows' offsets cancel in the sum.
        total = ring.decode(ring.reduce(largest.sum(axis=1, keepdims=True)), bits)[0]
        return float(total + log_totals.sum()) / plan.rows

    def release(self, plan: Pass, estimate: Estimate) -> Dialogue[list[Fields]]:
        if self._single:
            return (yield from self._single.open())
        rotated = {key: estimate.fields[key] for key in ("weights", "means", "covariances")}
        return (yield Exchange("release", {"plan": plan, **rotated}, _with_tickets({}, estimate)))

    def forecast(self, times: Integers, views: Integers) -> Dialogue[Fields]:
        yield Exchange("attend", {"times": times})
        yield Exchange("offer")
        left_out = (yield Exchange("condition"))[0]
        yield Exchange("collect")
        return left_out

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
                self.warnings.add(_WIDENED)
        return covariances

    def _deal(self, ring: Ring, values: Floats, bits: int) -> dict[int, Fields]:
        """Committees get the same shares: any t nodes still hold at most t of them."""
        self._deals += 1
        threshold, size, _ = committees = self._committees
        dealt = sharing.deal(ring, ring.encode(values, bits), threshold, size, self._deals // 2)
        return {node: {"share": dealt[committees.place(node)]} for node in committees.computing}

    def _total(self, ring: Ring, replies: list[Fields], shape: tuple[int, ...]) -> Floats:
        parts = (replies[node].get("sum") for node in self._committees.computing)
        return masking.total(ring, parts, shape)


def _sealed_total(ring: Ring, replies: list[Fields], size: int) -> bytes:
    """A sum that only the nodes can read."""
    parts = (reply["sum"] for reply in replies if "sum" in reply)
    return ring.pack(masking.total(ring, parts, (size + TAGS,)))


def _summing_to_one(responsibilities: Floats) -> Floats:
    """Round (J, I) so that each row's sum stays exactly 1, on which the nodes rely."""
    edges = np.rint(np.ldexp(responsibilities.cumsum(axis=0), RESPONSIBILITY_BITS))
    rounded: Floats = np.ldexp(np.diff(edges, axis=0, prepend=0), -RESPONSIBILITY_BITS)
    return rounded


def _with_tickets(personal: dict[int, Fields], estimate: Estimate) -> dict[int, Fields]:
    tickets: list[Any] = estimate.fields["tickets"]
    return {node: {**personal.get(node, {}), "ticket": each} for node, each in enumerate(tickets)}
