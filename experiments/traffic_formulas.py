"""The formulas of `docs/performance.md`: payload bytes of all nodes together, without framing."""

from dataclasses import dataclass
from typing import NamedTuple

from flwr_vertical_gmm.protocols.blind.committees import committee_count
from flwr_vertical_gmm.protocols.blind.on_shares import cost
from flwr_vertical_gmm.protocols.blind.on_shares.sizes import Sizes
from flwr_vertical_gmm.protocols.blind.precision import Precision
from flwr_vertical_gmm.protocols.blind.setup import MULTIPLIERS, SLOT_RING
from flwr_vertical_gmm.protocols.paper.secure_sum import RING
from flwr_vertical_gmm.secure.randomness import KEY_BYTES
from flwr_vertical_gmm.secure.ring import RESIDUE_BYTES

SET_UP, KMEANS, ITERATION = "set-up", "k-means round", "EM iteration"
RELEASE, FORECAST = "release", "forecast"
# The most that names, array headers and a seal add to one message or peer payload.
FRAMING_BYTES = 400

_NUMBER = 8
# The blind forecast's rings do not depend on the job.
_ODDS, _MEANS = 9 * RESIDUE_BYTES, 6 * RESIDUE_BYTES


class Cost(NamedTuple):
    exchanges: int
    up: float
    down: float


@dataclass(frozen=True)
class Size:
    """A job whose farms are equally wide and have every row.

    Attributes:
        columns: Of one farm. So are `given` and `targets`, in a forecast.
        slots: The places on the grid of the training period.
        sharp: As in the blind protocol's `Precision`.
        guarded: Whether owners guard their forecasts. The formula is for guards that add nothing.
    """

    nodes: int
    farms: int
    columns: int
    rows: int
    components: int
    threshold: int = 0
    slots: int = 0
    issue_times: int = 0
    given: int = 0
    targets: int = 0
    sharp: bool = False
    guarded: bool = True

    @property
    def width(self) -> int:
        return self.farms * self.columns


def pooled(size: Size) -> dict[str, Cost]:
    width, times, j, k = size.width, size.issue_times, size.components, size.targets
    model = _NUMBER * j * (1 + width + width**2)
    answers = _NUMBER * size.farms * (times * (1 + j + j * k) + j * k**2)
    return {
        SET_UP: Cost(2, _NUMBER * size.rows * (width + size.farms), 0),
        KMEANS: Cost(0, 0, 0),
        ITERATION: Cost(0, 0, 0),
        RELEASE: Cost(2, 0, size.nodes * model),
        FORECAST: Cost(3, _NUMBER * times * width + model, _NUMBER * times * size.nodes + answers),
    }


def paper(size: Size) -> dict[str, Cost]:
    farms, rows, j, columns = size.farms, size.rows, size.components, size.columns
    pairs, others = farms * (farms - 1) // 2, size.nodes - 1
    set_up = others * (farms * (size.slots // 8) + 3 * _NUMBER * size.width)
    kmeans = _NUMBER * j * (2 * pairs * rows + size.width)

    c_and_s = 2 * pairs * rows * j * (columns + 2)
    scalar_products = pairs * columns * (rows * j + j * columns + rows // 2)
    parameters = _NUMBER * j * (farms + size.width + (farms + pairs) * columns**2)
    iteration = _NUMBER * (c_and_s + scalar_products) + others * parameters

    times, shared = size.issue_times, farms * size.given + 1
    ring = RESIDUE_BYTES * RING.size * farms * (shared + farms * size.targets)
    forecast = times * (2 * pairs + j * (ring + _NUMBER * (farms - 1) * shared))
    return {
        SET_UP: Cost(4, set_up, set_up),
        KMEANS: Cost(3, kmeans, kmeans),
        ITERATION: Cost(7, iteration + parameters, iteration),
        RELEASE: Cost(2, 0, 0),
        FORECAST: Cost(2 * farms + 5, forecast, forecast + 2 * _NUMBER * times * size.nodes),
    }


def blind(size: Size) -> dict[str, Cost]:
    nodes, farms, rows, j, t = size.nodes, size.farms, size.rows, size.components, size.threshold
    width, committees = size.width, committee_count(nodes, 3 * t + 1, rows, size.width)
    precision = Precision(rows, width, size.sharp)
    a, b = RESIDUE_BYTES * precision.moments.size, RESIDUE_BYTES * precision.forms.size

    def round_of(entries: int) -> Cost:
        """Moments and odds go up from every computing node. Shares of Q and the forms go down."""
        up = (3 * t + 1) * j * (a * entries + b * rows)
        down = (2 * t + 1) * j * (a * rows + b * entries) + 2 * t * KEY_BYTES
        return Cost(2, committees * up, committees * down)

    shares = (2 * t + 1) * b * rows * width + 3 * _NUMBER * width * nodes
    # Marks of the rows and their multipliers are dealt to 2t + 1 nodes, whose sum goes to all.
    slots = RESIDUE_BYTES * SLOT_RING.size * size.slots
    marks, blinded = (t + 1) * slots * (farms + (t + 1) * MULTIPLIERS), MULTIPLIERS * slots
    model = _NUMBER * j * (width + 1) * (width + 2) // 2
    times, told = size.issue_times, 1 if size.guarded else j
    results = (2 * t + 1) * (_ODDS * (told - 1) + _MEANS * told * size.targets)
    forecast = times * farms * (nodes + (t + 1) * _ODDS * size.given + results)
    return {
        SET_UP: Cost(7, shares + marks + (2 * t + 1) * blinded, shares + marks + nodes * blinded),
        KMEANS: round_of(width + 1),
        ITERATION: round_of((width + 1) * (width + 2) // 2),
        RELEASE: Cost(2, 0, nodes * model),
        FORECAST: Cost(5, forecast, forecast + _NUMBER * times * nodes),
    }


def on_shares(size: Size, folds: int) -> dict[str, Cost]:
    """The rounds of a blind fit with no trust in the strategy, whose E-step has so many folds."""
    sizes = Sizes(size.rows, size.width, size.components, size.threshold, size.sharp)

    def round_of(*, kmeans: bool) -> Cost:
        loads = cost.round_of(sizes, folds, kmeans=kmeans)
        sent = sum(load.in_all(size.threshold) for load in loads)
        return Cost(len(loads), sent + cost.ticket_bytes(sizes, kmeans=kmeans), sent)

    return {KMEANS: round_of(kmeans=True), ITERATION: round_of(kmeans=False)}


FORMULAS = {"pooled": pooled, "paper": paper, "blind": blind}
