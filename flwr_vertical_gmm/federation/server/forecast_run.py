"""One batch of forecasts, with whichever nodes answer."""

from dataclasses import replace

from flwr.serverapp import Grid

from flwr_vertical_gmm.arrays import Integers
from flwr_vertical_gmm.errors import FederationError, InputError
from flwr_vertical_gmm.federation.handshake import Announcement, HeldModel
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


def forecast(
    grid: Grid, transport: Transport, settings: Settings, size: int, first: int, last: int
) -> ForecastOutcome:
    """A node that fails midway is left out, and the others start a new session without it."""
    nodes, absent = list(grid.get_node_ids()), dict[int, str]()
    while True:
        server = ServerSession(grid, transport, FORECAST)
        try:
            session = server.open(settings, size, nodes)
        except FederationError as error:
            earlier = [f"{transport.label(node)}: {reason}" for node, reason in absent.items()]
            raise FederationError("\n".join([str(error), *earlier])) from None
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
        except FederationError:
            nodes = [node for node in server.nodes if node not in server.absent]
            if len(nodes) in (0, len(server.nodes)):
                raise
            absent |= server.absent
        else:
            outcome = _outcome(server, times, replies, absent | server.absent)
            if not (protocol.totals and session.has_totals and len(times)):
                return outcome
            return _with_totals(outcome, server, session, coordinator.relay(protocol.totals))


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
        return replace(outcome, unreached=dict.fromkeys(receivers, str(error)))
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
    server: ServerSession, times: Integers, replies: list[Fields], absent: dict[int, str]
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
        unserved=times[replies[0].get("unserved", [])].tolist(),
        declined=times[replies[0].get("declined", [])].tolist(),
        served=sorted(served),
        failed=server.failed,
    )


def _serving(announcement: Announcement, everyone: list[Announcement]) -> HeldModel:
    model = announcement.serving(everyone)
    assert model is not None  # The session has left out every node without the common model.
    return model
