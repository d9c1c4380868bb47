"""The protocol as published, with its misprints corrected. `docs/paper.md` maps the equations.

It is not private: one E-step's messages give every farm the others' data. The paper knows only
farms, so an owner takes part as one farm with the columns of all its own.
"""

from flwr_vertical_gmm.protocols.base import Protocol
from flwr_vertical_gmm.protocols.paper.coordinator import PaperCoordinator
from flwr_vertical_gmm.protocols.paper.forecast import Forecasting
from flwr_vertical_gmm.protocols.paper.iteration import (
    Assembly,
    Assignment,
    Centres,
    EStep,
    MStep,
    Recall,
    Release,
)
from flwr_vertical_gmm.protocols.paper.setup import SetUp, Storing
from flwr_vertical_gmm.protocols.session import FIT, FORECAST

PROTOCOL = Protocol(
    PaperCoordinator,
    order={
        FIT: [SetUp],
        SetUp: [Storing],
        Storing: [Centres, MStep, Assignment, Recall, EStep],  # The last three resume, or are warm.
        Centres: [Assignment],
        Assignment: [Centres, MStep],
        MStep: [Assembly],
        Recall: [Assembly],
        Assembly: [EStep, Release],
        EStep: [Centres, MStep, Recall, EStep, Release],  # A second one scores held-out rows.
        FORECAST: [Forecasting],
    },
    exposure="The paper protocol is not private: every farm can work out the other farms' data.",
)
