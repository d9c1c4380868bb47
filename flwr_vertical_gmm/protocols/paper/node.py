"""The node's steps, and the order that it holds the strategy to."""

from typing import ClassVar

from flwr_vertical_gmm.protocols.paper.e_step import EStep
from flwr_vertical_gmm.protocols.paper.forecast import Forecasting
from flwr_vertical_gmm.protocols.paper.kmeans import KMeans
from flwr_vertical_gmm.protocols.paper.m_step import MStep
from flwr_vertical_gmm.protocols.session import FIT, FORECAST


class PaperNode(KMeans, EStep, MStep, Forecasting):
    FOLLOWS: ClassVar = {
        "align": (FIT,),
        "scale": ("align",),
        "store": ("scale",),
        # k-means
        "centres": ("store", "assign", "weigh"),
        "distances": ("centres", "store"),
        "assign": ("distances",),
        # M-step
        "request": ("store", "assign", "weigh"),
        "reply": ("request",),
        "unmask": ("reply",),
        "recall": ("store", "weigh"),
        "assemble": ("unmask", "recall"),
        # E-step. After "store" it is a warm start; after "weigh" it scores held-out rows.
        "send_c": ("assemble", "store", "weigh"),
        "send_s": ("send_c",),
        "weigh": ("send_s",),
        "release": ("weigh", "assemble"),
        # Conditional PDF. A farm that is alone has nothing to pass on.
        "offer": (FORECAST,),
        "start_c": ("offer",),
        "pass_on": ("start_c", "start_s", "pass_on"),
        "open_c": ("pass_on", "start_c"),
        "start_s": ("open_c",),
        "open_s": ("pass_on", "start_s"),
        "conclude": ("open_s",),
    }
