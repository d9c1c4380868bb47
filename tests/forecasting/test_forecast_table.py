"""One bought forecast, issued at 06:00 UTC for 09:00 and 10:00, as vendors deliver it."""

import numpy as np
import pytest

from flwr_vertical_gmm import InputError
from flwr_vertical_gmm.data.options import parse_read_options
from flwr_vertical_gmm.data.wording import FLAGS, worded
from flwr_vertical_gmm.forecasting.forecast_table import read_bought_forecasts
from flwr_vertical_gmm.settings.layout import seconds
from tests.data.exports import remedies

Z, T, ISSUED = "2024-07-13T06:00Z", "2024-07-13T{hour:02}:00Z", seconds("2024-07-13T06:00Z")
VALUES = "{low},20,{high}"


def csv(header, line):
    rows = (line.format(hour=h, lead=h - 6, end=h + 1, low=h, high=30 + h) for h in (9, 10))
    return "\n".join([header, *rows]) + "\n"


@pytest.fixture
def bought(tmp_path):
    def read(files, *items):
        for name, text in (files if isinstance(files, dict) else {"a.csv": files}).items():
            (tmp_path / name).write_text(text)
        options, scoped = parse_read_options(items)
        with worded(FLAGS):
            return read_bought_forecasts(tmp_path, "north", "MW", scoped.get("forecast", options))

    return read


def assert_right(found):
    assert found.issue_times.tolist() == [ISSUED] * 2
    assert found.target_times.tolist() == [ISSUED + 3 * 3600, ISSUED + 4 * 3600]
    assert found.levels.tolist() == [0.1, 0.5, 0.9]
    np.testing.assert_allclose(found.values, [[9, 20, 39], [10, 20, 40]])


@pytest.mark.parametrize(
    "files",
    [
        csv("issue_time,target_time,P10,P50,P90", f"{Z},{T},{VALUES}"),
        csv("issue_time,target_time,P90,P50,P10", f"{Z},{T},{VALUES}"),  # Exceeded that often.
        csv("issue_time,target_time,q0.1,q0.5,q0.9", f"{Z},{T},{VALUES}"),
        csv("issue_time,target_time,10%,50%,90%", f"{Z},{T},{VALUES}"),
        csv("timestamp,available_at,quantile_P10,quantile_P50,quantile_P90", f"{T},{Z},{VALUES}"),
        csv("issued,lead (h),power_p10_kw,p50 (MW),p90", f"{Z},{{lead}},{{low}}000,20,{{high}}"),
        csv("issued,period_end,p10,p50,p90", f"{Z},2024-07-13T{{end}}:00Z,{VALUES}"),
        "Time zone: UTC-1\n" + csv("run,lead,q10,q50,q90", f"2024-07-13 05:00,{{lead}},{VALUES}"),
        csv("farm,run,valid,q10,q50,q90", f"North,{Z},{T},{VALUES}\nsouth,{Z},{T},1,2,3"),
        csv(
            "issue_time,target_time,quantile,value",
            f"{Z},{T},0.1,{{low}}\n{Z},{T},0.5,20\n{Z},{T},0.9,{{high}}",
        ),
        csv("run,valid,power_p10,power_p50,power_p90,ws_p25", f"{Z},{T},{VALUES},8"),
        csv("run,valid,p10,p50,p90,unit", f"{Z},{T},{{low}}000,20000,{{high}}000,kW"),
        csv(
            "run,valid,member,p10,p50,p90", f"{Z},{T},1,{{low}},15,{{high}}\n{Z},{T},2,{{low}},25,"
        ),
        {
            "north.csv": csv("run,valid,p10,p50,p90", f"{Z},{T},{VALUES}"),
            "south.csv": csv("run,valid,p10,p50,p90", f"2024-07-13T07:00Z,{T},1,2,3"),
        },
        {
            "north_2024071306.csv": f"time,p10,p50,p90\n{T.format(hour=9)},9,20,39\n",
            "north_20240713T0600Z.csv": f"time,p10,p50,p90\n{T.format(hour=10)},10,20,40\n",
        },
    ],
)
def test_each_form_gives_the_same_forecast(bought, files):
    assert_right(bought(files))


def test_options_reach_the_file(bought):
    text = csv("made,valid,low,mid,high", f"2024-07-13 08:00,{T},{VALUES}")
    names = ["made=issue_time", "low=q10", "mid=q50", "high=q90"]
    items = [f"forecast:rename={each}" for each in names]
    with pytest.raises(InputError, match=r"no time zone.*--read forecast:timezone=ZONE"):
        bought(text, *items)
    assert_right(bought(text, *items, "forecast:timezone=Europe/Vienna"))
    assert remedies(
        *bought(text, *items, "forecast:timezone=UTC+2", "forecast:sum=true").notices
    ) == ["forecast:sum=true"]


@pytest.mark.parametrize("code", ["-999", "-99.9", "9999"])
def test_a_code_is_not_taken_for_a_forecast(bought, code):
    text = csv("issue_time,target_time,forecast", f"{Z},{T},{{high}}").replace(",40", f",{code}")
    with pytest.raises(InputError, match="line 3") as error:
        bought(text)
    np.testing.assert_equal(bought(text, *remedies(error.value)).values, [[39], [np.nan]])


@pytest.mark.parametrize(
    "header", ["point,P10,P90", "power (MW),ws_p10,ws_p90", "forecast,P90,x", "forecast,P1,P2"]
)
def test_other_quantiles_do_not_displace_a_point(bought, header):
    found = bought(csv(f"run,valid,{header}", f"{Z},{T},20,{{low}},{{high}}"))
    assert (found.levels.tolist(), found.values.tolist()) == ([0.5], [[20], [20]])


def test_each_end_of_an_interval_gives_its_own_start(bought):
    ends = "".join(f"{Z},{T.format(hour=hour)},1\n" for hour in (7, 8, 11, 14))
    found = bought("run,period_end,point\n" + ends)
    assert ((found.target_times - ISSUED) // 3600).tolist() == [0, 1, 2, 5]
