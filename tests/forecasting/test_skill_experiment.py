import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from experiments import skill
from experiments.experiment import Job
from experiments.skill_disclosure import error_kept
from experiments.skill_references import autoregression, boosted
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.model import FarmModel, Part
from flwr_vertical_gmm.report.run import read_run
from flwr_vertical_gmm.settings import LayoutSettings
from flwr_vertical_gmm.settings.parsing import settings_from
from flwr_vertical_gmm.tables import View


def test_the_references_find_known_quantiles():
    generator = np.random.default_rng(0)
    inputs = generator.integers(2, size=(4000, 1)).astype(float)
    changes, later = 2 * inputs[:, 0] + generator.normal(size=4000), np.array([[0.0], [1.0]])
    for found in (autoregression(inputs, changes, later), boosted(inputs, changes, later, 60, 2)):
        np.testing.assert_allclose(found, 2 * later + norm.ppf(LEVELS), atol=0.15)


@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_a_curious_farm_keeps_the_error_that_theory_gives(noise):
    covariance = np.eye(4)
    covariance[1, 2] = covariance[2, 1] = 0.6
    parts = tuple(Part(name, 2, (View((0,), (1,)),)) for name in "ab")
    mixture = Mixture(np.ones(1), np.zeros((1, 4)), covariance[None])
    rows = np.random.default_rng(1).multivariate_normal(np.zeros(4), covariance, 8000)
    model, recent = (
        FarmModel("a", mixture, parts, LayoutSettings()),
        {"a": rows[:, :1], "b": rows[:, 2:3]},
    )
    blur = 0.8 * noise
    kept = error_kept(model, rows, recent, 4000, noise)
    assert kept["error kept, linear"] == pytest.approx(blur / np.hypot(blur, 0.6), abs=0.02)


def test_the_experiment_scores_all_methods_on_the_same_rows_as_the_farms_do(tmp_path):
    settings = settings_from(
        {
            "data": {"farms": 2, "days": 30},
            "layout": {"horizons": [2]},
            "protocol": {"name": "pooled"},
        }
    )
    options = skill.Options(trees=2, cache=None, disclosure=True)
    rows = pd.DataFrame(skill.rows(Job(settings, options, tmp_path))).assign(job="one")
    assert rows["rows"].nunique() == 1
    table = skill.table(rows).loc["one (synthetic)", 2]
    assert len(table) == 6
    cards = read_run(tmp_path / "run")[1]
    for method, name in ((skill.JOINED, "joint"), (skill.ALONE, "alone")):
        own = np.mean([getattr(card.overall, name).pinball for card in cards])
        assert table.loc[method, "pinball"] == pytest.approx(100 * own, rel=1e-5)
    assert 0 < table.loc[skill.JOINED, "error kept, linear"] < 1.1
    assert len(skill.figure(rows).axes[0].lines) == 5
