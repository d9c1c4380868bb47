import json

import numpy as np
import pytest

from flwr_vertical_gmm.data.runs import tables
from flwr_vertical_gmm.data.weather.feed import WeatherFeed
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.settings.layout import iso, seconds

START, DAY = seconds("2024-01-01"), 86_400
HEADER = "farm,issue_time,target_time,speed\n"


def run(day, farm="north", speed=5.0):
    issued = START + day * DAY
    return "".join(
        f"{farm},{iso(issued)},{iso(issued + 3600 * hour)},{speed + hour}\n" for hour in range(30)
    )


@pytest.fixture
def opened(monkeypatch):
    """The sizes of the texts that were split into cells."""
    sizes, original = [], tables.open_cells

    def counting(file, *others):
        sizes.append(len(file.content))
        return original(file, *others)

    monkeypatch.setattr(tables, "open_cells", counting)
    return sizes


def assert_as_if_read_anew(feed, source, day):
    runs, fresh = (each.read(START + day * DAY)[0] for each in (feed, WeatherFeed(source, "north")))
    for key in ("issue_times", "target_times", "columns"):
        np.testing.assert_equal(getattr(runs, key), getattr(fresh, key))


@pytest.mark.parametrize("one_file", [True, False])
def test_a_forecast_reads_only_recent_lines_and_files(tmp_path, opened, one_file):
    def deliver(day):
        path = tmp_path / ("runs.csv" if one_file else f"{day:03}.csv")
        header = "" if path.exists() else HEADER
        with path.open("a") as file:
            file.write(header + run(day) + run(day, "south", 1.0))

    feed = WeatherFeed(tmp_path, "north")
    for day in range(30):
        deliver(day)
    feed.read(START + 29 * DAY)
    for day in range(30, 33):
        deliver(day)
        opened.clear()
        assert feed.read(START + day * DAY)[0].issue_times[-1] == START + day * DAY
        assert sum(opened) < 11 * len(run(day))
    assert_as_if_read_anew(feed, tmp_path, 32)
    assert len(feed.read()[0]) == 33 * 30


@pytest.mark.parametrize("read_before", [False, True])
@pytest.mark.parametrize("written", [-1, -3, -4, -12])
def test_a_line_that_is_still_being_written_waits_for_its_end(tmp_path, written, read_before):
    path, feed = tmp_path / "runs.csv", WeatherFeed(tmp_path, "north")
    earlier, newest = HEADER + "".join(map(run, range(5))), run(5).rstrip()
    path.write_text(earlier)
    if read_before:
        feed.read(START + 5 * DAY)
    path.write_text(earlier + newest[:written])
    assert feed.read(START + 5 * DAY)[0].columns["speed"][-2:].tolist() == [32, 33]
    path.write_text(earlier + newest)
    assert feed.read(START + 5 * DAY)[0].columns["speed"][-2:].tolist() == [33, 34]


def test_old_runs_that_are_added_late_hide_no_recent_ones(tmp_path):
    """Nor does a farm's block that lies far from both ends of the file."""
    path, feed = tmp_path / "runs.csv", WeatherFeed(tmp_path, "north")
    blocks = [run(day, farm) for farm in ("east", "north", "south") for day in range(40, 80)]
    path.write_text(HEADER + "".join(blocks))
    feed.read(START + 79 * DAY)
    with path.open("a") as file:
        file.write(run(80) + "".join(map(run, range(40))))
    for day in (80, 81):
        assert_as_if_read_anew(feed, path, day)


def test_a_rewritten_file_and_an_earlier_time_are_read_whole(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_text(HEADER + "".join(map(run, range(20))))
    feed = WeatherFeed(path, "north")
    feed.read(START + 19 * DAY)
    path.write_text(HEADER + "".join(run(day, speed=2.25) for day in range(21, 5, -1)))
    assert_as_if_read_anew(feed, path, 20)
    assert_as_if_read_anew(feed, path, 8)


def test_another_farms_file_is_not_taken_for_a_late_run(tmp_path):
    (tmp_path / "1.csv").write_text(HEADER + run(0))
    feed = WeatherFeed(tmp_path, "north")
    feed.read(START + 9 * DAY)
    (tmp_path / "2.csv").write_text(HEADER + run(9, "south"))
    assert len(feed.read(START + 9 * DAY)[0]) == 0


def test_a_fault_in_new_lines_is_reported_with_its_true_line(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_text(HEADER + "".join(map(run, range(20))))
    feed = WeatherFeed(path, "north")
    feed.read(START + 19 * DAY)
    with path.open("a") as file:
        file.write(run(20, speed=-999))
    with pytest.raises(InputError, match="line 602"):
        feed.read(START + 20 * DAY)


@pytest.mark.parametrize("keyed", [False, True])
def test_a_sisters_file_neither_joins_a_farms_own_nor_stands_in_for_it(tmp_path, keyed):
    for farm, speed in (("north", 5.0), ("north 2", 1.0)):
        lines = (HEADER + run(0, farm, speed)).splitlines(keepends=True)
        text = "".join(line if keyed else line.partition(",")[2] for line in lines)
        (tmp_path / f"{farm}.csv").write_text(text)
    feed = WeatherFeed(tmp_path, "north", sisters=["north 2"])
    assert feed.read()[0].columns["speed"][0] == 5.0
    (tmp_path / "north.csv").unlink()
    with pytest.raises(InputError, match="but none for 'north'"):
        feed.read()


def test_a_farm_may_be_pointed_at_its_sisters_file(tmp_path):
    lines = (HEADER + run(0)).splitlines(keepends=True)
    (tmp_path / "north.csv").write_text("".join(line.partition(",")[2] for line in lines))
    runs, _ = WeatherFeed(tmp_path / "north.csv", "south", sisters=["north"]).read()
    assert runs.columns["speed"][0] == 5.0


def test_runs_that_are_named_by_their_files_are_followed(tmp_path, opened):
    """JSON has no line ends, and must not be taken for a line that is still being written."""

    def deliver(day):
        times = [iso(START + day * DAY + 3600 * hour) for hour in range(30)]
        document = {"hourly": {"time": times, "speed": [day + 0.5] * 30}}
        (tmp_path / f"north_{times[0][:13]}.json").write_text(json.dumps(document))

    feed = WeatherFeed(tmp_path, "north")
    for day in range(12):
        deliver(day)
        opened.clear()
        runs = feed.read(START + day * DAY)[0]
        assert (runs.issue_times[-1], runs.columns["speed"][-1]) == (START + day * DAY, day + 0.5)
    assert len(opened) <= 4
    assert_as_if_read_anew(feed, tmp_path, 11)


def test_a_level_keeps_its_name_when_the_other_one_has_ended(tmp_path):
    def lines(day, level):
        return run(day).replace("north,", f"{level},")

    path, feed = tmp_path / "runs.csv", WeatherFeed(tmp_path, "north")
    path.write_text(HEADER.replace("farm", "level") + lines(0, 10))
    for day in range(9):
        with path.open("a") as file:
            file.write(lines(day, 100))
        assert "100m_speed" in feed.read(START + day * DAY)[0].columns
