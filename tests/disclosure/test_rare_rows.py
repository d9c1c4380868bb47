import numpy as np
import pytest

from flwr_vertical_gmm.disclosure.rare_rows import flattened


def columns(rows=1500, seed=0):
    """With the heavy tails of real changes in output."""
    return np.random.default_rng(seed).standard_t(6, size=(rows, 6))


def with_flag(values, count):
    flag = np.zeros(len(values))
    flag[np.random.default_rng(count).choice(len(values), count, replace=False)] = 0.5
    return np.column_stack([values, flag])


@pytest.mark.parametrize("rows", [700, 1500, 20_000])
@pytest.mark.parametrize("count", [1, 2, 5, 12, 36])
@pytest.mark.parametrize("mixed", [False, True])
def test_a_direction_that_rests_on_a_few_rows_becomes_constant(rows, count, mixed):
    mixing = np.random.default_rng(1).normal(size=(7, 7)) if mixed else np.eye(7)
    values = with_flag(columns(rows), count) @ mixing
    result = flattened(values)
    assert np.ptp(result @ np.linalg.inv(mixing)[:, -1]) < 1e-9
    assert (result != values).any(axis=1).sum() <= 48


def test_an_outlier_is_taken_out_and_its_column_kept():
    values = columns()
    values[7, 2] = 100
    result = flattened(values)
    assert np.flatnonzero((result != values).any(axis=1)).tolist() == [7]
    assert abs(result[7, 2]) < 0.2


@pytest.mark.parametrize("rows", [0, 1, 30, 300, 1500])
@pytest.mark.parametrize("seed", range(5))
def test_ordinary_columns_stay_as_they_are(rows, seed):
    values = np.column_stack([columns(rows, seed), np.ones(rows), np.arange(rows) % 3 == 0])
    assert flattened(values) is values


def test_dozens_of_idle_rows_are_kept_and_the_limit_can_be_lifted():
    often, once = with_flag(columns(), 60), with_flag(columns(), 1)
    assert flattened(often) is often
    assert flattened(once, 0) is once
