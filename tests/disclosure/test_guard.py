"""The guard's formulas, against readers that really estimate from simulated series."""

import numpy as np
import pytest
from scipy.signal import lfilter

from flwr_vertical_gmm import LayoutSettings
from flwr_vertical_gmm.disclosure.guard import (
    OVER_TIME,
    Guard,
    Reader,
    column_noise,
    error_left,
    shaped_noise,
)
from flwr_vertical_gmm.disclosure.variation import Variation
from flwr_vertical_gmm.farm_columns import Table, View

ROWS = 30_000
LAYOUT = LayoutSettings(lags=2, horizons=[1])


def wind(seed):
    """A slow level, its last change, and an unrelated quick column."""
    generator = np.random.default_rng(seed)
    level = lfilter([1], [1, -0.95], generator.normal(size=ROWS + 1))
    return np.column_stack([level[1:], np.diff(level), 50 * generator.normal(size=ROWS)])


def table_of(values, slots=None, **local):
    slots = np.arange(len(values)) if slots is None else slots
    return Table(values, slots, ROWS, (View((0,), (1,)),), local)


def variation_of(values, **local):
    return Variation.of_tables([table_of(values, **local)], LAYOUT)


def left_by_regression(readings, values, reach):
    shifted = [np.roll(readings, shift, axis=0) for shift in range(-reach, reach + 1)]
    inputs = np.column_stack([np.ones(len(values)), *shifted])
    return (values - inputs @ np.linalg.lstsq(inputs, values)[0]).std(axis=0) / values.std(axis=0)


@pytest.mark.parametrize("seed", range(8))
def test_whatever_the_slopes_a_reader_is_left_with_what_the_guard_says(seed):
    generator, values = np.random.default_rng(seed), wind(seed)
    slopes = generator.normal(size=(1 + seed % 4, 3)) * 10 ** generator.uniform(0, 1 + seed, 3)
    guard, reader = Guard(variation_of(values), 0.4), Reader.leaning(slopes, 0 * slopes @ slopes.T)
    noise = shaped_noise(guard, reader)
    dealt = values / guard.variation.spreads + generator.multivariate_normal([0] * 3, noise, ROWS)
    readings = dealt @ slopes.T + generator.normal(size=(ROWS, len(slopes)))
    claimed = error_left(guard.variation, reader, noise)
    assert claimed.at_once.min() >= 0.4
    assert claimed.over_time.min() >= 0.4 * OVER_TIME
    assert (left_by_regression(readings, values, 0) > claimed.at_once - 0.02).all()
    assert (left_by_regression(readings, values, 20) > claimed.over_time - 0.02).all()


def test_a_gentle_lean_gets_no_noise():
    reader = Reader.leaning(np.full((1, 3), 0.3), np.zeros((1, 1)))
    assert not shaped_noise(Guard(variation_of(wind(0)), 0.4), reader).any()


def test_a_lean_that_is_a_little_too_hard_gets_little_more_than_it_needs():
    guard, reader = (
        Guard(variation_of(wind(0)), 0.4),
        Reader.leaning(np.eye(2, 3) * 3, np.zeros((2, 2))),
    )
    assert error_left(guard.variation, reader).over_time.min() < 0.3
    assert error_left(guard.variation, reader, shaped_noise(guard, reader)).over_time.min() < 0.38


def test_third_farms_hide_a_series_of_answers_but_not_one_answer():
    variation, slopes = variation_of(wind(0)), np.array([[2.0, 0, 0]])
    bare, hidden = (
        error_left(variation, Reader.leaning(slopes, np.full((1, 1), v))) for v in (0, 9)
    )
    np.testing.assert_allclose(hidden.at_once, bare.at_once)
    assert bare.over_time[0] < 0.35 < 0.45 < hidden.over_time[0]


@pytest.mark.parametrize("slope", [np.inf, np.nan, 1e30])
def test_slopes_that_cannot_be_analysed_count_as_seeing_everything(slope):
    guard = Guard(variation_of(wind(0)), 0.4)
    with np.errstate(invalid="ignore"):
        reader = Reader.leaning(np.array([[slope, 0, 0]]), np.zeros((1, 1)))
    assert (
        error_left(guard.variation, Reader.exact(3), shaped_noise(guard, reader)).at_once.min()
        >= 0.4
    )


def test_a_further_answer_adds_little_to_the_first():
    values, generator = wind(1), np.random.default_rng(1)
    guard = Guard(variation_of(values), 0.4)
    noises = (column_noise(each, Reader.exact(3)) for each in (guard, guard.for_further_answers()))
    scaled = values / guard.variation.spreads
    readings = np.hstack(
        [scaled + np.sqrt(v) * generator.normal(size=scaled.shape) for v in noises]
    )
    assert left_by_regression(readings, values, 20).min() > 0.32


def test_a_standstill_is_taken_to_vary_as_usual():
    local = {"stage": np.array("none"), "extra_names": np.array([])}
    variation = variation_of(np.zeros((900, 3)), **local)
    np.testing.assert_allclose(variation.spreads, 0.3)
    np.testing.assert_allclose(variation.outlooks[-1].sum(axis=0).diagonal(), 1)
    assert variation.clipped(np.array([[1.0, 0, 90]])).tolist() == [[1.0, 0, 1.5]]


@pytest.mark.parametrize("trained_on", [1, 0.5, 0.1, 0])
@pytest.mark.parametrize(
    "slopes",
    [np.eye(3), np.array([[1, 0, -1], [1, -2, 1.02]]), np.array([[1, -1, 0], [0, 1, -1.01]])],
    ids=["the lags", "slope and bend", "their changes"],
)
def test_the_changes_between_lags_cannot_be_added_up(trained_on, slopes):
    """Also where training showed less than the usual spread, or a standstill."""
    level, generator = wind(3)[:, 0], np.random.default_rng(3)
    lags = 0.28 / level.std() * np.column_stack([np.roll(level, lag) for lag in (2, 1, 0)])
    local = {"stage": np.array("none"), "extra_names": np.array([])}
    table = Table(
        trained_on * lags[:, [0, 1, 2, 2]], np.arange(ROWS), ROWS, (View((0, 1, 2), (3,)),), local
    )
    variation = Variation.of_tables([table], LayoutSettings(lags=3, horizons=[1])).take([0, 1, 2])
    slopes = 1000 * slopes
    noise = shaped_noise(Guard(variation, 0.4), Reader.leaning(slopes, 0 * slopes @ slopes.T))
    dealt = lags / variation.spreads + generator.multivariate_normal([0] * 3, noise, ROWS)
    readings = dealt @ slopes.T + generator.normal(size=(ROWS, len(slopes)))
    assert left_by_regression(readings, lags, 20).min() > 0.4 * OVER_TIME - 0.02


def left_by_a_steep_lean(tables, values, reach):
    """The least part of a column's spread in training, which the guard has from the tables."""
    variation, width = Variation.of_tables(tables, LAYOUT), values.shape[1]
    reader = Reader.leaning(100 * np.eye(width), (0 if reach else 1e6) * np.eye(width))
    noise = shaped_noise(Guard(variation, 0.4), reader)
    added = np.random.default_rng(0).multivariate_normal([0] * width, noise, ROWS)
    scaled = values / variation.spreads
    return (left_by_regression(scaled + added, values, reach) * scaled.std(axis=0)).min()


def with_scattered_gaps(share, seed):
    """A lost reading takes the nine rows whose windows hold it."""
    lost = np.random.default_rng(seed).random(ROWS) < share
    return np.flatnonzero(np.convolve(lost, np.ones(9), "same") == 0)


EVERY = np.arange(ROWS)
RECORDS = {
    "whole": [EVERY, EVERY],
    "scattered gaps": [with_scattered_gaps(0.07, 0)],
    "a thin record": [with_scattered_gaps(0.2, 0)],
    "sisters with scattered gaps": [with_scattered_gaps(0.05, seed) for seed in (0, 1)],
    "a new sister": [EVERY, EVERY[-2000:]],
    "a sister with a long outage": [EVERY, np.delete(EVERY, slice(1000, -1000))],
}


@pytest.mark.slow
@pytest.mark.parametrize("slots", RECORDS.values(), ids=RECORDS)
def test_the_floors_hold_whichever_rows_the_farms_lack(slots):
    """Gaps must not pass for quick changes, nor for farms that have nothing in common.

    They do make the guard's estimate rougher, so one record may fall a little short.
    """
    left = []
    for seed in (2, 10, 20, 30):
        farms = [(wind(seed) + 0.2 * wind(seed + 1 + k))[:, :2] for k in range(len(slots))]
        tables = [table_of(farm[own], own) for farm, own in zip(farms, slots, strict=True)]
        left.append([left_by_a_steep_lean(tables, np.hstack(farms), reach) for reach in (0, 12)])
    assert (np.mean(left, axis=0) > np.array([0.4, 0.4 * OVER_TIME]) - 0.02).all()
    assert np.min(left) > 0.3


@pytest.mark.parametrize("layout", [LAYOUT, LayoutSettings(periods=24)], ids=["windows", "days"])
def test_sisters_move_together_as_in_the_rows_that_they_share(layout):
    level, slots = wind(2)[:, :1], EVERY[-3000:]
    tables = [table_of(level), table_of(-2 * level[slots], slots), table_of(level[:0])]
    variation = Variation.of_tables(tables, layout)
    np.testing.assert_allclose(variation.spreads, [level.std(), 2 * level[slots].std(), 1])
    expected = [[1, -1, 0], [-1, 1, 0], [0, 0, 0]]
    np.testing.assert_allclose(variation.outlooks[0].sum(axis=0), expected, atol=0.02)
