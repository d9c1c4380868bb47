"""A node's set-up: the common rows, their scaling, and the secret behind each seed of U.

The paper starts from rows that are aligned already. Its y is a farm's scaled columns here, which
changes no result and keeps the differences in equations 5a and 7b from losing digits.
"""

from collections.abc import Iterable
from hashlib import sha256
from typing import Any

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.mixture.moments import one_hot
from flwr_vertical_gmm.mixture.scaling import Scaling
from flwr_vertical_gmm.protocols import start, state_keys
from flwr_vertical_gmm.protocols.base import Node
from flwr_vertical_gmm.protocols.session import Pass
from flwr_vertical_gmm.secure import channels
from flwr_vertical_gmm.secure.randomness import derive, new_key
from flwr_vertical_gmm.wire import Fields, checked


class Peer(Node):
    """What every step needs to know of the other nodes. A helper only receives the model."""

    @property
    def is_farm(self) -> bool:
        return self.context.index in self.session.farms

    @property
    def is_first(self) -> bool:
        return self.context.index == self.session.farms[0]

    def width_of(self, farm: int) -> int:
        return self.session.members[farm].width

    def broadcast(self, receivers: Iterable[int], fields: Fields) -> None:
        """The sender's own copy stays at home."""
        for receiver in receivers:
            if receiver != self.context.index:
                self.context.send(receiver, fields)
        self.remember("sent", fields)

    def heard_from(self, farm: int) -> Fields:
        """What `farm`, which may be this one, broadcast in the last step."""
        if farm == self.context.index:
            return self.remembered("sent")
        return self.context.inbox[farm]

    def remember(self, key: str, fields: Fields) -> None:
        """Keep several arrays as one, since the node syncs a file to disk for each."""
        self.memory[key] = np.frombuffer(wire.encode(fields), np.uint8)

    def remembered(self, key: str) -> Fields:
        return wire.decode(self.memory[key].tobytes())


class SetUp(Peer):
    def align(self, fields: Fields) -> Fields:
        """Tell every node which rows this farm has."""
        if self.is_farm:
            has = np.zeros(self.session.grid_size, dtype=np.bool_)
            table, seed = self.context.table(), self.session.settings.model.seed
            has[table.slots] = True
            part = start.start_part(start.table_secret(table.values, table.slots), seed)
            self.broadcast(
                self.session.everyone, {"has": np.packbits(has), "secret": new_key(), "start": part}
            )
        return {}

    def scale(self, fields: Fields) -> Fields:
        """Keep the rows that all farms have, and tell every node how they are scaled."""
        slots, mail = self.session.grid_size, [self.heard_from(each) for each in self.session.farms]
        has = [checked(each["has"], (-(-slots // 8),), np.uint8) for each in mail]
        common = np.flatnonzero(np.unpackbits(np.bitwise_and.reduce(has), count=slots))
        self.memory[state_keys.GROUP_SECRET] = derive(
            b"".join(each["secret"] for each in mail), "group"
        )
        self.memory[state_keys.START_KEY] = start.start_key(each["start"] for each in mail)
        if len(common):
            self.context.approve_rows(len(common))
        if len(common) and self.is_farm:
            table = self.context.table()
            rows = table.values[np.isin(table.slots, common)]
            scaling = Scaling.of(rows, self.session.settings.model.reg_covar)
            self.memory["y"] = scaling.apply(rows)
            self.memory["data digest"] = sha256(wire.encode({"at": common, "y": rows})).digest()
            self.broadcast(self.session.everyone, {"scaling": np.stack(scaling)})
        return {"rows": len(common), "fullest": max(int(np.unpackbits(each).sum()) for each in has)}

    def store(self, fields: Fields) -> Fields:
        self.memory["scaling"] = np.hstack(
            [
                checked(self.heard_from(farm)["scaling"], (2, self.width_of(farm)))
                for farm in self.session.farms
            ]
        )
        return {}

    @property
    def scaling(self) -> Scaling:
        return Scaling(*self.memory["scaling"])

    @property
    def plan(self) -> Pass:
        """The pass of the half-step that is under way."""
        return Pass(*self.memory[state_keys.PLAN])

    @property
    def y(self) -> Floats:
        """(I, T) this farm's scaled columns, in the rows of the pass."""
        y: Floats = self.memory["y"][self.plan.first : self.plan.last]
        return y

    @property
    def mixture(self) -> Mixture:
        """The parameters of the last M-step, in scaled units."""
        return Mixture(*(self.memory[key] for key in state_keys.PARAMETERS))

    def begin(self, fields: Fields) -> Pass:
        self.memory[state_keys.PLAN] = plan = self.plan_in(fields)
        return plan

    def responsibilities(self, fields: Fields) -> Floats:
        """(I, J) Q: the starting partition if there is one, or else the last E-step's."""
        plan = self.plan
        if (labels := self.start_in(fields, plan)) is not None:
            self.memory[state_keys.RESPONSIBILITIES] = one_hot(labels, plan.components)
        return checked(self.memory.get(state_keys.RESPONSIBILITIES), (plan.rows, plan.components))

    def ticket(self, part: Fields) -> bytes:
        """This farm's part of an estimate, sealed for itself alone. The strategy keeps it."""
        return channels.seal(self.context.own_key("paper ticket"), part, self.memory["data digest"])

    def redeem(self, ticket: Any) -> Fields:
        key = self.context.own_key("paper ticket")
        try:
            return channels.unseal(key, ticket, self.memory["data digest"])
        except channels.BrokenSealError:
            raise RefusalError(
                "The estimate was made from other training data, or has been altered. "
                "Start the fit afresh."
            ) from None
