import numpy as np
import pandas as pd
import pytest

from flwr_vertical_gmm.data.fleet import load_farm, load_fleet
from flwr_vertical_gmm.errors import InputError
from tests.data.exports import (
    CLEAN,
    NAN,
    WIDE,
    table,
    told,
)


def test_capacities_have_options_of_their_own(read):
    text = "farm;capacity\nnorth;2,500\nsouth;25,000\n"
    with pytest.raises(InputError, match=r"line 2: .*--read capacities:decimal="):
        read(WIDE, capacities=text)
    fleet = read(WIDE, "capacities:decimal=.", "capacities:unit=kW", capacities=text)
    assert [farm.capacity for farm in fleet.farms] == [2.5, 25]


@pytest.mark.parametrize(
    "text",
    [
        "farm,capacity_mw\nnorth,2.5\nsouth,25\n",
        "north,2.5\nsouth,25\n",
        "Fleet\nYear;2024\n\nName;Region;Turbines;Rated (kW)\n"
        "NORTH;x;1;2.500,0\nSouth;y;10;25.000,0\n",
        "capacity\tsite\nkW\t\n2500\tnorth\n25000\tsouth\n27500\tTotal\n".encode("utf-16"),
        "farm,capacity\nnorth,2500 kW\nsouth,25 MW\nsouth,25 MW\nother,\n",
    ],
)
def test_capacities(read, text):
    assert [farm.capacity for farm in read(WIDE, capacities=text).farms] == [2.5, 25]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("farm,capacity\nnorth,2\nNorth,3\n", "line 3: .*another capacity.*line 2"),
        ("farm,capacity\nnorth,0\n", "line 2: .*positive"),
        ("farm,capacity\nnorth,2\nsouth,big\n", "line 3: 'big'"),
        ("farm,capacity\nnorth,2,5\n", "line 2: it has more cells"),
        ("farm,capacity\neast,2\n", "lists 'east', but the data has 'north'"),
        ("farm,capacity\n", "no line has a name and a capacity"),
    ],
)
def test_bad_capacities(read, text, message):
    with pytest.raises(InputError, match=f"capacities.csv.*{message}"):
        read(WIDE, capacities=text)


JUNE = int(np.datetime64("2023-06-13T00:00:00").astype(int))


@pytest.mark.parametrize(
    "text",
    [
        "farm,capacity_mw,from\nnorth,2.5,\nnorth,4,2023-06-13\nsouth,25,\n",
        "Date;Farm;Capacity "
        "(kW)\n13.06.2023;north;4000\n01.01.2020;north;2500\n01.01.2020;south;25000",
        "farm,capacity_mw,from\nnorth,2.5,43831\nnorth,4,45090\nsouth,25,43831\n",
        "farm,from,to,capacity\nnorth,2020-01-01,2023-06-12,2.5\nnorth,2023-06-13,,4\nsouth,,,25\n",
    ],
)
def test_dated_capacities(read, text):
    found = [(farm.capacity, farm.capacity_changes) for farm in read(WIDE, capacities=text).farms]
    assert found == [(2.5, ((JUNE, 4),)), (25, ())]


def test_a_date_is_not_needed_for_one_capacity(read):
    text = "farm,capacity,commissioned\nnorth,2.5,01/02/2003\nsouth,25,03/04/2005\n"
    assert [farm.capacity for farm in read(WIDE, capacities=text).farms] == [2.5, 25]


def test_a_grown_farm_is_held_to_its_largest_capacity(write):
    path = write(table("north (kW)", [1000, 9000]))
    (farm,) = load_farm(path, "north", capacity=2, capacity_from={"2023-06-13": 10}).farms
    assert (farm.capacity, farm.capacity_changes) == (2000, ((JUNE, 10_000),))


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_capacities_by_name(write, kind):
    fleet = load_fleet(write(WIDE), kind({"North": 3}))
    assert [farm.capacity for farm in fleet.farms] == [3, None]
    assert told(fleet, "no capacity for 'south'")
    with pytest.raises(InputError, match="capacity of 'north' cannot be"):
        load_fleet(write(WIDE), kind({"north": NAN}))


def test_a_dated_line_with_a_stray_mark_in_its_name_gets_a_note(read):
    text = "farm,capacity_mw,from\nnorth.,2.5,\nnorth,4,2023-06-13\n"
    assert told(read(WIDE, capacities=text), "'north.' was not used")


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("north,5,2023-01-01\nnorth,,2024-01-01", "line 3: it has a date but no capacity"),
        ("north,5,2023-01-01\nnorth,9,", "line 3: it has no date"),
        ("north,5,\nnorth,9,2023-01-01", None),
    ],
)
def test_a_dated_capacity_with_an_empty_cell_gets_a_note(read, lines, words):
    fleet = read(CLEAN, capacities=f"farm,capacity_mw,from\n{lines}\n")
    found = [each for each in fleet.notices if "capacities.csv" in each]
    assert [words in each for each in found] == [True] * bool(words)


def test_a_name_goes_before_an_assets_code(read):
    fleet = read(CLEAN, capacities="Asset,Station name,Capacity MW\nA1,north,48\n")
    assert fleet.farms[0].capacity == 48
