import numpy as np
import pytest

from flwr_vertical_gmm.data.farm import resample
from flwr_vertical_gmm.data.fleet import load_farm
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.errors import InputError
from tests.data.exports import (
    NAN,
    check,
    table,
)


def test_a_coarser_farm_within_a_table(read):
    rows = [f"{index},{'' if index % 2 else 7}" for index in range(30)]
    check(read(table("north,south", rows, 30)), north=np.arange(15) * 2 + 0.5, south=[7] * 15)


def test_steps_that_do_not_divide_meet_at_their_multiple(write, read):
    write(table("power", [1, 2, 3], 10), "f/a.csv")
    fleet = read(write(table("power", [1, 2], 15), "f/b.csv").parent)
    check(fleet, a=[2], b=[1.5])
    assert fleet.farms[0].step == 1800


def test_farms_out_of_step_are_refused(write, read):
    write(table("power", [1, 2]), "f/a.csv")
    with pytest.raises(InputError, match=r"b.csv, line 2: .*out of step"):
        read(write(table("power", [1, 2], zone="+05:30"), "f/b.csv").parent)


@pytest.mark.parametrize(("parts", "expected"), [("all", [NAN, NAN, 5]), ("most", [2.5, NAN, 5])])
def test_an_interval_from_most_of_its_parts(write, parts, expected):
    path = write(table("north", [1, "", 2, 3, "", 4, 1, 2, 3, "", "", "", *[5] * 6], 10))
    check(load_farm(path, "north", ReadOptions(parts=parts), step=3600), north=expected)
    (fine,) = load_farm(path, "north", ReadOptions(parts=parts)).farms
    np.testing.assert_array_equal(resample(fine, 3600).power, expected)
