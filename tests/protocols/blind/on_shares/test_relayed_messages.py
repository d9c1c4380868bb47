"""What the strategy sees of a fit on shares, and what it can do to the messages."""

import shutil

import numpy as np
import pytest
from scipy.stats import kstest

from flwr_vertical_gmm import FederationError, wire
from flwr_vertical_gmm.federation.node.session_state import SessionState
from flwr_vertical_gmm.federation.server.checkpoint import Checkpoint
from flwr_vertical_gmm.federation.server.fit_run import FitRun
from flwr_vertical_gmm.protocols.blind.on_shares.course import OnShares
from flwr_vertical_gmm.secure import exchange, masking, sealed_sum
from flwr_vertical_gmm.secure.ring import Ring
from tests.harness import clustered, edited, step_name_of
from tests.protocols.blind.lies import lies_about
from tests.protocols.blind.on_shares.federations import SHORT, stop_at, wary

ROWS = clustered(200, 5)


def new_federation(folder, **model):
    """The fifth node is outside the committee."""
    return wary(folder, ROWS, 5, **{**SHORT, "max_iter": 0, **model})


def recorded(folder, **model):
    """Each node's requests and replies by step."""
    federation, requests, replies = new_federation(folder, **model), {}, {}

    def noting(name, packet, deliver):
        reply = deliver(packet)
        requests[name, packet.step] = wire.decode(packet.body)
        if step_name_of(packet) in ("ready", "compute"):
            replies.setdefault(packet.step, []).append(wire.decode(reply.body))
        return reply

    federation.relay = noting
    federation.fit()
    return requests, replies


def sums_are_uniform(replies):
    """Whether the members' parts are, and whether their totals are."""
    parts, totals = [], []
    for step in replies.values():
        for name, first in step[0]["fields"].get("sums", {}).items():
            ring, packed = (
                Ring(first["primes"]),
                [e["fields"]["sums"][name]["sum"] for e in step[:4]],
            )
            shape = (len(first["sum"]) // 3 // ring.size,)
            turns = lambda each, ring=ring: ring.decode(each, 23 * ring.size) + 0.5  # noqa: E731
            parts += [turns(ring.unpack(each, shape)) for each in packed]
            totals.append(turns(masking.total(ring, packed, shape)))
    return [kstest(np.concatenate(each), "uniform").pvalue > 1e-9 for each in (parts, totals)]


def test_the_strategy_gets_uniform_sums_ciphertext_and_whose_turn_it_is(tmp_path):
    requests, replies = recorded(tmp_path)
    assert sums_are_uniform(replies) == [True, True]
    every = [reply for step in replies.values() for reply in step]
    told = {key for reply in every for key in reply["fields"]}
    assert told == {
        "sums",
        "ticket",
        "turn",
        "place",
        "again",
        "n_iter",
        "converged",
        "fingerprint",
    }
    sealed = [each for reply in every for _, each in reply["mail"]]
    sealed += [reply["fields"].get("ticket", b"") for reply in every]
    counts = np.bincount(np.frombuffer(b"".join(sealed), np.uint8))
    assert np.abs(counts / counts.mean() - 1).max() < 7 / np.sqrt(counts.mean())
    # It supplies nothing but totals.
    asked = [each["fields"] for each in requests.values() if each["name"] in ("ready", "compute")]
    assert {key for fields in asked for total in fields.values() for key in total} == {"total"}


@pytest.mark.slow
def test_that_check_fails_without_the_pad(tmp_path, monkeypatch):
    monkeypatch.setattr(sealed_sum, "_pad", lambda ring, size, key: np.zeros((ring.size, size)))
    assert not sums_are_uniform(recorded(tmp_path)[1])[1]


def harmful_lies(folder, patch, victim, chosen=lambda step: True, **model):
    """Tell one node every lie at every step, and put its folder back each time.

    Returns those that left it with other shares or opened values, and how many it refused.
    """
    other_run = recorded(folder / "other", **model)[0]
    federation, harmful, refused, last = new_federation(folder, **model), [], [], [None]
    own, opened, store = folder / victim, [None], exchange.store

    def noting(results, held):
        opened[0] = store(results, held)
        return opened[0]

    patch.setattr(exchange, "store", noting)

    def state():
        kept = SessionState.load(own / "state/fit")
        models = [np.load(path)["means"] for path in sorted(own.glob("model*"))]
        return wire.encode(
            {
                "step": kept.step,
                "models": models,
                "opened": opened,
                **{k: kept[k] for k in sorted(kept)},
            }
        )

    def relay(name, packet, deliver):
        if name != victim or step_name_of(packet) not in ("store", "ready", "compute"):
            return deliver(packet)
        sources = {"replay a step": last[0], "replay a run": other_run.get((name, packet.step))}
        last[0], taken = wire.decode(packet.body), {}
        saved = shutil.copytree(own, folder / "saved")
        for key, told in lies_about(packet, sources).items() if chosen(packet.step) else ():
            if told != packet and deliver(told).refusal:
                refused.append(key)
            elif told != packet:
                taken[key] = state()
                shutil.rmtree(own)
                shutil.copytree(saved, own)
        before = SessionState.load(saved / "state/fit").step
        shutil.rmtree(saved)
        reply = deliver(packet)
        honest = state()
        # A node that only keeps the first part of a message, or another session's, has not moved.
        harmful.extend(
            (packet.step, key)
            for key, found in taken.items()
            if found != honest and wire.decode(found)["step"] != before
        )
        return reply

    federation.relay = relay
    federation.fit()
    return harmful, len(refused)


@pytest.mark.slow
@pytest.mark.parametrize(("victim", "kmeans_rounds"), [("farm 1", 1), ("farm 4", 0)])
def test_every_lie_stops_the_run_or_changes_nothing(tmp_path, monkeypatch, victim, kmeans_rounds):
    harmful, refused = harmful_lies(tmp_path, monkeypatch, victim, kmeans_rounds=kmeans_rounds)
    assert harmful == []
    assert refused > 400


@pytest.mark.slow
def test_without_the_tags_a_lie_gets_through(tmp_path, monkeypatch):
    monkeypatch.setattr(
        sealed_sum, "_tags", lambda ring, *_: np.zeros((ring.size, sealed_sum.TAGS))
    )
    monkeypatch.setattr(OnShares, "_require_possible", lambda *_: None)
    assert harmful_lies(tmp_path, monkeypatch, "farm 1", lambda step: step == 12)[0]


@pytest.mark.parametrize("name", ["m_step", "warm_e_step", "e_step", "release"])
def test_the_trusted_steps_are_refused_by_a_node_that_itself_trusts(tmp_path, name):
    federation = new_federation(tmp_path)
    trusted = {"name": name, "fields": {"plan": [2, 0, len(ROWS), False], "start": 0}}
    lie = lambda packet, deliver: deliver(edited(packet, lambda each: each.update(trusted)))  # noqa: E731
    federation.meddle("farm 1", "ready", lie)
    with pytest.raises(FederationError, match=f"'farm 1': The step '{name}' is out of order"):
        federation.fit()


def test_the_nodes_refuse_too_few_held_out_rows_themselves(tmp_path, monkeypatch):
    federation = new_federation(tmp_path, select="heldout").with_policies(min_component_rows=50)
    monkeypatch.setattr(FitRun, "fit", unchecked(FitRun.fit))
    with pytest.raises(FederationError, match=r"'farm 3': The farms have 200 .* needs 250"):
        federation.fit()


def unchecked(fit):
    def with_no_limit(run, *more):
        run._coordinator.smallest = 0
        return fit(run, *more)

    return with_no_limit


@pytest.mark.parametrize(
    ("ticket", "words"),
    [
        pytest.param("earlier", "different checkpoints", marks=pytest.mark.slow),
        ("none", "different checkpoints"),
        ("another's", "has been altered"),
    ],
)
def test_a_fit_resumes_only_from_the_tickets_of_one_m_step(tmp_path, ticket, words):
    federation = new_federation(tmp_path, max_iter=2)
    path = stop_at(federation, 12)
    tickets = Checkpoint.load(path).attempts[0].estimate.fields["tickets"]
    if ticket == "earlier":
        stop_at(federation, 30)
    wrong = {"earlier": tickets[1], "none": None, "another's": tickets[2]}[ticket]
    swap = lambda request: request["fields"].update(ticket=wrong)  # noqa: E731
    federation.meddle("farm 1", "ready", lambda packet, deliver: deliver(edited(packet, swap)))
    with pytest.raises(FederationError, match=words):
        federation.fit(checkpoint=path, resume=True)
