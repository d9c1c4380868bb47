"""A strategy that alters, drops, replays and reorders every field of every message.

Each lie goes to one node, whose folder is put back afterwards. A lie that the node refuses stops
the fit. One that it takes is carried through a whole run, which must give the honest result.
"""

import shutil

import numpy as np
import pytest

from flwr_vertical_gmm import FarmModel, FederationError, Policy, wire
from flwr_vertical_gmm.federation.node import training
from flwr_vertical_gmm.protocols.blind import one_component
from flwr_vertical_gmm.secure import sealed_sum
from tests.harness import HOURLY, Federation, correlated, step_name_of
from tests.protocols.blind.lies import lies_about

VICTIM = "farm 01"
ROWS = correlated(700, 8)
ROWS[100:200, 2] = np.nan
FIT = ["announce", "agree", "mark", "align", "weigh", "share"]
FIT += ["pilot", "regress", "draw", "complete", "product", "open", "commit"]
FORECAST = ["attend", "offer", "condition", "collect"]


def new_federation(folder):
    layout = {**HOURLY, "gaps": "fill", "end": "1970-01-30T04:00"}
    federation = Federation.of(folder, ROWS, [2] * 4, layout=layout, model={"n_components": 1})
    federation.policies = dict.fromkeys(federation.names, Policy(trust_coordinator=False))
    return federation


class Liar:
    """Carries a run's messages, and tells one lie at `step_name`, or tries all that there are."""

    def __init__(self, federation, step_name, other_run, chosen=None):
        self.federation, self.step_name, self.other_run = federation, step_name, other_run
        self.chosen, self.taken, self.refused, self.last = chosen, [], 0, None
        federation.relay = self

    def __call__(self, name, packet, deliver):
        if name != VICTIM:
            return deliver(packet)
        request, last, self.last = wire.decode(packet.body), self.last, wire.decode(packet.body)
        if request["name"] != self.step_name or self.taken or self.refused:
            return deliver(packet)
        sources = {"replay a step": last, "replay a run": self.other_run[self.step_name]}
        lies = lies_about(packet, sources)
        if self.chosen:
            self.refused = 1
            return deliver(lies[self.chosen])
        folder = self.federation.folder / VICTIM
        saved = shutil.copytree(folder, folder.with_name("saved"))
        for key, told in lies.items():
            if told == packet:
                continue
            if deliver(told).refusal:
                self.refused += 1
            else:
                self.taken.append(key)
            shutil.rmtree(folder)
            shutil.copytree(saved, folder)
        shutil.rmtree(saved)
        return deliver(packet)


def forecasts(federation):
    federation.holdings[VICTIM].answers = None
    outcome = federation.forecast(690 * 3600, 695 * 3600)
    if outcome.absent:
        raise FederationError("It went on without a node, and says so.")
    (answer,) = federation.holdings[VICTIM].answers
    return answer.times.tolist(), answer.mixture.means.tolist()


@pytest.fixture(scope="module")
def honest(tmp_path_factory):
    federation, requests = new_federation(tmp_path_factory.mktemp("honest")), {}

    def noting(name, packet, deliver):
        if name == VICTIM:
            requests.setdefault(step_name_of(packet), wire.decode(packet.body))
        return deliver(packet)

    federation.relay = noting
    federation.fit()
    results = federation.model().fingerprint, forecasts(federation)
    return federation.folder, requests, results


def carried_through(folder, honest, step_name, chosen):
    """Run on a copy of the honest nodes, and return the liar."""
    source, requests, (fingerprint, answers) = honest
    shutil.rmtree(folder, ignore_errors=True)
    federation = new_federation(shutil.copytree(source, folder))
    liar = Liar(federation, step_name, requests, chosen)
    try:
        if step_name in FORECAST:
            assert forecasts(federation) == answers
        else:
            for path in folder.glob("*/model*.npz"):
                path.unlink()
            federation.fit()
    except (FederationError, KeyError):
        assert chosen, "Only a lie may stop a run."
    assert {FarmModel.load(path).fingerprint for path in folder.glob("*/model*.npz")} <= {
        fingerprint
    }
    return liar


@pytest.mark.parametrize(
    "step_name",
    [
        each if each in ("share", "open") else pytest.param(each, marks=pytest.mark.slow)
        for each in FIT + FORECAST
    ],
)
def test_every_lie_stops_the_run_or_changes_nothing(tmp_path, honest, step_name):
    survey = carried_through(tmp_path / "nodes", honest, step_name, None)
    assert survey.refused >= 6
    for chosen in survey.taken:
        carried_through(tmp_path / "nodes", honest, step_name, chosen)


def test_without_the_tags_a_lie_gets_through(tmp_path, honest, monkeypatch):
    monkeypatch.setattr(
        sealed_sum, "_tags", lambda ring, *_: np.zeros((ring.size, sealed_sum.TAGS))
    )
    monkeypatch.setattr(training, "require_sound", lambda *_: None)
    monkeypatch.setattr(one_component, "_verified", lambda ring, opened, _: opened[:, :-1])
    with pytest.raises(AssertionError):
        carried_through(tmp_path / "nodes", honest, "open", (("fields", "total"), "alter"))
