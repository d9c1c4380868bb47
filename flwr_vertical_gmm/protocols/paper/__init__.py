"""The protocol as published, with its misprints corrected. `docs/paper.md` maps the equations.

It is not private: one E-step's messages give every farm the others' data.
"""

from flwr_vertical_gmm.protocols.base import Protocol
from flwr_vertical_gmm.protocols.paper.coordinator import PaperCoordinator
from flwr_vertical_gmm.protocols.paper.node import PaperNode

PROTOCOL = Protocol(
    PaperCoordinator,
    PaperNode,
    exposure="The paper protocol is not private: every farm can work out the other farms' data.",
)
