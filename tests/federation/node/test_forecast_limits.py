"""How often a node answers for an issue time, and among whom a model serves."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from flwr_vertical_gmm import FederationError, Policy
from flwr_vertical_gmm.federation.handshake import HeldModel
from flwr_vertical_gmm.federation.node.answer_book import AnswerBook
from tests.harness import Federation, Hours, correlated

ROWS, END = correlated(1000, 6), 800


def new_federation(folder):
    return Federation.deployed(folder, ROWS, [2] * 3, 2, model={"n_components": 1})


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    federation = new_federation(tmp_path_factory.mktemp("fitted"))
    federation.train(0, END)
    return federation.folder


@pytest.fixture
def federation(fitted, tmp_path):
    return new_federation(shutil.copytree(fitted, tmp_path / "copy"))


def ask(federation, first=END, last=END, away=None):
    """The outcome, and the first farm's means by issue hour."""
    federation.relay = lambda name, packet, deliver: None if name == away else deliver(packet)
    outcome = federation.forecast(3600 * first, 3600 * last)
    answers = federation.holdings["farm 00"].answers
    return outcome, {
        time // 3600: mean
        for each in answers
        for time, mean in zip(each.times, each.mixture.means.ravel(), strict=True)
    }


def test_the_same_question_is_free_and_a_third_one_is_passed_over(federation):
    first = ask(federation)[1]
    assert ask(federation, away="helper 0")[1].keys() == first.keys()
    outcome, means = ask(federation, END, END + 1, away="helper 1")
    assert (outcome.declined, list(means)) == ([3600 * END], [END + 1])
    assert ask(federation)[1] == first


def test_a_late_row_gets_its_second_answer_and_no_rows_count_as_none(federation):
    kept = [each.values[END].copy() for each in list(federation.holdings.values())[:3]]
    for name in federation.names[:3]:
        federation.holdings[name].values[END] = np.nan
    for away in (None, "helper 0", "helper 1"):
        assert ask(federation, away=away)[0].unserved == [3600 * END]
    for place, answered in enumerate([True, True, False]):
        federation.holdings[f"farm {place:02}"].values[END] = kept[place]
        assert bool(ask(federation)[1]) == answered


def test_a_changed_value_gets_other_noise(federation):
    """The same noise would cancel, and show the change exactly."""
    before = np.array(list(ask(federation, END, END + 49)[1].values()))
    federation.holdings["farm 01"].values[END:, 0] += 0.001
    after = np.array(list(ask(federation, END, END + 49)[1].values()))
    assert np.std(after - before) > 0.05


def test_the_level_of_noise_is_fixed_with_the_model(federation):
    ask(federation)
    federation.settings.protocol.forecast_noise = 0.1 + 1e-12
    with pytest.raises(FederationError, match=r"fixed at 0\.1 by its limit max_answers"):
        ask(federation, END + 5, END + 5)


def test_a_week_of_the_training_period_is_served_and_no_more(federation):
    assert len(ask(federation, END - 168, END)[1]) == 169
    with pytest.raises(FederationError, match="backfill_days allows none before 1970-01-27T08"):
        ask(federation, END - 169, END)


def test_a_limit_that_the_guard_has_replaced_still_loads(federation):
    federation.policies["farm 02"] = Policy(max_forecast_numbers=0)
    assert not ask(federation)[0].absent


@pytest.mark.parametrize("kept", [None, 0, 0.5])
def test_a_damaged_answer_book_keeps_the_farm_out_until_it_is_rebuilt(federation, kept):
    path = federation.folder / "farm 02" / "ledger-answers.sqlite"
    content = path.read_bytes()
    path.unlink() if kept is None else path.write_bytes(content[: int(kept * len(content))])
    assert "node restored" in ask(federation)[0].absent["farm 02"]
    federation.node("farm 02").rebuild_ledger()
    outcome = ask(federation, END + 1, END + 1)[0]
    (answer,) = federation.holdings["farm 00"].answers
    assert (outcome.absent, answer.missing) == ({}, ("farm 02",)), "It may have answered before."


def test_a_model_serves_among_its_own_members_while_others_join(federation):
    for number in (3, 4):
        federation.admit(f"farm {number:02}", Hours(ROWS[:, :2]))
    outcome, means = ask(federation, away="helper 0")
    assert outcome.present == ["farm 00", "farm 01", "farm 02", "helper 1"]
    assert len(means) == 1


def test_a_coordinator_cannot_lower_a_models_threshold(tmp_path):
    federation = Federation.deployed(tmp_path, ROWS, [2] * 3, 4, model={"n_components": 1})
    federation.train(0, END)
    federation.settings.protocol = replace(federation.settings.protocol, threshold=1)
    federation.relay = lambda name, packet, deliver: deliver(packet) if name < "helper 1" else None
    with federation.grid() as grid, pytest.raises(FederationError, match="threshold 2 needs 5"):
        federation.strategy(nodes=4).forecast(grid, 3600 * END, 3600 * END)


def test_a_shifted_grid_gets_no_new_first_answers(tmp_path):
    book = AnswerBook(tmp_path / "book")
    book.create()

    def recorded(offset):
        rows = np.array([[3600 * hour + offset, 7, 1, 1] for hour in (5, 6)])
        return [each.tolist() for each in book.record(rows, 3600, 2)]

    assert recorded(0) == [[False, False], [False, False]]
    assert recorded(300) == [[True, False], [False, True]]
    assert recorded(600)[0] == [True, True]
    assert recorded(0) == [[False, False], [False, False]]


def test_a_threshold_that_one_node_claims_makes_another_question(tmp_path, monkeypatch):
    federation = Federation.deployed(tmp_path, ROWS, [2] * 3, 2, model={"n_components": 1})
    federation.with_policies(max_answers=1).train(0, END)
    ask(federation)
    held = HeldModel.of

    def claiming(model):
        return held(model)._replace(fitted_by=(2 if model.name == "helper 0" else 1, 5))

    monkeypatch.setattr(HeldModel, "of", claiming)
    assert ask(federation)[0].declined == [3600 * END]
