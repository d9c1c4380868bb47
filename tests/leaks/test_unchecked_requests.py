"""Requests that get round a limit, because the node checks it somewhere else or not at all."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from flwr_vertical_gmm import FederationError
from tests.harness import correlated
from tests.leaks import mechanisms
from tests.leaks.fleet import (
    HIDDEN,
    LATER,
    LIFTED,
    ROWS,
    Fleet,
    altered,
    answered,
    assert_exposed,
    assert_protected,
    best_line,
    curious,
    deployed,
    error_left,
    farms,
    ordinary,
    polynomials,
    under_both_policies,
    with_an_extra,
)


def gaps_after_an_older_fit(folder, policy):
    """With one farm and two helpers, the times that go unserved are that farm's gaps."""
    rows, asked = correlated(2 * ROWS, 4), ROWS + np.arange(200)
    lost = np.isin(asked, ROWS + np.r_[20:30, 90, 150:153])
    rows[asked[lost], 2:] = np.nan
    federation = deployed(folder, policy, rows, [2, 2], helpers=2)
    with ordinary():
        federation.train(ROWS, 2 * ROWS)
    federation.train(0, ROWS)
    federation.relay = lambda name, packet, deliver: None if name == "farm 00" else deliver(packet)
    outcome = federation.forecast(3600 * asked[0], 3600 * asked[-1])
    return error_left(np.isin(3600 * asked, outcome.unserved) * 1.0, lost.mean(), lost)


def test_a_fit_on_an_older_period_does_not_open_a_later_ones_gaps(tmp_path):
    assert_exposed(gaps_after_an_older_fit, tmp_path)
    assert_protected(gaps_after_an_older_fit, tmp_path, above=0.9)


def extras_under_a_plain_stage(folder, policy, stage="none", share_implied=False):
    """The error left about the last farm's extra column, in the columns that it brings."""
    *others, last = farms()
    last = replace(with_an_extra(last), share_implied=share_implied)
    fleet = Fleet(folder, policy, [*others, last])
    fleet.ask(ROWS, {"stage": stage, "lags": 1, "horizons": [1]}, n_components=1).fit()
    table = fleet.held[-1].tables[-1]
    return best_line(table.values, last.extras["wind"][table.slots + 1])


@pytest.mark.parametrize("stage", ["none", "arcsine"])
def test_no_stage_shares_the_extras_of_a_farm_that_keeps_them(tmp_path, stage):
    assert_exposed(partial(extras_under_a_plain_stage, share_implied=True), tmp_path, stage)
    assert_protected(extras_under_a_plain_stage, tmp_path, stage, above=0.9)


def less_noise_than_pinned(folder, policy, asked=0.1, pinned=True):
    """The noise on the first farm's forecasts, over that which the second has pinned."""
    rows = correlated(LATER[-1] + 1, 8)
    federation = deployed(folder, policy, rows, [2] * 4)
    if pinned:
        federation.policies["farm 01"] = replace(policy, pinned={"protocol.forecast_noise": 0.5})
    federation.settings.protocol.forecast_noise = 0.5
    with ordinary():
        federation.train(0, ROWS)
    federation.settings.protocol.forecast_noise = asked
    federation.forecast(3600 * LATER[0], 3600 * LATER[-1])
    (answer,) = federation.holdings["farm 00"].answers
    if "farm 01" in answer.missing:
        raise FederationError("The farm refused, and the others went on without it.")
    _, ((line,),), ((spread,),) = polynomials(federation.model())
    exact = line[0] + rows[LATER, ::2] @ line[1:]
    return np.std((answer.told or answer.mixture).means[:, 0, 0] - exact) / (0.5 * spread)


def test_a_forecast_cannot_have_less_noise_than_an_owner_pinned(tmp_path):
    # A fifth of the noise is asked for.
    assert_exposed(partial(less_noise_than_pinned, pinned=False), tmp_path, below=0.3)
    assert_protected(less_noise_than_pinned, tmp_path, above=0.8)


@under_both_policies
def test_a_forecast_with_the_pinned_noise_is_served(tmp_path, policy):
    assert less_noise_than_pinned(tmp_path, policy, asked=0.5) > 0.8


def revisions_with_one_sum(folder, policy):
    """The first farm goes back to its first values just as the second corrects its own.

    The error left is about that correction.
    """
    rows, times = correlated(LATER[-1] + 1, 4), 3600 * LATER
    correction = np.random.default_rng(1).normal(0, 0.1, len(LATER))
    federation = curious(deployed(folder, policy, rows, [2, 2], helpers=2))
    own, victim = (federation.holdings[name].values for name in federation.names[:2])
    with ordinary():
        federation.train(0, ROWS)
        victim[LATER] = np.nan  # Its readings are late, so this costs it no answer.
        answered(federation, times)
        own[LATER, 0], victim[LATER] = rows[LATER, 0] + 1, rows[LATER, 2:]
        before = answered(federation, times).means[:, 0, 0]
    own[LATER, 0], victim[LATER, 0] = rows[LATER, 0], rows[LATER, 2] + correction
    after = answered(federation, times).means[:, 0, 0]
    return best_line(after - before, correction)


@pytest.mark.slow
def test_two_questions_do_not_share_their_noise(tmp_path, monkeypatch):
    assert_protected(revisions_with_one_sum, tmp_path)
    assert revisions_with_one_sum(tmp_path / "lifted", LIFTED) > HIDDEN
    mechanisms.revisions_added_up(monkeypatch)
    assert_exposed(revisions_with_one_sum, tmp_path)


def refusals_by_period(folder, policy, hours):
    """What the strategy hears of a period with hours far above capacity, and of one without."""
    *others, last = farms()
    members = [*others, altered(last, slice(100, 100 + hours), 1.5 * last.capacity)]
    heard = []
    for first in (0, ROWS):
        try:
            Fleet(folder / str(first), policy, members).ask(ROWS, first=first, n_components=1).fit()
            heard.append(None)
        except FederationError as error:
            heard.append(str(error))
    return heard


# Over 1 % of the period. Only the second is also over 1 % of the whole record.
@pytest.mark.parametrize("hours", [20, 100])
@under_both_policies
def test_a_refusal_does_not_tell_when_output_was_above_capacity(tmp_path, policy, hours):
    with_them, without = refusals_by_period(tmp_path, policy, hours)
    assert with_them == without
    assert (without is None) == (hours == 20)


def test_a_verdict_on_the_period_would_tell_when_output_was_above_capacity(tmp_path, monkeypatch):
    mechanisms.capacity_judged_by_period(monkeypatch)
    with_them, without = refusals_by_period(tmp_path, LIFTED, 20)
    assert with_them and not without
