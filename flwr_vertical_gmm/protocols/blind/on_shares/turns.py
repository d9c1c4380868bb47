"""What the nodes do next. They decide it, and the strategy is only told."""

from typing import NamedTuple

from flwr_vertical_gmm.protocols.session import Pass

M_STEP, E_STEP = "M-step", "E-step"
# An E-step that follows no M-step: of a warm start's model, or of a checkpoint's estimate.
FIRST_E_STEP = "first E-step"
HELD_OUT, CONCLUSION, RELEASE = "held-out rows", "conclusion", "release"


class Turn(NamedTuple):
    """A run of exchanges.

    Attributes:
        attempt: The number of its start.
        rounds: The M-steps of that start so far, this one included.
    """

    kind: str
    plan: Pass
    attempt: int
    rounds: int
