"""A node's shares of the data: dealt once the rows are known and the job is in the ledger."""

from hashlib import sha256

import numpy as np
from numpy.typing import NDArray

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.mixture.scaling import Scaling
from flwr_vertical_gmm.protocols import state_keys
from flwr_vertical_gmm.protocols.blind.alignment import Alignment
from flwr_vertical_gmm.protocols.blind.committees import Committees
from flwr_vertical_gmm.protocols.blind.filling import Filling
from flwr_vertical_gmm.protocols.blind.memory import memory_needed
from flwr_vertical_gmm.protocols.blind.precision import DATA_BITS, Precision
from flwr_vertical_gmm.secure import sharing
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.wire import Fields, checked


class SetUp(Alignment, Filling):
    def share(self, fields: Fields) -> Fields:
        """Deal the farm's columns: for the fit itself, or first for filling the gaps."""
        slots, counts = self.aligned(fields["total"])
        lacking = np.flatnonzero([] if counts is None else counts.diagonal() < len(slots))
        filled, fills = [self.session.parts[farm].name for farm in lacking], len(lacking) > 0
        reply = {"rows": len(slots), "fullest": self.memory["fullest"], "fills": fills}
        settings, nodes, width = self.session.settings, self.session.nodes, self.session.width
        if not len(slots) or memory_needed(settings, nodes, len(slots), width) > fields["room"]:
            return reply
        self.context.approve_rows(len(slots), slots, filled)
        self.memory[state_keys.SLOTS] = slots
        if counts is not None and fills:
            self.begin_filling(counts, filled)
        else:
            table = self.context.table() if self.is_farm else None
            self._deal_rows(table.values[np.isin(table.slots, slots)] if table else None)
        return reply

    def complete(self, fields: Fields) -> Fields:
        """Put the draws into the farm's gaps, and deal the completed columns."""
        self._deal_rows(self.filled_rows() if self.is_farm else None)
        return {}

    def store(self, fields: Fields) -> Fields:
        """Keep the shares of z for the iterations."""
        self.require_next("store")
        self.memory["shares"] = self.received_shares()
        return {"sharp": self.memory["sharp"], "smallest": self.context.limits.smallest_component()}

    def received_shares(self) -> NDArray[np.float32]:
        """Shares of z, with the primes first and the rows last. The scaling comes with them."""
        ring, width, count = self.ring, self.session.width, self.own_row_count(self.committees)
        # float32 holds a residue exactly, in half the room.
        shares = np.empty((ring.size, width + 1, count), dtype=np.float32)
        shares[:, 0] = ring.constant(1 << DATA_BITS, 2)
        scaling = np.empty((2, width))
        for farm, mail in self.farms_mail():
            columns, farm_width = self.session.columns(farm), self.session.members[farm].width
            scaling[:, columns] = checked(mail["scaling"], (2, farm_width))
            if self.context.index in self.committees.computing:
                share = sharing.receive(ring, mail["share"], (farm_width, count))
                shares[:, 1:][:, columns] = share
        self.memory["scaling"] = scaling
        return shares

    @property
    def committees(self) -> Committees:
        make = Committees.for_pairs if self.session.needs_one_product else Committees.of
        return make(self.session, self.memory["rows"])

    @property
    def precision(self) -> Precision:
        return Precision(self.memory["rows"], self.session.width, self.memory["sharp"])

    @property
    def ring(self) -> Ring:
        """That of the data's shares."""
        return self.precision.product if self.session.needs_one_product else self.precision.forms

    @property
    def scaling(self) -> Scaling:
        return Scaling(*self.memory["scaling"])

    def _deal_rows(self, rows: Floats | None) -> None:
        self.memory["next step"] = "product" if self.session.needs_one_product else "store"
        self.memory["data digest"] = b""
        if rows is None:
            return
        slots = self.memory[state_keys.SLOTS]
        rows = self.memory[state_keys.SHARED_ROWS] = self.context.limits.flattened(rows, slots)
        self.memory["data digest"] = sha256(wire.encode({"at": slots, "rows": rows})).digest()
        scaling = Scaling.of(rows, self.session.settings.model.reg_covar)
        secret = self.ring.encode(scaling.apply(rows).T, DATA_BITS)
        self.deal(self.ring, secret, self.committees, {"scaling": np.stack(scaling)})
