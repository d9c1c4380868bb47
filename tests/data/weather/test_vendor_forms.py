"""One run, issued at 06:00 UTC with 7.5 and 9 m/s at 09:00 and 12:00, as vendors deliver it."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
import xarray

from flwr_vertical_gmm.data.weather.wind import smooth_form
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Caution
from flwr_vertical_gmm.settings.layout import iso, seconds
from tests.data.exports import remedies, told

HOUR, ISSUED = 3600, seconds("2024-07-13T06:00Z")
RIGHT = [(ISSUED, ISSUED + 3 * HOUR, 7.5), (ISSUED, ISSUED + 6 * HOUR, 9.0)]
BLOCK = "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"
# The offset is that of the day of the download, here in winter, and holds for July too.
DENVER = f"{BLOCK}40.1,-104.9,1600.0,-25200,America/Denver,GMT-7\n\n"
OPEN_METEO = {
    "latitude": 40.1,
    "generationtime_ms": 0.31,
    "utc_offset_seconds": -25200,
    "timezone": "America/Denver",
    "timezone_abbreviation": "GMT-7",
    "hourly_units": {"time": "iso8601", "wind_speed_80m": "km/h"},
    "hourly": {"time": ["2024-07-13T02:00", "2024-07-13T05:00"], "wind_speed_80m": [27, 32.4]},
}


def csv(header, line, *values):
    """`line` has {0} for the target's hour in UTC, {1} for the lead and {2} for the speed."""
    rows = zip(("09", "12"), (3, 6), (7.5, 9.0), *values, strict=True)
    return "\n".join([header, *(line.format(*row) for row in rows)]) + "\n"


def speeds(weather, farm="north"):
    runs = weather.runs[farm]
    (values,) = [v for k, v in smooth_form(runs.columns).items() if k.startswith("speed")]
    return list(zip(runs.issue_times, runs.target_times, values.round(6), strict=True))


def cautions(weather):
    return [each for each in weather.notices if isinstance(each, Caution)]


Z, T = "2024-07-13T06:00Z", "2024-07-13T{0}:00Z"
LOCAL = "2024-07-12 23:00,2024-07-13 {3}:00,{2}", ("02", "05")
FORMS = {
    "a block with an offset": DENVER + csv("issue_time,target_time,speed", *LOCAL),
    "NREL's line": "SiteID,7,Site Timezone,-6,Data Timezone,-7\n" + csv("init,valid,speed", *LOCAL),
    "NREL's block": "Source,Time Zone,Local Time Zone\nWTK,-7,-6\n" + csv("init,valid,ws", *LOCAL),
    "a commented offset": "# UTC offset: -7\n" + csv("issue_time,target_time,speed", *LOCAL),
    "a zone column": csv("init,valid,ws,tz", LOCAL[0] + ",America/Phoenix", LOCAL[1]),
    "an offset column": csv("init,valid,ws,utc_offset_seconds", LOCAL[0] + ",-25200", LOCAL[1]),
    "a run's hour": csv("run_date,run_hour,valid_time,speed", f"2024-07-13,6,{T},{{2}}"),
    "a run's clock": csv("init_date,init_time,valid_time,speed", f"13.07.2024,06:00,{T},{{2}}"),
    "a cycle": csv("run_date,cycle,valid_time,speed", f"20240713,06Z,{T},{{2}}"),
    "a cycle beside local targets": "# UTC offset: -7\n"
    + csv("run_date,cycle,valid,ws", "20240713,06Z,2024-07-13 {3}:00,{2}", LOCAL[1]),
    "GRIB's keys": csv("dataDate,dataTime,step,ws", "20240713,600,{1},{2}"),
    "both hours apart": csv("run_date,run,valid_date,hour,ws", "2024-07-13,6,2024-07-13,{0},{2}"),
    "a lead": csv("issue_time,lead_hours,speed", f"{Z},{{1}},{{2}}"),
    "a lead in minutes": csv("issue_time,lead (min),speed", f"{Z},{{3}},{{2}}", (180, 360)),
    "minutes in one word": csv("issue_time,leadminutes,speed", f"{Z},{{3}},{{2}}", (180, 360)),
    "a lead as ISO": csv("issue_time,lead_time,speed", f"{Z},PT{{1}}H,{{2}}"),
    "a lead as f003": csv("init,fxx,speed", "2024071306,f00{1},{2}"),
    "a lead up to the target": csv("valid_time,lead,speed", f"{T},{{1}},{{2}}"),
    "a plain time and a lead": csv("date,hors,ws", "2024071306,{1},{2}"),
    "HEFTCom": csv("ref_datetime,valid_datetime,WindSpeed:100", f"{Z},{{1}},{{2}}"),
    "HEFTCom's times": csv("ref_datetime,valid_datetime,WindSpeed:100", f"{Z},{T},{{2}}"),
    "cfgrib": csv(
        "time,step,number,heightAboveGround,latitude,valid_time,u100,v100",
        f"{Z},0 days 0{{1}}:00:00,0,10,53.5,{T},{{2}},0",
    ),
    "cfgrib with no valid time": csv("time,step,si100", f"{Z},0 days 0{{1}}:00:00,{{2}}"),
    "OpenSTEF": csv("timestamp,available_at,wind_speed_80m", f"{T},{Z},{{2}}"),
    "OpenSTEF's horizon": csv("timestamp,horizon,windspeed", f"{T},0 days 0{{1}}:00:00,{{2}}"),
    "parts of a date": csv("issued,Year,Month,Day,Hour,Minute,ws", f"{Z},2024,7,13,{{0}},0,{{2}}"),
    "a row per variable": csv(
        "issue_time,target_time,field,level,value",
        f"{Z},{T},UGRD,80 m above ground,0\n{Z},{T},VGRD,80 m above ground,{{2}}\n"
        f"{Z},{T},TMP,surface,290",
    ),
    "a row per variable and unit": csv(
        "init,valid,parameter,value,unit", f"{Z},{T},wind_speed,{{3}},km/h", (27, 32.4)
    ),
    "members": csv("init,valid,member,ws", f"{Z},{T},a,5\n{Z},{T},b,{{3}}", (10, 13)),
    "members as columns": csv("init,valid,ws,ws_member01", f"{Z},{T},5,{{3}}", (10, 13)),
    "grid points": csv("init,valid,lat,lon,ws", f"{Z},{T},53,8,5\n{Z},{T},53,8.1,{{3}}", (10, 13)),
    "members in files": {
        "a.csv": csv("init,valid,number,ws", f"{Z},{T},0,5"),
        "b.csv": csv("init,number,valid,ws", f"{Z},1,{T},{{3}}", (10, 13)),
    },
    "rows in JSON": {
        "runs.json": json.dumps(
            {
                "issued_at": Z,
                "rows": [{"time": iso(t), "wind": {"speed": speed}} for _, t, speed in RIGHT],
            }
        )
    },
    "Open-Meteo's JSON": {"north_2024-07-13T06.json": json.dumps(OPEN_METEO)},
    "Open-Meteo's CSV": {
        "north_2024071306.csv": DENVER
        + csv("time,wind_speed_80m (km/h)", "2024-07-13T{3}:00,{4}", ("02", "05"), (27, 32.4))
    },
    "the site's zone beside UTC": csv(
        "issue_time_utc,valid_utc,timezone,ws", "2024-07-13 06:00,2024-07-13 {0}:00,Asia/Tokyo,{2}"
    ),
    "a column called name": csv("init,valid,ws,name", f"{Z},{T},{{2}},{{3}}", ("Rain", "Fog")),
    "a local copy of the target": {
        "2024071306.csv": csv("time_local,valid_time,ws", f"2024-07-13 0{{1}}:00,{T},{{2}}")
    },
    "facts in an object of JSON": {
        "2024071300.json": json.dumps(
            {
                "meta": {"issue_time": Z, "timezone": "UTC-7", "units": {"ws": "km/h"}},
                "data": [
                    {"time": "2024-07-13 02:00", "ws": 27},
                    {"time": "2024-07-13 05:00", "ws": 32.4},
                ],
            }
        )
    },
    "Open-Meteo's other blocks": {
        "2024071306.csv": f"{DENVER}time,temperature\n2024-07-13T00:15,3\n\n"
        + csv("time,ws", "2024-07-13T{3}:00,{2}", ("02", "05"))
        + "\ntime,ws_max\n2024-07-13,9\n"
    },
    "leads alone": {"north_20240713_06z.csv": csv("step,speed", "{1},{2}")},
    **{
        name: {name: csv("time,speed", f"{T},{{2}}")}
        for name in (
            "2024-07-13_06-00.csv",
            "north/2024/07/13/06/run.csv",
            "north/2024/07/20240713T0600Z.csv",
            "north_20240713T0100-0500.csv",
            "north_20240713T01-0500.csv",
            "north_20240713_01_06z.csv",
            "north_2024-07-13_0200_EDT.csv",
            "gfs.20240713/gfs.t06z.csv",
        )
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_run(delivered, form):
    weather = delivered(FORMS[form])
    assert speeds(weather) == RIGHT
    assert cautions(weather) == []


def test_a_time_of_arrival_beside_the_issue_time_gets_a_warning(delivered):
    text = csv("init,available_at,valid,ws", f"{Z},2024-07-13T08:30Z,{T},{{2}}")
    assert "arrive 2 h 30 min after" in cautions(delivered(text))[0]


def test_directions_are_averaged_round_the_circle(delivered):
    text = csv("init,valid,number,ws,wd", f"{Z},{T},0,{{2}},350\n{Z},{T},1,{{2}},30")
    assert delivered(text).runs["north"].columns["wd"] == pytest.approx([10, 10])


def test_places_with_names_are_never_averaged(delivered):
    text = csv("init,valid,location,ws", f"{Z},{T},North,{{2}}\n{Z},{T},South,1")
    assert speeds(delivered(text)) == RIGHT
    with pytest.raises(InputError, match="but none for 'west'"):
        delivered(text, farms=["west"])


def test_previous_runs_are_known_days_before_and_hindsight_never(delivered):
    header = "time,ws (m/s),ws_previous_day1 (m/s),ws_previous_day2 (m/s)\n"
    rows = [f"{iso(ISSUED + k * HOUR)},30,{10 + k},{20 + k}\n" for k in range(3)]
    weather = delivered(header + "".join(rows))
    asked = ISSUED - HOUR * np.array([49, 48, 25, 24, 0])
    found = weather.runs["north"].latest(asked, np.full((5, 1), ISSUED), ["ws_(m/s)"])
    np.testing.assert_equal(found.ravel(), [np.nan, 20, 20, 10, 10])
    half_past = np.array([[ISSUED + HOUR // 2]])
    assert weather.runs["north"].latest(np.array([ISSUED]), half_past, ["ws_(m/s)"]) == 10.5
    assert told(weather, "hindsight: 'ws .m/s.'")


def test_a_farms_name_counts_in_any_folder_below_the_source(delivered):
    files = {
        f"{farm}/2024/07/runs.csv": csv("init,valid,ws", f"{Z},{T},{speed}")
        for farm, speed in (("north", "{2}"), ("south", 1))
    }
    weather = delivered(files, farms=["north", "south", "west"])
    assert (speeds(weather), list(weather.runs)) == (RIGHT, ["north", "south"])
    assert list(delivered(files, farms=None).runs) == ["north", "south"]


@pytest.mark.parametrize(
    "files",
    [
        csv("run_date,valid_time,speed", f"2024-07-13,{T},{{2}}"),
        csv("run_date,made,valid_time,speed", f"20240713,6,{T},{{2}}"),
        csv("run_date,hour,valid_time,speed", f"2024-07-13 00:00:00,6,{T},{{2}}"),
        {"north_2024-07-13.csv": csv("time,speed", f"{T},{{2}}")},
        {"north_20240713_10m.csv": csv("time,speed", f"{T},{{2}}")},
    ],
)
def test_an_issue_time_with_no_hour_gets_a_warning(delivered, files):
    (text,) = cautions(delivered(files))
    assert "no time of day" in text


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"a.json": json.dumps(OPEN_METEO)}, "as JSON: it has no column called issue_time"),
        ({"a.json": json.dumps(OPEN_METEO)[:-9]}, "the JSON is damaged"),
        ({"a.json": '{"error": true, "reason": "x"}'}, "the JSON holds no table"),
        ({"a.grib2": b"GRIB\0\0\0\2" + bytes(50)}, "it is GRIB"),
        ({"a.nc": b"CDF\1" + b"\7" * 50}, "NetCDF file cannot be opened"),
        ({"2024-07-01_2024-07-31.csv": csv("time,ws", f"{T},{{2}}")}, "its name gives no run"),
        ({"2024-01-01T00.csv": csv("time,ws", f"{T},{{2}}")}, "its name gives no run"),
        ({"2024-07-13 06.00 PM.csv": csv("time,ws", f"{T},{{2}}")}, "its name gives no run"),
        (
            "timestamp,horizon,ws\n" + "".join(f"{Z},{k},5\n" for k in range(9)),
            "could be the issue time or the target time",
        ),
        (csv("time,lead,ws", f"{T},24,{{2}}"), "could be the issue time or the target time"),
        (csv("init,lead,ws", f"{Z},{{1}}000,{{2}}"), "line 2.*no lead of up to 47 days"),
        (csv("run_date,run_hour,valid,ws", f"2024-07-13,31,{T},{{2}}"), "no hour of a day"),
        (csv("init,date,period,ws", f"{Z},2024-07-13,{{0}},{{2}}"), "numbers the periods"),
    ],
)
def test_what_cannot_be_placed_in_time_is_refused(delivered, files, words):
    with pytest.raises(InputError, match=words):
        delivered(files)


@pytest.mark.parametrize(
    ("text", "items"),
    [
        (csv("made,for,x1", f"{Z},{T},{{2}}"), ["rename=made=issue_time", "rename=X1=speed"]),
        (csv("init,a,b,ws", f"{Z},{T},{Z},{{2}}"), ["time=a"]),
        (csv("init,h,ws", f"{Z},{{1}},{{2}}"), ["time=h"]),
        (csv("init,h,ws", f"{Z},{{3}},{{2}}", (180, 360)), ["rename=h=lead (min)"]),
        (csv("run_date,h,valid,ws", f"2024-07-13,6,{T},{{2}}"), ["rename=h=issue_hour"]),
        (csv("init,valid,k,ws", f"{Z},{T},a,5\n{Z},{T},b,{{3}}", (10, 13)), ["rename=k=member"]),
    ],
)
def test_an_option_names_any_column(delivered, text, items):
    weather = delivered(text, *items)
    assert (speeds(weather), cautions(weather)) == (RIGHT, [])


@pytest.mark.parametrize(
    "item", ["rename=a=b", "missing=-999", "sheet=1", "day_first=true", "unit=kW", "sum=true"]
)
def test_an_option_with_no_effect_gets_a_warning(delivered, item):
    assert remedies(*cautions(delivered(FORMS["a lead"], item))) == [f"weather:{item}"]


def grid(**changes):
    """As HEFTCom's files are laid out."""
    wind = np.array([7.5, 9.0])[None, :, None] + np.array([-1.0, 0.0, 1.0])
    turning = np.broadcast_to([340.0, 0.0, 20.0], wind.shape)
    over = ("ref_datetime", "valid_datetime", "latitude")
    coordinates = {
        "ref_datetime": pd.to_datetime([ISSUED], unit="s"),
        "valid_datetime": ("valid_datetime", [3, 6], {"units": "hours"}),
        "latitude": ("latitude", [53.5, 53.75, 54.0], {"units": "degrees_north"}),
    }
    variables = {"WindSpeed:100": (over, wind, {"units": "m s-1"}), "wd100": (over, turning + 10)}
    return xarray.Dataset(variables, coordinates).assign_coords(changes)


def netcdf(dataset, tmp_path, engine="h5netcdf"):
    dataset.to_netcdf(tmp_path / "saved.nc", engine=engine)
    return {"run.nc": (tmp_path / "saved.nc").read_bytes()}


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_is_averaged_over_its_grid(delivered, tmp_path, engine):
    files = netcdf(grid().rename({"WindSpeed:100": "ws100"}), tmp_path, engine)
    weather = delivered(files)
    assert speeds(weather) == RIGHT
    assert weather.runs["north"].columns["wd100"] == pytest.approx([10, 10])
    assert weather.notices == (*told(weather, "averaged over 'latitude'"),)
    assert speeds(delivered(files, "where=latitude=54"))[0][2] == 8.5


def test_netcdf_points_with_names_are_farms(delivered, tmp_path):
    files = netcdf(grid(site=("latitude", ["south", "north", "east"])), tmp_path)
    assert speeds(delivered(files)) == RIGHT


def test_netcdf_may_hold_one_step_or_numbered_stations(delivered, tmp_path):
    assert (
        speeds(delivered(netcdf(grid().isel(ref_datetime=0, valid_datetime=0), tmp_path)))
        == RIGHT[:1]
    )
    stations = grid(latitude=[101, 102, 103]).rename(latitude="station")
    assert speeds(delivered(netcdf(stations, tmp_path), farms=["102"]), "102") == RIGHT


def test_a_code_in_netcdf_is_not_averaged_away(delivered, tmp_path):
    dataset = grid().astype(np.float32)
    dataset["WindSpeed:100"][0, 0, [0, 2]] = 99.9
    with pytest.raises(InputError, match=r"99\.9 in 'WindSpeed:100'") as error:
        delivered(files := netcdf(dataset, tmp_path))
    assert speeds(delivered(files, *remedies(error.value))) == RIGHT


def test_netcdf_without_the_extra_says_how_to_get_it(delivered, tmp_path, monkeypatch):
    files = netcdf(grid(), tmp_path)
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(InputError, match=r"it is NetCDF.*\[netcdf\]"):
        delivered(files)


def test_raw_downloads_beside_the_tables_made_of_them_are_left_out(delivered):
    weather = delivered({"runs.csv": FORMS["a lead"], "raw.nc": b"CDF\1", "about.json": "{}"})
    assert speeds(weather) == RIGHT
