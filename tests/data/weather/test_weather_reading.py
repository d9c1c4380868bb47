import gzip
import re

import numpy as np
import pytest

from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.data.datasets.synthetic import synthetic_weather
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.weather.reading import load_weather
from flwr_vertical_gmm.data.wording import FLAGS, PYTHON, node_toml, worded
from flwr_vertical_gmm.data.writing import write_weather
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Caution
from flwr_vertical_gmm.settings.layout import seconds

HEADER = "issue_time,target_time,speed\n"
ROW = "2024-01-13T00:00Z,2024-01-13T03:00Z,7.5\n"
ISSUED, TARGET = seconds("2024-01-13T00:00Z"), seconds("2024-01-13T03:00Z")


@pytest.fixture
def read(tmp_path):
    def reading(files, farms=("north",), **options):
        for name, text in ({"runs.csv": files} if isinstance(files, str) else files).items():
            path = tmp_path / "in" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(text.encode() if isinstance(text, str) else text)
        with worded(FLAGS):
            return load_weather(tmp_path / "in", farms, 0, ReadOptions(**options))

    return reading


def speeds(weather):
    return {farm: runs.columns["speed"].tolist() for farm, runs in weather.runs.items()}


@pytest.mark.parametrize(
    "text",
    [
        HEADER + ROW + ROW,
        gzip.compress((HEADER + ROW).encode()),
        "Vendor export\n\nIssue Time;Target Time;Speed\n13.01.2024 00:00;13.01.2024 03:00;7,5\n",
        "init_time,valid_time,speed,model\n2024-01-13T01:00+01:00,2024-01-13T04:00+01:00,7.5,a\n",
        "issue_time (UTC+1),target_time_utc,speed\n2024-01-13 01:00,2024-01-13 03:00,7.5\n",
        f",issue_time,target_time,speed\n0,{ISSUED},{TARGET},7.5\n",
    ],
)
def test_the_same_run_is_read_from_many_forms(read, text):
    runs = read({"runs.csv": text}).runs["north"]
    assert (runs.issue_times.tolist(), runs.target_times.tolist()) == ([ISSUED], [TARGET])
    assert {name: each.tolist() for name, each in runs.columns.items()} == {"speed": [7.5]}


def test_times_with_no_zone_are_utc_with_a_notice_unless_a_zone_is_given(read):
    text = HEADER + ROW.replace("Z", "")
    assert "--read weather:timezone=ZONE" in read(text).notices[0]
    local = read(text, timezone="Europe/Vienna")
    assert (local.runs["north"].issue_times.tolist(), local.notices) == ([ISSUED - 3600], ())


def test_a_zone_that_contradicts_the_columns_label_is_used_with_a_caution(read):
    text = HEADER.replace("time,", "time (UTC),") + ROW.replace("Z", "")
    weather = read(text, timezone="Europe/Vienna")
    assert weather.runs["north"].issue_times.tolist() == [ISSUED - 3600]
    (notice,) = weather.notices
    assert isinstance(notice, Caution)
    assert "it says 'UTC', but was read in Europe/Vienna" in notice
    assert read(text, timezone="UTC").notices == ()


def test_a_label_with_two_meanings_in_summer_needs_the_option(read):
    winter = HEADER.replace("time,", "time (CET),") + ROW.replace("Z", "")
    assert read(winter).runs["north"].issue_times.tolist() == [ISSUED - 3600]
    summer = winter.replace("-01-", "-07-")
    with pytest.raises(InputError, match="may or may not mean summer time") as error:
        read(summer)
    zone = re.search(r"weather:timezone=(\S+) if it does", str(error.value))[1]
    assert read(summer, timezone=zone).runs["north"].issue_times.tolist() == [
        seconds("2024-07-12T22:00Z")
    ]


def test_an_hour_that_happens_twice_is_left_out(read):
    rows = "".join(f"2023-10-29 00:00,2023-10-29 0{h}:00,{k}\n" for k, h in enumerate([1, 2, 2, 3]))
    weather = read(HEADER + rows, timezone="Europe/Vienna")
    assert speeds(weather) == {"north": [0, 3]}
    assert "happens twice" in weather.notices[0]


def test_a_farm_column_gives_each_farm_its_rows_and_names_who_has_none(read):
    text = f"farm,{HEADER}North,{ROW}south,{ROW.replace('7.5', '2')}wset,{ROW}"
    weather = read(text, ["north", "south", "west"])
    assert speeds(weather) == {"north": [7.5], "south": [2]}
    assert "no runs for 'west'" in weather.notices[0]
    assert "'wset'" in weather.notices[0]
    assert speeds(read(text, ["mine"], farm="south")) == {"mine": [2]}
    with pytest.raises(InputError, match="none for 'mine'"):
        read(text, ["mine"])


def test_files_and_folders_name_their_farms(read):
    files = {
        "north_2024011300.csv": HEADER + ROW,
        "north_2_2024011300.csv": HEADER + ROW.replace("7.5", "1"),
        "south/run.csv": HEADER + ROW.replace("7.5", "2"),
        "northern.csv": HEADER + ROW.replace("7.5", "3"),
    }
    weather = read(files, ["north", "north 2", "south"])
    assert speeds(weather) == {"north": [7.5], "north 2": [1], "south": [2]}
    assert "northern.csv" in weather.notices[0]


def test_runs_that_name_no_farm_serve_all(read):
    weather = read(HEADER + ROW, ["north", "south"])
    assert speeds(weather) == {"north": [7.5], "south": [7.5]}
    assert "serve all" in weather.notices[0]


def test_heights_may_be_rows_and_columns_may_come_in_separate_files(read):
    times = ROW.removesuffix("7.5\n")
    files = {
        "a.csv": f"issue_time,target_time,height,speed\n{times}10,4\n{times}100,6\n",
        "b.csv": f"issue_time,target_time,Temperature\n{times}-3\n",
    }
    columns = {name: each.tolist() for name, each in read(files).runs["north"].columns.items()}
    assert columns == {"10m_speed": [4], "100m_speed": [6], "temperature": [-3]}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,speed\n2024-01-13T00:00Z,1\n", "no column called issue_time"),
        (HEADER + ROW + ROW.replace("7.5", "8"), "line 3 has the same issue and target .* line 2"),
        (HEADER + ROW.replace("7.5", "-9999"), "line 2.*--read weather:missing=-9999"),
        (HEADER + ROW.replace("7.5", ""), "no value"),
        (HEADER + ROW.replace("7.5", "calm"), "no column of numbers"),
        ("target_time,issue_time,speed\n" + ROW, "Swap"),
        (HEADER + ROW + "2024-01-13T00:00Z,soon,1\n", "line 3.*not a time"),
        (f"farm,{HEADER}north,{ROW},{ROW}", "line 3: it names no farm"),
    ],
)
def test_a_bad_file_gets_its_cause(read, text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_the_limits_of_production_data_hold(read, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="limit"):
        read({"runs.csv.gz": gzip.compress((HEADER + 100 * ROW).encode())})


def test_written_runs_read_back_exactly(tmp_path):
    runs = synthetic_weather(0, 5, seed=0)
    runs.columns["synthetic_speed"][:] = np.sqrt(runs.columns["synthetic_speed"])
    runs.columns["synthetic_speed"][3] = np.nan
    write_weather(tmp_path / "runs.csv", runs)
    weather = load_weather(tmp_path / "runs.csv", ["north"])
    assert weather.notices == ()
    for key in ("issue_times", "target_times", "columns"):
        np.testing.assert_equal(getattr(weather.runs["north"], key), getattr(runs, key))


@pytest.mark.parametrize(
    ("wording", "remedy"),
    [
        (FLAGS, "--read weather:KEY="),
        (node_toml("data"), "KEY under [data.weather_read]"),
        (PYTHON, "farm_options={'weather': ReadOptions(KEY=...)}"),
    ],
)
@pytest.mark.parametrize(("key", "value"), [("extras", ["x"]), ("farm_column", "x")])
def test_a_column_that_is_not_there_names_its_option(tmp_path, wording, remedy, key, value):
    path = tmp_path / "weather.csv"
    path.write_text("issue_time,target_time,speed\n2024-01-01T00:00Z,2024-01-01T01:00Z,5\n")
    with worded(wording), pytest.raises(InputError) as error:
        load_weather(path, ["north"], options=ReadOptions(**{key: value}))
    assert f"Give {remedy.replace('KEY', key)} the name or number" in str(error.value)
