"""One node's flipped bit never gives a wrong forecast or model, and nobody else is blamed."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from flwr_vertical_gmm import FederationError
from flwr_vertical_gmm.errors import ImpossibleSumError
from flwr_vertical_gmm.federation.node.answer_book import AnswerBook
from flwr_vertical_gmm.federation.server.checkpoint import Checkpoint
from flwr_vertical_gmm.protocols.blind.forecast import Forecasting
from flwr_vertical_gmm.protocols.blind.phase import BlindPhase
from flwr_vertical_gmm.secure import exchange
from flwr_vertical_gmm.secure.shared import Shared
from tests.harness import Federation, Hours, assert_same_mixture, clustered, correlated
from tests.protocols.blind.damage import REPLY, Fault
from tests.protocols.blind.on_shares.federations import wary

ROWS, TIME, FAULTY = correlated(1500, 10), 1450 * 3600, "farm 01"
MEANS = "sums", 0, "means", 1
FARMS = [f"farm {k:02}" for k in range(5)]


def new_federation(folder):
    return Federation.deployed(folder, ROWS, [2] * 5, model={"n_components": 1})


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    federation = new_federation(tmp_path_factory.mktemp("fitted"))
    federation.train(0, 1400)
    federation.forecast(TIME, TIME)
    return federation.folder, answers(federation)


@pytest.fixture
def federation(fitted, tmp_path):
    return new_federation(shutil.copytree(fitted[0], tmp_path / "nodes"))


def answers(federation):
    held = {name: each.answers for name, each in federation.holdings.items() if each.answers}
    return {name: each[0].mixture.means.tolist() for name, each in held.items()}


def answers_spent(federation, name="farm 00"):
    return AnswerBook(federation.folder / name / "ledger-answers.sqlite").count()[1]


@pytest.mark.parametrize(
    ("step", "path", "how"),
    [
        ("attend", ("revisions", FAULTY), {}),
        ("offer", ("share",), {"early": True}),
        ("condition", MEANS, {"early": True}),
        ("condition", ("sums", 0, "means", 0), {"early": True}),
        ("condition", ("mail", 0, 1), {"to": REPLY}),
    ],
)
def test_a_passing_fault_is_mended_at_no_cost(federation, fitted, monkeypatch, step, path, how):
    fault = Fault(federation, monkeypatch, FAULTY, step, path, times=1, **how)
    outcome = federation.forecast(TIME, TIME)
    assert fault.hits and outcome.mended and (outcome.served, outcome.absent) == (FARMS, {})
    assert answers(federation) == fitted[1] and answers_spent(federation) == 1


@pytest.mark.slow
def test_a_lasting_fault_is_named_and_the_others_are_served(federation, monkeypatch):
    Fault(federation, monkeypatch, FAULTY, "condition", MEANS, early=True)
    outcome = federation.forecast(TIME, TIME)
    assert list(outcome.absent) == [FAULTY] and "drills" in outcome.absent[FAULTY]
    assert outcome.served == list(answers(federation)) == [e for e in FARMS if e != FAULTY]
    assert np.abs(list(answers(federation).values())).max() < 10
    assert answers_spent(federation) == 2


def test_with_no_node_to_spare_the_candidates_are_listed(federation, monkeypatch):
    Fault(federation, monkeypatch, FAULTY, "condition", MEANS, early=True)
    listed = "cannot be told which node is at fault: 'farm 00', 'farm 01', 'farm 02'\\."
    with federation.grid() as grid, pytest.raises(FederationError, match=listed):
        grid.disconnect(3), grid.disconnect(4)
        federation.strategy().forecast(grid, TIME, TIME)
    assert not answers(federation)


@pytest.mark.slow
def test_one_receivers_word_excludes_nobody(federation, fitted, monkeypatch):
    """It could as well be lying about the sender."""
    Fault(federation, monkeypatch, FAULTY, "condition", MEANS, to="farm 03")
    outcome = federation.forecast(TIME, TIME)
    assert not outcome.absent and list(outcome.failed) == ["farm 03"]
    assert "which node is at fault: 'farm 01', 'farm 03'." in outcome.failed["farm 03"]
    assert answers(federation) == {name: fitted[1][name] for name in outcome.served}
    assert len(outcome.served) == 4 and answers_spent(federation) == 1


@pytest.mark.slow
def test_a_false_complaint_names_its_maker_and_drills_read_no_farm(federation, monkeypatch):
    honest, current, reads = Forecasting._answers, Hours.current, []

    def complaining(self, *arguments):
        if self.session.names[self.node.index] == "farm 04":
            raise ImpossibleSumError("Its answer")
        return honest(self, *arguments)

    monkeypatch.setattr(Forecasting, "_answers", complaining)
    monkeypatch.setattr(Hours, "current", lambda *given: reads.append(1) or current(*given))
    outcome = federation.forecast(TIME, TIME)
    assert list(outcome.absent) == list(outcome.failed) == ["farm 04"]
    assert outcome.served == FARMS[:4] and answers_spent(federation) == 1
    assert len(reads) == 2 * len(FARMS)


@pytest.mark.parametrize("noise", [0.0, 1000.0])
def test_extreme_honest_answers_are_not_rejected(tmp_path, noise):
    """Columns that are nearly copies give steep slopes, and the values are the largest in range."""
    rows = correlated(300, 8)
    rows[:, 2] = rows[:, 0] + 1e-4 * rows[:, 2]
    groups = {"model": {"reg_covar": 1e-9, "max_iter": 1}, "protocol": {"forecast_noise": noise}}
    federation = Federation.of(tmp_path, rows, [2] * 4, **groups).with_policies(min_error_left=0)
    federation.fit()
    federation.hold(np.sign(rows - rows[::-1]) * 16_000 * rows.std(axis=0))
    outcome = federation.forecast(0, 19)
    assert len(outcome.served) == 4 and not (outcome.mended or outcome.unserved)


def small(folder, components=1, gaps=False):
    rows = clustered(400, 8)
    model = {"n_components": components, "kmeans_rounds": 1, "max_iter": 2, "tol": 0}
    if gaps:
        rows[50:90, :2] = np.nan
        return Federation.owned(folder, rows, FARMS[:4], model=model)
    return Federation.of(folder, rows, [2] * 4, model=model)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "path", "how", "said"),
    [
        ("mark", ("share",), {"early": True}, "The count of the rows cannot be right"),
        ("share", ("guards", "farm 01"), {}, "'farm 01' sealed a damaged payload"),
        ("share", ("share",), {"early": True, "to": "farm 00"}, "The pilot cannot be right"),
        ("draw", ("farm 00", 0, 1), {"early": True}, "The draws for its gaps cannot be right"),
        ("complete", ("scaling",), {}, "'farm 01' sealed a damaged payload"),
        ("product", ("fields", "sum"), {"to": REPLY}, "'farm 01': Its reply was damaged"),
    ],
)
def test_a_damaged_fit_stops_and_can_be_repeated(tmp_path, monkeypatch, step, path, how, said):
    federation = small(tmp_path, gaps=True)
    fault = Fault(federation, monkeypatch, FAULTY, step, path, **how)
    with pytest.raises(FederationError, match=said):
        federation.fit()
    assert not [*tmp_path.rglob("model*.npz"), *tmp_path.rglob("last-traceback.txt")]
    fault.times = 0
    assert federation.fit().outcome.rows == 400


def test_a_plausible_error_between_two_owners_columns_is_caught(tmp_path, monkeypatch):
    federation, sealed = small(tmp_path), BlindPhase.sealed

    def erring(self, ring, part, group):
        if self.node.index == 1 and ring.size > 1:
            part[:, 13] += ring.encode(np.ones(1), 46)[:, 0]  # Columns 0 and 4, by one in 400.
        return sealed(self, ring, part, group)

    monkeypatch.setattr(BlindPhase, "sealed", erring)
    with pytest.raises(FederationError, match=r"(?s)sums of products cannot.*'farm 03'\. If"):
        federation.fit()
    assert not list(tmp_path.rglob("model*.npz"))


@pytest.mark.slow
@pytest.mark.parametrize("path", [("fields", "sum"), ("fields", "ticket")])
def test_a_trusted_fit_resumes_from_before_the_damage(tmp_path, monkeypatch, path):
    federation, checkpoint = small(tmp_path, 2), tmp_path / "checkpoint"
    fault = Fault(federation, monkeypatch, FAULTY, None, path, to=REPLY, early=True)
    federation.fit()
    expected, fault.step = federation.model(), max(k for k, e, _ in fault.seen if e == "m_step")
    with pytest.raises(FederationError, match=r"cannot be right|has been altered"):
        federation.fit(checkpoint=checkpoint)
    assert federation.model().fingerprint == expected.fingerprint
    fault.times = 0
    federation.fit(checkpoint=checkpoint, resume=True)
    assert_same_mixture(federation.model().mixture, expected.mixture, 1e-5)


@pytest.mark.slow
def test_on_shares_a_damaged_estimate_does_not_stay_in_the_checkpoint(tmp_path, monkeypatch):
    federation = wary(tmp_path, clustered(200, 4), kmeans_rounds=0, max_iter=1, tol=0)
    store, checkpoint, estimates = exchange.store, tmp_path / "checkpoint", []

    def erring(results, held):
        if isinstance(sums := results.get("sums"), Shared) and sums.seat.place == 1:
            estimates.append(sums)
            residues = sums.residues.copy()
            residues[0, 1, 7] += len(estimates) == 2
            results = {**results, "sums": replace(sums, residues=residues)}
        return store(results, held)

    monkeypatch.setattr(exchange, "store", erring)
    with pytest.raises(FederationError, match="sums of products cannot be right"):
        federation.fit(checkpoint=checkpoint)
    assert Checkpoint.load(checkpoint).attempts[0].rounds == 1
    assert federation.fit(checkpoint=checkpoint, resume=True).outcome.n_iter == 1
