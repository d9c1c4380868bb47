"""The node's resources, as a protocol sees them during one step."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.farm_columns import Answer, Table
from flwr_vertical_gmm.federation.node.books import ROW_GAPS
from flwr_vertical_gmm.federation.node.fit_limits import NodeFitLimits
from flwr_vertical_gmm.federation.node.forecast_limits import NodeForecastLimits
from flwr_vertical_gmm.federation.node.holdings import Holding
from flwr_vertical_gmm.federation.node.resources import Resources
from flwr_vertical_gmm.federation.node.session_state import SessionState
from flwr_vertical_gmm.forecasting.layouts import row_seconds
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.model import FarmModel, Membership
from flwr_vertical_gmm.protocols import protocol_named, state_keys
from flwr_vertical_gmm.protocols.base import StepContext
from flwr_vertical_gmm.protocols.session import Session
from flwr_vertical_gmm.secure.channels import BrokenSealError, Channels
from flwr_vertical_gmm.wire import Fields, checked

LOCAL = "local "


class NodeContext(StepContext):
    """One step of one node.

    Attributes:
        outbox: Sealed peer payloads by receiver.
        kept: The fingerprint of the model, if this step stored one.
    """

    def __init__(
        self, own: Resources, state: SessionState, session: Session, mail: Sequence[Any]
    ) -> None:
        self._own, self.memory, self.session, self.step = own, state, session, state.step + 1
        if "rows" in state:
            self.session = session.for_rows(state["rows"])
        self.channels = Channels(*state[state_keys.CHANNELS])
        self.index = self.channels.index
        self.inbox = _Inbox(dict(mail), self.channels, state.step, session)
        self.outbox: dict[int, bytes] = {}
        self.kept: str | None = None

    @property
    def limits(self) -> NodeFitLimits:
        return NodeFitLimits(self._own, self.memory, self.session)

    @property
    def forecast_limits(self) -> NodeForecastLimits:
        return NodeForecastLimits(self._own, self.memory)

    def send(self, receiver: int, fields: Fields) -> None:
        self.outbox[receiver] = self.channels.seal(receiver, self.step, fields)

    def own_key(self, purpose: str) -> bytes:
        return self._own.identity.key(purpose)

    def table(self) -> Table:
        member = self.session.members[self.index]
        return Table(
            self.memory["table values"], self.memory["table slots"], member.grid_size, member.views
        )

    def approve_rows(
        self, count: int, slots: Integers | None = None, filled: Sequence[str] = ()
    ) -> None:
        self.session, self.memory["rows"] = self.session.for_rows(count), count
        self._own.policy.check_pins(self.session.settings, final=True)
        self._own.policy.check_rows(count)
        if slots is not None:
            self.limits.charge(slots, filled)
            layout = self.session.settings.layout
            times = layout.start_time + slots * row_seconds(layout)
            self.memory[LOCAL + ROW_GAPS] = np.diff(times, prepend=0)

    def model(self) -> FarmModel:
        return self._own.models.current

    def keep(self, mixture: Mixture) -> None:
        # A millionth of a row spares a component that is exactly as large as it must be.
        smallest = mixture.weights.min() * self.memory["rows"] + 1e-6
        self._own.policy.check_components(self.session, smallest)
        local = {
            key[len(LOCAL) :]: self.memory[key] for key in self.memory if key.startswith(LOCAL)
        }
        identity, session = self._own.identity, self.session
        protocol = session.settings.protocol
        membership = Membership(
            tuple(member.name for member in session.members),
            protocol_named(protocol.name).threshold(protocol, session.nodes),
            identity.card.public_key.hex(),
        )
        model = FarmModel(
            identity.name, mixture, session.parts, session.settings.layout, local, membership
        )
        self.limits.note_model()
        self._own.models.put_aside(model)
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
