"""Several components with a trusted strategy: the M-step, the E-step and the release."""

from functools import cached_property
from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.mixture.moments import one_hot
from flwr_vertical_gmm.protocols import start
from flwr_vertical_gmm.protocols.blind import blinding
from flwr_vertical_gmm.protocols.blind.blinding import Blinding, bordered
from flwr_vertical_gmm.protocols.blind.dealing import Dealing
from flwr_vertical_gmm.protocols.blind.phase import BlindPhase, Secrets
from flwr_vertical_gmm.protocols.blind.plain_forms import coefficients
from flwr_vertical_gmm.protocols.blind.precision import (
    DATA_BITS,
    FINE_ROTATION_BITS,
    NOISE_BITS,
    RESPONSIBILITY_BITS,
)
from flwr_vertical_gmm.protocols.owner import Training
from flwr_vertical_gmm.protocols.session import Pass, Session
from flwr_vertical_gmm.protocols.steps import Node, State, out_of_order, step
from flwr_vertical_gmm.secure import products, reproducible, rotation
from flwr_vertical_gmm.secure.randomness import derive
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.secure.rotation import ROTATION_BITS
from flwr_vertical_gmm.secure.shared import Shared
from flwr_vertical_gmm.wire import Fields, checked


def least_component_rows(session: Session) -> int:
    return 2 * (max(each.width for each in session.members) + 1)


class Position(NamedTuple):
    """The name of a start, and how many M-steps it has had."""

    start: str
    rounds: int


class Course(State):
    """How far the strategy has taken the fit, and the rotations of its last estimate.

    Attributes:
        taken: The starts and E-steps so far. None may come twice.
    """

    position: Position | None = None
    taken: tuple[str, ...] = ()
    rotation_key: bytes = b""
    rotations: NDArray[Any]


class Storing(BlindPhase[Training]):
    """`z` is (D + 1, own rows). `totals` has `z z'` over the rows of each pass so far."""

    z: Shared
    totals: tuple[tuple[str, Shared], ...] = ()

    def is_due(self) -> bool:
        return Dealing(self.node).digest is not None and not self.session.needs_one_product

    @step
    def store(self) -> Fields:
        """Keep the shares for the iterations."""
        dealing = Dealing(self.node)
        if z := dealing.receive():
            self.z = z
        smallest = self.owner.smallest_component()
        if self.session.on_shares:  # The committee then keeps every node's limit, and the job's.
            stated = self.session.settings.protocol.min_component_rows
            limit = max(smallest, least_component_rows(self.session) if stated is None else stated)
            # It binds the members' tickets to the rows of the nodes that have none.
            rows = derive(self.owner.key("dealt"), dealing.digest or b"")
            for member in dealing.committees.computing:
                self.send(member, {"smallest": limit, "rows": rows})
        return {"sharp": dealing.sharp, "smallest": smallest}

    def total_moments(self, plan: Pass) -> Shared:
        """`z z'` over the node's rows of the pass. It lasts for the whole fit."""
        if (span := f"{plan.first} to {plan.last}") not in dict(self.totals):
            rows = Dealing(self.node).committees.rows_in(self.node.index, plan)
            self.totals = (*self.totals, (span, self.z[:, rows.among_held].moments()))
        return dict(self.totals)[span]


class _HalfStep(BlindPhase[Training]):
    """What the steps of a round have in common. Each works on the pass that the message names."""

    def __init__(self, node: Node[Training]) -> None:
        super().__init__(node)
        self.dealing, self.course = Dealing(node), Course(node.memory)
        self.committees, self.precision = self.dealing.committees, self.dealing.precision
        self.computes = node.index in self.committees.computing
        self.plan = self.session.pass_in(node.asked)
        self.own_rows = self.committees.rows_in(node.index, self.plan)
        # One node adds the terms that all know. The task goes round.
        self.leads = node.index == node.step % len(self.committees.computing)

    @cached_property
    def z(self) -> Shared:
        return Storing(self.node).z[:, self.own_rows.among_held]

    def is_due(self) -> bool:
        return self.session.trusted

    def total_moments(self) -> Shared:
        return Storing(self.node).total_moments(self.plan)

    def blinding(self, steps_ago: int = 0) -> Blinding:
        return Blinding(Secrets(self.memory).group, self.node.step - steps_ago)

    def rotations(self, key: bytes) -> Floats:
        """(J, D, D). An E-step finds those of its M-step in the state."""
        if self.course.rotation_key != key:
            turns = blinding.rotations(key, self.plan.components, self.session.width)
            # float32 holds a rounded rotation exactly.
            kept = rotation.polished(turns) if self.plan.kmeans else turns.astype(np.float32)
            self.course.rotation_key, self.course.rotations = key, kept
        return np.array(self.course.rotations, dtype=np.float64)

    def from_strategy(self, ring: Ring, bits: int, shape: tuple[int, ...]) -> Shared:
        seat = self.committees.seat(self.node.index)
        return Shared.received(self.node.asked["share"], ring, bits, shape, seat)

    def only_once(self, step_name: str, mark: str) -> None:
        if mark in self.course.taken:
            raise out_of_order(step_name)
        self.course.taken = (*self.course.taken, mark)

    def log_odds(self, forms: Shared) -> Shared:
        """(J, own rows) `z_i' H_j z_i`, up to a term for each row.

        The offsets will hide all of those terms but their sum. So each row gets only its
        differences from the first component, and one row gets that component's whole sum.
        """
        differences = self.z.quadratic(forms[1:] - forms[0])
        zeros = Shared.public(forms.ring, np.zeros((1, self.z.shape[1])), differences.bits)
        counts = Shared.public(forms.ring, products.multiplicities(self.z.shape[0]))
        whole = (forms[0] * counts * self.total_moments()).sum(0)
        return Shared.joined([zeros, differences]).plus_at(np.s_[:, :1], whole)

    def blinded(self, values: Shared, noise_bits: int) -> Fields:
        """Into a secure sum: offset by row, shuffled, and with noise on the forms' last digit."""
        ring, plan, hiding = values.ring, self.plan, self.blinding()
        part = np.zeros((ring.size, plan.components, plan.rows))
        part[:, :, self.own_rows.in_pass] = values.summand()
        if self.leads:
            part += hiding.offsets(ring, plan.rows)[:, None]
            part += hiding.noise(ring, noise_bits, part.shape[1:])
        shuffled = part.reshape(ring.size, -1).take(hiding.shuffle(plan), axis=1)
        return {"sum": self.masked(ring, shuffled, self.committees.computing)}


class MStep(_HalfStep):
    @step
    def m_step(self) -> Fields:
        """Put `R_j S_j R_j'` into a secure sum, where `S_j = sum_i Q_ij z_i z_i'`."""
        plan, hiding, ring = self.plan, self.blinding(), self.precision.moments
        labels = start.labels_in(self.node.asked, self.session, Secrets(self.memory).start)
        self._count_round()
        # With the ticket, the estimate can be released or resumed after the session is gone.
        ticket = {"key": hiding.rotation_key, "round": self.course.position}
        reply: Fields = {"ticket": self.dealing.tickets().issue(ticket)}
        if not self.computes:
            return reply
        if labels is None:
            q = self._responsibilities(ring)
        else:
            members = one_hot(labels[self.own_rows.in_pass], plan.components).T
            q = Shared.public(ring, members, RESPONSIBILITY_BITS)
        z, turns = self.z.within(ring), self.rotations(hiding.rotation_key)
        if plan.kmeans:  # It needs only the first row of each S_j.
            sums = _turned(turns, q @ z.T)
        else:
            sums = self._moments(z, q).rotated(bordered(turns), ROTATION_BITS)
        part = sums.summand()
        if self.leads:
            part += hiding.noise(ring, sums.bits - NOISE_BITS, sums.shape)
            # What turns a density of scaled, rotated rows into one of the farms' own.
            log_scales = np.log(self.dealing.scaling.scales).sum()
            reply["log_volumes"] = np.linalg.slogdet(turns)[1] - log_scales
        return {**reply, "sum": self.masked(ring, part, self.committees.computing)}

    def _count_round(self) -> None:
        """Hold the strategy to the starts and rounds that the settings name, and record them."""
        plan, position = self.plan, self.course.position
        if (number := self.node.asked.get("start")) is not None:
            position = Position(plan.start_name(number), 0)
            self.only_once("m_step", position.start)
        if position is None or position.rounds >= self.session.settings.model.most_rounds:
            raise out_of_order("m_step")
        self.course.position = position = position._replace(rounds=position.rounds + 1)
        self.owner.note_round(*position)

    def _responsibilities(self, ring: Ring) -> Shared:
        """(J, own rows) Q, with the last E-step's shuffle undone."""
        origins = self.blinding(steps_ago=1).shuffle(self.plan)
        places = np.empty(origins.size, dtype=np.int64)
        places[origins.ravel()] = np.arange(origins.size)
        shuffled = self.from_strategy(ring, RESPONSIBILITY_BITS, places.shape)
        return shuffled.take(places.reshape(origins.shape)[:, self.own_rows.in_pass])

    def _moments(self, z: Shared, q: Shared) -> Shared:
        # A row's responsibilities sum to 1, so the first component has what the others leave.
        others = z.moments(q[1:])
        first = self.total_moments().within(z.ring).with_bits(others.bits) - others.sum(0)
        # The strategy divides by the count, which leaves reg_covar on the diagonal.
        ridges = Shared.public(z.ring, self.dealing.ridges, 2 * DATA_BITS)
        diagonal = products.diagonal(z.shape[0])[1:]
        moments = Shared.joined([first[None], others])
        return moments.plus_at(np.s_[:, diagonal], q.sum(1)[:, None] * ridges)


class EStep(_HalfStep):
    @step
    def e_step(self) -> Fields:
        """Rotate the shares of `H_j` back, and put `z_i' H_j z_i` into a secure sum."""
        plan, ticket = self.plan, self.dealing.tickets().redeem(self.node.asked["ticket"])
        self.course.position = Position(*ticket.get("round", ["resumed", 0]))
        self.only_once(
            "e_step", f"{sha256(ticket['key']).hexdigest()[:16]} {plan.first} {plan.last}"
        )
        if not self.computes:
            return {}
        back, width = self.rotations(ticket["key"]).mT, self.session.width + 1
        shape = plan.components, width if plan.kmeans else products.triangle_size(width)
        # The strategy gives the forms as many fraction bits as fit. They count from 0 here.
        forms = self.from_strategy(self.precision.forms, 0, shape)
        if plan.kmeans:
            values = _turned(back, forms) @ self.z
        else:
            values = self.log_odds(forms.rotated(bordered(back), ROTATION_BITS))
        return self.blinded(values, noise_bits=values.bits)


class WarmEStep(_HalfStep):
    def is_due(self) -> bool:
        return self.session.trusted and self.session.settings.model.warm_start

    @step
    def warm_e_step(self) -> Fields:
        """An E-step with the model that the nodes hold. The strategy never sees that model."""
        self.course.position = Position("warm", 0)
        if not self.computes:
            return {}
        scaling = self.dealing.scaling
        forms = coefficients(self.dealing.warm_start(), self.session.width).forms
        forms[:, 0, 0] -= np.cumsum(reproducible.log(scaling.scales))[-1]
        bits = self.precision.form_bits(forms, 2 * DATA_BITS)
        values = self.log_odds(Shared.public(self.precision.forms, products.fold(forms), bits))
        return {**self.blinded(values, noise_bits=values.bits - bits), "bits": values.bits}


class Release(_HalfStep):
    @step
    def release(self) -> None:
        """Undo the rotation and the scaling of the last estimate, and put the model aside."""
        asked, count, width = self.node.asked, self.plan.components, self.session.width
        key = self.dealing.tickets().redeem(asked["ticket"])["key"]
        back = rotation.inverse(self.rotations(key))
        means = checked(asked["means"], (count, width))
        triangles = checked(asked["covariances"], (count, products.triangle_size(width)))
        half = reproducible.matmul(back, products.unfold(triangles, width))
        covariances = reproducible.matmul(half, back.mT)
        scaled = Mixture(
            checked(asked["weights"], (count,)),
            reproducible.matmul(back, means[:, :, None])[:, :, 0],
            (covariances + covariances.mT) / 2,
        )
        self.dealing.keep(scaled)


def _turned(turns: Floats, vectors: Shared) -> Shared:
    """(J, D + 1) `R_j v_j`, with the finer rotations of k-means."""
    fine = Shared.public(vectors.ring, bordered(turns), FINE_ROTATION_BITS)
    return (fine @ vectors[:, :, None])[:, :, 0]
