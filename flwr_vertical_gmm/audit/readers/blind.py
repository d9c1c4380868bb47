"""The blind protocol's messages: shares of the data, and the sums that the strategy opens.

A party takes off every disguise that it holds the secret for, and takes the rest at face value.
So the methods succeed by the same code if a disguise is missing.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.linalg import helmert

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.audit.evidence import MessageReader, Moments, Quadratics, Reading, Spectra
from flwr_vertical_gmm.audit.gap_methods import FilledGaps
from flwr_vertical_gmm.mixture.moments import one_hot
from flwr_vertical_gmm.protocols import start
from flwr_vertical_gmm.protocols.base import Dialogue
from flwr_vertical_gmm.protocols.blind import blinding
from flwr_vertical_gmm.protocols.blind.committees import Committees
from flwr_vertical_gmm.protocols.blind.coordinator import BlindCoordinator
from flwr_vertical_gmm.protocols.blind.filling import Pilot
from flwr_vertical_gmm.protocols.blind.on_shares import turns
from flwr_vertical_gmm.protocols.blind.on_shares.course import OnShares
from flwr_vertical_gmm.protocols.blind.on_shares.sizes import SUM_BITS, Sizes
from flwr_vertical_gmm.protocols.blind.on_shares.stages import COUNTS, HIDDEN, SPREAD, SUMS
from flwr_vertical_gmm.protocols.blind.on_shares.turns import Turn
from flwr_vertical_gmm.protocols.blind.phase import Secrets, seal_key
from flwr_vertical_gmm.protocols.blind.precision import (
    DATA_BITS,
    LINEAR_BITS,
    PRODUCT_BITS,
    RESOLUTION,
    RESPONSIBILITY_BITS,
    Precision,
)
from flwr_vertical_gmm.protocols.gap_filling import Gaps
from flwr_vertical_gmm.protocols.session import Pass
from flwr_vertical_gmm.secure import products, rotation, sealed_sum, sharing
from flwr_vertical_gmm.secure.inverse import MASK_BITS
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.secure.softmax import TOTAL, WEIGHT_BITS
from flwr_vertical_gmm.wire import Fields

T = TypeVar("T")
# The rounding of the data is the same in every equation, so only that of the forms is left.
_ODDS_NOISE = 1e-9
_COMPUTE, _OPENED = OnShares.steps[-1], (COUNTS, HIDDEN, SPREAD, SUMS, TOTAL)


class _HalfStep(NamedTuple):
    """What the strategy dealt, with so many fraction bits, and the sum that it then opened."""

    step: int
    plan: Pass
    dealt: Floats
    bits: int
    opened: Floats


class _Replay(BlindCoordinator):
    """The strategy's own code, run again on the recorded replies."""

    dealt: tuple[Floats, int]
    opened: Floats

    def _deal(self, ring: Ring, values: Floats, bits: int) -> dict[int, Fields]:
        self.dealt = np.ldexp(np.rint(np.ldexp(values, bits)), -bits), bits
        return {}

    def _total(self, ring: Ring, replies: list[Fields], shape: tuple[int, ...]) -> Floats:
        self.opened = super()._total(ring, replies, shape)
        return self.opened


class BlindReader(MessageReader):
    WATCHED = (Secrets, Pilot)

    @staticmethod
    def abridged(step_name: str, request: Fields, reply: Fields) -> tuple[Fields, Fields]:
        """On shares, the masked values and their masks' shares would take gigabytes."""
        if step_name != _COMPUTE:
            return request, reply
        totals = {name: each for name, each in request["fields"].items() if name in _OPENED}
        return {"fields": totals, "mail": []}, {k: v for k, v in reply.items() if k == "turn"}

    def readings(self) -> Iterator[Reading]:
        """Interpolate through the shares that it has, however few. Too few give noise."""
        committees, ring = Committees.of_fit(self.session), self._ring
        held: defaultdict[tuple[int, int], dict[int, bytes]] = defaultdict(dict)
        for owner, node, fields in self.party_view.letters(self._dealt):
            if "share" in fields:
                place = committees.seat(node).place
                held[owner, node - place][place] = fields["share"]
        for (owner, first), shares in held.items():
            rows, columns = committees.rows(first), self.session.columns(owner)
            shape = len(columns), len(range(self.rows)[rows])
            total = np.zeros((ring.size, *shape))
            for place, share in shares.items():
                elements = sharing.receive(ring, share, shape)
                total = ring.reduce(total + sharing.summand(ring, elements, place, list(shares)))
            centres, scales = (each[columns] for each in self.scaling)
            yield Reading(rows, columns, ring.decode(total, DATA_BITS).T * scales + centres)

    def log_odds(self) -> Iterator[Quadratics]:
        for step, plan, dealt, bits, opened in self._half_steps["e_step"]:
            ring, width = self._precision.forms, self.session.width + 1
            if plan.kmeans:
                forms = np.zeros((plan.components, width, width))
                forms[:, 0], bits = dealt, bits + LINEAR_BITS
            else:
                forms, bits = products.unfold(dealt, width), bits + PRODUCT_BITS
            seen = self._rotations(step - 1, plan) @ self.to_scaled
            forms = seen.mT @ (forms + forms.mT) @ seen / 2
            opened = self._unshuffled(opened, step, plan)
            # Only differences are free of the row's offset.
            values = ring.decode(ring.reduce(opened - opened[:, :1]), bits)
            if len(contrasts := helmert(plan.components)):
                forms = np.tensordot(contrasts, forms, 1)
                yield Quadratics(forms, (contrasts @ values).T, _ODDS_NOISE)

    def moments(self) -> Iterator[Moments]:
        for step, plan, weights, _, opened in self._half_steps["m_step"]:
            ring, width = self._precision.moments, self.session.width + 1
            if "start" not in self.party_view.fields(step):
                weights = self._unshuffled(weights, step - 1, plan)
            back = np.linalg.inv(self._rotations(step, plan) @ self.to_scaled)
            if plan.kmeans:
                sums = ring.decode(opened, RESPONSIBILITY_BITS + LINEAR_BITS)[:, None] @ back.mT
            else:
                triangles = ring.decode(opened, RESPONSIBILITY_BITS + PRODUCT_BITS)
                sums = back @ products.unfold(triangles, width) @ back.mT
            yield Moments(weights, sums)

    def starts(self) -> Iterator[Moments]:
        if not self.party_view.party.strategy:
            return
        for (step, *_), (weights, sums) in zip(
            self._half_steps["m_step"], self.moments(), strict=True
        ):
            if "start" in self.party_view.fields(step):
                left = self.to_scaled[: sums.shape[1], : sums.shape[1]]
                yield Moments(weights, left @ sums @ self.to_scaled.T)

    def partitions(self) -> Iterator[Integers]:
        for step in self.party_view.steps("m_step"):
            fields = self.party_view.fields(step)
            if "start" in fields and (plan := Pass(*fields["plan"])).rows == self.rows:
                yield self._partition(plan, fields["start"])
        for turn in dict.fromkeys(self._turns.values()):
            if (turn.kind, turn.rounds, turn.plan.rows) == (turns.M_STEP, 1, self.rows):
                yield self._partition(turn.plan, turn.attempt)

    def spectra(self) -> Iterator[Spectra]:
        """Those of the released start. They take a node's key, and its totals or the strategy's."""
        view, width = self.party_view, self.session.width + 1
        if not (self._turns and (secrets := view.state(Secrets, self._dealt))):
            return
        sizes, (*_, (last, released)) = self._sizes, self._turns.items()

        def opened(step: int, name: str, ring: Ring, bits: int, each: int) -> Floats:
            total, key = view.fields(step)[name]["total"], seal_key(secrets.group, step - 1, name)
            elements = sealed_sum.opened(ring, total, released.plan.components * each, key)
            return ring.decode(elements, bits).reshape(-1, each)

        entries, counts = products.triangle_size(width), None
        final = products.unfold(opened(last, SUMS, sizes.hidden_ring, SUM_BITS, entries), width)
        ridges = self.session.settings.model.reg_covar / np.square(self.scaling.scales)
        for step, turn in self._turns.items():
            if (turn.plan, turn.attempt) != (released.plan, released.attempt):
                continue
            if COUNTS in (names := view.fields(step)):
                counts = opened(step, COUNTS, sizes.moments_ring, WEIGHT_BITS + 2 * DATA_BITS, 1)[
                    :, 0
                ]
            if HIDDEN in names and counts is not None:
                hidden = opened(step, HIDDEN, sizes.hidden_ring, 2 * MASK_BITS + SUM_BITS, entries)
                eigenvalues = np.linalg.eigvalsh(products.unfold(hidden, width)).astype(np.float64)
                yield Spectra(counts, eigenvalues, final, np.maximum(ridges, RESOLUTION))

    def filling(self) -> FilledGaps | None:
        view, farms = self.party_view, self.session.farms
        if not (steps := view.steps("regress")) or not (pilot := view.state(Pilot, steps[0])):
            return None
        held = view.states(Secrets, steps[0])
        own = {name: secret for each in held for name, secret in each.tables.items()}
        secrets = {k: own[farm.name] for k, farm in enumerate(farms) if farm.name in own}
        gaps = Gaps.of(self.session, np.asarray(pilot.counts), held[0].start, pilot.guards)
        return FilledGaps(gaps, pilot.sums, secrets) if secrets else None

    @cached_property
    def _half_steps(self) -> dict[str, list[_HalfStep]]:
        """Those over all rows. A node sees none: it has a share of each input, and no sum."""
        found: dict[str, list[_HalfStep]] = {"m_step": [], "e_step": []}
        if not self.party_view.party.strategy:
            return found
        replay, estimate = _Replay(self.session), None
        self._replayed(replay.set_up(), self.party_view.steps("agree")[0])
        for step in self.party_view.steps(*found):
            fields = self.party_view.fields(step)
            if (plan := Pass(*fields["plan"])).rows < self.rows:
                continue
            if self.party_view.step_name(step) == "e_step":
                self._replayed(replay.e_step(plan, estimate), step)
            else:
                estimate = self._replayed(replay.m_step(plan, fields.get("start")), step)
            if "start" in fields:
                replay.dealt = one_hot(self._partition(plan, fields["start"]), plan.components).T, 0
            found[self.party_view.step_name(step)].append(
                _HalfStep(step, plan, *replay.dealt, replay.opened)
            )
        return found

    @cached_property
    def _turns(self) -> dict[int, Turn]:
        """On shares, the turn of each step. A party with no member of the committee has none."""
        found = {}
        for step in self.party_view.steps(_COMPUTE):
            for reply in self.party_view.replies(step - 1).values():
                if "turn" in reply:
                    found[step] = wire.restored(Turn, reply["turn"])
        return found

    def _replayed(self, dialogue: Dialogue[T], step: int) -> T:
        replies: Any = None
        try:
            while True:
                dialogue.send(replies)
                replies, step = list(self.party_view.replies(step).values()), step + 1
        except StopIteration as end:
            result: T = end.value
            return result

    def _partition(self, plan: Pass, number: int) -> Integers:
        """A party without the key takes the one that no farm's secret went into."""
        secrets = self.party_view.state(Secrets, self._dealt)
        return start.partition(secrets.start if secrets else start.start_key(()), plan, number)

    def _blinding(self, step: int) -> blinding.Blinding | None:
        secrets = self.party_view.state(Secrets, step)
        return blinding.Blinding(secrets.group, step) if secrets else None

    def _unshuffled(self, entries: Floats, step: int, plan: Pass) -> Floats:
        """(..., J, I) in the order of the data, if the party knows the shuffle of `step`."""
        if (hiding := self._blinding(step)) is None:
            return entries
        places = np.argsort(hiding.shuffle(plan).ravel())
        return entries.reshape(*entries.shape[:-2], -1)[..., places].reshape(entries.shape)

    def _rotations(self, step: int, plan: Pass) -> Floats:
        if (hiding := self._blinding(step)) is None:
            return np.eye(self.session.width + 1)[None]
        turns = blinding.rotations(hiding.rotation_key, plan.components, self.session.width)
        return blinding.bordered(rotation.polished(turns) if plan.kmeans else turns)

    @property
    def _dealt(self) -> int:
        """The step with which the shares of the data arrive."""
        return self.party_view.steps("store", "product")[0]

    @property
    def _ring(self) -> Ring:
        """That of the data's shares."""
        if self.session.needs_one_product:
            return Precision(self.rows, self.session.width, sharp=False).product
        return self._sizes.data_ring if self.session.on_shares else self._precision.forms

    @property
    def _sizes(self) -> Sizes:
        return Sizes.of(self.session, sharp=self._precision.sharp)

    @cached_property
    def _precision(self) -> Precision:
        replies = self.party_view.replies(self._dealt)
        return Precision(self.rows, self.session.width, next(iter(replies.values()))["sharp"])


READER = BlindReader
