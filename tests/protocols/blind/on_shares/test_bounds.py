"""No data takes a value beyond the bound that its mask is made for."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from flwr_vertical_gmm import FederationError, Mixture
from flwr_vertical_gmm.mixture import moments
from flwr_vertical_gmm.mixture.gaussian import softmax
from flwr_vertical_gmm.mixture.scaling import Scaling
from flwr_vertical_gmm.protocols.blind.on_shares.sizes import Sizes
from flwr_vertical_gmm.secure import exchange, series
from tests.harness import assert_same_mixture, clustered
from tests.protocols.blind.on_shares.federations import give_start, wary
from tests.secure.committee import revealed


@pytest.fixture
def sizes(monkeypatch):
    """Fills with the largest part of its bound that each value reaches, as all members send it."""
    found, waiting, send = [], defaultdict(list), exchange.send

    def watched(request, seat, *, deals):
        waiting[seat.place].append(request)
        if len(waiting) == seat.size and all(waiting.values()):
            same = [waiting[place].pop(0) for place in range(seat.size)]
            if not isinstance(request, exchange.ToDeal):
                value = request.value
                # What is opened has no mask, and must only fit its ring.
                bound = getattr(request, "bound", value.ring.bits - value.bits)
                found.append(np.abs(revealed([each.value for each in same])).max() / 2.0**bound)
        return send(request, seat, deals=deals)

    monkeypatch.setattr(exchange, "send", watched)
    return found


def an_outlier(rows):
    rows[7] = 1e9


def far_rows_beside_a_point(rows):
    """One component has nothing but its ridge, and the others' rows are as far as any can be."""
    rows[:-6], rows[-6:] = 0, 1e3 * rows[-6:]


def constant_columns(rows):
    rows[:, 0], rows[:, 2] = 0, 5


def duplicates(rows):
    rows[:, 1] = rows[:, 0]
    rows[:] = rows[np.arange(len(rows)) % 3]


def last_digits(rows):
    rows[:, 1] = 7.0
    rows[:2, 1] = np.nextafter(7, 8)


def nothing_varies(rows):
    rows[:] = 1


@pytest.mark.parametrize(
    ("spoil", "reg_covar", "kmeans_rounds", "components"),
    [
        (far_rows_beside_a_point, 0.0, 1, 2),
        *(
            pytest.param(spoil, *more, marks=pytest.mark.slow)
            for spoil in (an_outlier, constant_columns, duplicates, last_digits, nothing_varies)
            for more in ((0.0, 0, 3), (1e-6, 1, 2))
        ),
    ],
)
def test_every_value_keeps_its_bound(tmp_path, sizes, spoil, reg_covar, kmeans_rounds, components):
    spoil(rows := clustered(200, 4))
    model = {"reg_covar": reg_covar, "kmeans_rounds": kmeans_rounds, "n_components": components}
    federation = wary(tmp_path, rows, protocol={"min_component_rows": 0}, max_iter=1, **model)
    federation.with_policies(min_column_rows=0)
    try:
        federation.fit()
    except FederationError as error:
        assert spoil in (an_outlier, nothing_varies, duplicates) and "No model is released" in str(
            error
        )
    else:
        assert np.isfinite(np.linalg.cholesky(federation.model().mixture.covariances)).all()
    assert len(sizes) > 20
    assert max(sizes) <= 1


@pytest.mark.slow
def test_that_check_fails_where_the_folds_do_not_reach(tmp_path, sizes, monkeypatch):
    needed = series.folds_for
    monkeypatch.setattr(series, "folds_for", lambda bound: needed(bound * (bound > 2**30)))
    rows = clustered(200, 4)
    rows[::2] += 100
    with suppress(FederationError):
        wary(tmp_path, rows, kmeans_rounds=1, max_iter=0).fit()
    assert max(sizes) > 1


@pytest.mark.slow
def test_a_component_with_nothing_but_its_ridge_does_not_disturb_the_others(tmp_path):
    """Its log-odds are in the millions, and pass through the tree with those of the two others."""
    rows = clustered(450, 4)
    rows[::3] = 6
    start = moments.estimate(rows, moments.one_hot(np.arange(450) % 3, 3), 1e-6)
    model = {"n_components": 3, "reg_covar": 1e-6, "max_iter": 2, "tol": 0}
    give_start(federation := wary(tmp_path, rows, warm_start=True, **model), start)
    federation.fit()
    expected = start
    for _ in range(2):
        expected = moments.estimate(rows, softmax(expected.log_joint(rows))[0], 1e-6)
    assert np.linalg.eigvalsh(expected.covariances[0]).max() < 2e-6
    assert_same_mixture(federation.model().mixture, expected)


@pytest.mark.slow
def test_a_few_stuck_rows_far_from_all_others_get_their_narrow_component(tmp_path, caplog):
    """The least noise on the weights of 3,000 far rows would outweigh its ridge."""
    rows = 0.3 * np.random.default_rng(0).normal(size=(3000, 16))
    rows[:20] = 12
    labels = moments.one_hot((np.arange(3000) < 20).astype(int), 2)
    expected = moments.estimate(rows, labels, 1e-6)
    federation = wary(tmp_path, rows, warm_start=True, reg_covar=1e-6, max_iter=5)
    give_start(federation, replace(expected, covariances=np.stack([np.eye(16)] * 2)))
    assert federation.fit().outcome.n_iter == 3
    assert "widened" not in caplog.text
    assert_same_mixture(federation.model().mixture, expected)


def test_a_warm_start_with_a_component_of_no_weight_ends(tmp_path):
    federation = wary(tmp_path, clustered(200, 4), warm_start=True)
    give_start(federation, Mixture(np.eye(2)[0], np.zeros((2, 4)), np.stack([np.eye(4)] * 2)))
    with pytest.raises(FederationError, match="No model is released"):
        federation.fit()


@pytest.mark.parametrize("value", [1.0, 7.0, 100.0, 230.0, 1e15])
def test_scaled_squares_sum_to_the_rows_at_most_though_only_last_digits_vary(value):
    column = np.full((5000, 1), value)
    column[:2] = np.nextafter(value, np.inf)
    assert np.square(Scaling.of(column, 0).apply(column)).mean() <= 1


def test_a_warm_start_beyond_the_bounds_is_refused(tmp_path):
    federation = wary(tmp_path, clustered(200, 4), warm_start=True)
    give_start(
        federation, Mixture(np.full(2, 0.5), np.full((2, 4), 1e4), np.stack([np.eye(4)] * 2))
    )
    with pytest.raises(FederationError, match="too far for a warm start"):
        federation.fit()


def test_the_largest_job_that_memory_could_hold_has_its_rings():
    largest = Sizes(10**7, 1000, 16, threshold=5, sharp=True)
    assert largest.odds_ring.size <= 24
