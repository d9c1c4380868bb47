"""Several farms and files, options for each, and a node's own farm."""

import numpy as np
import pytest

from flwr_vertical_gmm.data.fleet import load_farm, load_fleet
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.errors import InputError
from tests.data.exports import (
    NAN,
    WIDE,
    check,
    table,
)


def test_a_file_per_farm_with_its_own_options_and_step(write, read):
    write(table("Leistung", [1000, 3000, "", 4000], 30, "2024-01-31T10:00", ""), "f/north.csv")
    folder = write(table("P", [5, 6, 7]), "f/south.csv").parent
    write("notes", "f/README.txt")
    fleet = read(folder, "north:timezone=UTC+10", "north:unit=kW")
    check(fleet, north=[2000, NAN, NAN], south=[5, 6, 7])
    assert [(farm.unit, farm.step) for farm in fleet.farms] == [("kW", 3600), ("MW", 3600)]


@pytest.mark.parametrize("form", ["{farm}_{month}.csv", "{farm}/{month}.csv", "{month} {farm}.csv"])
@pytest.mark.parametrize("pattern", ["", "**/*.csv"])
def test_monthly_files_join_by_farm(write, read, tmp_path, form, pattern):
    for farm, scale in (("f_1", 1), ("f_2", 10)):
        january = table("power_mw", [scale, 2 * scale], start="2024-01-31T22:00")
        february = table("power_kw", [2000 * scale, 3000 * scale], start="2024-01-31T23:00")
        write(january, "[a]/" + form.format(farm=farm, month="2024-01"))
        write(february, "[a]/" + form.format(farm=farm, month="2024-02"))
    check(read(tmp_path / "[a]" / pattern), f_1=[1, 2, 3], f_2=[10, 20, 30])


def test_one_month_settles_the_date_order_of_another(write, megawatts):
    write("time,north\n01/02/2024 00:00,2\n", "f/2024-02.csv")
    folder = write("time,north\n31/01/2024 23:00,1\n", "f/2024-01.csv").parent
    assert megawatts(folder) == {"north": {"2024-01-31T23:00Z": 1, "2024-02-01T00:00Z": 2}}


def test_conflict_between_files_names_both(write, read):
    write(WIDE, "f/a.csv")
    with pytest.raises(InputError, match=r"b.csv, line 3: 'south'.*T01:00:00Z.*a.csv, line 3"):
        read(write(WIDE.replace(",20", ",21"), "f/b.csv").parent)


def test_options_for_one_farm_of_a_table(read):
    text = table("north,south", ["1,10", "-9999,20"])
    fleet = read(text, "north:missing=-9999", "north:unit=kW")
    check(fleet, north=[1, NAN], south=[10, 20])
    assert [farm.unit for farm in fleet.farms] == ["kW", "MW"]
    check(read(WIDE, "a:power=south", "b:power=2"), a=[10, 20], b=[1, 2])
    with pytest.raises(InputError, match=r"options for 'west', but no such farm.*'north'"):
        read(WIDE, "west:unit=kW")


def test_options_for_a_name_that_is_both_file_and_column_are_refused(write, read):
    with pytest.raises(InputError, match="whole file or for that farm"):
        read(write(WIDE, "north.csv"), "north:unit=kW")


def test_a_file_picks_its_farm_under_another_name(write, read):
    write(WIDE, "f/east.csv")
    folder = write(table("power", [5, 6]), "f/west.csv").parent
    check(read(folder, "east:farm=south"), east=[10, 20], west=[5, 6])
    check(read(folder, "farm=west"), west=[5, 6])


def test_an_unnamed_key_is_found_by_what_tells_rows_apart(read):
    text = table("Title,power", ["x,1", "x,2"]) + table("Title,power", ["y,3", "y,4"])
    check(read(text), x=[1, 2], y=[3, 4])
    check(read(text, "sum=true"), export=[4, 6])


def test_extras_and_flags(read):
    text = table("a,a ws,a_cut,b,b_ws,b_cut", ["1,5,no,2,6,0", "3,7,yes,4,,"])
    fleet = read(text, "extras={farm}_ws", "exclude={farm}_cut")
    check(fleet, a=[1, 3], b=[2, 4])
    np.testing.assert_equal([f.extras["{farm}_ws"] for f in fleet.farms], [[5, 7], [6, NAN]])
    np.testing.assert_equal([f.excluded for f in fleet.farms], [[False, True], [False, False]])
    text = table("power,state", ["1,Running", "2,Stopped"])
    assert read(text, "exclude=state=stopped").farms[0].excluded.tolist() == [False, True]
    with pytest.raises(InputError, match=r"line 2: 'Running'.*exclude=state=VALUE"):
        read(text, "exclude=state")


def test_group_names_above_repeated_columns(read):
    text = ",north,,south,\n" + table("Power,Speed,Power,Speed", ["1,5,2,6", "3,7,4,8"])
    check(read(text, "power={farm} power"), north=[1, 3], south=[2, 4])


def test_a_node_states_its_zone_and_keeps_its_unit(write):
    path = write(table("Energy (kWh)", [500, 1500], 30, zone=""))
    with pytest.raises(InputError, match=r"line 2: .*no time zone"):
        load_farm(path, "north", require_timezone=True)
    options = ReadOptions(timezone="UTC")
    fleet = load_farm(path, "north", options, capacity=4, step=3600, require_timezone=True)
    check(fleet, north=[2000])
    assert (fleet.farms[0].unit, fleet.farms[0].capacity) == ("kW", 4000)


def test_a_node_takes_its_own_farm_and_never_another(write):
    check(load_farm(write(WIDE), "South"), South=[10, 20])
    check(load_farm(write(WIDE), "mine", ReadOptions(farm="north")), mine=[1, 2])
    with pytest.raises(InputError, match=r"no farm 'west'.*'north', 'south'"):
        load_farm(write(WIDE), "west")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("export.csv", table("south", [1, 2, 3])),
        ("export.csv", table("farm,power", ["south,1", "south,2", "south,3"])),
        ("south.csv", table("power", [1, 2, 3])),
    ],
    ids=["column", "rows", "file"],
)
def test_read_exactly_a_farm_is_never_given_the_only_other_farms_output(write, name, text):
    folder = write(text, f"exports/{name}").parent
    check(load_farm(folder, "north"), north=[1, 2, 3])
    check(load_farm(folder, "south", exact=True), south=[1, 2, 3])
    with pytest.raises(InputError, match=r"it has no farm 'north'.*one of: 'south'"):
        load_farm(folder, "north", exact=True)


def test_tables_that_lie_among_the_farms_files_can_be_ignored(write):
    folder = write(table("power", [1, 2, 3]), "f/north.csv").parent
    sizes, owners = write("farm,mw\nnorth,9\n", "f/sizes.csv"), write("north,x\n", "f/owners.csv")
    check(load_fleet(folder, sizes, ignore=[owners]), north=[1, 2, 3])
    with pytest.raises(InputError, match=r"owners\.csv"):
        load_fleet(folder, sizes)
