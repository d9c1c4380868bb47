"""All fits together: what the ledger refuses, what it lets through, and that it lasts."""

from dataclasses import replace

import numpy as np
import pytest

from flwr_vertical_gmm import FederationError, InputError, ModelSettings, Policy
from flwr_vertical_gmm.forecasting.layouts import grid_size
from tests.harness import Columns, Federation, Hours, correlated

ROWS = correlated(6000, 8)
TWO_MONTHS = 1460


@pytest.fixture
def federation(tmp_path):
    """Without blur, only the ledger stands between two fits."""
    federation = exact(tmp_path, ROWS)
    federation.train(0, 3000)
    return federation


def exact(folder, rows):
    federation = Federation.deployed(folder, rows, [2] * 4, model={"n_components": 1})
    return federation.with_policies(blur=0)


def fits(federation):
    return len(federation.node("farm 01").ledger_report()) - 2


@pytest.mark.parametrize(
    ("first", "end", "rows"), [(0, 3014, 14), (1, 3000, 1), (0, 4000, "1,000")]
)
def test_a_fit_on_nearly_the_same_rows_is_refused_from_its_settings(federation, first, end, rows):
    steps = federation.watch()
    with pytest.raises(FederationError, match=f"Only {rows} rows differ.*ask for 1,344"):
        federation.train(first, end)
    assert set(steps) == {"announce", "close"}


def test_three_fits_cannot_be_combined_into_one_row(federation):
    federation.train(0, 1500)
    with pytest.raises(FederationError, match="Only 1 rows differ"):
        federation.train(1501, 3000)


def test_a_longer_period_with_only_a_few_more_rows_is_refused(tmp_path):
    federation = exact(tmp_path, ROWS[:1505])
    federation.train(0, 1500)
    with pytest.raises(FederationError, match="Only 5 rows differ"):
        federation.train(0, 5000)


def test_an_identical_job_gives_the_identical_model_and_pays(federation):
    before = federation.model().fingerprint
    federation.train(0, 3000)
    assert federation.model().fingerprint == before
    entry, left, _ = federation.node("farm 01").ledger_report()
    assert entry.endswith("used up 24 rows, and it was repeated 1 time.")
    assert left.startswith("Left: 2,952 rows")


def test_fits_on_the_same_rows_add_up_even_if_they_are_abandoned(federation):
    federation.policies["farm 01"] = Policy(values_per_equation=200, blur=0)
    federation.meddle("farm 03", "product", lambda packet, deliver: None)
    for seed in (1, 2):
        with pytest.raises(FederationError, match="did not answer"):
            federation.train(0, 3000, seed=seed)
    with pytest.raises(FederationError, match=r"'farm 01'.*use up 1,200 rows.*have left 576"):
        federation.train(0, 3000, seed=3)
    assert "gave no model" in federation.node("farm 01").ledger_report()[-3]


def test_the_same_rows_give_only_one_model_of_several_components(federation):
    federation.train(0, 3000, n_components=2, max_iter=0, kmeans_rounds=2)
    federation.train(0, 3000)
    steps = federation.watch()
    with pytest.raises(FederationError, match="several components for these rows already"):
        federation.train(0, 3000, kmeans_rounds=3)
    assert "mark" not in steps
    federation.train(3000, 6000)
    with pytest.raises(FederationError, match="several components for these rows already"):
        federation.train(0, 6000)


def test_a_few_corrected_values_count_like_a_few_new_rows(federation):
    federation.holdings["farm 01"].values[[5, 70, 900]] += 1
    steps = federation.watch()
    with pytest.raises(FederationError, match="'farm 01': Only 6 rows differ"):
        federation.train(0, 3000)
    assert "mark" not in steps
    assert federation.train(0, 3000 + TWO_MONTHS).rows == 3000 + TWO_MONTHS


def test_another_farms_changed_data_is_no_free_repeat(federation):
    federation.holdings["farm 02"].values *= 2
    federation.train(0, 3000)
    assert fits(federation) == 2


def test_an_idle_row_among_the_new_ones_is_flattened_though_the_old_had_many(tmp_path):
    rows = ROWS.copy()
    rows[:, 0] = 0
    rows[100:400, 0] = rows[3500, 0] = 1
    federation = exact(tmp_path, rows)
    for end in (3000, 6000):
        federation.train(0, end)
        assert end * federation.model().mixture.means[0, 0] == pytest.approx(300, abs=1e-3)


def test_the_report_says_what_was_released_and_what_is_left(federation):
    assert federation.node("farm 01").ledger_report() == [
        "A fit of 1 component on 3,000 rows from 1970-01-01T00:00:00Z to 1970-05-06T00:00:00Z "
        "gave a model. Its 6 equations used up 24 rows.",
        "Left: 2,976 rows of the last fit's period, enough for 124 more like it. A refit on a "
        "longer period needs 56 days of new rows.",
        "Its values went into 0 forecasts for 0 issue times.",
    ]


def flip(content):
    return content[:-40] + bytes([content[-40] ^ 1]) + content[-39:]


@pytest.mark.slow
@pytest.mark.parametrize("damage", [None, lambda _: b"", lambda content: content[:-1], flip])
def test_a_damaged_ledger_stops_fits_until_its_owner_rebuilds_it(federation, tmp_path, damage):
    path = tmp_path / "farm 01" / "ledger"
    path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    with pytest.raises(FederationError, match=r"'farm 01'.*'ledger' is damaged.*node restored"):
        federation.train(0, 6000)
    with pytest.raises(InputError, match="damaged or missing"):
        federation.node("farm 01").ledger_report()
    federation.node("farm 01").rebuild_ledger()
    assert path.with_name("ledger.damaged").exists() == bool(damage)
    with pytest.raises(FederationError, match=r"'farm 01'.*Only 14 rows differ"):
        federation.train(0, 3014)
    assert federation.train(0, 6000).rows == 6000


def test_rebuilding_keeps_a_ledger_that_is_whole(federation):
    for seed in (1, 2, 3):
        federation.train(0, 3000, seed=seed)
    federation.node("farm 01").rebuild_ledger()
    assert fits(federation) == 4


def test_a_node_of_the_first_release_starts_its_ledger_from_its_models(federation, tmp_path):
    for name in federation.names:
        replace(federation.model(name), membership=None).save(tmp_path / name / "model.npz")
        for path in (tmp_path / name).glob("ledger*"):
            path.unlink()
    with pytest.raises(FederationError, match="Only 14 rows differ"):
        federation.train(0, 3014)
    assert "3,000 rows from 1970-01-01" in federation.node("farm 01").ledger_report()[0]


def planned_fit(federation, hour, length=None, **model):
    """As a coordinator's command does it, with the period left open."""
    federation.settings.layout = replace(federation.settings.layout, end=None)
    federation.settings.model = replace(federation.settings.model, **model)
    strategy = federation.strategy(checkpoint=federation.folder / "checkpoint")
    with federation.grid() as grid:
        strategy.plan(grid, latest=3600 * hour, length=length and 3600 * length)
        strategy.start(grid)
    return strategy


def test_a_default_period_is_one_that_the_ledgers_allow(federation):
    early = planned_fit(federation, 3100).outcome
    assert early.rows == 3000
    assert "Training ends at 1970-05-06T00:00:00Z" in early.notes[0]
    assert fits(federation) == 1
    assert planned_fit(federation, 4500).outcome.rows == 4500
    # The start moves to where an earlier fit ended.
    assert planned_fit(federation, 6000, length=2900).outcome.rows == 3000


def test_a_default_fit_takes_one_component_when_two_no_longer_fit(tmp_path):
    federation = Federation.deployed(tmp_path, ROWS, [2] * 4)
    federation.settings.model = ModelSettings(max_iter=1, kmeans_rounds=1)
    federation.policies["farm 01"] = Policy(values_per_equation=100)
    assert planned_fit(federation, 2000).outcome.n_components == 2
    outcome = planned_fit(federation, 2000, seed=1).outcome
    assert outcome.n_components == 1
    assert "no room for two" in outcome.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize(("years", "trust"), [(1, False), (5, True)])
def test_years_of_ordinary_use_meet_no_refusal(tmp_path, years, trust):
    """A resumed fit, a refit every two months with a week's backfill, gaps and a new member."""
    rows = correlated(6 * years * TWO_MONTHS + 200, 10)
    rows[3000:3400, 0] = rows[::97, 2] = rows[:4000, 8:] = np.nan
    federation = Federation.deployed(tmp_path, rows[:, :8], [2] * 4)
    federation.settings.model = ModelSettings(max_iter=1, kmeans_rounds=1)
    federation.policies["farm 01"] = Policy(trust_coordinator=trust)
    for number, now in enumerate(range(TWO_MONTHS, len(rows), TWO_MONTHS), 1):
        if number == 1:
            federation.meddle("farm 02", "e_step" if trust else "open", lambda *_: None)
            with pytest.raises(FederationError, match="did not answer"):
                planned_fit(federation, now)
            federation.watch()
            strategy = federation.fit(checkpoint=tmp_path / "checkpoint", resume=True)
        else:
            strategy = planned_fit(federation, now, warm_start=True)
        assert (strategy.outcome.rows, strategy.outcome.n_components) == (now, 1 + trust)
        week = federation.forecast(3600 * (now - 168), 3600 * (now + 100))
        assert (week.absent, week.declined, len(week.times)) == ({}, [], 269)
        if number == 2 + 2 * years:
            federation.admit("farm 04", Hours(rows[:, 8:]))
            assert len(planned_fit(federation, now + 120, warm_start=False).outcome.farms) == 5
    earlier = 6 * years + 1 - 5
    report = federation.node("farm 00").ledger_report()
    assert report[0].startswith(f"{earlier} earlier fits, with {earlier} models")


def test_a_period_with_an_open_start_is_reported_by_its_end(tmp_path):
    federation = Federation.deployed(tmp_path, ROWS, [2] * 4, model={"n_components": 1})
    federation.holdings = {name: Columns(each.values) for name, each in federation.holdings.items()}
    for holding in federation.holdings.values():
        holding.table = lambda layout, whole=holding.table: replace(
            whole(layout), grid_size=grid_size(layout)
        )
    federation.settings.layout = replace(federation.settings.layout, start=None, end="2001-01-01")
    federation.fit()
    assert " rows before 2001-01-01T00:00:00Z " in federation.node("farm 01").ledger_report()[0]


def test_the_end_of_a_refused_fit_is_no_second_refusal(federation):
    replies = []

    def keep(packet, deliver):
        replies.append(deliver(packet))
        return replies[-1]

    federation.meddle("farm 01", "close", keep)
    with pytest.raises(FederationError, match="max_components"):
        federation.train(0, 3000, n_components=9)
    assert [each.refusal for each in replies] == [""]
