import re

import numpy as np
import pytest

from flwr_vertical_gmm.data.fleet import load_farm
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.errors import InputError
from tests.data.exports import (
    NAN,
    WIDE,
    check,
    remedies,
    table,
    told,
)

TURBINES = table("farm,turbine,power", ["a,1,1", "a,1,2", "a,1,3"]) + table(
    "farm,turbine,power", ["A,2,10", "a,2,20"]
)


def test_turbines_are_summed_only_on_request_and_a_gap_stays(read):
    with pytest.raises(InputError, match="sum=true"):
        read(TURBINES)
    check(read(TURBINES, "sum=true"), a=[11, 22, NAN])
    check(read(TURBINES, "sum=true", "absent=zero"), a=[11, 22, 3])
    check(read(TURBINES, "where=turbine=1"), a=[1, 2, 3])
    check(read(WIDE, "sum=true", "farm=all"), all=[11, 22])


def test_a_sum_averages_extras_and_keeps_any_flag(read):
    header = "turbine,power,ws,cut"
    text = table(header, ["1,1,4,0", "1,2,5,1"]) + table(header, ["2,1,6,0", "2,2,,0"])
    (farm,) = read(text, "sum=true", "extras=ws", "exclude=cut").farms
    np.testing.assert_equal(
        [farm.power, farm.extras["ws"], farm.excluded], [[2, 4], [5, 5], [0, 1]]
    )


def turbine_files(write, form, farms=("moor",), header="Power (MW)"):
    for scale, farm in enumerate(farms, start=1):
        for turbine in (1, 2, 3):
            for month, start in (("01", "2024-01-31T22:00"), ("02", "2024-02-01T00:00")):
                name = form.format(farm=farm, turbine=turbine, month=f"2024-{month}")
                text = table(header.format(turbine), [scale * turbine, turbine], start=start)
                write(text, f"site/{name}.csv")


@pytest.mark.parametrize("header", ["Power (MW)", "P", "WTG0{} Power (MW)"])
@pytest.mark.parametrize(
    "form", ["WTG0{turbine}_{month}", "T{turbine}/{month}", "{month}/serial 7{turbine}"]
)
def test_a_file_per_turbine(write, read, tmp_path, form, header):
    turbine_files(write, form, header=header)
    check(read(tmp_path / "site", "sum=true"), site=[6] * 4)
    check(read(tmp_path / "site", "sum=true", "farm=moor"), moor=[6] * 4)
    check(load_farm(tmp_path / "site", "moor", ReadOptions(sum=True)), moor=[6] * 4)


@pytest.mark.parametrize("form", ["{farm}/WTG{turbine}_{month}", "{farm}_T{turbine}_{month}"])
def test_files_per_turbine_of_several_farms(write, read, refusal, tmp_path, form):
    turbine_files(write, form, ("moor", "fen"))
    site = tmp_path / "site"
    check(read(site, "sum=true"), moor=[6] * 4, fen=[12, 6, 12, 6])
    check(read(site, "sum=true", "farm=fen"), fen=[12, 6, 12, 6])
    fleet = read(site, "moor:sum=true", "fen:sum=true", "fen:unit=kW")
    assert {farm.name: farm.unit for farm in fleet.farms} == {"moor": "MW", "fen": "kW"}
    assert re.search("no farm 'west'.*'fen', 'moor'", refusal(site, "sum=true", "farm=west"))


def test_turbine_files_without_a_sum_say_how_to_get_one(write, read, refusal, tmp_path):
    turbine_files(write, "WTG0{turbine}_{month}")
    site = tmp_path / "site"
    (note,) = told(read(site), "farm of its own")
    check(read(site, *remedies(note)), site=[6] * 4)
    check(read(site, "farm=moor", *remedies(refusal(site, "farm=moor"))), moor=[6] * 4)


def test_a_sum_keeps_the_farms_and_the_parts_of_a_record_apart(write, read):
    write(WIDE, "farms/a.csv")
    check(read(write(WIDE, "farms/b.csv").parent, "sum=true"), a=[11, 22], b=[11, 22])
    write(table("power", [1, 2]), "parts/old.csv")
    parts = write(table("power", [3, 4], start="2024-01-31T02:00"), "parts/new.csv").parent
    check(read(parts, "sum=true", "farm=moor"), moor=[1, 2, 3, 4])


def test_a_turbine_whose_cells_are_all_empty(write, read, refusal):
    long = table("turbine,power", ["1,1", "1,2"]) + table("turbine,power", ["2,", "2,"])
    write(table("Power", [1, 2]), "export/T1.csv")
    for source in (long, write(table("Power", ["", ""]), "export/T2.csv").parent):
        check(read(source, "sum=true", *remedies(refusal(source, "sum=true"))), export=[1, 2])


def test_empty_cells_in_a_sum(read):
    text = table("a,b", ["1,10", "2,", ","])
    strict = read(text, "sum=true")
    check(strict, export=[11, NAN, NAN])
    check(read(text, "sum=true", *remedies(*told(strict, "empty cell"))), export=[11, 2, NAN])
    lenient = read(text, "sum=true", "absent=zero")
    check(lenient, export=[11, 2, NAN])
    back = remedies(*told(lenient, "counted as zero"))
    check(read(text, "sum=true", "absent=zero", *back), export=[11, NAN, NAN])
