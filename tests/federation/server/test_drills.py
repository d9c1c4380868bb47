import pytest

from flwr_vertical_gmm import FederationError
from flwr_vertical_gmm.federation.server.drills import suspects

NODES = list(range(10))


@pytest.mark.parametrize("faulty", NODES)
def test_a_lasting_fault_is_found_in_a_few_drills(faulty):
    held = []
    assert suspects(NODES, 3, lambda some: held.append(some) or faulty in some) == [faulty]
    assert len(held) <= 9 and min(map(len, held)) >= 7


def test_a_node_that_complains_whenever_another_is_there_stays_a_suspect():
    assert sorted(suspects(NODES, 3, lambda some: {2, 7} <= set(some))) == [2, 7]


def stopped(some):
    if 4 not in some:
        raise FederationError("A node has gone.")
    return True


@pytest.mark.parametrize(
    ("spare", "fails"), [(0, bool), (3, lambda _: False), (3, bool), (3, stopped)]
)
def test_drills_that_decide_nothing_clear_nobody(spare, fails):
    assert suspects(NODES, spare, fails) == NODES
