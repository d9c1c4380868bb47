"""One batch of forecasts, with whichever nodes answer."""

from dataclasses import dataclass, field, replace

from flwr.serverapp import Grid

from flwr_vertical_gmm.arrays import Integers
from flwr_vertical_gmm.errors import FederationError, InputError, Kind
from flwr_vertical_gmm.federation.handshake import Announcement, HeldModel
from flwr_vertical_gmm.federation.server.drills import suspects, undecided
from flwr_vertical_gmm.federation.server.outcome import ForecastOutcome
from flwr_vertical_gmm.federation.server.session import ServerSession
from flwr_vertical_gmm.federation.server.transport import Transport
from flwr_vertical_gmm.forecasting.layouts import grid_times, views_at
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.base import Dialogue
from flwr_vertical_gmm.protocols.session import FORECAST, Session
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.wire import Fields

# Ten years of 5-minute steps.
MOST_ISSUE_TIMES = 1 << 20
_FAULTY = (
    "It damages the numbers of a forecast, or says so falsely: drills on dummy values fail with it "
    "and pass without it. Its owner should check its machine and its installation."
)


def forecast(
    grid: Grid, transport: Transport, settings: Settings, size: int, first: int, last: int
) -> ForecastOutcome:
    """A node that fails midway is left out, and the others start a new session without it."""
    nodes, setbacks = list(grid.get_node_ids()), _Setbacks(settings, size)
    lacking: list[int] = []
    while True:
        server = ServerSession(grid, transport, FORECAST)
        try:
            session = server.open(settings, size, nodes)
        except FederationError as error:
            earlier = [f"{transport.label(k)}: {reason}" for k, reason in setbacks.absent.items()]
            raise FederationError("\n".join([str(error), *earlier]), kind=setbacks.kind) from None
        lacking += [k for k, kind in transport.kinds.items() if kind is Kind.NO_MODEL]
        layout = _serving(server.announcements[0], server.announcements).layout
        if (last - first) // layout.step_seconds > MOST_ISSUE_TIMES:
            raise InputError(
                f"That is over {MOST_ISSUE_TIMES:,} issue times. Ask for fewer at once."
            )
        times = grid_times(layout, first, last)
        views = views_at(layout, times)
        times, views = times[views >= 0], views[views >= 0]
        protocol = protocol_named(settings.protocol.name)
        coordinator = protocol.coordinator(session)
        try:
            replies = server.run(coordinator.forecast(times, views)) if len(times) else [{}]
        except FederationError as error:
            if outcome := setbacks.after(error, server, session, times, views):
                return outcome
            if not (nodes := [node for node in server.nodes if node not in setbacks.absent]):
                raise
        else:
            outcome = _outcome(server, times, replies[0], setbacks.absent | server.absent)
            without_model = sorted(transport.names.get(k, f"node {k}") for k in lacking)
            outcome = replace(outcome, mended=setbacks.damage, without_model=without_model)
            if not (protocol.totals and session.has_totals and len(times)):
                return outcome
            return _with_totals(outcome, server, session, coordinator.relay(protocol.totals))


@dataclass
class _Setbacks:
    """What a batch's failed sessions have come to.

    Attributes:
        damage: What stopped a session whose nodes were then asked again.
        delivered: The last reply of each node that got sound answers in any of them.
        kind: `TOO_LATE` once a node has left for that reason.
    """

    settings: Settings
    size: int
    absent: dict[int, str] = field(default_factory=dict)
    damage: str = ""
    delivered: dict[int, Fields] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)
    kind: Kind = Kind.OTHER

    def after(
        self,
        error: FederationError,
        server: ServerSession,
        session: Session,
        times: Integers,
        views: Integers,
    ) -> ForecastOutcome | None:
        """The batch's outcome, or None if those who are not `absent` should try again."""
        self.absent |= {k: why for k, why in server.absent.items() if k not in server.complaints}
        if Kind.TOO_LATE in server.transport.kinds.values():
            self.kind = Kind.TOO_LATE
        self.delivered |= server.delivered
        self.failed |= server.failed
        if self.absent.keys() & set(server.nodes):
            return None
        if not server.complaints:
            raise error
        if not self.damage:  # The same nodes get the same question, which costs no further answer.
            self.damage = " ".join(str(error).splitlines()[1:])
            return None
        self.damage, members = "", server.nodes[: len(session.members)]
        spare = len(members) - _least_nodes(session)
        found = suspects(members, spare, lambda some: self._drill(server, some, times, views))
        if len(found) == 1:
            self.absent[found[0]] = _FAULTY
            waiting = {server.nodes[k] for k in session.owners} - {*self.delivered, *found}
            if waiting or session.has_totals or not self.delivered:
                return None
            return self._partial(server, session, times, _FAULTY)
        verdict = undecided(map(server.transport.label, found))
        if self.delivered:
            return self._partial(server, session, times, verdict)
        if len(server.complaints) > spare:
            raise FederationError(f"{error}\n{verdict}", kind=Kind.DAMAGED) from None
        # They cannot go on, whoever is at fault, and must not hold up the others.
        self.absent |= {node: f"{why} {verdict}" for node, why in server.complaints.items()}
        return None

    def _drill(
        self, server: ServerSession, nodes: list[int], times: Integers, views: Integers
    ) -> bool:
        """Whether a forecast of dummy values among these nodes meets with damage."""
        drill = ServerSession(server.grid, server.transport, FORECAST)
        session = drill.open(self.settings, self.size, nodes, drill=True)
        if drill.absent:
            raise drill.transport.error()
        coordinator = protocol_named(self.settings.protocol.name).coordinator(session)
        try:
            drill.run(coordinator.forecast(times[-1:], views[-1:]))
        except FederationError:
            if not drill.complaints:
                raise
        return bool(drill.complaints)

    def _partial(
        self, server: ServerSession, session: Session, times: Integers, verdict: str
    ) -> ForecastOutcome:
        """Those who got sound answers keep them, and the others' farms are owed theirs."""
        server.failed |= self.failed
        for node, announcement in zip(server.nodes, server.announcements, strict=True):
            if node not in self.delivered:
                why = f"{server.complaints.get(node, '')} {verdict}".strip()
                server.failed |= {farm.name: why for farm in announcement.member.farms}
        outcome = _outcome(server, times, next(iter(self.delivered.values())), self.absent)
        receivers = {each.portfolio.receiver for agreed in session.agreed for each in agreed}
        return replace(outcome, unreached=dict.fromkeys(sorted(receivers), verdict))


def _least_nodes(session: Session) -> int:
    protocol = session.asked.protocol
    return max(protocol_named(protocol.name).least_nodes(protocol, session.nodes, FORECAST), 1)


def _with_totals(
    outcome: ForecastOutcome, server: ServerSession, session: Session, steps: Dialogue[list[Fields]]
) -> ForecastOutcome:
    """The farms have their forecasts by now, so a failure here starts no new session."""
    portfolios = [each.portfolio for agreed in session.agreed for each in agreed]
    receivers = sorted({each.receiver for each in portfolios})
    try:
        replies = server.run(steps)
    except FederationError as error:
        server.close()
        verdict = f"\n{undecided(map(repr, session.names))}" if server.complaints else ""
        return replace(outcome, unreached=dict.fromkeys(receivers, f"{error}{verdict}"))
    totals = sorted(str(name) for reply in replies for name in reply.get("totals", ()))
    away = [name for name in receivers if name not in session.names]
    withheld = {
        each.name: session.hindrance(each) or "its receiver's status says why."
        for each in portfolios
        if each.name not in totals and each.receiver not in away
    }
    unreached = dict.fromkeys(away, "It is away.")
    return replace(outcome, totals=totals, unreached=unreached, withheld=withheld)


def _outcome(
    server: ServerSession, times: Integers, reply: Fields, absent: dict[int, str]
) -> ForecastOutcome:
    everyone, names = [e for e in server.announcements if not e.guest], server.transport.names
    served = [
        farm.name
        for each in everyone
        for farm in each.member.farms
        if farm.name in _serving(each, everyone).farms and farm.name not in server.failed
    ]
    return ForecastOutcome(
        times.tolist(),
        present=[each.member.name for each in everyone],
        absent={names.get(node, f"node {node}"): why for node, why in absent.items()},
        unserved=times[reply.get("unserved", [])].tolist(),
        declined=times[reply.get("declined", [])].tolist(),
        served=sorted(served),
        failed=server.failed,
    )


def _serving(announcement: Announcement, everyone: list[Announcement]) -> HeldModel:
    model = announcement.serving(everyone)
    assert model is not None  # The session has left out every node without the common model.
    return model
