"""A node with several farms: the same model and forecasts, with the owner as the unit of trust."""

import numpy as np
import pytest

from flwr_vertical_gmm import FarmModel, FederationError, InputError, Policy
from flwr_vertical_gmm.errors import Kind
from tests.harness import (
    FILLING,
    Federation,
    Hours,
    assert_same_mixture,
    clustered,
    correlated,
)

# The farms of one owner do not lie side by side in the model.
OWNERS = "abacb"
ROWS = clustered(400, 10)
SHORT = {"max_iter": 2, "kmeans_rounds": 1}
ONE = {"n_components": 1}
SECRET = "1234.5678"


def owned(folder, rows=ROWS, owners=OWNERS, **groups):
    return Federation.owned(folder, rows, owners, 4 - len(set(owners)), **{"model": ONE, **groups})


def deployed(folder, rows, owners=OWNERS, **groups):
    federation = owned(folder, rows, owners, **groups)
    federation.policies = dict.fromkeys(federation.names, Policy())
    return federation


def fail(*_):
    raise InputError(f"bad value {SECRET}")


@pytest.fixture(scope="module")
def separate(tmp_path_factory):
    folder, layout = tmp_path_factory.mktemp("separate"), {**FILLING, "gaps": "drop"}
    federation = Federation.of(
        folder, ROWS, [2] * 5, layout=layout, model=SHORT, protocol={"name": "pooled"}
    )
    federation.fit()
    return federation.model().mixture


@pytest.mark.parametrize("protocol", ["blind", "paper", "pooled"])
def test_who_owns_a_farm_changes_neither_the_model_nor_the_forecasts(tmp_path, separate, protocol):
    federation = owned(tmp_path, model=SHORT, protocol={"name": protocol, "forecast_noise": 0})
    outcome = federation.fit().outcome
    assert outcome.owners == dict(zip(federation.farms, OWNERS, strict=True))
    assert outcome.helpers == ["helper 0"]
    assert_same_mixture(federation.model().mixture, separate)

    federation.farms["farm 02"].values[1, 0] = np.nan  # A late row, which only its time lacks.
    assert federation.forecast(0, 3600).served == outcome.farms
    for k, (name, holding) in enumerate(federation.farms.items()):
        model = FarmModel.load(tmp_path / OWNERS[k] / "farms" / name / "model.npz")
        assert (model.name, model.owners) == (name, outcome.owners)
        for row, (answer, given) in enumerate(
            zip(holding.answers, ([0, 2, 4, 6, 8], [0, 2, 6, 8]), strict=True)
        ):
            assert answer.missing == ("farm 02",) * row
            expected = model.mixture.condition(given, ROWS[[row]][:, given], [2 * k + 1])
            assert_same_mixture(answer.mixture, expected)


def test_gaps_are_filled_as_on_pooled_data_and_cost_no_sister_a_row(tmp_path):
    rows = correlated(500, 10)
    rows[:100, 0] = rows[50:150, 4] = rows[300:320, 2] = np.nan
    blind, pooled = (
        owned(tmp_path / name, rows, protocol={"name": name}) for name in ("blind", "pooled")
    )
    assert blind.fit().outcome.rows == pooled.fit().outcome.rows == 500
    assert_same_mixture(blind.model().mixture, pooled.model().mixture)


def test_the_threshold_and_the_helpers_count_owners(tmp_path):
    rows = correlated(300, 14)
    assert (
        Federation.owned(tmp_path / "four", rows, "aaabbcd", model=ONE).fit().outcome.threshold == 1
    )
    with pytest.raises(FederationError, match=r"needs 4 nodes, and has 3.*independent parties"):
        Federation.owned(tmp_path / "three", rows, "aaabbcc", model=ONE).fit()
    with pytest.raises(FederationError, match="two owners' farms"):
        Federation.owned(tmp_path / "one", rows, "a" * 7, 3, model=ONE).fit()


def test_an_owner_gets_one_copy_of_the_noisy_weights(tmp_path):
    federation = owned(tmp_path, model=SHORT).with_policies(min_error_left=0)
    federation.fit()
    federation.forecast(0, 3600 * 50)
    weights = [each.answers[0].mixture.weights for each in federation.farms.values()]
    np.testing.assert_array_equal(weights[0], weights[2])
    assert np.abs(weights[0] - weights[1]).max() > 0.01


def test_no_two_nodes_hold_a_farm_of_one_name(tmp_path):
    federation = owned(tmp_path)
    federation.holdings["c"]["farm 00"] = Hours(ROWS[:, :2])
    with pytest.raises(FederationError, match="'c' holds a farm named 'farm 00', and 'a' uses"):
        federation.fit()


@pytest.mark.parametrize("method", ["current", "receive"])
def test_a_farms_fault_in_a_forecast_costs_its_sister_nothing(tmp_path, caplog, method):
    federation = owned(tmp_path)
    federation.fit()
    setattr(federation.farms["farm 00"], method, fail)
    outcome = federation.forecast(0, 3600)
    assert (outcome.absent, list(outcome.failed)) == ({}, ["farm 00"])
    assert outcome.served == ["farm 01", "farm 02", "farm 03", "farm 04"]
    (answer,) = federation.farms["farm 02"].answers
    assert answer.missing == ("farm 00",) * (method == "current")
    assert SECRET not in str(outcome) + caplog.text
    assert SECRET in (tmp_path / "a" / "last-error.txt").read_text()


def test_values_of_the_wrong_shape_are_that_farms_fault_alone(tmp_path):
    federation = owned(tmp_path)
    federation.fit()
    federation.farms["farm 00"].current = lambda _, times: np.zeros((len(times), 3))
    assert list(federation.forecast(0, 0).failed) == ["farm 00"]
    assert "shape (1, 2)" in (tmp_path / "a" / "last-error.txt").read_text()


def test_a_helper_can_be_given_a_farm(tmp_path):
    rows = correlated(2400, 12)
    federation = deployed(tmp_path, rows[:, :10])
    federation.train(0, 800)
    federation.holdings["helper 0"] = {"farm 05": Hours(rows[:, 10:])}
    assert federation.train(0, 2300).owners["farm 05"] == "helper 0"


@pytest.mark.parametrize(("sister_stays", "drawn"), [(True, True), (False, False)])
def test_a_new_farm_gets_draws_unless_it_could_be_a_renamed_one(tmp_path, sister_stays, drawn):
    rows = correlated(2400, 12)
    rows[:1600, 10:] = rows[50, 0] = np.nan
    federation = deployed(tmp_path, rows[:, :10])
    federation.fit()
    federation.holdings["a"]["farm 05"] = Hours(rows[:, 10:])
    if not sister_stays:
        del federation.holdings["a"]["farm 00"]
    federation.fit()
    # The covariance is 1. With noise alone in two thirds of the rows, a third of it is left.
    assert (federation.model("b").mixture.covariances[0, -1, :-2].mean() > 0.5) == drawn


def test_a_fit_leaves_a_faulty_farm_out_unless_a_model_serves_it(tmp_path):
    federation = owned(tmp_path)
    federation.fit()
    federation.farms["farm 00"].table = fail
    with pytest.raises(FederationError, match="'a': Farm 'farm 00': It cannot use its data"):
        federation.train(0, 400, warm_start=True)
    outcome = federation.train(0, 400, warm_start=False)
    assert (outcome.farms[0], list(outcome.left_out)) == ("farm 01", ["farm 00"])
    assert "'farm 00' is left out" in outcome.warnings[0]
    assert SECRET not in str(outcome)


def test_an_owner_adds_and_drops_farms_under_one_identity(tmp_path):
    rows = correlated(2400, 12)
    federation = deployed(tmp_path, rows[:, :10])
    federation.train(0, 800)
    dropped = federation.holdings["a"].pop("farm 00")
    added = federation.holdings["b"]["farm 05"] = Hours(rows[:, 10:])
    assert federation.forecast(3600 * 800, 3600 * 800).served == [f"farm 0{k}" for k in range(1, 5)]
    assert federation.farms["farm 02"].answers[0].missing == ("farm 00",)
    assert dropped.answers is added.answers is None

    with pytest.raises(FederationError, match="same farms"):
        federation.train(0, 2300, warm_start=True)
    assert federation.train(0, 2300, warm_start=False).farms == list(federation.farms)
    assert federation.forecast(3600 * 2300, 3600 * 2300).served == list(federation.farms)


def test_a_crash_between_two_farms_model_files_loses_neither_model(tmp_path):
    federation = owned(tmp_path)
    federation.fit()
    old, folder = federation.model().fingerprint, tmp_path / "a/farms/farm 00"
    federation.relay = lambda _, p, deliver: None if b"commit" in p.body[:20] else deliver(p)
    with pytest.raises(FederationError):
        federation.train(0, 300)
    (folder / "model.npz").rename(folder / "model.previous.npz")
    (folder / "model.pending.npz").rename(folder / "model.npz")
    assert federation.forecast(0, 0).served == list(federation.farms)
    assert federation.model().fingerprint == old


def test_the_rows_that_a_node_asks_for_grow_with_the_largest_other_owner(tmp_path):
    """Twenty farms of one owner know 40 columns, and so get 41 x 2 equations in a neighbour."""
    federation = owned(tmp_path, correlated(600, 42), "a" * 20 + "b")
    federation.policies["b"] = Policy(min_days=0)
    with pytest.raises(FederationError, match=r"'b': .* 82 equations .* asks for 656 rows"):
        federation.fit()


def test_a_new_sister_does_not_hide_a_corrected_reading_from_the_ledger(tmp_path):
    rows = correlated(2400, 12)
    federation = deployed(tmp_path, rows[:, :10]).with_policies(blur=0)
    federation.fit()
    federation.holdings["a"]["farm 05"] = Hours(rows[:, 10:])
    federation.farms["farm 02"].values[7, 0] += 1
    with pytest.raises(FederationError, match="'a': Only 2 rows differ") as refused:
        federation.fit()
    assert refused.value.kind is Kind.TOO_EARLY


def test_a_new_farm_buys_no_second_model_of_several_components(tmp_path):
    rows = clustered(1500, 12)
    federation = deployed(tmp_path, rows[:, :10], model=SHORT)
    federation.fit()
    federation.holdings["a"]["farm 05"] = Hours(rows[:, 10:])
    with pytest.raises(FederationError, match="several components for these rows already"):
        federation.fit()


def test_two_sisters_cannot_point_at_one_row_together(tmp_path):
    """They differ in one row only, so the model's sums with their difference would be that row."""
    rows = correlated(400, 10)
    rows[:, 4] = rows[:, 0]
    rows[123, 4] += 1
    federation = owned(tmp_path, rows, model={**ONE, "reg_covar": 0.01})
    federation.fit()
    (covariance,) = federation.model().mixture.covariances
    assert np.abs(400 * (covariance[4] - covariance[0])[[2, 3, 6, 7]]).max() < 1e-3


def test_a_lost_ledger_is_rebuilt_from_the_nodes_copy_of_the_model(tmp_path):
    federation = deployed(tmp_path, correlated(800, 10))
    federation.fit()
    before = federation.node("a").ledger_report()
    (tmp_path / "a" / "ledger").unlink()
    federation.node("a").rebuild_ledger()
    assert federation.node("a").ledger_report() == before
