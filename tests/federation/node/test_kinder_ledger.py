"""Ordinary refits of four real local stages on 6,000 hours, all of which a default node accepts."""

import pytest

from flwr_vertical_gmm import FederationError, Policy
from tests.leaks.fleet import Fleet, Keeping, altered, farms

HOURS, WEEK = 6000, 168
SHORT = {"n_components": 2, "max_iter": 1, "kmeans_rounds": 1}


@pytest.mark.slow
def test_weekly_refits_a_correction_other_horizons_and_a_retry_follow_each_other(tmp_path):
    fleet = Fleet(tmp_path, Policy(), farms(4, 300))
    for week in range(4):
        rows = HOURS + week * WEEK
        assert fleet.ask(rows, {}, warm_start=week > 0, **SHORT).fit().outcome.rows == rows
    first = fleet.held[0].farm
    fleet.holdings[first.name] = Keeping(altered(first, [700], first.capacity / 3))
    fleet.fit()
    fleet.ask(rows, {"horizons": [1, 2, 4]}, **SHORT)
    fleet.meddle(first.name, "e_step", lambda *_: None)
    with pytest.raises(FederationError, match="did not answer"):
        fleet.fit()
    fleet.watch()
    assert fleet.fit().outcome.n_components == 2
    assert fleet.model().layout.horizons == [1, 2, 4]
    assert "A refit needs no new rows" in fleet.node(first.name).ledger_report()[-2]
    # A day later, as a schedule would try again.
    fleet.ask(rows + 24, {"horizons": [1, 2, 4]}, warm_start=True, **SHORT).fit()


def test_a_short_record_has_too_little_blur_for_that(tmp_path):
    fleet = Fleet(tmp_path, Policy()).ask(1450, {}, n_components=1)
    fleet.fit()
    with pytest.raises(FederationError, match="Only 168 rows differ"):
        fleet.ask(1450 + WEEK, {}, n_components=1).fit()
