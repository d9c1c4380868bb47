"""A node's set-up: the group secret, the common rows, and shares of the data."""

from hashlib import sha256

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.mixture.scaling import Scaling
from flwr_vertical_gmm.protocols.base import Node
from flwr_vertical_gmm.protocols.blind.committees import Committees
from flwr_vertical_gmm.protocols.blind.disguise import Disguise
from flwr_vertical_gmm.protocols.blind.precision import DATA_BITS, SHARP, Precision
from flwr_vertical_gmm.secure import masking, sharing
from flwr_vertical_gmm.secure.randomness import Stream, derive, new_key
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.wire import Fields, checked

# A sum of random elements is zero by chance once in 2^69 slots.
SLOT_RING = Ring(3)


class SetUp(Node):
    def agree(self, fields: Fields) -> Fields:
        """Send every node a part of the group secret."""
        part, sharp = new_key(), False
        if self.seat.index in self.session.farms:
            widest = self.seat.table().values.var(axis=0).max()
            sharp = self.session.settings.model.reg_covar < SHARP * widest
        for peer in self.session.everyone:
            self.seat.send(peer, {"part": part, "sharp": sharp})
        return {}

    def align(self, fields: Fields) -> Fields:
        """Into a secure sum: 0 for each row that this farm has, and a random element otherwise."""
        mail = [self.seat.inbox[peer] for peer in self.session.everyone]
        self.memory["group secret"] = derive(b"".join(each["part"] for each in mail), "group")
        self.memory["sharp"] = any(each["sharp"] for each in mail)
        if self.seat.index not in self.session.farms:
            return {}
        slots = self.session.grid_size
        lacks = Stream(new_key()).elements(SLOT_RING, (slots,))
        lacks[:, self.seat.table().slots] = 0
        shuffled = lacks[:, self.disguise(self.seat.step).slot_order(slots)]
        return {"sum": self.masked(SLOT_RING, shuffled, self.session.farms)}

    def share(self, fields: Fields) -> Fields:
        """Scale the common rows and send each computing node its share of them."""
        slots = self.session.grid_size
        zeros = np.unpackbits(checked(fields["zeros"], (-(-slots // 8),), np.uint8), count=slots)
        common = np.sort(self.disguise(self.seat.step - 1).slot_order(slots)[zeros == 1])
        self.seat.approve_rows(len(common), common)
        self.memory["data digest"] = b""
        if self.seat.index in self.session.farms:
            table = self.seat.table()
            rows = table.values[np.isin(table.slots, common)]
            if len(rows) != len(common):
                raise wire.wrong_shape()
            self.memory["data digest"] = sha256(wire.encode({"at": common, "rows": rows})).digest()
            self._deal(rows)
        return {}

    def store(self, fields: Fields) -> Fields:
        """Keep the shares of z, with the primes first and the rows last."""
        index, ring, width = self.seat.index, self.precision.forms, self.session.width
        computes = index in self.committees.computing
        count = len(range(self.memory["rows"])[self.committees.rows(index)]) if computes else 0
        # float32 holds a residue exactly, in half the room.
        shares = np.empty((ring.size, width + 1, count), dtype=np.float32)
        shares[:, 0] = ring.constant(1 << DATA_BITS, 2)
        scaling = np.empty((2, width))
        for farm in self.session.farms:
            mail, columns = self.seat.inbox[farm], self.session.columns(farm)
            farm_width = self.session.members[farm].width
            scaling[:, columns] = checked(mail["scaling"], (2, farm_width))
            if computes:
                share = sharing.receive(ring, mail["share"], (farm_width, count))
                shares[:, 1:][:, columns] = share
        self.memory["shares"], self.memory["scaling"] = shares, scaling
        return {"sharp": self.memory["sharp"]}

    @property
    def committees(self) -> Committees:
        return Committees.of(self.session, self.memory.get("rows", 0))

    @property
    def precision(self) -> Precision:
        return Precision(self.memory["rows"], self.session.width, self.memory["sharp"])

    @property
    def scaling(self) -> Scaling:
        return Scaling(*self.memory["scaling"])

    def disguise(self, step: int) -> Disguise:
        return Disguise(self.memory["group secret"], step)

    def masked(self, ring: Ring, part: Floats, group: range | list[int]) -> bytes:
        peers = masking.partners(self.seat.index, group, self.committees.threshold)
        return masking.masked(ring, part, self.seat.channels, peers, "sum", self.seat.step)

    def _deal(self, rows: Floats) -> None:
        ring, committees = self.precision.forms, self.committees
        scaling = Scaling.of(rows, self.session.settings.model.reg_covar)
        scaled, mail = scaling.apply(rows), {"scaling": np.stack(scaling)}
        for first in committees.computing[:: committees.size]:
            secret = ring.encode(scaled[committees.rows(first)].T, DATA_BITS)
            dealt = sharing.deal(
                ring, secret, committees.threshold, committees.size, self.seat.index
            )
            for node, share in enumerate(dealt, first):
                self.seat.send(node, {**mail, "share": share})
        for node in self.session.everyone[len(committees.computing) :]:
            self.seat.send(node, mail)
