import os
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from flwr_vertical_gmm.data import growing
from flwr_vertical_gmm.data.assembly import reading
from flwr_vertical_gmm.data.fleet import load_farm
from flwr_vertical_gmm.data.growing import Watch
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Caution
from tests.data.exports import (
    NAN,
    check,
    table,
    told,
    wind,
)

ROWS = 20_000
POWER = wind(ROWS)
START = int(np.datetime64("2024-01-31T00:00:00").astype(int))
SINCE = START + 600 * (ROWS - 100)


def rested(path, seconds):
    os.utime(path, (path.stat().st_mtime - seconds,) * 2)
    return path


def newest(path, watch=None):
    return load_farm(path, "north", watch=watch or Watch()).farms[0].power[-1]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("kept", range(1, len("2024-01-31T03:00Z,53.69")))
def test_a_line_cut_anywhere_is_left_out_however_old(write, kept, encoding):
    text = table("north", ["51.20", "48.77", "52.03"]) + "2024-01-31T03:00Z,53.69"[:kept]
    fleet = load_farm(rested(write(text.encode(encoding)), 3600), "north", watch=Watch())
    check(fleet, north=[51.2, 48.77, 52.03])
    assert isinstance(*told(fleet, "still be being written"), Caution)


@pytest.mark.parametrize(
    ("values", "age", "expected"),
    [
        (["51.20", "48.77", "53.69"], 0, 53.69),
        (["51.2", "48.77", "53.7"], 5, 53.7),
        (["0", "51.2", "48.77", "0"], 5, 0),
        (["51.2", "0", "48.77", "5"], 3600, 48.77),
        (["51", "48", "53"], 5, 53),
        (["51", "48", "5"], 5, 48),
        (["51", "48", "5"], 100, 5),
    ],
)
def test_a_file_that_never_ends_its_last_line(write, values, age, expected):
    assert newest(rested(write(table("north", values).rstrip()), age)) == expected


def test_a_file_known_to_end_its_lines_is_held_to_that(write):
    watch, text = Watch(), table("north", [51, 48, 53])
    assert newest(write(text), watch) == 53
    assert newest(rested(write(text + "2024-01-31T03:00Z,5"), 3600), watch) == 53


@pytest.mark.parametrize(("rest", "expected"), [("", 53.6), ("9\n", 53.69)])
def test_a_fresh_line_gets_a_moment_to_be_finished(write, monkeypatch, rest, expected):
    text = table("north", [51.2, 48.77, 53.6]).rstrip()
    path, waits = write(text), []
    monkeypatch.setattr(
        growing.time, "sleep", lambda s: (waits.append(s), rest and write(text + rest))
    )
    assert newest(path) == expected
    assert len(waits) == 1 and 0 <= waits[0] <= 2


def test_a_file_at_rest_keeps_its_short_last_line_with_a_note(read):
    fleet = read(table("north", [*["51.25"] * 3, *["52.25", "50.25"] * 8, 5]).rstrip())
    assert fleet.farms[0].power[-1] == 5
    assert told(fleet, "line 21: it has no line end")


@pytest.fixture
def parsed(monkeypatch):
    """The size of each file's content as it is parsed."""
    sizes, open_cells = [], reading.open_cells

    def counting(file, *others):
        sizes.append(len(file.content))
        return open_cells(file, *others)

    monkeypatch.setattr(reading, "open_cells", counting)
    return sizes


def lines_of(power, prefix=""):
    return table("north", [f"{prefix}{each}" for each in power], 10).splitlines(keepends=True)[1:]


def recent(source, watch=None, since=SINCE, **options):
    fleet = load_farm(source, "north", ReadOptions(**options), watch=watch or Watch(), since=since)
    return fleet.farms[0]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_only_the_ends_of_a_long_file_are_parsed(write, parsed, order, encoding):
    path = write("".join(["time,north\n", *lines_of(POWER)[::order]]).encode(encoding))
    farm = recent(path)
    assert farm.times[0] == SINCE
    np.testing.assert_array_equal(farm.power, POWER[-100:])
    assert sum(parsed) < 100_000 < path.stat().st_size / 4


def test_more_is_read_where_the_ends_do_not_hold_all_that_is_recent(write):
    lines = lines_of(POWER)
    shuffled = write("".join(["time,north\n", *np.random.default_rng(0).permutation(lines)]))
    np.testing.assert_array_equal(recent(shuffled).power, POWER[-100:])
    path = write("".join(["time,north\n", *lines]))
    np.testing.assert_array_equal(recent(path, since=START + 600 * 9000).power, POWER[9000:])
    blocks = [line for name in "abc" for line in lines_of(POWER, f"{name},")]
    path = write("".join(["time,turbine,power\n", *blocks]))
    np.testing.assert_allclose(recent(path, sum=True).power, 3 * POWER[-100:])


def test_a_farm_that_fell_silent_still_has_its_newest_value(write):
    path = write("".join(["time,north\n", *lines_of([*POWER[:9000], *[""] * 11_000])]))
    farm = recent(path)
    assert (farm.times[0], farm.power[0]) == (START + 600 * 8999, POWER[8999])


def test_an_error_near_the_end_names_its_true_line(write):
    path = write("".join(["time,north\n", *lines_of([*POWER[:-1], "oops"])]))
    with pytest.raises(InputError, match=f"line {ROWS + 1}: 'oops'"):
        recent(path)


def test_old_files_of_a_folder_are_parsed_once(write, parsed):
    lines, watch = lines_of(POWER[:1440]), Watch()
    for day in range(10):
        path = write("".join(["time,north\n", *lines[144 * day :][:144]]), f"f/2024-02-1{day}.csv")
    for files in (10, 2):
        parsed.clear()
        farm = recent(path.parent, watch, START + 600 * 1400)
        np.testing.assert_array_equal(farm.power, POWER[1400:1440])
        assert len(parsed) == files
    write("time,north\n2024-02-10T00:00Z,7\n", "f/2024-02-14.csv")
    assert recent(path.parent, watch, START + 600 * 1400).power[-1] == 7


def test_the_rows_of_a_query():
    moments = pd.date_range("2024-01-31", periods=3, freq="h", tz="Europe/Vienna").to_pydatetime()
    frame = pd.DataFrame({"at": moments, "mw": [Decimal("1.50"), None, Decimal(2)]}, dtype=object)
    frame.attrs["source"] = "The query"
    np.testing.assert_array_equal(recent(frame, since=START).power, [NAN, 2])
    with pytest.raises(InputError, match="The query: it has no data"):
        recent(frame[:0])


def test_a_sum_waits_for_the_newest_row_of_every_turbine(write):
    text = table("turbine,power", ["a,1", "a,2", "a,3"]) + table("turbine,power", ["b,10", "b,20"])
    options = ReadOptions(sum=True, absent="zero")
    check(load_farm(write(text), "north", options, watch=Watch()), north=[11, 22, NAN])
    later = write(text + "2024-01-31T03:00Z,a,4\n")
    check(load_farm(later, "north", options, watch=Watch()), north=[11, 22, 3, 4])
