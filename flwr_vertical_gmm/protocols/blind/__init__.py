"""The blind protocol. `docs/protocol.md` follows it phase by phase.

It assumes that parties follow the protocol but study what they see, that at most t nodes collude,
and, if all nodes trust it, that the strategy colludes with none. A fit of one component assumes
nothing of the strategy, and nor does one on shares.
"""

from flwr_vertical_gmm.protocols.base import Protocol
from flwr_vertical_gmm.protocols.blind.committees import least_nodes
from flwr_vertical_gmm.protocols.blind.coordinator import BlindCoordinator
from flwr_vertical_gmm.protocols.blind.filling import Filling
from flwr_vertical_gmm.protocols.blind.forecast import Forecasting, Waiting, forecast_noise
from flwr_vertical_gmm.protocols.blind.iteration import (
    EStep,
    MStep,
    Release,
    Storing,
    WarmEStep,
    least_component_rows,
)
from flwr_vertical_gmm.protocols.blind.memory import require_room
from flwr_vertical_gmm.protocols.blind.on_shares.course import OnShares
from flwr_vertical_gmm.protocols.blind.one_component import OneComponent
from flwr_vertical_gmm.protocols.blind.setup import SetUp
from flwr_vertical_gmm.protocols.blind.totals import Totalling
from flwr_vertical_gmm.protocols.session import FIT, FORECAST, threshold_of

PROTOCOL = Protocol(
    BlindCoordinator,
    order={
        FIT: [SetUp],
        SetUp: [Filling, OneComponent, Storing],
        Filling: [OneComponent, Storing],
        Storing: [OnShares, MStep, WarmEStep, EStep],  # An E-step resumes from a checkpoint.
        WarmEStep: [MStep],
        MStep: [EStep],
        EStep: [MStep, EStep, Release],  # A second E-step scores the held-out rows.
        FORECAST: [Forecasting, Waiting],
        Forecasting: [Totalling],
        Waiting: [Totalling],
    },
    exposure=None,
    fills_gaps=True,
    totals=Totalling,
    threshold=threshold_of,
    least_nodes=least_nodes,
    forecast_noise=forecast_noise,
    require_room=require_room,
    least_component_rows=least_component_rows,
)
