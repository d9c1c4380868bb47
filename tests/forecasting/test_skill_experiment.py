import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from experiments import skill
from experiments.experiment import Job
from experiments.skill_gaps import Gaps
from experiments.skill_references import autoregression, boosted
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS
from flwr_vertical_gmm.report.page import read_run
from flwr_vertical_gmm.settings.parsing import settings_from
from tests.forecasting.plain_fit import make_farms


def test_the_references_find_known_quantiles():
    generator = np.random.default_rng(0)
    inputs = generator.integers(2, size=(4000, 1)).astype(float)
    changes, later = 2 * inputs[:, 0] + generator.normal(size=4000), np.array([[0.0], [1.0]])
    for found in (autoregression(inputs, changes, later), boosted(inputs, changes, later, 60, 2)):
        np.testing.assert_allclose(found, 2 * later + norm.ppf(LEVELS), atol=0.15)


def test_gaps_take_their_shares_of_the_training_period_alone():
    farms = make_farms(rows=40_000, names="abc")
    end = farms[0].times[30_000]
    for gaps, share in ((Gaps(lost=0.04), 0.04), (Gaps(outages=0.2, outage_hours=10), 0.2)):
        gone = np.isnan([farm.power for farm in gaps.applied(farms, end)])
        assert gone[:, :30_000].mean() == pytest.approx(share, rel=0.1)
        assert not gone[:, 30_000:].any()
    assert np.isnan(Gaps(lost=0.1, in_test=True).applied(farms, end)[0].power[30_000:]).any()
    kept = [np.isfinite(f.power[:30_000]).sum() for f in Gaps(newcomers=[2, 5]).applied(farms, end)]
    assert sorted(kept) == [48, 120, 30_000]


def test_the_experiment_scores_all_methods_on_the_same_rows_as_the_farms_do(tmp_path):
    settings = settings_from(
        {
            "data": {"farms": 2, "days": 30},
            "layout": {"horizons": [2]},
            "protocol": {"name": "pooled"},
        }
    )
    options = skill.Options(trees=2, cache=None, lost=0.01)
    rows = pd.DataFrame(skill.rows(Job(settings, options, tmp_path))).assign(job="one")
    assert rows["rows"].nunique() == 1
    table = skill.table(rows).loc["one (synthetic)", 2]
    assert len(table) == 7
    cards = read_run(tmp_path / "run")[1]
    for method, name in ((skill.JOINED, "joint"), (skill.ALONE, "alone")):
        own = np.mean([getattr(card.overall, name).pinball for card in cards])
        assert table.loc[method, "pinball"] == pytest.approx(100 * own, rel=1e-5)
    assert set(rows["training rows"]) == {card.training_rows for card in cards}
    assert rows["training rows"].max() < 570
    assert len(skill.figure(rows).axes[0].lines) == 6


def test_with_owners_the_experiment_has_the_farms_own_fleet_too(tmp_path):
    (tmp_path / "owners.csv").write_text("farm,owner\nsynthetic_02,a\nsynthetic_03,a\n")
    data = {"farms": 3, "days": 20, "owners": str(tmp_path / "owners.csv")}
    layout = {"horizons": [1], "lags": 1, "stage": "arcsine"}
    settings = settings_from({"data": data, "layout": layout, "protocol": {"name": "pooled"}})
    options = skill.Options(trees=0, cache=None, lost=0.01)
    rows = pd.DataFrame(skill.rows(Job(settings, options, tmp_path)))
    found = rows[rows["method"] == skill.OWN_FLEET]
    assert found["owner"].tolist() == ["synthetic_01", "a", "a"]
    expected = [100 * card.overall.own_fleet.pinball for card in read_run(tmp_path / "run")[1]]
    assert found["pinball"].tolist() == pytest.approx(expected)
