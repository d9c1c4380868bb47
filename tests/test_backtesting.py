import numpy as np
import pandas as pd
import pytest

from flwr_vertical_gmm import (
    DataSettings,
    InputError,
    LayoutSettings,
    ModelSettings,
    ProtocolSettings,
    ReadOptions,
    Settings,
    VgmmError,
    backtest,
)

# Half-hourly kW in local time. The wind reaches "lee/2" an hour after "front".
TIMES = pd.date_range("2024-01-01 01:00", periods=1600, freq="30min")
WIND = np.random.default_rng(0).uniform(5e3, 45e3, 801).repeat(2)
FARMS = pd.DataFrame({"front": WIND[2:], "lee/2": WIND[:-2] + 500 * np.cos(range(1600))}, TIMES)
FARMS.loc["2024-02-01 13:00":"2024-02-01 13:30", "lee/2"] = np.nan
OPTIONS = ReadOptions(unit="kW", timezone="Europe/Vienna")


def settings(**data):
    return Settings(
        DataSettings(test_from="2024-01-29", **data),
        LayoutSettings(lags=1, horizons=[1, 2], stage="arcsine", step=3600),
        ModelSettings(n_components=1),
        ProtocolSettings("pooled"),
    )


@pytest.fixture(scope="module")
def result():
    with pytest.warns(UserWarning, match="not private"):
        return backtest(FARMS, settings(), capacities={"front": 50, "lee/2": 60}, options=OPTIONS)


def test_forecasts_come_with_their_outcomes_in_utc_and_the_farms_unit(result):
    lee = result.forecasts.query("farm == 'lee/2' and horizon == 1").set_index("target_time")
    hourly = FARMS["lee/2"].tz_localize("Europe/Vienna").resample("h").mean()
    np.testing.assert_allclose(lee["outcome"], hourly.reindex(lee.index))
    assert np.isnan(lee.loc["2024-02-01T12:00Z", "outcome"])
    assert lee["issue_time"].min() == pd.Timestamp("2024-01-29T00:00Z")
    assert (lee["q50"] - lee["outcome"]).abs().median() < 2000


def test_the_scores_are_those_of_the_forecasts(result):
    scores = result.scores.set_index(["farm", "horizon"])
    rows = result.forecasts.query("farm == 'front' and horizon == 2").dropna()
    errors, levels = rows[["outcome"]].to_numpy() - rows.filter(like="q"), np.arange(1, 20) / 20
    loss = np.maximum(levels * errors, (levels - 1) * errors).to_numpy().mean() / 50e3
    assert scores.loc[("front", 2), ["rows", "loss"]].tolist() == pytest.approx([len(rows), loss])
    np.testing.assert_allclose(scores["gain"], 1 - scores["loss"] / scores["loss_alone"])
    assert scores.index[scores["gain"] > 0.5].tolist() == [("lee/2", 1)]


def test_assumptions_are_warned_of_even_if_the_run_fails():
    many = settings()
    many.model.n_components = 5000
    with pytest.warns(UserWarning) as caught, pytest.raises(VgmmError):
        backtest(FARMS, many)
    assert any("UTC" in str(each.message) for each in caught)


def test_a_second_source_is_refused():
    with pytest.raises(InputError, match=r"Leave out data\.source"):
        backtest(FARMS, settings(source="farms.csv"), options=OPTIONS)
