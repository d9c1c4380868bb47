import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm
from sklearn.metrics import mean_pinball_loss

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS, read_forecast
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.scoring import baselines, scores
from flwr_vertical_gmm.forecasting.scoring.scorecard import Gain, Scorecard
from tests.forecasting.plain_fit import HOUR, START, answer, save_results, scored

FROZEN = Path(__file__).parents[1] / "fixtures" / "scores_v1.json"


def sklearn_pinball(quantiles, outcomes):
    pairs = zip(quantiles.T, LEVELS, strict=True)
    return np.mean([mean_pinball_loss(outcomes, each, alpha=level) for each, level in pairs])


def test_the_saved_scores_are_scikit_learns_on_the_saved_forecasts(fitted, tmp_path):
    forecasters, models, times = fitted
    save_results(tmp_path, forecasters[1], models[1], answer(forecasters, models, times))
    card, rows = Scorecard.load(tmp_path / "scores.json"), read_forecast(tmp_path / "forecast.csv")
    power = forecasters[1].farm.power / 50
    for horizon in (1, 3, 6):
        joint, outcomes = (
            rows.values[rows.horizons == horizon][:-horizon] / 50,
            power[1500 + horizon :],
        )
        errors = np.quantile(power[horizon:1500] - power[: 1500 - horizon], LEVELS)
        persistence = np.clip(power[1500:-horizon, None] + errors, 0, 1)
        found = card.horizons[horizon]
        assert found.rows == 500 - horizon
        assert found.joint.pinball == pytest.approx(sklearn_pinball(joint, outcomes), rel=1e-5)
        assert found.persistence.pinball == pytest.approx(sklearn_pinball(persistence, outcomes))
        assert found.over_alone.share == pytest.approx(
            1 - found.joint.pinball / found.alone.pinball
        )


def test_alone_uses_nothing_of_the_joint_model(fitted):
    forecasters, models, times = fitted
    mixture = models[1].mixture
    other = replace(models[1], mixture=replace(mixture, means=mixture.means + 1))
    both = [
        baselines.Baselines(forecasters[1], m, times, np.full(500, 3)).alone()
        for m in (models[1], other)
    ]
    assert np.isfinite(both).all()
    np.testing.assert_array_equal(*both)


def test_excluded_outcomes_are_not_scored(fitted):
    forecasters, models, times = fitted
    farm = forecasters[1].farm
    flagged = Forecaster(replace(farm, excluded=np.isin(farm.times, times[100:110])))
    card = scored([forecasters[0], flagged], models, times)
    assert (card.forecasts, card.overall.rows) == (1500, 1490 - 30)


@pytest.mark.parametrize(("levels", "error"), [(LEVELS, 0.005), (np.arange(1, 1000) / 1000, 1e-4)])
def test_crps_approaches_the_closed_form_for_a_normal(levels, error):
    outcomes = np.random.default_rng(0).normal(size=2000)
    exact = outcomes * (2 * norm.cdf(outcomes) - 1) + 2 * norm.pdf(outcomes) - np.pi**-0.5
    found = scores.crps(np.tile(norm.ppf(levels), (2000, 1)), outcomes, levels)
    assert found.mean() == pytest.approx(exact.mean(), rel=error)


def test_a_true_forecast_with_point_masses_is_reliable():
    generator = np.random.default_rng(0)
    means = generator.uniform(-0.1, 1.1, 100_000)
    outcomes = np.clip(means + 0.2 * generator.normal(size=len(means)), 0, 1)
    quantiles = np.clip(means[:, None] + 0.2 * norm.ppf(LEVELS), 0, 1)
    np.testing.assert_allclose(scores.reliability(quantiles, outcomes, LEVELS), LEVELS, atol=0.004)
    assert scores.coverage(quantiles, outcomes, LEVELS) == pytest.approx(0.9, abs=0.003)
    assert ((quantiles[:, 0] <= outcomes) & (outcomes <= quantiles[:, -1])).mean() > 0.93


def test_without_ties_coverage_is_a_plain_count():
    outcomes = np.random.default_rng(0).uniform(0.01, 0.99, 500)
    quantiles = np.tile(np.linspace(0.3, 0.6, 19), (500, 1))
    inside = ((outcomes > 0.3) & (outcomes < 0.6)).mean()
    assert scores.coverage(quantiles, outcomes, LEVELS) == pytest.approx(inside)


def test_the_margin_covers_the_true_gain_when_errors_come_in_spells():
    generator, times, covered = np.random.default_rng(0), START + HOUR * np.arange(4800), []
    for _ in range(3000):
        weather = generator.exponential(size=400).repeat(12)
        share, margin = scores.gain(
            weather * generator.uniform(0.4, 1.4, 400).repeat(12), weather, times
        )
        covered.append(abs(share - 0.1) < margin)
    assert 0.91 < np.mean(covered) < 0.98


def test_a_short_test_has_no_margin_and_a_perfect_reference_no_gain():
    times, ones = START + HOUR * np.arange(48), np.ones(48)
    assert scores.gain(ones / 2, ones, times) == (0.5, None)
    assert scores.gain(ones, 0 * ones, times) == (None, None)
    assert [str(Gain(0.5, None)), str(Gain(None, None))] == ["+50.0 %", "n/a"]
    assert [Gain(share, 0.02).verdict for share in (-0.03, 0.01, 0.03)] == [
        "worse",
        "unclear",
        "better",
    ]


def test_all_formats_of_scores_stay_readable(tmp_path):
    card = Scorecard.load(FROZEN)
    assert (card.name, card.horizons[1].rows, card.excerpt.outcomes[-1]) == ("north", 2, 30)
    assert (card.training_rows, card.notes) == (None, [])
    second = FROZEN.with_name("scores_v2.json")
    assert Scorecard.load(second) == replace(card, training_rows=480, notes=["A note."])
    assert (card.owner, card.sisters) == ("north", [])
    for each in (card.overall, card.horizons[1]):
        assert (each.own_fleet, each.over_own_fleet) == (each.alone, each.over_alone)
    third = FROZEN.with_name("scores_v3.json")
    owned = Scorecard.load(third)
    assert (owned.owner, owned.sisters, owned.tracked) == ("Acme", ["south"], False)
    assert owned.overall.over_own_fleet == Gain(0.125, None) != owned.overall.over_alone
    owned.save(tmp_path / "scores.json")
    assert json.loads((tmp_path / "scores.json").read_bytes())["format_version"] == 3
    assert Scorecard.load(tmp_path / "scores.json") == owned


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('{"format_version": 4}', "later release"),
        ('{"format_version": 1}', "not a whole"),
        ("[", "not a whole"),
    ],
)
def test_other_files_of_scores_are_refused(tmp_path, content, words):
    (tmp_path / "scores.json").write_text(content)
    with pytest.raises(InputError, match=words):
        Scorecard.load(tmp_path / "scores.json")
