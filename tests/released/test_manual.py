"""The Python programs in the manuals of earlier releases run unchanged.

They are kept as text, so that no formatter touches them. Where the manual shows a fragment, the
test supplies only what it leaves to the reader. A release's folder has only the programs that were
new or changed in it.
"""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flwr_vertical_gmm import (
    FarmData,
    FarmHolding,
    FarmModel,
    LayoutSettings,
    VerticalGaussianMixture,
    backtest,
)
from tests.harness import Federation, clustered


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name, release="0.1.0", **given):
        program = Path(__file__).parent / f"manual-{release}" / f"{name}.txt"
        return runpy.run_path(str(program), given, "__main__")

    return run


def test_the_estimator_finds_both_clusters(run):
    left = run("estimator")
    assert sorted(left["model"].means_.mean(axis=1).round()) == [0, 3]
    assert left["last"].quantile([0.05, 0.95]).shape == (2, 3, 1)


@pytest.mark.slow
def test_the_estimator_predicts_and_conditions_on_one_row(run):
    left = run("estimator", "0.2.0")
    assert sorted(left["model"].means_.mean(axis=1).round()) == [0, 3]
    assert left["last"].quantile(0.5).item() == pytest.approx(3, abs=0.3)


@pytest.mark.slow
def test_the_backtest_shows_a_gain_for_all_but_the_first_farm(run):
    left = run("backtest", "0.2.0")
    guarded = left["result"].scores.set_index("farm")["gain"]
    # Each farm is nearly a copy of the last one's past, so the guard has much to hide.
    left["settings"].data.min_error_left = 0
    lifted = backtest(left["farms"], left["settings"], capacities=dict.fromkeys(left["names"], 50))
    gains = lifted.scores.set_index("farm")["gain"]
    assert sorted(gains.index[gains > 0.5]) == ["east", "hill", "lake"]
    assert sorted(gains.index[guarded > 0.3]) == ["east", "hill", "lake"]


@pytest.mark.slow
def test_the_search_chooses_two_components(run):
    assert run("search", "0.2.0")["search"].best_params_ == {"mixture__n_components": 2}


def test_the_flower_app_fits_and_forecasts_under_the_default_policy(run):
    names = run("flower_app")["NAMES"]
    assert len({FarmModel.load(f"{name}/model.npz").fingerprint for name in names}) == 1
    for name in names:
        forecasts = pd.read_csv(f"{name}/forecast.csv")
        assert len(forecasts) == 24 * 3
        assert forecasts["q50"].between(0, 50).all()


@pytest.mark.parametrize(("release", "file"), [("0.1.0", "export.csv"), ("0.2.0", "north.csv")])
def test_load_fleet_reads_local_times(run, release, file):
    Path(file).write_text(
        "time,north (kW)\n" + "".join(f"2024-07-01 {hour:02}:00,{hour}\n" for hour in range(2, 9))
    )
    (farm,) = run("load_fleet", release)["fleet"].farms
    assert (farm.name, farm.unit, farm.power[0]) == ("north", "kW", 2)
    assert farm.times[0] == pd.Timestamp("2024-07-01T00:00Z").timestamp()


def test_the_papers_protocol_fits_two_parties(run):
    rows = clustered(300, 4, components=3)
    parts = {"columns_of_a": rows[:, :2], "columns_of_b": rows[:, 2:]}
    with pytest.warns(UserWarning, match="not private"):
        run("paper", VerticalGaussianMixture=VerticalGaussianMixture, **parts)


def test_an_object_serves_as_a_farms_own_stage(run, tmp_path):
    hours = np.arange("2024-01-01", "2024-02-01", dtype="datetime64[h]")
    power = np.random.default_rng(0).uniform(5, 45, (2, len(hours)))
    north, south = (FarmData(n, hours, p, 3600, 50.0) for n, p in zip("ns", power, strict=True))

    class Clairvoyant(run("own_stage")["Mine"]):
        def predict(self, issue_times, target_times):
            return np.interp(target_times, north.times, north.power)[..., None] + [-2, 0, 2]

    holdings = {
        "n": FarmHolding(lambda: north, "n.csv", stage=Clairvoyant()),
        "s": FarmHolding(lambda: south, "s.csv", stage="arcsine"),
    }
    period = {"start": "2024-01-01", "end": "2024-01-30"}
    federation = Federation(
        tmp_path, holdings, layout=period, protocol={"name": "pooled"}, model={"n_components": 1}
    )
    federation.fit()
    end = LayoutSettings(**period).end_time
    federation.forecast(end, end + 23 * 3600)
    forecasts = pd.read_csv("n.csv", parse_dates=["target_time"])
    outcomes = np.interp(
        forecasts["target_time"].map(pd.Timestamp.timestamp), north.times, power[0]
    )
    assert len(forecasts) == 24 * 3
    assert np.abs(forecasts["q50"] - outcomes).mean() < 2  # A guess would be off by 10.
