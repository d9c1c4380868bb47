"""One batch of forecasts, with whichever nodes answer."""

from flwr.serverapp import Grid

from flwr_vertical_gmm.errors import FederationError, InputError
from flwr_vertical_gmm.federation.server.outcome import ForecastOutcome
from flwr_vertical_gmm.federation.server.session import ServerSession
from flwr_vertical_gmm.federation.server.transport import Transport
from flwr_vertical_gmm.forecasting.layouts import grid_times, views_at
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.session import FORECAST
from flwr_vertical_gmm.settings import LayoutSettings, Settings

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
        layout = _serving_layout(server)
        if (last - first) // layout.step_seconds > MOST_ISSUE_TIMES:
            raise InputError(
                f"That is over {MOST_ISSUE_TIMES:,} issue times. Ask for fewer at once."
            )
        times = grid_times(layout, first, last)
        views = views_at(layout, times)
        times, views = times[views >= 0], views[views >= 0]
        coordinator = protocol_named(settings.protocol.name).coordinator(session)
        try:
            left_out = (len(times) and server.run(coordinator.forecast(times, views))) or {}
        except FederationError:
            nodes = [node for node in server.nodes if node not in server.absent]
            if len(nodes) in (0, len(server.nodes)):
                raise
            absent |= server.absent
        else:
            absent |= server.absent
            named = {transport.names.get(node, f"node {node}"): why for node, why in absent.items()}
            passed = {
                key: times[left_out.get(key, [])].tolist() for key in ("unserved", "declined")
            }
            present = [each.name for each in session.members]
            return ForecastOutcome(times.tolist(), present, named, **passed)


def _serving_layout(server: ServerSession) -> LayoutSettings:
    first = server.announcements[0]
    return LayoutSettings(**first.layouts[first.serving_among(server.announcements)] or {})
