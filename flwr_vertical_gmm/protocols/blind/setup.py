"""Setting a fit up: a group secret, the training rows, and shares of the farms' columns.

Farms share a 1 for each row that they have. The committee counts, for each row, the farms that
have it, or that lack it if gaps are dropped. It multiplies that count by secret random numbers
before it is opened, so that the nodes learn only whether it is zero.
"""

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Integers
from flwr_vertical_gmm.errors import ImpossibleSumError
from flwr_vertical_gmm.protocols import start
from flwr_vertical_gmm.protocols.blind import memory
from flwr_vertical_gmm.protocols.blind.committees import Committees
from flwr_vertical_gmm.protocols.blind.dealing import Dealing
from flwr_vertical_gmm.protocols.blind.filling import Filling
from flwr_vertical_gmm.protocols.blind.phase import BlindPhase, Secrets
from flwr_vertical_gmm.protocols.blind.precision import is_sharp
from flwr_vertical_gmm.protocols.owner import Training
from flwr_vertical_gmm.protocols.steps import step
from flwr_vertical_gmm.secure import damage, products
from flwr_vertical_gmm.secure.randomness import Stream, derive, new_key
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.secure.shared import Shared
from flwr_vertical_gmm.wire import Fields

SLOT_RING = Ring(1)
# A count that is not zero passes for zero once in 2^46 slots.
MULTIPLIERS = 2


class SetUp(BlindPhase[Training]):
    """`room` is the strategy's free memory, and `rooms` each node's where the fit may be on shares.

    `fullest` is the most rows that any farm has, and `counts` (F, F) has each pair's if gaps are
    filled.
    """

    room: int
    rooms: list[int]
    fullest: int
    counts: Integers | None

    @step
    def agree(self) -> None:
        """Send every node a part of the group secret. That also says: this node takes the job."""
        self.room = self.node.asked["room"]
        room = 0 if self.session.trusted else memory.memory_available()
        mail = {"part": new_key(), "token": self.owner.token(), "room": room}
        for peer in self.session.everyone:
            self.send(peer, mail)

    @step
    def mark(self) -> None:
        """Share which rows each farm has. It is the first step that depends on the data."""
        session, secrets = self.session, Secrets(self.memory)
        agreed = [self.received(peer) for peer in session.everyone]
        secrets.group = derive(b"".join(each["part"] for each in agreed), "group")
        self.rooms = [each["room"] for each in agreed]
        self.owner.open_job([each["token"] for each in agreed])
        tables, mail = self.owner.tables, Fields()
        secrets.tables = {name: self.owner.secret(name) for name in tables}
        dealt, model = {}, session.settings.model
        if tables:
            mail["start"] = {k: start.start_part(v, model.seed) for k, v in secrets.tables.items()}
            mail["rows"] = max(len(table.slots) for table in tables.values())
            mail["sharp"] = any(is_sharp(table, model.reg_covar) for table in tables.values())
            marks = np.zeros((len(tables), session.grid_size))
            for row, table in zip(marks, tables.values(), strict=True):
                row[table.slots] = 1
            dealt["share"] = Shared.public(SLOT_RING, marks)
        if self.node.index <= session.threshold:
            drawn = Stream(new_key()).elements(SLOT_RING, (MULTIPLIERS, session.grid_size))
            dealt["multipliers"] = Shared(drawn, SLOT_RING, bits=0)
        self.deal(self._committee, mail, **dealt)

    @step
    def align(self) -> Fields:
        """Put the blinded counts into a sealed sum. To fill gaps, add each two farms' count."""
        session, committee = self.session, self._committee
        mail = {peer: self.received(peer) for peer in session.everyone}
        Secrets(self.memory).start = start.start_key(session.by_farm(mail, "start"))
        Dealing(self.node).sharp = any(mail[node]["sharp"] for node in session.owners)
        self.fullest = max(mail[node]["rows"] for node in session.owners)
        if self.node.index not in committee.computing:
            return {}

        def share(node: int, name: str, count: int) -> Shared:
            shape = count, session.grid_size
            return self.share_of(mail[node][name], committee, SLOT_RING, 0, shape)

        marks = Shared.joined([share(k, "share", len(session.farms_of(k))) for k in session.owners])
        has = marks[np.argsort([farm.node for farm in session.farms], kind="stable").argsort()]
        parts = [share(k, "multipliers", MULTIPLIERS) for k in range(session.threshold + 1)]
        multipliers = Shared.joined([each[None] for each in parts]).sum(0)
        if session.fills_gaps:
            pairs = products.fold((has @ has.T).summand())
            blinded = has.sum(0) * multipliers
        else:
            pairs = np.empty((SLOT_RING.size, 0))
            blinded = (Shared.public(SLOT_RING, len(session.farms)) - has.sum(0)) * multipliers
        # One prime has no room in which damage to a share would show.
        check = (damage.parity(has) + damage.parity(multipliers))[:, None]
        part = np.hstack([blinded.summand().reshape(SLOT_RING.size, -1), pairs, check])
        return self.sealed(SLOT_RING, part, committee.computing)

    @step
    def weigh(self) -> None:
        """Hold the rows to the limits. So one node's refusal costs the others' ledgers nothing."""
        Dealing(self.node).slots, self.counts = self._aligned()
        self._approved(binding=False)

    @step
    def share(self) -> Fields:
        """Enter the fit in the ledger, and deal the columns: for the fit, or to fill the gaps."""
        dealing, counts, filled = Dealing(self.node), self.counts, self._filled
        slots, tables = dealing.slots, self.owner.tables
        if self._approved(binding=True):
            if counts is not None and filled:
                Filling(self.node).begin(counts)
            else:
                dealing.deal_rows([e.values[np.isin(e.slots, slots)] for e in tables.values()])
        return {"rows": len(slots), "fullest": self.fullest, "fills": bool(filled)}

    def _approved(self, *, binding: bool) -> bool:
        """False if the strategy must end the fit, for want of rows or of its own memory."""
        slots = Dealing(self.node).slots
        session = self.session.for_rows(len(slots))
        if not len(slots) or memory.memory_needed(session) > self.room:
            return False
        if session.on_shares:
            room, node = min((self.rooms[k], k) for k in Committees.of_fit(session).computing)
            memory.require(
                session, memory.member_needs(session), room, repr(session.members[node].name)
            )
        agreed = wire.encode({"start": Secrets(self.memory).start, "counts": self.counts})
        self.owner.approve(len(slots), slots, self._filled, agreed, binding=binding)
        return True

    def _aligned(self) -> tuple[Integers, Integers | None]:
        """The slots of the training rows, and (F, F) each pair's count if gaps are filled."""
        farms, size = len(self.session.farms), MULTIPLIERS * self.session.grid_size
        more = products.triangle_size(farms) if self.session.fills_gaps else 0
        blinded, pairs, check = np.split(self.unsealed(SLOT_RING, size + more + 1)[0], [size, -1])
        if check.any() or (pairs % SLOT_RING.primes[0] > self.fullest).any():
            raise ImpossibleSumError("The count of the rows")
        counted = blinded.reshape(MULTIPLIERS, -1).any(axis=0)
        if not self.session.fills_gaps:
            return np.flatnonzero(~counted), None
        counts = products.unfold(pairs % SLOT_RING.primes[0], farms)
        return np.flatnonzero(counted), counts.astype(np.int64)

    @property
    def _filled(self) -> list[str]:
        """The farms that get draws."""
        counts, rows = self.counts, len(Dealing(self.node).slots)
        lacking = [] if counts is None else np.flatnonzero(counts.diagonal() < rows).tolist()
        return [self.session.farms[farm].name for farm in lacking]

    @property
    def _committee(self) -> Committees:
        return Committees.of(self.session, factors=2)
