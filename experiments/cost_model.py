"""A blind iteration's time with a trusted strategy, on one machine and over a network.

The constants were fitted to the four jobs under "Scale" in `docs/performance.md`. For the two
shapes of `experiments.speed`, a node's predicted time is about 40 % too high.
"""

from typing import NamedTuple

from experiments import traffic_formulas
from experiments.traffic_formulas import ITERATION, Size
from flwr_vertical_gmm.protocols.blind.committees import committee_count
from flwr_vertical_gmm.protocols.blind.precision import Precision

# One core of the machine that `docs/performance.md` names.
FLOPS = 35e9
SECONDS_PER_REDUCTION = 4.5e-9
SECONDS_PER_SENT_RESIDUE = 40e-9
SECONDS_PER_MESSAGE = 0.01
STRATEGY_SECONDS_PER_BYTE = 4e-9


class Prediction(NamedTuple):
    """One EM iteration.

    Attributes:
        node: CPU seconds of one of the `computing` nodes.
        strategy: Its CPU seconds.
        node_bytes: Up plus down, for a computing node.
    """

    computing: int
    node: float
    strategy: float
    node_bytes: float

    def on_one_machine(self, cores: int) -> float:
        return self.computing * self.node / cores + self.strategy

    def over_a_network(self, node_mbit: float, hub_mbit: float, exchange_seconds: float) -> float:
        """Nodes work at the same time. The slower of a node's link and the SuperLink's counts."""
        megabits = 8 * self.node_bytes / 1e6
        transfer = max(megabits / node_mbit, self.computing * megabits / hub_mbit)
        return 2 * exchange_seconds + self.node + self.strategy + transfer


def predict(size: Size) -> Prediction:
    members, j, w = 3 * size.threshold + 1, size.components, size.width + 1
    committees = committee_count(size.nodes, members, size.rows, size.width)
    precision = Precision(size.rows, size.width, size.sharp)
    primes, own_rows = precision.moments.size + precision.forms.size, size.rows / committees
    flops = w**2 * (primes * (1.2 * (j - 1) * own_rows + 3.2 * j * w) + 8 * j * w)
    node = (
        flops / FLOPS
        + SECONDS_PER_REDUCTION * primes * w * ((j - 1) * own_rows + j * w)
        + SECONDS_PER_SENT_RESIDUE * primes * j * (w**2 / 2 + size.rows)
        + 2 * SECONDS_PER_MESSAGE
    )
    _, up, down = traffic_formulas.blind(size)[ITERATION]
    computing = committees * members
    return Prediction(
        computing, node, STRATEGY_SECONDS_PER_BYTE * (up + down), (up + down) / computing
    )
