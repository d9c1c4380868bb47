import numpy as np
import pytest

from flwr_vertical_gmm.errors import InputError
from tests.data.exports import (
    NORTH,
    check,
    remedies,
    start_of,
    table,
    timed,
    told,
    wind,
)


def test_a_stated_step_rounds_a_drifting_clock(megawatts):
    assert megawatts(timed("2024-01-31 00:00:02", "2024-01-31 00:59:58"), "step=3600") == NORTH


def test_a_change_of_resolution_is_not_taken_for_gaps(read):
    minutes = np.r_[0:1200:60, 1200:2400:15].astype("timedelta64[m]")
    with pytest.raises(InputError, match=r"line 2: .*1 h apart, but elsewhere 15 min"):
        read(timed(*(np.datetime64("2024-01-01") + minutes)))


@pytest.mark.parametrize(
    ("start", "minutes", "strays"),
    [
        ("00:00", 5, ["00:13:29"]),
        ("00:00", 5, ["00:11:00", "00:12:30"]),
        ("00:30", 60, ["02:47:00"]),
    ],
)
def test_the_step_in_the_message_settles_stray_rows(read, refusal, start, minutes, strays):
    text = table("north", wind(20), minutes, f"2024-01-31T{start}")
    text += "".join(f"2024-01-31T{stray}Z,99\n" for stray in strays)
    fleet = read(text, *remedies(refusal(text)))
    check(fleet, north=wind(20))
    assert start_of(fleet) == f"2024-01-31T{start}"
    assert told(fleet, "line 22: .*left out")


def test_a_longer_step_does_not_thin_out_a_regular_file(read, refusal):
    text = table("north", wind(60), 10)
    check(read(text, *remedies(refusal(text, "step=3600"))), north=wind(60))


@pytest.mark.parametrize("items", [(), ("step=3600",), ("step=900",)])
@pytest.mark.parametrize("line", ["{0}Z,{1}Z,{2}", "{0}Z - {1}Z,,{2}"])
def test_rows_that_give_their_ends_may_change_their_step(read, line, items):
    edges = np.datetime64("2024-01-01T00:00") + np.r_[0:180:60, 180:301:15]
    energy = [4, 8, 12, *[1, 2, 3, 4] * 2]
    rows = (line.format(*each) for each in zip(edges, edges[1:], energy, strict=False))
    header = "start,end,north (MWh)" if "," in line[:6] else "interval,,north (MWh)"
    fleet = read("\n".join([header, *rows]) + "\n", *items)
    check(fleet, north=[4, 8, 12, 10, 10])
    assert told(fleet, "15 min and 1 h long")
