"""A strategy of the blind protocol that deals a Q and an H of its own.

Nodes hold only shares of both, so they cannot tell. With equal responsibilities, an M-step opens
the fleet's moments, and they show that step's rotation. The E-step after it then opens any
quadratic function of each row. The rows come back shuffled anew each time, so each function is the
row's distance from the mean, which sorts the rows, plus a trace of one column.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from flwr.serverapp import Grid

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.audit.solving import rotation_between
from flwr_vertical_gmm.errors import FederationError
from flwr_vertical_gmm.federation.server.session import ServerSession
from flwr_vertical_gmm.federation.server.transport import Transport
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.protocols.base import Dialogue
from flwr_vertical_gmm.protocols.blind.coordinator import BlindCoordinator
from flwr_vertical_gmm.protocols.session import FIT, Pass
from flwr_vertical_gmm.secure import products
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.wire import Fields

# Large beside the arithmetic's noise, and small beside the gaps between rows' distances.
_TRACE = 1e-6


class _Liar(BlindCoordinator):
    """Once `form` is set, it is the second component's H, and the first has none."""

    form: Floats | None = None

    def set_up(self) -> Dialogue[None]:
        """Where the job has one component, it goes on as if there were two."""
        yield from super().set_up()
        if self.session.needs_one_product:
            two = replace(self.session.asked.model, n_components=2)
            self.session = replace(self.session, asked=replace(self.session.asked, model=two))
            yield from self._store()

    def _forms(self, plan: Pass, fields: Fields) -> Floats:
        if self.form is None:
            return super()._forms(plan, fields)
        return np.stack([np.zeros_like(self.form), self.form])


def read_columns(
    grid: Grid, settings: Settings, nodes: int, scaled: Mixture, columns: Sequence[int]
) -> Floats | None:
    """(I, len(columns)) scaled values, the likeliest row first. None if the nodes refuse.

    Args:
        scaled: The mean and covariance of the scaled rows. Without them, the strategy gets the
            same rows under one unknown rotation.
    """
    server = ServerSession(grid, Transport(settings.runtime), FIT)
    liar = _Liar(server.open(settings, nodes, grid.get_node_ids()))
    try:
        server.run(liar.set_up())
        plan = Pass(2, 0, liar.session.rows)
        estimate = server.run(liar.m_step(plan, 0))
        server.run(liar.e_step(plan, estimate))
        traces = _TRACE * np.eye(liar.session.width)[list(columns)]
        distances = _opened(server, liar, plan, scaled, 0 * traces[0])
        found = [_opened(server, liar, plan, scaled, each) - distances for each in traces]
    except FederationError:
        return None
    finally:
        server.close("The audit has ended.")
    return np.column_stack(found) / _TRACE


def _opened(
    server: ServerSession, liar: _Liar, plan: Pass, scaled: Mixture, line: Floats
) -> Floats:
    """(I,) sorted: `1 + d^2 / D + line' y` for each row y, d being its Mahalanobis distance."""
    width = liar.session.width
    liar._responsibilities = np.full((2, plan.rows), 0.5)
    estimate = server.run(liar.m_step(plan, None))
    mean = estimate.fields["means"][1]
    covariance = products.unfold(estimate.fields["covariances"], width)[1]
    turn = rotation_between(scaled.means[0], scaled.covariances[0], mean, covariance)
    offsets = np.column_stack([-mean, np.eye(width)])
    form = offsets.T @ np.linalg.solve(covariance, offsets) / width
    form[0] += np.append(1.0, turn @ line)
    liar.form = (form + form.T) / 2
    server.run(liar.e_step(plan, estimate))
    # The two components are shuffled too, which only changes the sign.
    return np.sort(np.abs(np.diff(np.log(liar._responsibilities), axis=0)[0]))
