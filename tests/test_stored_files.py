"""Files that earlier releases wrote. They are frozen: add new ones, and never rewrite these."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from flwr_vertical_gmm import FarmModel, FederationError, InputError, Policy, formats
from flwr_vertical_gmm.federation.node.answer_book import AnswerBook
from flwr_vertical_gmm.federation.node.kept_draws import KeptDraws
from flwr_vertical_gmm.federation.node.ledger import Ledger
from flwr_vertical_gmm.federation.server import checkpoint
from flwr_vertical_gmm.federation.server.summary import read_summary
from flwr_vertical_gmm.secure.identity import Card, Identity
from tests.harness import Federation, assert_same_mixture, correlated

V1 = Path(__file__).parent / "fixtures" / "v1"


def test_a_stopped_fit_of_version_1_resumes_to_its_model_and_forecasts(tmp_path):
    """It needs the identities, the roster, the checkpoint and the nodes' tickets in it."""
    folder = shutil.copytree(V1 / "federation", tmp_path / "copy")
    rows = np.load(V1 / "rows.npy")
    federation = Federation.of(folder, rows, [2] * 4, protocol={"forecast_noise": 0})
    stored = federation.model()
    assert (stored.name, stored.layout.step, stored.view("farm 01", 0)) == (
        "farm 00",
        1,
        ((2,), (3,)),
    )
    federation.forecast(0, 4)
    expected = stored.mixture.condition([0, 2, 4, 6], rows[:5, ::2], [1])
    assert_same_mixture(federation.holdings["farm 00"].answers[0].mixture, expected)

    outcome = federation.fit(checkpoint=folder / "checkpoint", resume=True).outcome
    assert len(outcome.rounds) == 5
    assert_same_mixture(federation.model().mixture, stored.mixture)


def test_a_summary_of_version_1_gives_its_report(tmp_path):
    from flwr_vertical_gmm.report import write_report

    folder = shutil.copytree(V1 / "simulation", tmp_path / "copy")
    assert read_summary(folder)["farms"] == ["synthetic_01", "synthetic_02"]
    assert "synthetic_02" in write_report(folder).read_text()


READERS = [
    (FarmModel.load, "farm 00/model.npz"),
    (Identity.load, "farm 00/identity.json"),
    (Card.load, "roster/farm 00.json"),
    (checkpoint.Checkpoint.load, "checkpoint"),
]


@pytest.mark.parametrize("kept", [0, 0.5, 0.97])
@pytest.mark.parametrize(("load", "name"), READERS)
def test_a_truncated_file_is_named(tmp_path, load, name, kept):
    content = (V1 / "federation" / name).read_bytes()
    (tmp_path / "cut").write_bytes(content[: int(kept * len(content))])
    with pytest.raises(InputError, match="cut is not a whole"):
        load(tmp_path / "cut")


@pytest.mark.parametrize(("load", "name"), READERS)
def test_a_file_from_a_later_release_asks_for_an_upgrade(monkeypatch, load, name):
    check = formats.require_version
    monkeypatch.setattr(formats, "require_version", lambda path, found, _: check(path, found, 0))
    with pytest.raises(InputError, match="Upgrade"):
        load(V1 / "federation" / name)


def second_release(folder):
    """The nodes of `fixtures/v2`: they fitted, forecast, and stopped in the middle of a refit."""
    rows = correlated(2300, 8)
    rows[100:130, 0] = np.nan
    model = {"max_iter": 1, "kmeans_rounds": 1}
    return Federation.deployed(folder, rows, [2] * 4, model=model)


def test_the_files_of_version_2_carry_on(tmp_path):
    """The model and the checkpoint, with version 1 of the ledger, its answers and the draws."""
    federation = second_release(shutil.copytree(V1.with_name("v2"), tmp_path / "copy"))
    assert federation.model().membership[:2] == (tuple(federation.names), 1)
    first, second, _, answers = federation.node("farm 00").ledger_report()
    assert "on 700 rows" in first
    assert "with gaps filled, gave a model after 3 rounds" in first
    assert "gave no model" in second
    assert answers == "Its values went into 3 forecasts for 3 issue times."
    with pytest.raises(FederationError, match="Only 1 rows differ"):
        federation.train(0, 701)
    federation.settings.protocol.forecast_noise = 0.2
    with pytest.raises(FederationError, match=r"fixed at 0\.1"):
        federation.forecast(3600 * 700, 3600 * 700)

    kept = KeptDraws(federation.folder / "farm 00/draws", federation.model().layout, 2)
    job = Ledger.load(federation.folder / "farm 00/ledger").entries[0].identity
    draws, sources = kept.recall([job], 3600 * np.arange(100, 130))
    assert draws.all() and not sources.any()
    resumed = checkpoint.Checkpoint.load(federation.folder / "checkpoint")
    assert (resumed.rows, resumed.settings["layout"]["gaps"]) == (2200, "fill")


def third_release(folder):
    """The nodes of `fixtures/v3`: the owner "a" has two farms, and both had gaps in the fit."""
    rows = correlated(1500, 8)
    rows[100:130, 0] = rows[120:140, 4] = np.nan
    federation = Federation.owned(folder, rows, "abac", 1, model={"n_components": 1})
    federation.policies = dict.fromkeys(federation.names, Policy())
    return federation


def test_the_files_of_an_owner_with_two_farms_carry_on(tmp_path):
    """Version 3 of the model, and version 2 of the ledger."""
    federation = third_release(shutil.copytree(V1.with_name("v3"), tmp_path / "copy"))
    stored = FarmModel.load(federation.folder / "a/farms/farm 02/model.npz")
    assert stored.owners == {"farm 00": "a", "farm 01": "b", "farm 02": "a", "farm 03": "c"}
    (entry,) = Ledger.load(federation.folder / "a/ledger").entries
    assert (entry.owners, entry.filled, list(entry.versions)) == (
        [0, 1, 0, 2],
        {"farm 00": "a", "farm 02": "a"},
        ["farm 00", "farm 02"],
    )
    assert federation.forecast(3600 * 700, 3600 * 700).served == list(stored.owners)
    with pytest.raises(FederationError, match="Only 1 rows differ"):
        federation.train(0, 701)

    # It has the same rows, and the kept draws.
    federation.with_policies(blur=0, values_per_equation=0).train(0, 700)
    repeated = FarmModel.load(federation.folder / "a/farms/farm 02/model.npz")
    assert_same_mixture(repeated.mixture, stored.mixture)


def test_the_files_of_nodes_that_blur_and_guard_carry_on(tmp_path):
    """Version 3 of the ledger and the checkpoint, and version 2 of the answer book.

    The nodes fitted, answered twice for one hour, and stopped in a refit ten hours later.
    """
    folder, model = shutil.copytree(V1.with_name("v4"), tmp_path / "copy"), {"max_iter": 1}
    federation = Federation.deployed(folder, correlated(2400, 8), [2] * 4, 1, model=model)
    entries = Ledger.load(folder / "farm 00/ledger").entries
    assert [(e.blur, e.hidden, e.released) for e in entries] == [
        (0.2, True, True),
        (0.2, True, False),
    ]
    np.testing.assert_allclose(Policy().guard(federation.model()).variation.spreads, 1.4, atol=0.1)
    federation.relay = lambda name, packet, deliver: None if name == "farm 03" else deliver(packet)
    assert federation.forecast(3600 * 2200, 3600 * 2201).declined == [3600 * 2200]
    federation.watch()
    assert federation.fit(checkpoint=folder / "checkpoint", resume=True).outcome.rows == 2210


def test_the_books_of_a_restored_node_keep_their_loss(tmp_path):
    """Version 3 of the ledger and version 2 of the answer book, with what only a restore adds."""
    folder = shutil.copytree(V1.with_name("restored"), tmp_path / "copy")
    assert Ledger.load(folder / "ledger").lost_until == 1_700_000_000
    assert AnswerBook(folder / "ledger-answers.sqlite").lost_until() == 1_700_000_000
