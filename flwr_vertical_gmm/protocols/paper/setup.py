"""A node's set-up: the common rows, their scaling, and the secret behind each seed of U.

The paper starts from rows that are aligned already. Its y is a node's scaled columns here, which
changes no result and keeps the differences in equations 5a and 7b from losing digits.
"""

from collections.abc import Iterable
from hashlib import sha256
from typing import TypeVar

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.mixture.scaling import Scaling
from flwr_vertical_gmm.protocols import start
from flwr_vertical_gmm.protocols.owner import Owner, Training
from flwr_vertical_gmm.protocols.session import Pass
from flwr_vertical_gmm.protocols.steps import Phase, State, step
from flwr_vertical_gmm.secure.randomness import derive, new_key
from flwr_vertical_gmm.wire import Fields, checked

Side = TypeVar("Side", bound=Owner)


class TrainingRows(State):
    """`y` is the node's scaled columns on the common rows, and the rest is of all D."""

    group_secret: bytes
    start_key: bytes
    y: Floats
    digest: bytes
    scaling: Scaling
    blurs: Floats


class Public(State):
    """What the paper lets every farm know: the pass, Q (I, J), U's seed and the scaled mixture."""

    plan: Pass | None = None
    q: Floats | None = None
    u_seed: bytes
    mixture: Mixture


class Peer(Phase[Side]):
    """A node among the paper's farms. A helper only receives the model."""

    sent: Fields

    def width_of(self, node: int) -> int:
        return self.session.members[node].width

    def broadcast(self, receivers: Iterable[int], fields: Fields) -> None:
        """The sender's own copy stays at home."""
        for receiver in receivers:
            if receiver != self.node.index:
                self.node.send(receiver, fields)
        self.sent = fields

    def heard_from(self, node: int) -> Fields:
        """What `node`, which may be this one, broadcast in the last step."""
        return self.sent if node == self.node.index else self.node.received(node)


class SetUp(Peer[Training]):
    @step
    def align(self) -> None:
        """Tell every node which rows each farm has."""
        self.owner.open_job(())
        if tables := self.owner.tables:
            grid, seed = np.arange(self.session.grid_size), self.session.settings.model.seed
            has = {name: np.packbits(np.isin(grid, table.slots)) for name, table in tables.items()}
            parts = {name: start.start_part(self.owner.secret(name), seed) for name in tables}
            self.broadcast(self.session.everyone, {"has": has, "secret": new_key(), "start": parts})

    @step
    def scale(self) -> Fields:
        """Keep the rows that all farms have, and tell every node how they are scaled."""
        session, rows, slots = self.session, TrainingRows(self.memory), self.session.grid_size
        mail = {node: self.heard_from(node) for node in session.owners}
        has = [checked(each, (-(-slots // 8),), np.uint8) for each in session.by_farm(mail, "has")]
        common = np.flatnonzero(np.unpackbits(np.bitwise_and.reduce(has), count=slots))
        rows.group_secret = derive(b"".join(each["secret"] for each in mail.values()), "group")
        rows.start_key = start.start_key(session.by_farm(mail, "start"))
        if len(common):
            self.owner.approve(len(common))
        if len(common) and (tables := self.owner.tables.values()):
            own = np.hstack([table.values[np.isin(table.slots, common)] for table in tables])
            scaling = Scaling.of(own, self.session.settings.model.reg_covar)
            rows.y = scaling.apply(own)
            rows.digest = sha256(wire.encode({"at": common, "y": own})).digest()
            self.broadcast(session.everyone, {"scaling": np.stack([*scaling, self.owner.blur])})
        return {"rows": len(common), "fullest": max(int(np.unpackbits(each).sum()) for each in has)}


class Storing(Peer[Training]):
    @step
    def store(self) -> None:
        scaling = np.empty((3, self.session.width))
        for node in self.session.owners:
            own = checked(self.heard_from(node)["scaling"], (3, self.width_of(node)))
            scaling[:, self.session.columns(node)] = own
        rows = TrainingRows(self.memory)
        rows.scaling, rows.blurs = Scaling(*scaling[:2]), scaling[2]
