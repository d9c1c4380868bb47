"""Which issue times are owed, and when they are asked for again."""

from collections import defaultdict

import numpy as np
import pytest

from flwr_vertical_gmm.deploy.coordinator import backlog
from flwr_vertical_gmm.deploy.coordinator.backlog import Batch
from flwr_vertical_gmm.deploy.coordinator.records import Owed

FARMS = set("abcde")


@pytest.mark.parametrize("seed", range(20))
def test_no_time_is_answered_for_more_than_two_presences_and_none_stays_owed(seed):
    generator, owed, presences = np.random.default_rng(seed), [], defaultdict(set)
    for now in range(60):
        calm = now >= 58
        offline = set() if calm else {farm for farm in sorted(FARMS) if generator.random() < 0.3}
        times = [*backlog.worth_asking(owed, FARMS - offline, offline), now]
        late = [] if calm else [time for time in times if generator.random() < 0.2]
        batch = Batch(times, late, offline)
        for time in batch.answered:
            presences[time].add(frozenset(offline))
        owed = backlog.after(owed, batch, now - 1, 0)
    assert (owed, sorted(presences)) == ([], list(range(60)))
    assert max(map(len, presences.values())) == 2


def test_asking_by_hand_without_a_farm_creates_no_debt():
    assert backlog.after([], Batch([1, 2, 3], [1], ["a"]), 2, 0) == [Owed(3, ["a"], answered=True)]


def test_a_time_that_the_nodes_decline_is_neither_served_nor_owed():
    batch = Batch([1, 2], [], [], declined=[1])
    assert batch.answered == [2]
    assert backlog.after([Owed(1, ["a"], answered=True)], batch._replace(absent=["a"]), 2, 0) == []


def test_old_debts_lapse():
    owed = [Owed(time, [], answered=False) for time in (1, 5)]
    assert backlog.after(owed, Batch([9], [], []), 8, 5) == owed[1:]


def test_spans_hold_no_time_that_is_not_owed():
    assert backlog.spans([0, 10, 20, 40, 60, 70], 10) == [(0, 20), (40, 40), (60, 70)]
