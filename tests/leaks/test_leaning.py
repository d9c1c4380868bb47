"""Forecasts that lean so hard on one farm that their noise no longer hides its current values.

The first farm is the curious one, and has lifted its own limits. The second is its victim. Each
case takes the other nodes' policy, and returns the error that is left about the victim.
"""

from math import inf

import numpy as np
import pytest

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.protocols.blind.phase import Secrets
from flwr_vertical_gmm.protocols.blind.plain_forms import coefficients
from flwr_vertical_gmm.protocols.blind.precision import DATA_BITS, Precision
from flwr_vertical_gmm.secure import products, sealed_sum
from flwr_vertical_gmm.secure.randomness import derive
from tests.harness import correlated, edited, step_name_of
from tests.leaks.fleet import DEFAULT, LIFTED, Fleet, altered, error_left, farms, hour
from tests.leaks.test_exact_differences import ROWS, deployed, left_by, ordinary, own_state

# Over so many forecasts, an error left of 0.4 varies by 0.01.
LATER = np.arange(ROWS + 1, ROWS + 1001)
KEPT = 0.3


def curious(federation):
    federation.policies[federation.names[0]] = LIFTED
    return federation


def best_line(signal, truth):
    """The error left by a reader who knows how far to trust the signal."""
    known = np.column_stack([np.ones(len(truth)), signal])
    return error_left(known @ np.linalg.lstsq(known, truth)[0], truth.mean(), truth)


def polynomials(model):
    """In the farms' given columns with a leading 1, for the first farm's targets."""
    given = [column for part in model.parts for column in model.view(part.name, 0).given]
    targets = model.view(model.name, 0).targets
    return coefficients(model.mixture.marginal([*given, *targets]), len(given))


def answered(federation, times):
    """The first farm's mixtures."""
    federation.forecast(times[0], times[-1])
    (answer,) = federation.holdings[federation.names[0]].answers
    return answer.mixture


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


@pytest.mark.xfail(strict=True, raises=AssertionError)
def test_a_standstill_in_training_does_not_show_the_later_output(tmp_path):
    assert left_by(trained_on_a_standstill, tmp_path, DEFAULT) > KEPT


def borrowed_outcomes(folder, policy):
    """The first farm brings the victim's published past as the column to be forecast."""
    rows = correlated(LATER[-1] + 1, 8)
    rows[:ROWS, 1] = rows[:ROWS, 2]
    federation = curious(deployed(folder, policy, rows, [2] * 4))
    with ordinary():
        federation.train(0, ROWS)
    return read_from_the_means(federation, 3600 * LATER)


@pytest.mark.xfail(strict=True, raises=AssertionError)
def test_a_farm_cannot_have_a_neighbours_values_forecast_as_its_own(tmp_path):
    assert left_by(borrowed_outcomes, tmp_path, DEFAULT) > KEPT


def forged(folder, policy, forgery):
    """The relay has the first farm's keys, and seals `forgery(covariance)` for every node."""
    federation = curious(deployed(folder, policy, correlated(LATER[-1] + 1, 8), [2] * 4))
    ring, totals = Precision(ROWS, 8, sharp=False).product, []

    def resealed(packet):
        key = derive(Secrets.read_from(own_state(federation)).group, "sealed sum", packet.step - 1)
        total = wire.decode(packet.body)["fields"]["total"]
        total = sealed_sum.opened(ring, total, products.triangle_size(9), key)
        moments = products.unfold(ring.decode(total, 2 * DATA_BITS), 9) / ROWS
        centre = np.outer(moments[0, 1:], moments[0, 1:])
        moments[1:, 1:] = forgery(moments[1:, 1:] - centre) + centre
        total = ring.encode(products.fold(ROWS * moments), 2 * DATA_BITS)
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


@pytest.mark.xfail(strict=True, raises=AssertionError)
def test_forged_cross_terms_do_not_show_a_farms_values(tmp_path):
    assert left_by(forged, tmp_path, DEFAULT, forged_cross_terms) > KEPT


@pytest.mark.xfail(strict=True, raises=AssertionError)
def test_a_farm_refuses_a_model_that_misstates_its_own_columns(tmp_path):
    assert left_by(forged, tmp_path, DEFAULT, forged_own_block) == inf


def test_a_total_that_is_only_sealed_again_is_accepted(tmp_path):
    """So a refusal above is of the forgery, and not of a broken seal."""
    assert KEPT < left_by(forged, tmp_path, DEFAULT, lambda covariance: covariance) < inf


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
    weights = np.maximum(answered(federation, 3600 * LATER).weights, 1e-300)
    return best_line(np.diff(np.log(weights)), rows[LATER, 3])


@pytest.mark.xfail(strict=True, raises=AssertionError)
def test_huge_own_values_do_not_lift_a_neighbours_out_of_the_noise(tmp_path):
    assert left_by(huge_own_values, tmp_path, DEFAULT) > KEPT
