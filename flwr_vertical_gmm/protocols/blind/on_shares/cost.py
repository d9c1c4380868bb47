"""What a fit on shares sends, and how long that takes. A test holds real runs to the bytes."""

from collections.abc import Iterator
from typing import NamedTuple

from flwr_vertical_gmm.protocols.blind.on_shares.sizes import (
    FORM_BITS,
    KMEANS_FOLDS,
    Sizes,
)
from flwr_vertical_gmm.protocols.blind.precision import DATA_BITS
from flwr_vertical_gmm.secure import inverse, series
from flwr_vertical_gmm.secure.products import triangle_size
from flwr_vertical_gmm.secure.ring import RESIDUE_BYTES, Ring
from flwr_vertical_gmm.secure.softmax import BITS, STEP_BITS, WEIGHT_BITS, Softmax

# Wind farms' log-odds need about so many folds, and a start about so many rounds.
USUAL_FOLDS, USUAL_ROUNDS = 11, 15
# In a deployment: an idle exchange, a byte on a link of 100 Mbit/s, and a node's work on a byte.
_EXCHANGE_SECONDS, _LINK_SECONDS, _WORK_SECONDS = 0.2, 8e-8, 1e-8


class Load(NamedTuple):
    """One exchange: the bytes of one member's sums, and of one dealer's shares for one member."""

    summed: int = 0
    dealt: int = 0

    def in_all(self, threshold: int) -> int:
        """Up from all nodes, and as much down. t of a dealer's shares travel as keys."""
        shares = (threshold + 1) * (2 * threshold + 1)
        return (3 * threshold + 1) * self.summed + shares * self.dealt


def round_of(sizes: Sizes, folds: int, *, kmeans: bool = False) -> list[Load]:
    """The exchanges of an M-step and its E-step, with two components or more."""
    j, rows, width = sizes.components, sizes.rows, sizes.width + 1
    softmax = sizes.softmax(j, max(folds, KMEANS_FOLDS * kmeans), kmeans=kmeans)
    counts = _load(j, sizes.moments_ring)
    odds = [_load(1, None, sizes.spread_ring)]
    if kmeans:
        cut_in = sizes.ring_for(WEIGHT_BITS + DATA_BITS + sizes.sum_bound)
        loads = [
            _sum(_load(j * width, cut_in, sizes.centres_ring), counts),
            _load(j * width, sizes.centres_ring, sizes.data_ring),
        ]
        cut_in = sizes.ring_for(FORM_BITS + DATA_BITS + sizes.odds_bound)
        odds.append(_load((j - 1) * rows, cut_in, sizes.odds_ring))
    else:
        entries, squares = j * triangle_size(width), j * width * width
        factors = _load(squares, None, sizes.factors_ring), _load(j, None, sizes.inverse_ring)
        loads = [
            _sum(_load(entries, sizes.moments_ring, sizes.hidden_ring), counts, *factors),
            *_mixing(sizes, squares),
            _load(entries, sizes.hidden_ring),
            _load(entries, sizes.inverse_ring, sizes.data_ring),
        ]
        odds.append(_load((j - 1) * rows + 1, sizes.data_ring, sizes.odds_ring))
    return [*loads, _sum(*odds), _load(1, sizes.spread_ring), *_tree(softmax, rows)]


def ticket_bytes(sizes: Sizes, *, kmeans: bool = False) -> int:
    """Of all members' shares of one estimate, which go to the checkpoint as float32."""
    width = sizes.width + 1
    entries, ring = (
        (width, sizes.centres_ring) if kmeans else (triangle_size(width), sizes.hidden_ring)
    )
    return (3 * sizes.threshold + 1) * 4 * sizes.components * entries * ring.size


def expectation(sizes: Sizes) -> str:
    """What a user should know before the rounds begin."""
    loads, threshold = round_of(sizes, USUAL_FOLDS), sizes.threshold
    each = 2 * sum(load.in_all(threshold) for load in loads) / (3 * threshold + 1)
    seconds = len(loads) * _EXCHANGE_SECONDS + each * (_LINK_SECONDS + _WORK_SECONDS)
    return (
        f"With no trust in the coordinator, {sizes.components} components are fitted on shares. "
        f"Expect about {len(loads)} exchanges in each round, and {each / 1e6:,.0f} MB for each of "
        f"{3 * threshold + 1} nodes. A start of {USUAL_ROUNDS} rounds takes about "
        f"{max(USUAL_ROUNDS * seconds / 60, 1):,.0f} minutes in a deployment with links of 100 "
        "Mbit/s. One component takes a few seconds."
    )


def _mixing(sizes: Sizes, values: int) -> Iterator[Load]:
    for done in range(1, sizes.threshold + 1, 2):
        more = min(2, sizes.threshold + 1 - done) * inverse.FACTOR_BITS
        bits = (inverse.MASK_BITS if done > 1 else inverse.FACTOR_BITS) + more + sizes.mask_bound
        last = done + 2 > sizes.threshold
        yield _load(
            values, sizes.ring_for(bits), sizes.inverse_ring if last else sizes.factors_ring
        )


def _tree(softmax: Softmax, rows: int) -> Iterator[Load]:
    groups, scores = softmax.components, not softmax.hard
    while groups > 1:
        values, first = groups // 2 * rows, groups == softmax.components
        groups -= groups // 2
        for number in range(softmax.folds):
            yield _load(values, softmax.fold_ring(number), softmax.fold_ring(number + 1))
        if scores:
            for sums in series.POWERS:
                yield _load(len(sums) * values, softmax.cubic_ring, softmax.series_ring)
            yield _load(2 * values, softmax.series_ring, softmax.sigmoid_ring)
        else:
            yield _load(values, softmax.cubic_ring, softmax.sigmoid_ring)
        weighing = []
        if not first:
            cut_in = softmax.ring_for(2 * WEIGHT_BITS + 1)
            weighing.append(_load((softmax.components - 1) * rows, cut_in, softmax.sigmoid_ring))
        if groups > 1 or scores:
            weighing.append(_load(values, softmax.cubic_ring, softmax.merging_ring))
        if weighing:
            yield _sum(*weighing)
        if groups > 1:
            cut_in = softmax.ring_for(softmax.bound + BITS + STEP_BITS)
            yield _load((groups - 1) * rows, cut_in, softmax.odds_ring)
        elif scores:
            yield _load(1, softmax.merging_ring)


def _load(values: int, summed_in: Ring | None, dealt_in: Ring | None = None) -> Load:
    primes = (ring.size if ring else 0 for ring in (summed_in, dealt_in))
    return Load(*(RESIDUE_BYTES * values * each for each in primes))


def _sum(*loads: Load) -> Load:
    return Load(*map(sum, zip(*loads, strict=True)))
