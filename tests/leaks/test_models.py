"""What a farm could solve from the models that it is given."""

import numpy as np
import pytest

from flwr_vertical_gmm import FederationError
from flwr_vertical_gmm.audit.model_methods import sums_of
from flwr_vertical_gmm.mixture.moments import one_hot
from tests.leaks import mechanisms
from tests.leaks.fleet import (
    DEFAULT,
    EXACT,
    HIDDEN,
    LIFTED,
    PLAIN,
    PROTECTED,
    UNBLURRED,
    Fleet,
    altered,
    error_left,
    farms,
)

WINDOW = {"stage": "none"}


def many_lags(fleet):
    fleet.ask(200, {**PLAIN, "lags": 80}, n_components=1).fit()
    return fleet.solve(fleet.rows(), [(np.ones((1, 200)), fleet.sums())])


def test_many_lags_are_equations_for_every_value(tmp_path):
    assert many_lags(Fleet(tmp_path / "lifted", LIFTED)) < EXACT
    with pytest.raises(FederationError, match="values_per_equation"):
        many_lags(Fleet(tmp_path / "default", DEFAULT).unshared())


def many_parts(fleet, partitions):
    """With no iteration, each component is a part of the start, which the nodes know."""
    moments = []
    for seed in range(3):
        start = {"max_iter": 0, "kmeans_rounds": 0, "seed": seed}
        fleet.ask(640, {"stage": "quantile"}, n_components=40, **start).fit()
        moments.append((one_hot(partitions[-1], 40).T, fleet.sums()))
    return fleet.solve(fleet.rows(), moments)


@pytest.mark.slow
def test_many_components_are_sums_over_known_rows(tmp_path, monkeypatch):
    partitions = mechanisms.partitions_drawn(monkeypatch)
    assert many_parts(Fleet(tmp_path / "lifted", LIFTED), partitions) < EXACT
    with pytest.raises(FederationError, match="max_components"):
        many_parts(Fleet(tmp_path / "default", DEFAULT).unshared(), partitions)


def overlapping(fleet, windows, exposed):
    """Fit on each window of rows. The last one holds all the others."""
    moments, places = [], np.arange(windows[-1][1])
    for first, last in windows:
        fleet.ask(last - first, WINDOW, first=first, n_components=1).fit()
        moments.append((((first <= places) & (places < last))[None] * 1.0, fleet.sums()))
    return fleet.solve(fleet.rows(), moments, exposed)


@pytest.mark.parametrize(
    ("windows", "exposed"),
    [
        pytest.param([(0, 1600), (0, 1614)], slice(1600, None), id="14 new rows"),
        pytest.param([(0, 1600), (1601, 3201), (0, 3201)], slice(1600, 1601), id="three fits"),
    ],
)
def test_fits_differ_by_the_rows_between_them(tmp_path, windows, exposed):
    assert overlapping(Fleet(tmp_path / "lifted", LIFTED), windows, exposed) < EXACT
    with pytest.raises(FederationError, match="rows differ from those of earlier fits"):
        overlapping(Fleet(tmp_path / "unblurred", UNBLURRED), windows, exposed)


def idle_in(hours, farm):
    running = altered(farm, farm.power < 0.02 * farm.capacity, 0.02 * farm.capacity)
    return altered(running, hours, 0)


def idle_once(folder, policy):
    """The first farm's one idle row, and the sums with its idle column."""
    first, *others = farms()
    fleet = Fleet(folder, policy, [idle_in([700], first), *others])
    fleet.ask(1450, {}, n_components=1).fit()  # Two would keep some blur.
    rows, idle = fleet.rows(), 1
    (row,) = rows[fleet.held[0].tables[-1].slots == 700]
    return row, fleet.sums().sum(axis=0)[1 + idle]


@pytest.mark.slow
def test_a_column_that_marks_one_row_picks_it_out(tmp_path):
    row, sums = idle_once(tmp_path / "lifted", LIFTED)
    np.testing.assert_allclose(sums[1:] / sums[0], row, atol=1e-4)
    # Only rounding is left. A ratio of that would be a random guess, which now and then is good.
    _, sums = idle_once(tmp_path / "unblurred", UNBLURRED)
    np.testing.assert_allclose(sums, 0, atol=1e-9)
    row, sums = idle_once(tmp_path / "default", DEFAULT)
    assert error_left(sums[1:] / sums[0], 0, row) > HIDDEN


def alone_in_a_component(folder, policy, patch, reader=None):
    """The error left in the first farm's one drawn row, from a single model.

    The farms are idle for weeks, so one component has the idle rows and the other has the rest.
    Within each, the first farm's idle column is then constant but for the draw.
    """
    first, *others = (idle_in(slice(700, 1700), farm) for farm in farms())
    fleet = Fleet(folder, policy, [altered(first, [0], np.nan), *others])
    fleet.policies[fleet.names[0]] = reader or policy
    opened, dealt = mechanisms.models_as_opened(patch), mechanisms.rows_as_dealt(patch)
    fleet.ask(2500, {**PLAIN, "stage": "quantile"}, n_components=2).fit()
    rows, idle = np.hstack([dealt[name][1] for name in fleet.names]), 1
    own = len(fleet.model().columns(fleet.names[0]))
    sums = sums_of(opened[-1], len(rows), fleet.settings.model.reg_covar)
    usual = np.unique(fleet.held[0].tables[-1].values[:, idle])
    picked = np.vstack([sums[:, 1 + idle] - value * sums[:, 0] for value in usual])
    picked = picked[:, 1:] / picked[:, :1]
    found = picked[np.abs(picked - rows[0])[:, :own].sum(axis=1).argmin()]
    truth = np.hstack([farm.tables[-1].values for farm in fleet.held[1:]])
    return error_left(found[own:], truth.mean(axis=0), truth[0])


@pytest.mark.slow
def test_a_column_can_mark_one_row_of_a_component(tmp_path, monkeypatch):
    assert alone_in_a_component(tmp_path / "lifted", LIFTED, monkeypatch) < EXACT
    for name, policy in PROTECTED.items():
        assert alone_in_a_component(tmp_path / name, policy, monkeypatch) > HIDDEN, name
    # An owner that lifts its own blur reads the row to within the others', and no better.
    left = alone_in_a_component(tmp_path / "curious", UNBLURRED, monkeypatch, LIFTED)
    assert left > EXACT


def one_more_round(fleet):
    """The error left in the rows that changed cluster in the first round that moved only a few."""
    sums = []
    for rounds in range(6, 12):
        fleet.ask(1450, n_components=2, max_iter=0, kmeans_rounds=rounds).fit()
        sums.append(fleet.sums()[0])
        sizes, axes = np.linalg.eigh(sums[-1] - sums[-2:][0])
        if 0 < len(span := axes[:, np.abs(sizes) > 1e-3].T) < 3:
            break
    z = np.insert(fleet.rows(), 0, 1.0, axis=1)
    found = np.linalg.lstsq(span[:, :3].T, z[:, :3].T)[0].T @ span
    moved = np.argsort(np.abs(found - z)[:, :3].sum(axis=1))[: len(span)]
    return error_left(found[moved, 3:], z[:, 3:].mean(axis=0), z[moved, 3:])


@pytest.mark.slow
def test_two_fits_on_the_same_rows_differ_by_those_that_changed_cluster(tmp_path):
    assert one_more_round(Fleet(tmp_path / "lifted", LIFTED)) < EXACT
    with pytest.raises(FederationError, match="Wait for more rows"):
        one_more_round(Fleet(tmp_path / "unblurred", UNBLURRED))
