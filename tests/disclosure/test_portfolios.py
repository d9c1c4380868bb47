import numpy as np
import pytest

from flwr_vertical_gmm import Portfolio
from flwr_vertical_gmm.disclosure.portfolios import groups_of, noisy

OWNERS = {farm: farm.upper() for farm in "abcdef"} | {"g": "A", "r": "R"}


def smallest(*weights, sizes=None):
    portfolios = [
        Portfolio(str(k), each if isinstance(each, dict) else dict.fromkeys(each, 1), "R")
        for k, each in enumerate(weights)
    ]
    return groups_of("A", portfolios, OWNERS, dict.fromkeys(OWNERS, 1) | (sizes or {}))[0]


@pytest.mark.parametrize(
    ("portfolios", "group"),
    [
        (["abcd"], "ABCD"),
        (["agb"], "AB"),
        (["abr"], "AB"),
        (["abcd", "bcd"], "A"),
        (["abcd", "bcdr"], "A"),
        (["abcde", "de"], "ABC"),
        (["abcdef", "ef", "cd"], "AB"),
        (["ab", "bc", "c"], "A"),
        (["abcd", "def"], "ABCD"),
        (["abcd", {"a": 2, "b": 1, "c": 1, "d": 1}], "A"),
        (["abcd", "abcdg"], "A"),
    ],
)
def test_the_smallest_group_is_what_subtraction_leaves(portfolios, group):
    assert "".join(sorted(smallest(*portfolios).shares)) == group


@pytest.mark.parametrize(("left_out", "group"), [("a", "A"), ("af", "AF")])
def test_weights_that_nearly_cancel_hide_nobody(left_out, group):
    rest = {k: 1 - 0.001 * n for n, k in enumerate("abcdef") if k not in left_out}
    assert "".join(sorted(smallest("abcdef", rest, sizes={"a": 0.5}).shares)) == group


def test_a_tiny_weight_makes_no_third_owner():
    assert smallest({"a": 1, "b": 1, "c": 0.01}).shares == {"A": 0.5, "B": 0.5}


def test_a_share_counts_weights_and_capacities():
    group = smallest({"a": 2, "b": 1, "c": 1}, sizes={"a": 3})
    assert group.shares == pytest.approx({"A": 0.75, "B": 0.125, "C": 0.125})
    assert group.exposes("A") and not group.exposes("B")


def test_every_number_gets_noise_even_in_a_calm_and_the_variance_widens_by_the_means():
    calm, windy = np.zeros((5, 20_000, 1)), np.ones((5, 20_000, 1))
    assert (noisy(calm, np.ones((1, 1)), 0.1).std(axis=1) > 0.01).all()
    found = noisy(windy, np.ones((1, 1)), 0.5)
    assert found[0].std() == pytest.approx(0.5, rel=0.05)
    assert found[3].mean() == pytest.approx(1.25, rel=0.05)
    np.testing.assert_array_equal(noisy(windy, np.ones((1, 1)), 0), windy)
