"""Forecasts that lean so hard on one farm that their noise no longer hides its current values.

The first farm is the curious one, and has lifted its own limits. The second is its victim. Each
case takes the other nodes' policy, and returns the error that is left about the victim.
"""

import numpy as np
import pytest

from flwr_vertical_gmm import FederationError, wire
from flwr_vertical_gmm.protocols.blind.one_component import check_of
from flwr_vertical_gmm.protocols.blind.phase import Secrets
from flwr_vertical_gmm.protocols.blind.precision import DATA_BITS, Precision
from flwr_vertical_gmm.secure import products, sealed_sum
from flwr_vertical_gmm.secure.randomness import derive
from tests.harness import correlated, edited, step_name_of
from tests.leaks import mechanisms
from tests.leaks.fleet import (
    LATER,
    PROTECTED,
    ROWS,
    Fleet,
    altered,
    answered,
    assert_exposed,
    assert_protected,
    best_line,
    curious,
    dealt_rows,
    deployed,
    farms,
    hour,
    ordinary,
    own_state,
    polynomials,
    under_both_policies,
)

# The guard keeps 0.4. Without it, only the forecasts' usual noise is left.
KEPT, LOST = 0.3, 0.15


def read_from_the_means(federation, times):
    """Less the first farm's own term, a forecast is a multiple of the victim's value."""
    means = answered(federation, times).means[:, 0, 0]
    own, truth = (
        federation.holdings[name].current(federation.model(name), times)[:, 0]
        for name in federation.names[:2]
    )
    return best_line(means - polynomials(federation.model()).lines[0, 0, 1] * own, truth)


def trained_on_a_standstill(folder, policy):
    """Only the victim's meter stirs, so any slope on it is huge once the farm runs again."""
    first, victim = farms(2)
    stirring = np.random.default_rng(0).uniform(0, 5e-4, ROWS + 1) * victim.capacity
    members = [first, altered(victim, slice(ROWS + 1), stirring)]
    fleet = curious(Fleet(folder, policy, members, ["x helper", "y helper"]))
    fleet.ask(ROWS, n_components=1, reg_covar=0.0).fit()
    return read_from_the_means(fleet, hour(LATER))


def test_a_standstill_in_training_does_not_show_the_later_output(tmp_path):
    assert_exposed(trained_on_a_standstill, tmp_path, below=LOST)
    assert_protected(trained_on_a_standstill, tmp_path, above=KEPT)


def borrowed_outcomes(folder, policy):
    """The first farm brings the victim's published past as the column to be forecast."""
    rows = correlated(LATER[-1] + 1, 8)
    rows[:ROWS, 1] = rows[:ROWS, 2]
    federation = curious(deployed(folder, policy, rows, [2] * 4))
    with ordinary():
        federation.train(0, ROWS)
    return read_from_the_means(federation, 3600 * LATER)


def test_a_farm_cannot_have_a_neighbours_values_forecast_as_its_own(tmp_path):
    assert_exposed(borrowed_outcomes, tmp_path, below=LOST)
    assert_protected(borrowed_outcomes, tmp_path, above=KEPT)


def forged(folder, policy, forgery):
    """The relay has the first farm's keys, and seals `forgery(covariance)` for every node."""
    federation = curious(deployed(folder, policy, correlated(LATER[-1] + 1, 8), [2] * 4))
    ring, totals = Precision(ROWS, 8, sharp=False).product, []

    def resealed(packet):
        key = derive(Secrets.read_from(own_state(federation)).group, "sealed sum", packet.step - 1)
        total = wire.decode(packet.body)["fields"]["total"]
        total = sealed_sum.opened(ring, total, products.triangle_size(9) + 1, key)[:, :-1]
        moments = products.unfold(ring.decode(total, 2 * DATA_BITS), 9) / ROWS
        centre = np.outer(moments[0, 1:], moments[0, 1:])
        moments[1:, 1:] = forgery(moments[1:, 1:] - centre) + centre
        total = ring.encode(products.fold(ROWS * moments), 2 * DATA_BITS)
        total = np.hstack([total, check_of(ring, total, 9)])
        return ring.pack(ring.reduce(sealed_sum.sealed(ring, total, key, pads=True)))

    def relay(name, packet, deliver):
        if step_name_of(packet) != "open":
            return deliver(packet)
        totals[:] = totals or [resealed(packet)]
        return deliver(edited(packet, lambda request: request["fields"].update(total=totals[0])))

    federation.relay = relay
    federation.train(0, ROWS)
    assert totals
    return read_from_the_means(federation, 3600 * LATER)


def apart(covariance):
    """Each farm's own block, and nothing between the farms."""
    return covariance * np.kron(np.eye(4), np.ones((2, 2)))


def forged_cross_terms(covariance, angle=0.05):
    """The victim's value is the first farm's own, but for a trace of the first farm's outcome."""
    factor, links = np.linalg.cholesky(apart(covariance)), np.eye(8)
    links[2, :2] = links[:2, 2] = 0.9999 * np.array([np.cos(angle), np.sin(angle)])
    return factor @ links @ factor.T


def forged_own_block(covariance):
    """The victim's value hardly varies, and the first farm's outcome follows it."""
    factor, links = np.linalg.cholesky(apart(covariance)), np.eye(8)
    links[1, 2] = links[2, 1] = 0.9
    factor[2] /= 30
    return factor @ links @ factor.T


def test_forged_cross_terms_do_not_show_a_farms_values(tmp_path):
    assert_exposed(forged, tmp_path, forged_cross_terms, below=LOST)
    assert_protected(forged, tmp_path, forged_cross_terms, above=KEPT)


def test_a_farm_refuses_a_model_that_misstates_its_own_columns(tmp_path, monkeypatch):
    for name, policy in PROTECTED.items():
        with pytest.raises(FederationError, match="does not agree with its own columns"):
            forged(tmp_path / name, policy, forged_own_block)
    mechanisms.no_check_of_the_model(monkeypatch)
    assert_exposed(forged, tmp_path, forged_own_block, below=LOST)
    # The guard goes by the farm's own figures, so it holds even on such a model.
    assert_protected(forged, tmp_path / "unchecked", forged_own_block, above=KEPT)


@under_both_policies
def test_a_total_that_is_only_sealed_again_is_accepted(tmp_path, policy):
    """So a refusal above is of the forgery, and not of a broken seal."""
    assert forged(tmp_path, policy, lambda covariance: covariance) > KEPT


def huge_own_values(folder, policy):
    """The log-odds hold the first farm's values times the victim's, and their noise is fixed."""
    rows = np.random.default_rng(0).normal(size=(LATER[-1] + 1, 5))
    # The clusters lie apart in the outcomes, and each is wider in one of the first farm's values.
    rows[::2] = rows[::2] * [2, 1, 1, 1, 1] + [0, 0, 8, 0, 8]
    rows[1::2, 1] *= 2
    rows[1::2, 3] += 0.05 * rows[1::2, 0]
    federation = curious(deployed(folder, policy, rows, [3, 2], helpers=2))
    with ordinary():
        federation.train(0, ROWS, n_components=2, max_iter=3)
    forms = polynomials(federation.model()).forms
    odds = forms[1] - forms[0]

    def cancelling(first):
        """Own values whose own terms sum to 0, or the weights would round to 0 and 1."""
        z = np.array([1, first])
        roots = np.roots([odds[2, 2], 2 * z @ odds[:2, 2], z @ odds[:2, :2] @ z]).real
        return max(([first, root] for root in roots), key=lambda own: abs(own @ odds[1:3, 3]))

    slope = abs(2 * (cancelling(1000) @ odds[1:3, 3])) / 1000
    federation.holdings["farm 00"].values[ROWS:, :2] = cancelling(min(150 / slope, 10_000))
    told = answered(federation, 3600 * LATER)
    log_odds = np.diff(np.log(np.maximum(told.weights, 1e-300)))  # Under a guard there are none.
    return best_line(log_odds if log_odds.size else told.means[:, 0], rows[LATER, 3])


@pytest.mark.slow
def test_huge_own_values_do_not_lift_a_neighbours_out_of_the_noise(tmp_path):
    assert_exposed(huge_own_values, tmp_path, below=LOST)
    assert_protected(huge_own_values, tmp_path, above=KEPT)


def draws_for_claimed_gaps(folder, policy, published=100_000):
    """The first farm brings copies of the victim's published past, and has gaps ever since.

    The pilot shrinks the correlations of a shorter past, and the draws then show less.
    """
    rows, copies = correlated(published + len(LATER), 8), slice(6)
    rows[:published, copies], rows[published:, copies] = rows[:published, [6]], np.nan
    federation = curious(deployed(folder, policy, rows, [6, 2], helpers=2))
    dealt = dealt_rows(federation)
    with ordinary():
        federation.train(0, len(rows))
    return best_line(dealt[0][published:], rows[published:, 6])


@pytest.mark.slow
def test_the_draws_for_claimed_gaps_do_not_show_a_copied_neighbour(tmp_path):
    # The pilot's least eigenvalue leaves 0.16 by itself.
    assert_exposed(draws_for_claimed_gaps, tmp_path, below=0.2)
    assert_protected(draws_for_claimed_gaps, tmp_path, above=KEPT)
