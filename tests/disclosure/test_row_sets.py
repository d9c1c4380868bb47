from itertools import combinations

import numpy as np
import pytest

from flwr_vertical_gmm.disclosure import row_sets


def spans(*pairs):
    return [np.array(each) for each in pairs]


def test_edges_and_times_are_each_others_inverse():
    times = 600 * np.flatnonzero(np.random.default_rng(0).random(200) < 0.7)
    edges = row_sets.edges_of(times, 600)
    np.testing.assert_array_equal(row_sets.times_in(edges, 600), times)
    assert row_sets.contains(edges, 600 * np.arange(200)).sum() == len(times)


@pytest.mark.parametrize(
    ("earlier", "new", "rows"),
    [
        ([(0, 500)], (0, 500), None),
        ([(0, 500)], (0, 600), None),
        ([(0, 500)], (0, 599), 99),
        ([(0, 500)], (3, 500), 3),
        # No two differ by few, but the first is the other two and one row.
        ([(0, 1001), (0, 500)], (501, 1001), 1),
        ([(0, 500), (200, 700), (0, 700)], (201, 500), 1),
        # A rolling period cuts small pieces, which no combination isolates.
        ([(0, 905), (150, 1055), (300, 1205)], (450, 1355), None),
        # What the earlier ones gave away does not block the next.
        ([(0, 500), (0, 505)], (0, 700), None),
        ([(0, 500), (0, 505)], (0, 501), 1),
    ],
)
def test_what_a_further_set_isolates(earlier, new, rows):
    assert row_sets.isolated(spans(*earlier), np.array(new), 1, 100) == rows


def test_sets_at_other_steps_are_compared_in_time():
    hours, halves = 3600 * np.arange(1000), 1800 * np.arange(1, 2000)
    earlier, new = row_sets.edges_of(hours, 3600), row_sets.edges_of(halves, 1800)
    assert row_sets.isolated([earlier], new, 1800, 100) == 1


def keeps_its_rank(sets, count):
    """The definition of safe sets: no combination vanishes when any `count` rows are left out."""
    members = np.array([row_sets.contains(each, np.arange(16)) for each in sets], dtype=float).T
    without = [np.delete(members, list(few), axis=0) for few in combinations(range(16), count)]
    return bool(np.linalg.matrix_rank(np.stack(without)).min() == np.linalg.matrix_rank(members))


def test_sets_pass_exactly_if_no_combination_covers_only_a_few_rows():
    generator, least, passed = np.random.default_rng(0), 4, []
    for _ in range(25):
        sets = [np.array([2, 14])]
        for _ in range(6):
            new = np.sort(generator.choice(17, 2, replace=False))
            if np.ptp(new) >= least:
                safe = keeps_its_rank([*sets, new], least - 1)
                assert (row_sets.isolated(sets, new, 1, least) is None) == safe
                sets += [new] * safe
                passed.append(safe)
    assert 0.2 < np.mean(passed) < 0.8
