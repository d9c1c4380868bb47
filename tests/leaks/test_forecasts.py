"""What a farm could solve from its forecasts."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from flwr_vertical_gmm import FederationError
from flwr_vertical_gmm.protocols.blind.plain_forms import coefficients
from tests.leaks import mechanisms
from tests.leaks.fleet import (
    DEFAULT,
    EXACT,
    LIFTED,
    PLAIN,
    PROTECTED,
    Fleet,
    altered,
    answered,
    best_line,
    error_left,
    farms,
    hour,
)

HELPERS = ["helper 1", "helper 2", "helper 3"]


def given_and_targets(model):
    given = [column for part in model.parts for column in model.view(part.name, 0).given]
    return given, list(model.view(model.name, 0).targets)


def overfitted(fleet, rows, lags, count):
    """With more columns than rows, the model leaves no spread for the noise to be a part of."""
    layout = {**PLAIN, "lags": lags, "horizons": [1, 2, 3, 4]}
    fleet.ask(rows, layout, n_components=1, reg_covar=1e-9, protocol={"min_component_rows": 0})
    fleet.fit()
    mixture = answered(fleet, hour(500 + np.arange(count)))
    given, targets = given_and_targets(model := fleet.model())
    _, (lines,), (spreads,) = coefficients(model.mixture.marginal([*given, *targets]), len(given))
    series = np.stack([each.farm.power / each.farm.capacity for each in fleet.held])
    series = series[:, 501 - lags : 500 + count]
    matrix = np.zeros((count, len(targets), *series.shape))
    for time in range(count):
        matrix[time, :, :, time : time + lags] = lines[:, 1:].reshape(len(targets), -1, lags)
    noise = np.sqrt(np.square(mixture.scales[0, 0]) - np.square(spreads))
    guessed = np.vstack([series[:1], np.full(series[1:].shape, series[0].mean())])
    misses = (mixture.means[:, 0] - lines[:, 0] - np.tensordot(matrix, guessed)) / noise
    others = (matrix[:, :, 1:] / noise[:, None, None]).reshape(misses.size, -1)
    found = Ridge(1 / series[0].var(), fit_intercept=False).fit(others, misses.ravel()).coef_
    return error_left(guessed[1:] + found.reshape(2, -1), guessed[1:], series[1:])


@pytest.mark.slow
def test_an_overfitted_model_leaves_no_noise(tmp_path, monkeypatch):
    def error(name, policy):
        return overfitted(Fleet(tmp_path / name, policy, farms(3), HELPERS[:1]), 200, 80, 150)

    with pytest.raises(FederationError, match="values_per_equation"):
        error("default", DEFAULT)
    assert error("floor", LIFTED) > 0.1
    mechanisms.no_noise_floor(monkeypatch)
    assert error("no floor", LIFTED) < EXACT


@pytest.mark.parametrize(
    ("layout", "components"), [(PLAIN, 2), ({"stage": "quantile", "horizons": [1]}, 3)]
)
@pytest.mark.slow
def test_forecasts_with_few_unknowns_are_served_and_guarded(tmp_path, layout, components):
    """With no guard, a farm gets about as many numbers as the others have values."""
    times = hour(np.arange(3020, 3590))

    def told(name, policy):
        fleet = Fleet(tmp_path / name, policy, farms(3), HELPERS[:1])
        fleet.ask(3000, layout, n_components=components, max_iter=2).fit()
        mixture = answered(fleet, times)
        assert all(each.answers for each in fleet.held)
        return fleet, mixture

    assert told("lifted", LIFTED)[1].means.shape == (len(times), components, 1)
    for name, policy in PROTECTED.items():
        fleet, mixture = told(name, policy)
        assert mixture.means.shape == (len(times), 1, 1)
        own, *others = (e.current(fleet.model(e.farm.name), times)[:, :-1] for e in fleet.held)
        known = np.hstack([own, mixture.means[:, 0]])
        assert min(best_line(known, each) for each in np.hstack(others).T if each.std()) > 0.3


def answer(fleet, away=None):
    """The first farm's means for one day, with one node away."""
    fleet.relay = lambda name, packet, deliver: None if name == away else deliver(packet)
    fleet.held[0].answers = []
    fleet.forecast(hour(1460), hour(1555))
    return [(each.told or each.mixture).means for each in fleet.held[0].answers]


def exact(fleet):
    model, times = fleet.model(), hour(np.arange(1460, 1556))
    values = np.hstack([each.current(fleet.model(each.farm.name), times) for each in fleet.held])
    given, targets = given_and_targets(model)
    return model.mixture.condition(given, values[:, given], targets).means


def helpers_away(folder, policy):
    """Three helpers add the noise, and any two of them when the third is away."""
    fleet = Fleet(folder, policy, farms(2), HELPERS)
    fleet.ask(1450, n_components=1).fit()
    return fleet, [means for away in (None, *HELPERS) for means in answer(fleet, away)]


def cancelled(fleet, answers):
    found = (np.sqrt(6) * answers[0] - sum(answers[1:])) / (np.sqrt(6) - 3)
    return error_left(found, answers[0], exact(fleet))


@pytest.mark.slow
def test_noise_cancels_between_answers_with_different_helpers(tmp_path, monkeypatch):
    assert len(helpers_away(tmp_path / "default", DEFAULT)[1]) == 2
    assert cancelled(*helpers_away(tmp_path / "new noise", LIFTED)) > 1
    mechanisms.the_same_noise_whoever_adds_it(monkeypatch)
    assert cancelled(*helpers_away(tmp_path / "same noise", LIFTED)) < EXACT


def other_levels(fleet, count=9):
    fleet.ask(1450, n_components=1).fit()
    answers = []
    for number in range(count):
        fleet.settings.protocol.forecast_noise = 0.1 + number * 1e-12
        answers += answer(fleet)
    return error_left(np.mean(answers, axis=0), answers[0], exact(fleet))


@pytest.mark.slow
def test_each_level_of_noise_is_another_draw_to_average(tmp_path):
    """Nine draws leave a third. Over 96 forecasts, that varies by 0.035."""
    assert other_levels(Fleet(tmp_path / "lifted", LIFTED)) < 0.6
    with pytest.raises(FederationError, match="noise"):
        other_levels(Fleet(tmp_path / "default", DEFAULT))


def gaps_of_the_past(folder, policy):
    """The training hours for which a forecast says that the last farm is missing."""
    *others, last = farms()
    fleet = Fleet(folder, policy, [*others, altered(last, slice(100, 103), np.nan)])
    fleet.ask(1450, n_components=1).fit()
    fleet.forecast(hour(90), hour(110))
    return [time for each in fleet.held[0].answers if each.missing for time in each.times]


def test_forecasts_for_the_training_period_show_the_others_gaps(tmp_path):
    assert gaps_of_the_past(tmp_path / "lifted", LIFTED) == [hour(100), hour(101), hour(102)]
    with pytest.raises(FederationError, match="backfill_days"):
        gaps_of_the_past(tmp_path / "default", DEFAULT)
