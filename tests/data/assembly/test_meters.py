import numpy as np
import pytest

from flwr_vertical_gmm.notices import Suspicion
from tests.data.exports import (
    NAN,
    check,
    remedies,
    start_of,
    table,
    told,
    wind,
)

POWER = wind(120)


def beside_north(values, header="south"):
    return table(
        f"north,{header}", [f"{a},{b:.2f}" for a, b in zip(POWER, values, strict=True)], 30
    )


@pytest.mark.parametrize("restart", [120, 70, 48], ids=["never", "once", "daily"])
def test_a_cumulative_meter_is_pointed_out_and_can_be_read(read, restart):
    counted = np.concatenate([np.cumsum(POWER[k : k + restart]) for k in range(0, 120, restart)])
    text = beside_north(counted, "south (MWh)")
    (warning,) = told(read(text), "cumulative meter")
    assert isinstance(warning, Suspicion)
    yes, no = remedies(warning)
    expected = np.r_[np.where(np.arange(1, 120) % restart, 2 * POWER[1:], NAN), NAN]
    north, south = read(text, yes).farms
    np.testing.assert_array_equal(north.power, POWER)
    np.testing.assert_allclose(south.power, expected)
    assert not told(read(text, no), "cumulative meter")


@pytest.mark.parametrize(
    ("options", "first", "expected"),
    [
        ([], "00:00", [4, 6, NAN]),
        (["stamps=start"], "00:00", [NAN, 4, 6]),
        (["stamps=end"], "23:30", [NAN, 4, 6]),
    ],
)
def test_when_a_meter_was_read(read, options, first, expected):
    fleet = read(table("north (kWh)", [100, 102, 105], 30), "cumulative=true", *options)
    check(fleet, north=expected)
    assert start_of(fleet)[11:] == first


def test_a_reading_lost_as_zero_leaves_a_gap_and_no_spike(read):
    text = table("north", [5000, 5002, 5005, 0, 5011, 5013, 5014])
    check(read(text, "cumulative=true"), north=[2, 3, NAN, NAN, 2, 1, NAN])


@pytest.mark.parametrize("capacities", [None, "north,50\nsouth,50\n"])
def test_export_with_a_minus_sign_is_refused_by_name(read, refusal, capacities):
    power = np.where(np.arange(120) % 7, POWER, -0.1)
    text = beside_north(-power)
    turn, _ = remedies(refusal(text, capacities=capacities))
    check(read(text, turn, capacities=capacities), north=POWER, south=power)
    assert "leave out" in refusal(text, "north:sign=negative", turn)


def test_a_meter_is_named_where_it_passes_the_capacity(refusal):
    assert "cumulative=true" in refusal(beside_north(POWER.cumsum()), capacities="south,50\n")


def test_a_standing_farm_draws_power(read):
    own_use = -wind(24) / 1000
    fleet = read(table("north", own_use))
    check(fleet, north=own_use)
    _, keep = remedies(*told(fleet, "mostly negative"))
    assert not told(read(table("north", own_use), keep), "mostly negative")
    assert not told(read(table("north", [*own_use, *POWER[:5]])), "mostly negative")
