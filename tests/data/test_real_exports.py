"""Files as operators and portals write them, against readings checked independently."""

import numpy as np
import pandas as pd
import pytest

from flwr_vertical_gmm.data.fleet import load_fleet
from flwr_vertical_gmm.errors import InputError


@pytest.mark.parametrize(
    ("file", "options", "expected"),
    [
        ("exports/aemo_dispatch_unit_scada.csv", ["farm=HDWF2"], {"2021-04-30T14:20Z": 71.5}),
        ("exports/entsoe_generation_per_type_PL.csv", [], {"2018-12-31T23:00Z": 3059}),
        (
            "exports/entsoe_generation_per_type_PL_dst.csv",
            ["power=wind onshore - actual aggregated"],
            {"2019-10-27T00:00Z": 3884, "2019-10-27T01:00Z": 3876},
        ),
        (
            "exports/apg_austria_semicolon_dst.csv",
            ["power=5", "timezone=Europe/Vienna"],
            {"2017-10-29T00:00Z": 2369.339, "2017-10-29T01:00Z": 2318.182},
        ),
        (
            "exports/turkey_turbine_scada_T1.csv",
            [],
            {"2018-01-01T00:00Z": 0.380047791, "2018-01-03T01:40Z": 0.112110901},
        ),
        ("nz/monthly", ["farm=west_wind"], {"2023-04-01T11:00Z": 122.382}),
    ],
)
def test_right_reading(real_data, megawatts, file, options, expected):
    (values,) = megawatts(real_data / file, *options).values()
    assert {time: values[time] for time in expected} == pytest.approx(expected, abs=1e-9)


def test_twelve_hour_clock_names_the_conflicting_times(real_data):
    with pytest.raises(InputError, match=r"row 80.*row 8:.*2021-01-01T01:00:00Z.*no AM or PM"):
        load_fleet(real_data / "exports/kelmarsh_user_workbook.xlsx")


@pytest.mark.parametrize("file", ["hourly.csv", "half_hourly.csv.gz"])
def test_clean_tables_match_pandas(real_data, file):
    fleet = load_fleet(real_data / "nz" / file, real_data / "nz/capacities.csv")
    frame = pd.read_csv(real_data / "nz" / file, index_col=0)
    assert [farm.name for farm in fleet.farms] == list(frame)
    np.testing.assert_array_equal(np.array([farm.power for farm in fleet.farms]).T, frame)
    assert {farm.name: farm.capacity for farm in fleet.farms}["te_uku"] == 64.4
