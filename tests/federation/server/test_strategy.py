"""Rounds, faults and recovery."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from flwr.app import ArrayRecord

from flwr_vertical_gmm import FederationError, InputError, Policy, VerticalGMMStrategy, wire
from flwr_vertical_gmm.errors import Kind
from flwr_vertical_gmm.federation import packets
from flwr_vertical_gmm.federation.node import session_state
from flwr_vertical_gmm.settings.parsing import settings_from
from tests.harness import Federation, assert_same_mixture, clustered, correlated, step_name_of

ROWS = clustered(300, 8)
MODEL = {"max_iter": 3, "tol": 0, "kmeans_rounds": 1}


@pytest.fixture
def federation(tmp_path):
    return Federation.of(tmp_path, ROWS, [2] * 4, model=MODEL, protocol={"forecast_noise": 0})


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    federation = Federation.of(tmp_path_factory.mktemp("whole"), ROWS, [2] * 4, model=MODEL)
    federation.strategy_used = federation.fit()
    return federation


def silence(federation, name, from_step):
    federation.relay = lambda to, packet, deliver: (
        None if to == name and packet.step >= from_step else deliver(packet)
    )


def restore(federation):
    federation.relay = lambda name, packet, deliver: deliver(packet)


def test_rounds_report_a_likelihood_that_never_falls(undisturbed):
    metrics = undisturbed.result.evaluate_metrics_clientapp
    assert list(metrics) == [2, 3, 4, 5]
    assert (np.diff([each["log-likelihood"] for each in metrics.values()]) > 0).all()
    assert not undisturbed.result.arrays
    assert "did not converge in 3 iterations" in undisturbed.strategy_used.outcome.warnings[0]


def test_it_takes_no_arrays(federation):
    with federation.grid() as grid, pytest.raises(InputError, match="never holds the model"):
        federation.strategy().start(grid, ArrayRecord([np.ones(2)]))


def test_three_nodes_are_told_to_add_helpers(tmp_path):
    with pytest.raises(FederationError, match=r"needs 4 nodes, and has 3\. Add helper nodes"):
        Federation.of(tmp_path, ROWS, [2, 2, 4]).fit()


def test_it_does_not_wait_for_ever_for_a_node(federation):
    with pytest.raises(FederationError, match=r"Only 4 of 5 nodes.*Start 'far away'"):
        federation.fit(nodes=5, names={1: "far away"})


def test_lost_requests_and_replies_are_sent_again(federation, undisturbed):
    def relay(name, packet, deliver):
        if name == "farm 02" and packet.step not in lost:
            lost.add(packet.step)
            if packet.step % 2:
                deliver(packet)
            return None
        return deliver(packet)

    lost, federation.relay = set(), relay
    federation.fit()
    assert_same_mixture(federation.model().mixture, undisturbed.model().mixture, 1e-8)


@pytest.mark.parametrize(
    ("change", "words"), [({"body": b"\xc1"}, "damaged"), ({"parts": 0}, "out of order")]
)
@pytest.mark.parametrize("step", ["announce", "m_step"])
def test_a_spoilt_reply_names_its_node(federation, step, change, words):
    federation.meddle("farm 01", step, lambda packet, deliver: replace(deliver(packet), **change))
    with pytest.raises(FederationError, match=f"'farm 01': .*{words}"):
        federation.fit()


def test_large_payloads_travel_in_parts(federation, undisturbed, monkeypatch):
    monkeypatch.setattr(packets, "PART_BYTES", 9000)

    def twice(name, packet, deliver):
        deliver(packet)
        return deliver(packet)

    federation.relay = twice
    traffic, whole = federation.fit().traffic(), undisturbed.strategy_used.traffic()
    assert traffic["largest_message"] == 9000 < whole["largest_message"]
    assert traffic["exchanges"] > whole["exchanges"]
    assert_same_mixture(federation.model().mixture, undisturbed.model().mixture, 1e-8)


@pytest.mark.parametrize("step", [9, 10, 13, 14, 18])
def test_a_stopped_fit_resumes_to_the_same_model(federation, undisturbed, tmp_path, step):
    silence(federation, "farm 02", step)
    with pytest.raises(
        FederationError, match=f"'farm 02': It did not answer step {step} in 3 tries"
    ):
        federation.fit(checkpoint=tmp_path / "checkpoint")
    step_names = []
    federation.relay = lambda _, packet, deliver: (
        step_names.append(step_name_of(packet)) or deliver(packet)
    )
    outcome = federation.fit(checkpoint=tmp_path / "checkpoint", resume=True).outcome
    assert step_names.count("m_step") // 4 == 5 - (step - 7) // 2
    assert [each[:4] for each in outcome.rounds] == [
        each[:4] for each in undisturbed.strategy_used.outcome.rounds
    ]
    assert_same_mixture(federation.model().mixture, undisturbed.model().mixture, 1e-8)
    assert not (tmp_path / "checkpoint").exists()


def test_a_fit_does_not_resume_on_other_data(federation, tmp_path):
    silence(federation, "farm 02", 11)
    with pytest.raises(FederationError):
        federation.fit(checkpoint=tmp_path / "checkpoint")
    restore(federation)
    federation.holdings["farm 01"].values[3, 0] += 0.01
    with pytest.raises(
        FederationError, match="'farm 01': The estimate was made from other training"
    ):
        federation.fit(checkpoint=tmp_path / "checkpoint", resume=True)


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["journal", "*Storing.z"])
def test_a_truncated_state_file_stops_the_fit_and_it_resumes(
    federation, undisturbed, tmp_path, pattern
):
    def truncate(packet, deliver):
        (path,) = (tmp_path / "farm 01/state/fit").glob(pattern)
        path.write_bytes(path.read_bytes()[:-9])
        return deliver(packet)

    federation.meddle("farm 01", "e_step", truncate)
    with pytest.raises(FederationError, match="'farm 01': One of its state files is damaged"):
        federation.fit(checkpoint=tmp_path / "checkpoint")
    restore(federation)
    federation.fit(checkpoint=tmp_path / "checkpoint", resume=True)
    assert_same_mixture(federation.model().mixture, undisturbed.model().mixture, 1e-8)


def test_no_reply_leaves_a_node_that_could_not_record_it(federation, monkeypatch):
    def full_disk(packet, deliver):
        def fail(*args, **kwargs):
            raise OSError(28, "No space left on device")

        with monkeypatch.context() as patch:
            patch.setattr(session_state, "write_atomically", fail)
            reply = deliver(packet)
        assert not reply.body
        return reply

    federation.meddle("farm 01", "e_step", full_disk)
    with pytest.raises(FederationError, match="'farm 01': It could not read or write a file"):
        federation.fit()


@pytest.mark.parametrize(("step_name", "switched"), [("release", False), ("commit", True)])
def test_all_farms_serve_the_old_model_or_all_the_new(federation, step_name, switched):
    federation.fit()
    old = federation.model().fingerprint
    federation.settings.model = replace(federation.settings.model, warm_start=True)
    federation.meddle("farm 02", step_name, lambda packet, deliver: None)
    with pytest.raises(FederationError, match="farm 02"):
        federation.fit()
    assert federation.forecast(0, 3).present == federation.names
    (serving,) = {federation.model(name).fingerprint for name in federation.names}
    assert (serving != old) == switched


def test_a_warm_refit_carries_on_where_the_model_was(federation, tmp_path):
    federation.fit()
    federation.settings.model = replace(federation.settings.model, warm_start=True)
    federation.fit()
    longer = Federation.of(tmp_path / "longer", ROWS, [2] * 4, model={**MODEL, "max_iter": 6})
    longer.fit()
    assert_same_mixture(federation.model().mixture, longer.model().mixture)


@pytest.mark.parametrize("step", [1, 2, 3, 4])
def test_forecasts_go_on_without_a_silent_farm(federation, step):
    federation.fit()
    federation.relay = lambda name, packet, deliver: (
        None if name == "farm 01" and packet.step >= step else deliver(packet)
    )
    outcome = federation.forecast(0, 9)
    assert (len(outcome.present), len(outcome.absent)) == (3, 1)
    (answer,) = federation.holdings["farm 03"].answers
    assert answer.missing == ("farm 01",)
    expected = federation.model().mixture.condition([0, 4, 6], ROWS[:10, [0, 4, 6]], [7])
    assert_same_mixture(answer.mixture, expected)


DAMAGED_REPLIES = {
    "no payload": b"\xc1",
    "fields of another kind": wire.encode({"fields": 7}),
    "mail of another kind": wire.encode({"fields": {"content": b"", "signature": b""}, "mail": 7}),
}


def damage_replies(federation, name, step, damage):
    def relay(to, packet, deliver):
        reply = deliver(packet)
        damaged = (to, packet.step) == (name, step)
        return replace(reply, body=DAMAGED_REPLIES[damage]) if damaged else reply

    federation.relay = relay


@pytest.mark.slow
@pytest.mark.parametrize("damage", DAMAGED_REPLIES)
@pytest.mark.parametrize("step", [1, 2, 4])
def test_forecasts_go_on_without_a_farm_whose_reply_is_damaged(federation, step, damage):
    federation.fit()
    damage_replies(federation, "farm 01", step, damage)
    outcome = federation.forecast(0, 9)
    assert list(outcome.absent) == ["farm 01"]
    assert "same release" in outcome.absent["farm 01"]
    assert federation.holdings["farm 03"].answers[-1].missing == ("farm 01",)


@pytest.mark.parametrize("damage", DAMAGED_REPLIES)
@pytest.mark.parametrize("step", [0, 1, 2])
def test_a_damaged_reply_stops_a_fit_and_names_its_node(federation, step, damage):
    # With no end given, the nodes are first consulted, in step 0.
    federation.settings.layout = replace(federation.settings.layout, end=None)
    damage_replies(federation, "farm 01", step, damage)
    with pytest.raises(FederationError, match=r"'farm 01': A payload .* same release"):
        federation.fit()


def test_the_threshold_is_not_lowered_for_a_forecast(federation):
    federation.fit()
    federation.relay = lambda name, packet, deliver: deliver(packet) if name < "farm 02" else None
    with pytest.raises(FederationError, match="threshold 1 needs 3 nodes, and has 2"):
        federation.forecast(0, 9)


@pytest.mark.parametrize("damage", ["gone", "cut", "other"])
def test_a_farm_without_the_common_model_is_left_out(federation, undisturbed, tmp_path, damage):
    federation.fit()
    path = tmp_path / "farm 01/model.npz"
    if damage == "gone":
        path.unlink()
    elif damage == "cut":
        path.write_bytes(path.read_bytes()[:100])
    else:
        model = federation.model("farm 01")
        replace(model, mixture=replace(model.mixture, means=model.mixture.means + 1)).save(path)
    assert list(federation.forecast(0, 3).absent) == ["farm 01"]
    assert federation.holdings["farm 00"].answers[0].missing == ("farm 01",)


def test_a_fit_leaves_the_settings_as_they_were_for_the_next(tmp_path):
    rows = clustered(900, 8)
    federation = Federation.of(tmp_path, rows[:100], [2] * 4)
    job = {"layout": {"start": "1970-01-01", "lags": 1}, "model": {"tol": 10, "kmeans_rounds": 1}}
    federation.settings = settings_from(job)
    strategy, before = federation.strategy(), deepcopy(federation.settings)
    with federation.grid() as grid:
        strategy.plan(grid, latest=3600 * 100)
        strategy.start(grid, num_rounds=1, timeout=5)
        first = strategy.job.settings
        federation.hold(rows)
        strategy.start(grid)
    assert strategy.settings == before
    assert (first.model.n_components, first.model.max_iter) == (1, 1)
    second = strategy.job.settings
    assert (second.model.n_components, second.model.max_iter) == (2, 100)
    assert second.layout.end_time > first.layout.end_time == 3600 * 100
    assert second.runtime == before.runtime


def test_a_subclass_sees_every_round_in_its_hooks(federation):
    calls = []

    class Watching(VerticalGMMStrategy):
        def configure_train(self, server_round, *more):
            calls.append(("train", server_round))
            return super().configure_train(server_round, *more)

        def aggregate_evaluate(self, server_round, replies):
            calls.append(("evaluate", server_round))
            return super().aggregate_evaluate(server_round, replies)

    with federation.grid() as grid:
        Watching(federation.settings, nodes=4, on_warning=lambda _: None).start(grid)
    assert calls == [(phase, k) for k in range(1, 6) for phase in ("train", "evaluate")]


def test_an_error_has_a_kind_only_if_every_refusal_has_it(tmp_path):
    federation = Federation.deployed(
        tmp_path, correlated(800, 8), [2] * 4, model={"n_components": 1}
    )
    federation.train(0, 700)
    with pytest.raises(FederationError) as early:
        federation.train(0, 701)
    federation.policies["farm 01"] = Policy(min_threshold=2)
    with pytest.raises(FederationError, match="rows differ") as mixed:
        federation.train(0, 701)
    assert (early.value.kind, mixed.value.kind) == (Kind.TOO_EARLY, Kind.OTHER)
