"""The audit passes what is private, and fails what is not, by the same methods."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from flwr_vertical_gmm import Policy
from flwr_vertical_gmm.audit.evidence import MessageReader
from flwr_vertical_gmm.audit.party_view import Party, PartyView
from flwr_vertical_gmm.audit.run import audit
from flwr_vertical_gmm.audit.trial import run_trial
from flwr_vertical_gmm.data.datasets.synthetic import synthetic_farm
from flwr_vertical_gmm.disclosure.equations import Demand
from flwr_vertical_gmm.errors import InputError, TooFewRowsError
from flwr_vertical_gmm.federation import packets
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.protocols import gap_filling
from flwr_vertical_gmm.protocols.blind.dealing import Dealing
from flwr_vertical_gmm.settings import DataSettings, RuntimeSettings, Settings
from flwr_vertical_gmm.simulation import fleet
from tests.audit import faults
from tests.audit.small import BARE, small
from tests.leaks import mechanisms

QUIET = Listener(on_round=lambda _: None, on_warning=lambda _: None)
# Eight columns, and some thirty equations in each row.
REVEALING = {"n_components": 5, "max_iter": 7, "kmeans_rounds": 0, "reg_covar": 0.01}


def scores(settings, *only, **more):
    """Each view's scores by method, and whether the audit passed."""
    found = audit(settings, listener=QUIET, views=only or None, **more)
    return {each.view: each.scores for each in found.findings}, found.passed


def applied(by_method):
    return {method for method, score in by_method.items() if score}


def assert_exact(score):
    assert score.recovers_data
    assert (score.recovered, round(score.error_left, 3)) == (1, 0)


@pytest.mark.slow
def test_blind_passes_and_falls_outside_its_assumptions():
    found, passed = scores(small(7, days=45, protocol={"forecast_noise": 0.7}))
    assert passed
    for view in ("farm", "t_farms"):
        assert applied(found[view]) == {"payloads"}
        assert found[view]["payloads"].error_left == 1
    assert applied(found["strategy"]) == {"responsibilities", "differences"}
    assert all(found["strategy"][m].error_left > 0.95 for m in applied(found["strategy"]))
    assert_exact(found["too_many"]["payloads"])
    assert found["too_many"]["payloads"].values == 4 * 2 * 863
    for method in ("solve", "regress"):
        assert 0.3 < found["forecasts"][method].error_left < 0.98


@pytest.mark.slow
def test_a_strategy_that_lies_reads_the_rows_of_two_components_and_none_of_one():
    two, passed = scores(small(n_components=2), "lying")
    assert passed  # Such a fit assumes that it does not lie.
    assert two["lying"]["own_q_and_h"].recovers_data
    assert two["lying"]["own_q_and_h"].recovered > 0.95
    (one,) = audit(small(n_components=1), listener=QUIET, views=["lying"]).findings
    assert one.within_assumptions
    assert one.scores["own_q_and_h"].error_left == 1


def test_it_fails_a_model_with_more_equations_than_values():
    settings = small(layout={"lags": 70}, protocol={"min_component_rows": 0}, n_components=1)
    found, passed = scores(settings, "models")
    assert not passed
    assert_exact(found["models"]["equations"])


def test_blur_does_not_mislead_the_reader_of_a_model_of_lags():
    """Taken for exact, the sums of adjacent lags made it worse than the guess."""
    settings = small(layout={"lags": 3}, n_components=1)
    found, _ = scores(replace(settings, data=replace(settings.data, blur=0.2)), "models")
    assert 0.8 < found["models"]["equations"].error_left < 1.05


def test_it_fails_a_model_whose_components_are_parts_that_the_farms_know():
    start = {"n_components": 50, "max_iter": 0, "kmeans_rounds": 0}
    found, passed = scores(small(protocol={"min_component_rows": 0}, **start), "models")
    assert not passed
    assert found["models"]["equations"].error_left < 0.01


def fleet_in(folder, change, days=60):
    """Settings' data for four synthetic farms, after `change` has had their table."""
    farms = [synthetic_farm(index, days, 0) for index in range(4)]
    times = pd.to_datetime(farms[0].times, unit="s", utc=True).rename("timestamp")
    table = pd.DataFrame({farm.name: farm.power for farm in farms}, times)
    change(table)
    table.to_csv(folder / "farms.csv")
    return DataSettings(str(folder / "farms.csv"), test_until="2023-02-19", **BARE)


def one_row_that_moves(table):
    """k-means puts it with the calm rows. Only the windy ones vary enough, so EM moves it."""
    generator, windy = np.random.default_rng(0), np.arange(len(table))[:, None] // 2 % 2
    shares = np.where(windy, 0.7, 0.1) + generator.normal(size=table.shape) * (0.01 + 0.09 * windy)
    shares[100:102] = 0.38 + 0.04 * generator.normal(size=(2, 4))
    table[:] = 100 * shares.clip(0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("fault", [None, faults.plain_rotations])
def test_on_shares_a_row_that_changes_component_shows_only_under_plain_rotations(
    tmp_path, monkeypatch, fault
):
    fault and fault(monkeypatch)
    layout, protocol = {"periods": 2}, {"trust_coordinator": False}
    settings = small(layout=layout, protocol=protocol, kmeans_rounds=1, max_iter=1, reg_covar=1e-5)
    settings = replace(settings, data=fleet_in(tmp_path, one_row_that_moves))
    found, passed = scores(settings, "strategy", "strategy_and_farm", "too_many", "lying")
    moved = found["strategy_and_farm"]["moved_rows"]
    assert passed == (not fault)
    if fault:
        assert (moved.recovered, moved.values) == (1, 6)
    else:
        assert moved.error_left == found["lying"]["own_q_and_h"].error_left == 1
        assert found["strategy_and_farm"]["payloads"].error_left == 1
        assert applied(found["strategy"]) == set()
        assert_exact(found["too_many"]["payloads"])


def outages(table):
    table.iloc[200:500, 0] = table.iloc[400:450, 2] = np.nan


def test_gaps_are_filled_and_neither_the_pilot_nor_the_draws_tell_more(tmp_path):
    settings = replace(small(n_components=1), data=fleet_in(tmp_path, outages))
    found, passed = scores(settings, "models", "too_many")
    assert passed
    assert found["models"]["draws"].worst_error_left > 0.9
    assert found["models"]["pilot"].worst_error_left > 0.8
    assert_exact(found["too_many"]["payloads"])
    assert found["too_many"]["payloads"].values == 2 * (2 * 1151 - 51)


def test_it_fails_draws_without_noise(tmp_path, monkeypatch):
    faults.no_noise_on_draws(monkeypatch)
    data = replace(fleet_in(tmp_path, outages), farms=2)
    found, _ = scores(replace(small(n_components=1), data=data), "models")
    assert found["models"]["draws"].error_left < 0.2


def idle_once(table):
    table.iloc[:, 0] = table.iloc[:, 0].clip(lower=2)
    table.iloc[700, 0], table.iloc[200:220, 2] = 0, np.nan


@pytest.mark.slow
def test_it_fails_a_column_that_marks_one_row_unless_that_is_flattened(tmp_path, monkeypatch):
    settings = small(layout={"stage": "quantile"}, n_components=1)
    settings = replace(settings, data=fleet_in(tmp_path, idle_once))
    found, passed = scores(settings, "models")
    assert passed
    assert found["models"]["rare_rows"].worst_error_left > 0.9
    faults.no_flattening(monkeypatch)
    found, passed = scores(settings, "models")
    assert not passed
    assert found["models"]["rare_rows"].recovers_data
    assert found["models"]["pilot"].worst_error_left < 0.75


@pytest.mark.slow
def test_two_fits_are_compared_at_the_least_difference_that_a_node_allows(monkeypatch):
    settings = small(days=110, n_components=1)
    settings.data.test_until = "2023-03-31"
    found, passed = scores(settings, "models")
    assert passed
    assert found["models"]["refit"].values == 4 * 3 * 2 * 56 * 24
    assert found["models"]["refit_rows"].worst_error_left > 0.9
    monkeypatch.setattr(Policy, "demand", lambda policy, shape: Demand(3, 3, 3))
    assert_exact(scores(settings, "models")[0]["models"]["refit"])


@pytest.mark.slow
def test_it_fails_many_starts_if_the_strategy_knows_their_partitions(monkeypatch):
    start = {"n_components": 16, "n_init": 24, "max_iter": 0, "kmeans_rounds": 0}
    settings = small(protocol={"min_component_rows": 0}, **start)
    found, passed = scores(settings, "strategy", rows=32)
    assert passed
    assert found["strategy"]["subset_sums"].error_left > 0.9
    mechanisms.public_start(monkeypatch)
    assert_exact(scores(settings, "strategy", rows=32)[0]["strategy"]["subset_sums"])


def test_the_strategy_needs_a_farm_to_solve_for_the_rows():
    found, passed = scores(small(**REVEALING), "strategy", "strategy_and_farm")
    assert passed
    assert found["strategy_and_farm"]["responsibilities"].recovered > 0.95
    assert found["strategy"]["responsibilities"].error_left > 0.95


def test_it_fails_when_peer_payloads_are_not_sealed(monkeypatch):
    faults.no_seal(monkeypatch)
    found, passed = scores(small(), "strategy")
    assert not passed
    assert_exact(found["strategy"]["payloads"])


def test_it_fails_when_shuffle_and_rotation_are_both_off(monkeypatch):
    faults.no_shuffle(monkeypatch)
    faults.no_rotation(monkeypatch)
    found, passed = scores(small(**REVEALING), "strategy")
    assert not passed
    assert found["strategy"]["responsibilities"].recovered > 0.9
    assert found["strategy"]["differences"].error_left < 0.9


@pytest.mark.slow
def test_it_fails_when_shares_have_too_low_a_degree(monkeypatch):
    faults.too_low_a_degree(monkeypatch)
    found, passed = scores(small(7), "farm", "t_farms")
    assert not passed
    assert not found["farm"]["payloads"].recovers_data
    assert_exact(found["t_farms"]["payloads"])


def test_differences_give_every_row_once_there_are_as_many_sums():
    settings = small(protocol={"min_component_rows": 0}, **REVEALING)
    found, _ = scores(settings, "strategy_and_farm", rows=24)
    assert found["strategy_and_farm"]["differences"].recovered > 0.95


@pytest.mark.slow
def test_the_paper_falls_to_each_of_its_four_methods():
    found, passed = scores(small(3, 45, protocol={"name": "paper"}, **REVEALING), rows=200)
    assert not passed
    assert list(found) == ["farm", "strategy", "models", "forecasts", "strategy_and_farm"]
    for method in ("c_message", "replies", "requests"):
        assert_exact(found["farm"][method])
    assert found["farm"]["c_message"].values == 2 * 2 * 200
    assert found["farm"]["responsibilities"].recovered > 0.95
    assert found["forecasts"]["solve"].recovered > 0.95
    assert not applied(found["strategy"])


def test_pooling_gives_the_strategy_everything():
    found, passed = scores(small(2, protocol={"name": "pooled"}), "farm", "strategy")
    assert not passed
    assert_exact(found["strategy"]["payloads"])
    assert not applied(found["farm"])


@pytest.mark.slow
def test_exact_forecasts_give_the_data_away_and_noise_blurs_it():
    def forecasts(noise):
        settings = small(3, 45, layout={"horizons": [1, 2]}, protocol={"forecast_noise": noise})
        found, passed = scores(settings, "forecasts")
        return found["forecasts"], passed

    (exact, exact_passed), (noisy, noisy_passed) = forecasts(0), forecasts(1)
    assert (exact_passed, noisy_passed) == (False, True)
    assert len(applied(exact)) == 5
    for method in applied(exact):
        assert exact[method].recovers_data
        assert noisy[method].error_left > 0.4


@pytest.mark.slow
def test_overwhelming_noise_leaves_every_forecast_method_at_the_guess():
    """A method that peeked at the truth would do better."""
    found, _ = scores(small(2, 100, protocol={"forecast_noise": 1000}), "forecasts")
    by_method = found["forecasts"]
    assert len(applied(by_method)) == 5
    assert all(by_method[method].worst_error_left > 0.9 for method in applied(by_method))


@pytest.mark.parametrize(
    "settings",
    [
        pytest.param(small(2), id="helpers"),
        pytest.param(small(8, protocol={"threshold": 1}, max_iter=1), id="two committees"),
        pytest.param(small(3, 45, n_components=1), id="one component"),
        pytest.param(small(3, 20, select="heldout", max_iter=2), id="held-out rows"),
        pytest.param(small(3, 60, layout={"periods": 3}, max_iter=2), id="periods"),
    ],
)
@pytest.mark.slow
def test_every_shape_of_run_is_read_right(settings):
    found, _ = scores(settings, "farm", "forecasts", "too_many", "strategy_and_farm")
    assert found["farm"]["payloads"].error_left == 1
    assert_exact(found["too_many"]["payloads"])
    together = found["strategy_and_farm"]
    if settings.model.n_components == 1:  # The strategy opens nothing that could be solved.
        assert applied(together) == {"payloads"}
        assert together["payloads"].error_left == 1
    else:
        assert together["differences"].error_left < 1
        assert together["responsibilities"].error_left < 1


def test_too_few_forecasts_are_not_scored():
    assert not applied(scores(small(days=40), "forecasts")[0]["forecasts"])


def test_a_party_sees_its_own_messages_whole_and_no_others(tmp_path, monkeypatch):
    monkeypatch.setattr(packets, "PART_BYTES", 9000)
    settings = small(max_iter=1, kmeans_rounds=0)
    fit = run_trial(settings, fleet.load(settings), tmp_path, 1000, MessageReader, QUIET).fit
    step, farm, strategy = fit.steps("store")[0], Party((2,)), Party(strategy=True)
    letters = list(PartyView(fit, farm).letters(step))
    assert [letter[:2] for letter in letters] == [(sender, 2) for sender in range(4)]
    assert sum(len(letter.fields["share"]) for letter in letters) > 3 * packets.PART_BYTES
    assert list(PartyView(fit, farm).replies(step)) == [2]
    assert np.shape(PartyView(fit, farm).state(Dealing, step).scaling) == (2, 8)
    assert not list(PartyView(fit, strategy).letters(step))
    assert PartyView(fit, strategy).state(Dealing, step) is None


@pytest.mark.parametrize(
    ("settings", "rows", "error", "advice"),
    [
        (small(), 0, InputError, "Give 2 or more"),
        (small(), 5, TooFewRowsError, "only 5 of their 229 rows"),
        (small(protocol={"name": "secret"}), None, InputError, "Choose from"),
    ],
)
def test_bad_input_gets_a_remedy(settings, rows, error, advice):
    with pytest.raises(error, match=advice):
        audit(settings, rows=rows, listener=QUIET)


def new_zealand(real_data, protocol):
    folder = real_data / "nz"
    data = DataSettings(str(folder / "hourly.csv"), str(folder / "capacities.csv"))
    settings = Settings(replace(data, test_from="2022-04-01", test_until="2022-05-01"))
    settings.protocol.name, settings.model.max_iter = protocol, 5
    return settings


@pytest.mark.slow
def test_on_real_farms_the_paper_gives_every_value_away(real_data):
    found, passed = scores(new_zealand(real_data, "paper"), "farm")
    assert not passed
    for method in ("c_message", "replies", "requests"):
        assert_exact(found["farm"][method])


@pytest.mark.slow
def test_on_real_farms_blind_passes(real_data):
    found, passed = scores(new_zealand(real_data, "blind"))
    assert passed
    assert len(applied(found["forecasts"])) == 5
    assert_exact(found["too_many"]["payloads"])


def test_asked_for_another_runtime_it_runs_embedded_and_says_so():
    said, settings = [], replace(small(n_components=1), runtime=RuntimeSettings("flower"))
    found = audit(settings, listener=replace(QUIET, on_notice=said.append), views=["too_many"])
    assert any("runs embedded" in each for each in said)
    assert_exact(found.findings[0].scores["payloads"])


def with_owners(settings, folder, owners):
    lines = [f"synthetic_{k:02},{owner}" for k, owner in enumerate(owners, 1)]
    (folder / "owners.csv").write_text("\n".join(["farm,owner", *lines]))
    settings.data.owners = str(folder / "owners.csv")
    return settings


def test_the_curious_party_is_an_owner_and_the_largest_tries_first(tmp_path):
    settings = with_owners(small(7, max_iter=1), tmp_path, "bcbdcba")
    found = audit(settings, listener=QUIET, views=["farm", "too_many", "models"])
    one, models, two = found.findings
    assert (found.threshold, one.title, one.nodes, two.nodes) == (
        1,
        "One owner",
        [["b"]],
        [["b", "c"]],
    )
    assert one.scores["payloads"].error_left == 1
    assert one.scores["payloads"].values == 4 * 2 * found.rows
    assert_exact(two.scores["payloads"])
    assert models.by_owner["a"]["equations"].values == 6 * 2 * found.rows


@pytest.mark.slow
@pytest.mark.parametrize(("protocol", "method"), [("paper", "c_message"), ("pooled", "payloads")])
def test_the_other_protocols_fall_with_owners_too(tmp_path, protocol, method):
    settings = with_owners(small(5, 45, protocol={"name": protocol}), tmp_path, "abacb")
    found, passed = scores(settings, rows=200)
    assert not passed
    assert_exact(found["farm" if protocol == "paper" else "strategy"][method])


@pytest.mark.slow
def test_an_owners_draws_for_all_its_farms_tell_no_more(tmp_path):
    settings = replace(small(n_components=1), data=fleet_in(tmp_path, outages))
    found, passed = scores(with_owners(settings, tmp_path, "abac"), "models")
    assert passed
    assert found["models"]["draws"].worst_error_left > 0.9


@pytest.mark.slow
def test_owners_that_cheat_get_the_data_only_from_nodes_that_add_no_noise_of_their_own(monkeypatch):
    # As on a long record, where draws lean fully on the neighbours.
    monkeypatch.setattr(gap_filling, "_SHRINKING_ROWS", 0)
    settings, views = small(days=120), ("made_up", "forger", "marking")
    bare, passed = scores(settings, *views)
    assert not passed
    assert bare["made_up"]["copied_past"].error_left < 0.15
    assert bare["made_up"]["claimed_gaps"].error_left < 0.35
    assert bare["made_up"]["claimed_silence"].error_left < 0.15
    assert bare["forger"]["forged_total"].error_left < 0.15
    assert bare["marking"]["marked_rows"].error_left < 0.01

    settings.data = DataSettings(farms=4, days=120)  # With the noise of a deployed node.
    found, passed = scores(settings, *views)
    assert passed
    assert applied(found["made_up"]) == {
        "copied_past",
        "claimed_gaps",
        "claimed_silence",
        "all_fits",
    }
    counted = [*found["made_up"].values(), found["forger"]["forged_total"]]
    assert min(each.least_error_left for each in counted) > 0.3
    once, again = found["marking"].values()
    assert again.error_left < once.error_left
    assert 0.05 < once.error_left < 0.8


@pytest.mark.slow
def test_fits_a_few_rows_apart_are_compared_where_the_blur_is_meant_to_hide_them(monkeypatch):
    settings = small(days=200, layout={"stage": "quantile"}, n_components=1)
    settings.data.blur = 0.2
    assert scores(settings, "models")[0]["models"]["refit_row"].worst_error_left > 0.9
    monkeypatch.setattr(Policy, "demand", lambda policy, shape: Demand(3, 3, 3, 0))
    settings.data.blur = 1e-6
    assert scores(settings, "models")[0]["models"]["refit_row"].error_left < 0.01


@pytest.mark.slow
def test_a_receiver_learns_an_owner_by_subtracting_and_much_less_from_one_total(tmp_path):
    lines = [f"all,synthetic_0{k}" for k in "12345"] + [f"rest,synthetic_0{k}" for k in "2345"]
    (tmp_path / "book.csv").write_text("\n".join(["portfolio,farm", *lines]))
    settings = small(5, days=200, n_components=1)
    settings.data.portfolios = str(tmp_path / "book.csv")
    found, _ = scores(settings, "totals", "subtracting")
    one, both = (found["totals"][key].worst_error_left for key in ("one_total", "all_totals"))
    assert both < 0.25 * one
    # This victim is furthest downwind, so its forecast has less of its own present output.
    assert found["subtracting"]["subtracted"].error_left < 0.75 * one


@pytest.mark.slow
def test_the_guard_covers_the_level_that_a_farm_with_no_reading_is_forecast():
    left = []
    for least in (0, 0.4):
        settings = small(4, days=120, layout={"stage": "quantile"}, n_components=1)
        settings.data.min_error_left = least
        left.append(scores(settings, "made_up")[0]["made_up"]["claimed_silence"].error_left)
    assert left[0] < 0.2 < 0.3 < left[1]
