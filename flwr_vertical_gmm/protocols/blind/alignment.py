"""Agreeing on a group secret, and finding the training rows without showing anyone's gaps.

Farms share a 1 for each row that they have. The committee counts, for each row, the farms that
have it, or that lack it if gaps are dropped. It multiplies that count by secret random numbers
before it is opened, so that the nodes learn only whether it is zero.
"""

from typing import Any, NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Integers
from flwr_vertical_gmm.protocols import start, state_keys
from flwr_vertical_gmm.protocols.blind.committees import Committees
from flwr_vertical_gmm.protocols.blind.party import Party
from flwr_vertical_gmm.protocols.blind.precision import is_sharp
from flwr_vertical_gmm.protocols.session import Session
from flwr_vertical_gmm.secure import products, sharing
from flwr_vertical_gmm.secure.randomness import Stream, derive, new_key
from flwr_vertical_gmm.secure.ring import Ring, multiply
from flwr_vertical_gmm.wire import Fields

SLOT_RING = Ring(1)
# A count that is not zero passes for zero once in 2^46 slots.
MULTIPLIERS = 2


def aligned_size(session: Session) -> int:
    """The length of the sum. To fill gaps, it also counts each two farms' common rows."""
    pairs = products.triangle_size(len(session.farms)) if session.fills_gaps else 0
    return MULTIPLIERS * session.grid_size + pairs


class Aligned(NamedTuple):
    """The slots of the training rows, and (F, F) each pair's count if gaps are filled."""

    slots: Integers
    counts: Integers | None


class Alignment(Party):
    def agree(self, fields: Fields) -> Fields:
        """Send every node a part of the group secret. That also says: this node takes the job."""
        part = new_key()
        for peer in self.session.everyone:
            self.context.send(peer, {"part": part})
        return {}

    def mark(self, fields: Fields) -> Fields:
        """Share which rows this farm has. It is the first step that depends on its data."""
        parts = [self.context.inbox[peer]["part"] for peer in self.session.everyone]
        self.memory[state_keys.GROUP_SECRET] = derive(b"".join(parts), "group")
        mail: Fields = {"token": self.context.limits.open_job()}
        committee, slots, secrets = self._committee, self.session.grid_size, {}
        if self.is_farm:
            table, model = self.context.table(), self.session.settings.model
            self.memory[state_keys.TABLE_SECRET] = secret = start.table_secret(
                table.values, table.slots
            )
            mail |= {"start": start.start_part(secret, model.seed), "rows": len(table.slots)}
            mail["sharp"] = is_sharp(table, model.reg_covar)
            secrets["share"] = np.zeros((SLOT_RING.size, slots))
            secrets["share"][:, table.slots] = 1
        if self.context.index <= self.session.threshold:
            secrets["multipliers"] = Stream(new_key()).elements(SLOT_RING, (MULTIPLIERS, slots))
        dealt = {
            name: sharing.deal(
                SLOT_RING, each, self.session.threshold, committee.size, self.context.index
            )
            for name, each in secrets.items()
        }
        for node in self.session.everyone:
            own = {name: each[node] for name, each in dealt.items() if node in committee.computing}
            self.context.send(node, mail | own)
        return {}

    def align(self, fields: Fields) -> Fields:
        """Put the blinded counts into a sum that only the nodes can read."""
        mail = [self.context.inbox[peer] for peer in self.session.everyone]
        farms, committee = [mail[farm] for farm in self.session.farms], self._committee
        self.context.limits.identify_job([each["token"] for each in mail])
        self.memory[state_keys.START_KEY] = start.start_key(each["start"] for each in farms)
        self.memory["sharp"] = any(each["sharp"] for each in farms)
        self.memory["fullest"] = max(each["rows"] for each in farms)
        if self.context.index not in committee.computing:
            return {}
        slots, (prime,) = self.session.grid_size, SLOT_RING.primes
        has = np.vstack([sharing.receive(SLOT_RING, each["share"], (slots,)) for each in farms])
        multipliers = sum(
            sharing.receive(SLOT_RING, each["multipliers"], (MULTIPLIERS, slots))
            for each in mail[: self.session.threshold + 1]
        )
        count = has.sum(axis=0) if self.session.fills_gaps else len(farms) - has.sum(axis=0)
        shares = [(SLOT_RING.reduce(count[None]) * multipliers).ravel()]
        if self.session.fills_gaps:
            shares.append(products.fold(multiply(has, has.T, prime)))
        share = SLOT_RING.reduce(np.concatenate(shares)[None])
        part = self.summand(SLOT_RING, share, committee)
        return self.sealed_part(SLOT_RING, part, committee.computing)

    def aligned(self, total: Any) -> Aligned:
        opened = self.unsealed(SLOT_RING, total, aligned_size(self.session))[0]
        blinded, pairs = np.split(opened, [MULTIPLIERS * self.session.grid_size])
        counted = blinded.reshape(MULTIPLIERS, -1).any(axis=0)
        if not self.session.fills_gaps:
            return Aligned(np.flatnonzero(~counted), None)
        counts = products.unfold(pairs % SLOT_RING.primes[0], len(self.session.farms))
        return Aligned(np.flatnonzero(counted), counts.astype(np.int64))

    @property
    def _committee(self) -> Committees:
        return Committees.for_pairs(self.session)
