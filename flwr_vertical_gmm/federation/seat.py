"""The node's resources, as a protocol sees them during one step."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.federation.holdings import Holding
from flwr_vertical_gmm.federation.policy import Policy
from flwr_vertical_gmm.federation.shelf import Shelf
from flwr_vertical_gmm.federation.store import Store
from flwr_vertical_gmm.forecasting.layouts import row_seconds
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.protocols.base import Seat
from flwr_vertical_gmm.protocols.session import Session
from flwr_vertical_gmm.secure.channels import BrokenSealError, Channels
from flwr_vertical_gmm.secure.identity import Identity
from flwr_vertical_gmm.tables import Answer, Table
from flwr_vertical_gmm.wire import Fields, checked

LOCAL = "local "
# The times of a model's rows, as differences, which take no room once compressed.
_ROW_GAPS = "row_gaps"


@dataclass(frozen=True)
class Belongings:
    """What a node has apart from any session. A helper has no holding."""

    identity: Identity
    holding: Holding | None
    policy: Policy
    shelf: Shelf


class NodeSeat(Seat):
    """One step of one node.

    Attributes:
        outbox: Sealed peer payloads by receiver.
        kept: The fingerprint of the model, if this step stored one.
    """

    def __init__(
        self, own: Belongings, store: Store, session: Session, mail: Sequence[Any]
    ) -> None:
        self._own, self.memory, self.session, self.step = own, store, session, store.step + 1
        self.channels = Channels(*store["channels"])
        self.index = self.channels.index
        self.inbox = _Inbox(dict(mail), self.channels, store.step, session)
        self.outbox: dict[int, bytes] = {}
        self.kept: str | None = None

    def send(self, receiver: int, fields: Fields) -> None:
        self.outbox[receiver] = self.channels.seal(receiver, self.step, fields)

    def own_key(self, purpose: str) -> bytes:
        return self._own.identity.key(purpose)

    def table(self) -> Table:
        member = self.session.members[self.index]
        return Table(
            self.memory["table values"], self.memory["table slots"], member.grid_size, member.views
        )

    def approve_rows(self, count: int, slots: Integers | None = None) -> None:
        self._own.policy.check_rows(count)
        self.memory["rows"] = count
        if slots is None:
            return
        layout = self.session.settings.layout
        times = layout.start_time + slots * row_seconds(layout)
        for model in self._own.shelf.released():
            if _ROW_GAPS in model.local:
                changed = np.setxor1d(times, np.cumsum(model.local[_ROW_GAPS]))
                self._own.policy.check_change(self.session, len(changed))
        self.memory[LOCAL + _ROW_GAPS] = np.diff(times, prepend=0)

    def model(self) -> FarmModel:
        return self._own.shelf.current

    def keep(self, mixture: Mixture) -> None:
        # A millionth of a row spares a component that is exactly as large as it must be.
        smallest = mixture.weights.min() * self.memory["rows"] + 1e-6
        self._own.policy.check_components(self.session, smallest)
        local = {
            key[len(LOCAL) :]: self.memory[key] for key in self.memory if key.startswith(LOCAL)
        }
        name, layout = self._own.identity.name, self.session.settings.layout
        model = FarmModel(name, mixture, self.session.parts, layout, local)
        self._own.shelf.put_aside(model)
        self.kept = model.fingerprint

    def current(self, times: Integers) -> Floats:
        values = np.asarray(self._holding.current(self.model(), times), dtype=np.float64)
        return checked(values, (len(times), self.session.members[self.index].width))

    def deliver(self, answers: Sequence[Answer]) -> None:
        self._holding.receive(self.model(), answers)

    @property
    def _holding(self) -> Holding:
        if self._own.holding is None:
            raise RefusalError("It is a farm in the model, but has no data now. Give it its data.")
        return self._own.holding


class _Inbox(Mapping[int, Fields]):
    def __init__(
        self, sealed: dict[int, Any], channels: Channels, step: int, session: Session
    ) -> None:
        self._sealed, self._channels, self._step, self._session = sealed, channels, step, session

    def __getitem__(self, sender: int) -> Fields:
        try:
            return self._channels.open(sender, self._step, self._sealed.get(sender))
        except BrokenSealError:
            raise RefusalError(
                f"The payload from {self._session.members[sender].name!r} is missing, altered or "
                "replayed. Check the relay, then start the run again."
            ) from None

    def __contains__(self, sender: object) -> bool:
        return sender in self._sealed

    def __iter__(self) -> Iterator[int]:
        return iter(self._sealed)

    def __len__(self) -> int:
        return len(self._sealed)
