"""The node's stages, and the order that it holds the strategy to."""

from typing import ClassVar

from flwr_vertical_gmm.protocols.blind.forecast import Forecasting
from flwr_vertical_gmm.protocols.blind.iteration import Iteration
from flwr_vertical_gmm.protocols.session import FIT, FORECAST


class BlindNode(Iteration, Forecasting):
    FOLLOWS: ClassVar = {
        "agree": (FIT,),
        "align": ("agree",),
        "share": ("align",),
        "store": ("share",),
        "warm": ("store",),
        "moments": ("store", "warm", "odds"),
        # After "store" it resumes from a checkpoint; after "odds" it scores held-out rows.
        "odds": ("moments", "store", "odds"),
        "release": ("odds",),
        "offer": (FORECAST,),
        "condition": ("offer",),
        "collect": ("condition",),
    }
