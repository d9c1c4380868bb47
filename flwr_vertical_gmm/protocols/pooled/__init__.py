"""The paper's centralised method: every farm uploads its data. It is the reference."""

from flwr_vertical_gmm.protocols.base import Protocol
from flwr_vertical_gmm.protocols.pooled.coordinator import PooledCoordinator
from flwr_vertical_gmm.protocols.pooled.node import Answering, Asking, Release, Upload
from flwr_vertical_gmm.protocols.session import FIT, FORECAST

PROTOCOL = Protocol(
    PooledCoordinator,
    order={FIT: [Upload], Upload: [Release], FORECAST: [Asking], Asking: [Answering]},
    exposure="The pooled protocol is not private: the strategy receives every farm's data.",
    fills_gaps=True,
)
