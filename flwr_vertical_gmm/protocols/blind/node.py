"""The node's steps, and the order that it holds the strategy to."""

from typing import ClassVar

from flwr_vertical_gmm.protocols.blind.forecast import Forecasting
from flwr_vertical_gmm.protocols.blind.iteration import Iteration
from flwr_vertical_gmm.protocols.blind.one_component import OneComponent
from flwr_vertical_gmm.protocols.session import FIT, FORECAST


class BlindNode(Iteration, OneComponent, Forecasting):
    FOLLOWS: ClassVar = {
        "agree": (FIT,),
        "mark": ("agree",),
        "align": ("mark",),
        "share": ("align",),
        # Only where there are gaps to fill.
        "pilot": ("share",),
        "regress": ("pilot",),
        "draw": ("regress",),
        "complete": ("draw",),
        # One component.
        "product": ("share", "complete"),
        "open": ("product",),
        # Several.
        "store": ("share", "complete"),
        "warm_e_step": ("store",),
        "m_step": ("store", "warm_e_step", "e_step"),
        # After "store" it resumes from a checkpoint; after "e_step" it scores held-out rows.
        "e_step": ("m_step", "store", "e_step"),
        "release": ("e_step",),
        "attend": (FORECAST,),
        "offer": ("attend",),
        "condition": ("offer",),
        "collect": ("condition",),
    }
