"""One batch of forecasts, with whichever nodes answer."""

import numpy as np
from flwr.serverapp import Grid

from flwr_vertical_gmm.errors import FederationError, InputError
from flwr_vertical_gmm.federation.courier import Courier
from flwr_vertical_gmm.federation.outcome import ForecastOutcome
from flwr_vertical_gmm.federation.relay import Relay
from flwr_vertical_gmm.forecasting.layouts import views_at
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.session import FORECAST
from flwr_vertical_gmm.settings import LayoutSettings, Settings

# Ten years of 5-minute steps.
MOST_ISSUE_TIMES = 1 << 20


def forecast(
    grid: Grid, courier: Courier, settings: Settings, size: int, first: int, last: int
) -> ForecastOutcome:
    """A node that fails midway is left out, and the others start a new session without it."""
    nodes, absent = list(grid.get_node_ids()), dict[int, str]()
    while True:
        relay = Relay(grid, courier, FORECAST)
        try:
            session = relay.open(settings, size, nodes)
        except FederationError as error:
            earlier = [f"{courier.label(node)}: {reason}" for node, reason in absent.items()]
            raise FederationError("\n".join([str(error), *earlier])) from None
        layout = _serving_layout(relay)
        step = layout.step_seconds
        if (last - first) // step > MOST_ISSUE_TIMES:
            raise InputError(
                f"That is over {MOST_ISSUE_TIMES:,} issue times. Ask for fewer at once."
            )
        times = np.arange(
            first + (layout.start_time - first) % step, last + 1, step, dtype=np.int64
        )
        views = views_at(layout, times)
        times, views = times[views >= 0], views[views >= 0]
        coordinator = protocol_named(settings.protocol.name).coordinator(session)
        try:
            if len(times):
                relay.run(coordinator.forecast(times, views))
        except FederationError:
            nodes = [node for node in relay.nodes if node not in relay.absent]
            if len(nodes) in (0, len(relay.nodes)):
                raise
            absent |= relay.absent
        else:
            absent |= relay.absent
            named = {courier.names.get(node, f"node {node}"): why for node, why in absent.items()}
            return ForecastOutcome(times.tolist(), [each.name for each in session.members], named)


def _serving_layout(relay: Relay) -> LayoutSettings:
    first = relay.announcements[0]
    waiting = first.model_among(relay.announcements) != first.model
    return LayoutSettings(**first.layouts[waiting] or {})
