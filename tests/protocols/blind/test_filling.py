"""Training on the rows that only some farms have."""

from types import SimpleNamespace

import numpy as np
import pytest

from flwr_vertical_gmm import FederationError, Policy, wire
from flwr_vertical_gmm.errors import TooFewRowsError
from flwr_vertical_gmm.federation.node import books
from flwr_vertical_gmm.federation.node.training import FitOwner
from flwr_vertical_gmm.protocols.gap_filling import Gaps, Standardised
from tests.harness import HOURLY, Federation, assert_same_mixture, correlated, step_name_of

FILL = {**HOURLY, "gaps": "fill"}
ONE = {"n_components": 1}


def with_gaps(rows, width=2):
    """Scattered gaps, an outage, a newcomer, and ten rows that nobody has."""
    rows, generator = rows.copy(), np.random.default_rng(1)
    rows[generator.random(len(rows)) < 0.1, 0] = np.nan
    rows[300:500, width] = rows[: len(rows) // 2, 2 * width] = rows[700:710] = np.nan
    return rows


@pytest.mark.parametrize(
    ("farms", "helpers", "threshold", "components"),
    [(4, 0, 1, 2), (3, 1, 1, 1), (7, 0, 1, 1), (3, 4, 2, 1)],
    ids=["4 farms", "a helper", "2 committees", "threshold 2"],
)
def test_shares_give_the_model_of_the_pooled_tables(
    tmp_path, farms, helpers, threshold, components
):
    rows, widths = with_gaps(correlated(1500, 2 * farms)), [2] * farms
    groups = {"layout": FILL, "model": {"n_components": components, "max_iter": 1}}
    protocol = {"threshold": threshold}
    blind = Federation.of(tmp_path / "b", rows, widths, helpers, protocol=protocol, **groups)
    pooled = Federation.of(
        tmp_path / "p", rows, widths, protocol={**protocol, "name": "pooled"}, **groups
    )
    anyone = sum(~np.isnan(rows[:, ::2]).all(axis=1))
    assert blind.fit().outcome.rows == pooled.fit().outcome.rows == anyone
    assert_same_mixture(blind.model().mixture, pooled.model().mixture)


def test_filling_keeps_the_covariances_and_costs_four_exchanges(tmp_path):
    whole = correlated(12_000, 8)
    filled = Federation.of(tmp_path / "f", with_gaps(whole), [2] * 4, layout=FILL, model=ONE)
    plain = Federation.of(tmp_path / "w", whole, [2] * 4, layout=FILL, model=ONE)
    assert filled.fit().traffic()["exchanges"] == plain.fit().traffic()["exchanges"] + 4
    found, expected = (each.model().mixture.covariances[0] for each in (filled, plain))
    # Half of the newcomer's rows are drawn. With draws of its own, these would be halved.
    np.testing.assert_allclose(found[4:6, :4], expected[4:6, :4], rtol=0.15)
    np.testing.assert_allclose(found.diagonal(), expected.diagonal(), rtol=0.08)


def test_without_gaps_filling_changes_nothing(tmp_path):
    rows = correlated(300, 8)
    fits = [
        Federation.of(tmp_path / gaps, rows, [2] * 4, layout={**HOURLY, "gaps": gaps}, model=ONE)
        for gaps in ("fill", "drop")
    ]
    assert len({each.fit().traffic()["exchanges"] for each in fits}) == 1
    assert fits[0].model().fingerprint == fits[1].model().fingerprint


def test_a_farm_with_no_rows_goes_on_and_harms_nobody(tmp_path):
    rows = correlated(2000, 8)
    empty = rows.copy()
    empty[:, 6:] = np.nan
    federation = Federation.of(tmp_path, empty, [2] * 4, layout=FILL, model=ONE)
    federation.policies = dict.fromkeys(federation.names, Policy(trust_coordinator=False, blur=0))
    assert federation.fit().outcome.rows == 2000
    covariance = federation.model().mixture.covariances[0] - 1e-3 * np.eye(8)
    np.testing.assert_allclose(covariance[:6, :6], np.cov(rows[:, :6].T, ddof=0), atol=1e-6)
    assert np.abs(covariance[6:, :6]).max() < 0.15


def test_no_message_tells_where_the_gaps_are(tmp_path):
    """The same numbers of gaps in other places give messages of the same sizes."""

    def sizes(folder, gaps):
        rows, seen = correlated(600, 8), []
        rows[gaps, 0] = np.nan
        federation = Federation.of(folder, rows, [2] * 4, layout=FILL, model=ONE)

        def relay(name, packet, deliver):
            reply = deliver(packet)
            mail = wire.decode(reply.body).get("mail", [])
            seen.append((name, step_name_of(packet), [len(sealed) for _, sealed in mail]))
            return reply

        federation.relay = relay
        federation.fit()
        return seen

    assert sizes(tmp_path / "a", slice(0, 60)) == sizes(tmp_path / "b", slice(0, 600, 10))


def test_a_pair_with_few_common_rows_is_not_opened(tmp_path, monkeypatch):
    rows, opened, pilot = correlated(600, 8), [], Gaps.pilot
    rows[:300, 0] = rows[310:, 2] = np.nan
    monkeypatch.setattr(Gaps, "pilot", lambda gaps, sums: opened.append(sums) or pilot(gaps, sums))
    Federation.of(tmp_path, rows, [2] * 4, layout=FILL, model=ONE).fit()
    assert not opened[0][:2, 2:4].any()
    assert opened[0][:2, 4:].all()


@pytest.mark.parametrize(("max_draws", "again"), [(1, False), (0, True)])
def test_a_refit_opens_no_second_draw_for_a_gap(tmp_path, monkeypatch, max_draws, again):
    # The guard's noise is secret. With this many gaps it moves a correlation by only 0.01.
    rows, gaps = correlated(24_000, 8), slice(3000, 9000)
    truth, rows[gaps, :2] = rows[gaps, 0].copy(), np.nan
    federation = Federation.of(tmp_path, rows[:12_000], [2] * 4, layout=FILL, model=ONE)
    federation.policies = dict.fromkeys(federation.names, Policy(max_draws=max_draws))
    used, opened, completed = [], [], Standardised.completed
    monkeypatch.setattr(
        Standardised,
        "completed",
        lambda own, values, draws: used.append(draws[gaps, 0]) or completed(own, values, draws),
    )
    lasting = FitOwner.lasting_draws

    def noting(owner, farm, slots, draws, spent):
        opened.append(draws[:, 0].copy())
        return lasting(owner, farm, slots, draws, spent)

    monkeypatch.setattr(FitOwner, "lasting_draws", noting)
    federation.fit()
    federation.hold(rows)
    federation.fit()
    assert np.corrcoef(opened[0], truth)[0, 1] > 0.2
    assert (np.corrcoef(opened[1], truth)[0, 1] > 0.15) == again
    assert np.allclose(*used, atol=1e-6) != again


def test_dropping_says_what_the_gaps_cost(tmp_path):
    rows = correlated(400, 8)
    rows[:100, 0] = np.nan
    outcome = Federation.of(tmp_path, rows, [2] * 4, model=ONE).fit().outcome
    assert outcome.warnings == [
        "Gaps cost 100 of the 400 rows that the fullest farm has. Train on all with --gaps fill."
    ]


@pytest.mark.parametrize(
    ("kept", "words"), [(20, "380 of the 400.*too few for 8"), (0, "scattered")]
)
@pytest.mark.parametrize("protocol", ["blind", "paper", "pooled"])
def test_dropping_stops_when_too_few_rows_are_left(tmp_path, protocol, kept, words):
    rows = correlated(400, 8)
    rows[kept::2, 0] = rows[kept + 1 :: 2, 2] = np.nan
    federation = Federation.of(tmp_path, rows, [2] * 4, model=ONE, protocol={"name": protocol})
    with pytest.raises(TooFewRowsError, match=words) as caught:
        federation.fit()
    assert "--gaps fill" in str(caught.value)


@pytest.mark.parametrize("restored", [False, True])
def test_a_restored_node_guards_its_draws_as_second_ones(tmp_path, monkeypatch, restored):
    rows, redraws, guard = correlated(9000, 8), set(), FitOwner.draws_guard
    rows[500:1500, :2] = np.nan
    federation = Federation.deployed(tmp_path, rows, [2] * 4, model=ONE)
    monkeypatch.setattr(books, "time", SimpleNamespace(time=lambda: 6000 * 3600))
    monkeypatch.setattr(FitOwner, "draws_guard", lambda e: redraws.add(e.redraws) or guard(e))
    federation.node("farm 01").restored(fits_lost=restored)
    federation.train(0, 9000)
    assert redraws == {0, restored}


def test_a_fit_that_stopped_before_its_draws_does_not_make_the_next_ones_second(tmp_path):
    rows = correlated(2000, 8)
    rows[500:510, :2] = np.nan
    federation = Federation.deployed(tmp_path, rows, [2] * 4, model=ONE)
    federation.meddle("farm 02", "pilot", lambda packet, deliver: None)
    with pytest.raises(FederationError, match="did not answer"):
        federation.train(0, 2000)
    federation.watch()
    assert federation.train(0, 2000, seed=1).rows == 2000
