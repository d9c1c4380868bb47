"""The same apps on Flower's Simulation Runtime."""

import json
from pathlib import Path

import pandas as pd
import pytest

from flwr_vertical_gmm import FarmModel, FederationError, simulate
from flwr_vertical_gmm.forecasting.scoring.scorecard import Scorecard
from flwr_vertical_gmm.settings.parsing import from_run_config
from flwr_vertical_gmm.simulation import flower_runtime
from tests.harness import assert_same_mixture

CHECKOUT = Path(__file__).parents[2]
CONFIG = {
    "data.farms": 3,
    "data.days": 20,
    "layout.stage": "arcsine",
    "model.max_iter": 3,
    "protocol.forecast_noise": 0.0,
}


@pytest.mark.slow
def test_flwr_run_gets_the_embedded_grids_model(tmp_path):
    simulate(from_run_config(CONFIG), tmp_path / "embedded")
    config = {**CONFIG, "run.out": str(tmp_path / "flower")}
    arguments = (
        "--run-config",
        " ".join(f"{key}={json.dumps(value)}" for key, value in config.items()),
    )
    with flower_runtime.superlink(tmp_path / "home") as environment:
        flower_runtime.run_app(CHECKOUT, 4, environment, 120, *arguments)
        with pytest.raises(FederationError, match="already holds results"):
            flower_runtime.run_app(CHECKOUT, 4, environment, 120, *arguments)
    found, expected = (tmp_path / name / "farms/synthetic_02" for name in ("flower", "embedded"))
    assert_same_mixture(*(FarmModel.load(each / "model.npz").mixture for each in (found, expected)))
    tables = (pd.read_csv(each / "forecast.csv") for each in (found, expected))
    pd.testing.assert_frame_equal(*tables, rtol=0, atol=2e-3)
    scores = [Scorecard.load(each / "scores.json").overall for each in (found, expected)]
    assert scores[0].joint.pinball == pytest.approx(scores[1].joint.pinball, rel=1e-4)
    assert sorted(path.name for path in (tmp_path / "flower").iterdir()) == [
        "farms",
        "summary.json",
    ]


@pytest.mark.slow
def test_the_run_config_asks_for_a_fit_on_shares(tmp_path):
    short = {"model.n_components": 2, "model.kmeans_rounds": 0, "model.max_iter": 0}
    trustless = {"protocol.trust_coordinator": False, "runtime.name": "flower"}
    simulate(from_run_config(CONFIG | short), tmp_path / "trusted")
    assert simulate(from_run_config(CONFIG | short | trustless), tmp_path / "flower")["on_shares"]
    paths = (tmp_path / name / "farms/synthetic_02/model.npz" for name in ("flower", "trusted"))
    assert_same_mixture(*(FarmModel.load(each).mixture for each in paths))
