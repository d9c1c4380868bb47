import numpy as np
import pytest

from flwr_vertical_gmm.audit.scores import Reconstruction, score

TRUTH = np.linspace(0, 1, 200).reshape(100, 2)


def attempt(error, guess_error=0.2, spans=(1, 1), truth=TRUTH):
    return Reconstruction(truth + error, truth + guess_error, truth, np.array(spans))


def in_rows(count, there, elsewhere):
    return np.where(np.arange(100) < count, there, elsewhere)[:, None]


def test_errors_are_relative_to_the_guess_and_averaged_over_farms():
    found = score([attempt(0.1), attempt(-0.3)])
    assert found == pytest.approx((1.0, 0.5, 0, 0, 400, False, 0.5))


def test_the_tolerance_is_a_hundredth_of_each_columns_capacity():
    assert score([attempt(0.015, spans=(1, 2))]).recovered == 0.5


def test_one_exposed_farm_among_many_is_enough():
    found = score([attempt(0.0), *[attempt(0.2)] * 19])
    assert (found.recovers_data, found.recovered) == (True, 0.05)


@pytest.mark.parametrize(("hits", "recovers"), [(60, False), (69, False), (70, True)])
def test_what_the_guess_finds_is_no_recovery(hits, recovers):
    """The guess misses 39 rows between the limits, and a quarter of those is 9.75."""
    truth = np.vstack([TRUTH[:99] * 0.9 + 0.05, [1, 1]])
    truth[0] = 0
    found = score([attempt(in_rows(hits, 0, 0.2), in_rows(60, 0, 0.2), truth=truth)])
    assert (found.guessed, found.recovers_data) == (0.6, recovers)


def test_only_attempted_rows_count():
    assert score([attempt(in_rows(10, 0, np.nan)), attempt(np.nan)]).values == 20
    assert score([attempt(np.nan)]) is None
    assert score([]) is None


def test_a_farm_that_never_changes_has_nothing_to_recover():
    assert score([attempt(0.0, truth=np.zeros((100, 2)))]) is None


@pytest.mark.parametrize("limit", [0, 1])
def test_always_saying_idle_or_full_recovers_nothing(limit):
    truth = np.clip(2 * TRUTH - 0.5, 0, 1)
    truth[:45] = limit
    found = score([attempt(limit - truth, truth=truth)])
    assert found.recovered >= 0.45
    assert not found.recovers_data
    assert score([attempt(0.0, truth=truth)]).recovers_data


def test_a_farm_that_is_only_ever_off_or_on_can_be_recovered():
    assert score([attempt(0.0, 0.4 - TRUTH.round(), truth=TRUTH.round())]).recovers_data


def test_always_saying_that_a_farm_runs_recovers_nothing_of_when_it_was_idle():
    idle = (TRUTH > 0.9) * 1.0
    assert not score([attempt(-idle, 0.1 - idle, truth=idle)]).recovers_data
    assert score([attempt(0.2, 0.1 - idle, truth=idle)]).recovers_data
