"""A fit on shares against plain arithmetic."""

import shutil
from dataclasses import replace
from math import isnan
from pathlib import Path

import numpy as np
import pytest
from sklearn.mixture import GaussianMixture

from flwr_vertical_gmm import (
    ArrayHolding,
    FederationError,
    InputError,
    ModelSettings,
    Policy,
    ProtocolSettings,
    VerticalGaussianMixture,
    wire,
)
from flwr_vertical_gmm.data.datasets.synthetic import synthetic_farm
from flwr_vertical_gmm.federation.node.ledger import Ledger
from flwr_vertical_gmm.mixture import moments
from flwr_vertical_gmm.model import LIKELIHOODS
from flwr_vertical_gmm.protocols.blind import memory
from flwr_vertical_gmm.secure import exchange
from tests.harness import Federation, assert_same_mixture, clustered, correlated, step_name_of
from tests.protocols.blind.on_shares.federations import (
    SHORT,
    give_start,
    of_arrays,
    pooled,
    stop_at,
    wary,
)

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
STOPPED = Path(__file__).parents[3] / "fixtures/v5"


def assert_scikit_learns(folder, rows, parties, helpers, components, iterations):
    labels = np.argsort(np.argsort(rows.mean(axis=1))) * components // len(rows)
    start = moments.estimate(rows, moments.one_hot(labels, components), 1e-3)
    model = {"n_components": components, "max_iter": iterations, "tol": 0, "reg_covar": 1e-3}
    federation = wary(folder, rows, parties, helpers, warm_start=True, **model)
    give_start(federation, start)
    outcome, precisions = federation.fit().outcome, np.linalg.inv(start.covariances)
    expected = GaussianMixture(
        **model, weights_init=start.weights, means_init=start.means, precisions_init=precisions
    ).fit(rows)
    assert (outcome.on_shares, outcome.n_iter) == (True, iterations)
    assert_same_mixture(federation.model().mixture, expected)
    likelihoods = federation.model().local[LIKELIHOODS][-2:]
    np.testing.assert_allclose(likelihoods, [expected.lower_bound_, expected.score(rows)], 0, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("components", "threshold", "iterations"),
    [(2, 3, 3), (3, 2, 2), (4, 1, 4), (6, 1, 1), (7, 1, 1), (8, 1, 3)],
)
def test_it_equals_scikit_learn_from_the_same_start(tmp_path, components, threshold, iterations):
    rows = clustered(800, 4, components=components)
    assert_scikit_learns(tmp_path, rows, 4, 3 * threshold - 3, components, iterations)


@pytest.mark.slow
def test_it_equals_scikit_learn_at_the_papers_size(tmp_path):
    farms = [synthetic_farm(k, 1000, 0) for k in range(10)]
    rows = np.hstack([each.power.reshape(1000, 24) / each.capacity for each in farms])
    assert_scikit_learns(tmp_path, rows, 10, 0, components=5, iterations=1)


def test_k_means_and_em_stop_where_the_pooled_fit_does_in_flowers_phases(tmp_path):
    rows, model = clustered(300, 5), {"kmeans_rounds": 1, "tol": 0.5}
    federation, told, counts = wary(tmp_path, rows, 5, **model), [], []
    strategy = federation.fit(on_notice=told.append, on_exchange=counts.append)
    found, (expected, mixture) = strategy.outcome, pooled(tmp_path, rows, 5, **model)
    assert (found.n_iter, found.converged) == (expected.n_iter, True)
    assert found.rounds == [each._replace(log_likelihood=None) for each in expected.rounds]
    assert isnan(found.log_likelihood) and not federation.result.train_metrics_clientapp
    assert_same_mixture(federation.model().mixture, mixture)
    # The fifth node is outside the committee.
    assert len({federation.model(name).fingerprint for name in federation.names}) == 1
    assert Ledger.load(tmp_path / "farm 4/ledger").entries[0].rounds == {
        "2 components, 300 rows, start 0": len(found.rounds)
    }
    assert "23 exchanges in each round" in told[0] and "minutes" in told[0]
    assert counts == list(range(counts[0], strategy.traffic()["exchanges"]))


@pytest.mark.slow
@pytest.mark.parametrize("choice", [{"select": "bic"}, {"select": "heldout"}])
def test_the_nodes_choose_as_the_strategy_would(tmp_path, choice):
    rows = clustered(600, 4)
    rows[::2] += 4
    model = {"n_components": 3, "kmeans_rounds": 0, "max_iter": 1, **choice}
    found = (federation := wary(tmp_path, rows, **model)).fit().outcome
    expected, mixture = pooled(tmp_path, rows, **model)
    assert (found.n_components, found.scores) == (expected.n_components, {})
    assert [each[:4] for each in found.rounds] == [each[:4] for each in expected.rounds]
    assert_same_mixture(federation.model().mixture, mixture)


@pytest.mark.slow
def test_a_later_start_wins_if_it_is_likelier(tmp_path):
    rows, model = clustered(400, 4), {**SHORT, "seed": 4}
    (federation := wary(tmp_path, rows, n_init=3, **model)).fit()
    first, best = (pooled(tmp_path / str(n), rows, n_init=n, **model) for n in (1, 3))
    assert best[0].lower_bound > first[0].lower_bound
    assert_same_mixture(federation.model().mixture, best[1])


@pytest.mark.slow
def test_a_cluster_of_k_means_may_empty_and_fill_again(tmp_path, monkeypatch):
    rows, counts, store = correlated(60, 4), [], exchange.store
    rows[::2] += 4
    model = {"n_components": 3, "kmeans_rounds": 3, "max_iter": 0}

    def noting(*given):
        counts.extend((opened := store(*given)).get("counts", ()))
        return opened

    monkeypatch.setattr(exchange, "store", noting)
    (federation := wary(tmp_path, rows, seed=3, **model)).fit()
    assert min(counts) < 1e-3
    assert_same_mixture(federation.model().mixture, pooled(tmp_path, rows, seed=3, **model)[1])


@pytest.mark.slow
def test_default_nodes_fill_gaps_blur_forecast_and_refit(tmp_path):
    rows = correlated(4000, 8)
    rows[::2] += 5
    rows[100:200, 2] = np.nan
    federation = Federation.deployed(tmp_path, rows, [2] * 4).with_policies(trust_coordinator=False)
    assert federation.train(0, 2000, kmeans_rounds=1, max_iter=1).rows == 2000
    assert federation.forecast(3600 * 1990, 3600 * 1995).served == federation.names
    federation.settings.model = ModelSettings(warm_start=True)
    outcome = federation.train(0, 4000, max_iter=1)
    assert (outcome.n_components, outcome.on_shares, len(outcome.rounds)) == (2, True, 1)
    assert [each.blur for each in Ledger.load(tmp_path / "farm 00/ledger").entries] == [0.2] * 2
    np.testing.assert_allclose(
        np.sort(federation.model().mixture.means.mean(axis=1)), [0, 5], atol=0.3
    )


@pytest.mark.parametrize("insisting", ["farm 0", "farm 4"])
def test_a_component_that_becomes_too_small_for_any_node_is_never_opened(
    tmp_path, monkeypatch, insisting
):
    rows = clustered(300, 5)
    rows[:20] += 100
    federation, opened = wary(tmp_path, rows, 5, kmeans_rounds=1), set()
    policy = federation.policies[insisting]
    federation.policies[insisting] = replace(policy, min_component_rows=21)
    store = exchange.store
    monkeypatch.setattr(exchange, "store", lambda *given: opened.update(r := store(*given)) or r)
    with pytest.raises(FederationError, match=r"fewer than 21 rows.*fewer components"):
        federation.fit()
    assert opened == {"counts", "spread"}
    assert not list(tmp_path.glob("*/model*"))


@pytest.mark.slow
def test_it_resumes_in_k_means_in_em_and_in_a_later_start(tmp_path):
    rows, model = clustered(300, 4), {**SHORT, "kmeans_rounds": 1, "n_init": 2}
    federation = wary(tmp_path, rows, **model)
    for step in (15, 45, 70):
        path = stop_at(federation, step)
    found = federation.fit(checkpoint=path, resume=True)
    expected, mixture = pooled(tmp_path, rows, **model)
    assert [each[:4] for each in found.outcome.rounds] == [each[:4] for each in expected.rounds]
    assert found.traffic()["exchanges"] < 90
    assert_same_mixture(federation.model().mixture, mixture)


def stopped_fit(folder):
    """The nodes of `fixtures/v5`, which stopped in their first E-step."""
    return wary(folder, clustered(300, 4), **SHORT)


def test_a_stored_checkpoint_of_tickets_resumes(tmp_path):
    federation = stopped_fit(shutil.copytree(STOPPED, tmp_path / "copy"))
    federation.fit(checkpoint=federation.folder / "checkpoint", resume=True)
    assert_same_mixture(federation.model().mixture, pooled(tmp_path, clustered(300, 4), **SHORT)[1])


@pytest.mark.parametrize("change", ["rows", "limit"])
def test_a_checkpoint_does_not_outlive_a_change_outside_the_committee(tmp_path, change):
    federation = wary(tmp_path, rows := clustered(300, 5), 5, **SHORT)
    path = stop_at(federation, 11)
    if change == "rows":
        federation.holdings["farm 4"] = ArrayHolding(rows[::-1, 4:])
    else:
        federation.policies["farm 4"] = replace(federation.policies["farm 4"], min_component_rows=9)
    with pytest.raises(FederationError, match="other training data"):
        federation.fit(checkpoint=path, resume=True)


def test_a_checkpoint_does_not_outlive_a_change_of_trust(tmp_path):
    federation = stopped_fit(shutil.copytree(STOPPED, tmp_path / "copy"))
    with pytest.raises(FederationError, match="trust in the coordinator has changed"):
        federation.with_policies(trust_coordinator=True)
        federation.fit(checkpoint=federation.folder / "checkpoint", resume=True)


def test_a_node_whose_reply_is_lost_gives_the_same_one_again(tmp_path):
    rows, model, first = clustered(300, 4), {**SHORT, "max_iter": 0}, {}

    def relay(name, packet, deliver):
        reply = deliver(packet)
        if name == "farm 1" and packet.step not in first:
            first[packet.step] = reply
            return None
        assert name != "farm 1" or reply == first[packet.step]
        return reply

    federation = wary(tmp_path, rows, **model)
    federation.relay = relay
    federation.fit()
    assert_same_mixture(federation.model().mixture, pooled(tmp_path, rows, **model)[1])


@pytest.mark.parametrize("short", ["the strategy's machine", "'farm 2'"])
def test_a_job_too_large_for_memory_is_refused_before_any_share_is_dealt(
    tmp_path, monkeypatch, short
):
    federation, asking, dealt = wary(tmp_path, clustered(3000, 4)), ["the strategy's machine"], []
    monkeypatch.setattr(memory, "memory_available", lambda: 10**6 if asking[0] == short else 10**12)

    def relay(name, packet, deliver):
        asking[0] = repr(name)
        reply, asking[0] = deliver(packet), "the strategy's machine"
        if step_name_of(packet) == "share" and reply.body:
            dealt.extend(wire.decode(reply.body)["mail"])
        return reply

    federation.relay = relay
    with pytest.raises(FederationError, match=f"3,000 rows by 4 columns need about .* on {short}"):
        federation.fit()
    assert not dealt
    assert not any(Ledger.load(each).entries for each in tmp_path.glob("*/ledger"))


def test_with_the_components_left_open_it_fits_one(tmp_path):
    federation = of_arrays(tmp_path, clustered(300, 4), 4, 0, {"trust_coordinator": False}, {})
    federation.settings.model = ModelSettings()
    outcome = federation.fit().outcome
    assert (outcome.n_components, outcome.on_shares) == (1, False)
    assert "--components asks for more" in outcome.notes[0]


def test_only_the_blind_protocol_does_without_trust():
    with pytest.raises(InputError, match="'paper' cannot do without trust"):
        ProtocolSettings("paper", trust_coordinator=False)
    assert Policy().trust_coordinator


@pytest.mark.parametrize("components", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_estimator_has_the_same_attributes_without_trust(components):
    rows = clustered(300, 4)
    found, expected = (
        VerticalGaussianMixture(
            components, parties="each", tol=0.1, random_state=0, trust_coordinator=trust
        ).fit(rows)
        for trust in (False, True)
    )
    assert_same_mixture(found.mixture_, expected.mixture_)
    assert found.lower_bound_ == pytest.approx(expected.lower_bound_, abs=1e-6)
    assert found.bic() == pytest.approx(expected.bic(), rel=1e-7)
    assert found.converged_ and (components == 1 or found.n_iter_ == expected.n_iter_)
