from itertools import combinations

import numpy as np
import pytest
from scipy import stats
from scipy.sparse.csgraph import connected_components

from flwr_vertical_gmm.secure import masking, sharing
from flwr_vertical_gmm.secure.channels import (
    BrokenSealError,
    Channels,
    new_exchange_key,
    pair_secrets,
)
from flwr_vertical_gmm.secure.ring import Ring

RING = Ring(4)


def dealt(values, threshold, holders, turn=0):
    shares = sharing.deal(RING, RING.encode(values, 0), threshold, holders, turn)
    return [sharing.receive(RING, share, values.shape) for share in shares]


def opened(shares, places):
    summands = [sharing.summand(RING, shares[place], place, places) for place in places]
    return RING.reduce(sum(summands))


def connected(count, run=b"run"):
    private, public = zip(*(new_exchange_key() for _ in range(count)), strict=True)
    return [Channels(k, run, pair_secrets(private[k], public, run)) for k in range(count)]


@pytest.mark.parametrize("turn", [0, 1, 5])
def test_any_three_shares_of_degree_two_open_and_any_two_look_uniform(turn):
    secret = np.full(4000, 7.0)
    shares = dealt(secret, 2, 7, turn)
    for places in combinations(range(7), 3):
        np.testing.assert_array_equal(RING.decode(opened(shares, places), 0), secret)
    for places in combinations(range(7), 2):
        guess = opened(shares, places)[0] / RING.primes[0] + 0.5
        assert stats.kstest(guess, "uniform").pvalue > 1e-9


def test_a_product_of_three_needs_3t_plus_1_shares():
    factors = np.random.default_rng(0).integers(-(2**16), 2**16, (3, 50)) * 1.0
    a, b, c = (dealt(each, 2, 7) for each in factors)
    shares = [RING.reduce(RING.reduce(x * y) * z) for x, y, z in zip(a, b, c, strict=True)]
    np.testing.assert_array_equal(RING.decode(opened(shares, range(7)), 0), factors.prod(axis=0))
    assert (RING.decode(opened(shares, range(6)), 0) != factors.prod(axis=0)).all()


def test_masks_cancel_only_in_the_whole_sum():
    nodes, part = connected(7), RING.encode(np.ones(40_000), 0)
    parts = [
        masking.masked(RING, part, node, masking.partners(node.index, range(7), 2), "sum", 1)
        for node in nodes
    ]
    assert (RING.decode(masking.total(RING, parts, (40_000,)), 0) == 7).all()
    almost = masking.total(RING, parts[1:], (40_000,))[0] / RING.primes[0] + 0.5
    assert stats.kstest(almost, "uniform").pvalue > 1e-9


@pytest.mark.parametrize(
    ("nodes", "threshold"), [(2, 1), (4, 1), (7, 2), (10, 3), (13, 4), (14, 2)]
)
def test_the_mask_graph_stays_connected_without_any_t_nodes(nodes, threshold):
    graph = np.zeros((nodes, nodes))
    for node in range(nodes):
        graph[node, masking.partners(node, range(nodes), threshold)] = 1
    np.testing.assert_array_equal(graph, graph.T)
    for rest in combinations(range(nodes), nodes - threshold):
        assert connected_components(graph[np.ix_(rest, rest)])[0] == 1


def test_a_peer_payload_opens_only_in_its_own_place():
    a, b, c = connected(3)
    sealed = a.seal(1, 5, {"value": 42})
    assert b.open(0, 5, sealed) == {"value": 42}
    other_run = Channels(1, b"other", b.secrets)
    flipped = sealed[:-1] + bytes([sealed[-1] ^ 1])
    for node, sender, step, payload in [
        (b, 0, 6, sealed),
        (b, 2, 5, sealed),
        (c, 0, 5, sealed),
        (a, 1, 5, sealed),
        (other_run, 0, 5, sealed),
        (b, 0, 5, flipped),
        (b, 0, 5, b""),
        (b, 0, 5, None),
    ]:
        with pytest.raises(BrokenSealError):
            node.open(sender, step, payload)
