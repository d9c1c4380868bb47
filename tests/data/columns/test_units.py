import pytest

from flwr_vertical_gmm.data.columns.units import converted
from flwr_vertical_gmm.notices import Caution
from tests.data.exports import (
    check,
    table,
    told,
)


def quarter_hours(header, above=""):
    return above + table(header, [2500, 2000], 15)


@pytest.mark.parametrize(
    ("header", "megawatts"),
    [
        *((f"Energy (kW{join}h)", 10) for join in " \u00b7\u22c5*.-_\u00a0\u2011"),
        ("Energy MW-hr", 10_000),
        ("Energy [MWhrs]", 10_000),
        ("energy_kw_h", 10),
        ("Energy (kilowatt-hours)", 10),
        ("Energie in Kilowattstunden", 10),
        ("Energy (W h)", 0.01),
        ("EnergyKWH", 10),
        ("EnergyKwh", 10),
        ("Energy (kWh/15min)", 10),
        ("Energy (\u043a\u0412\u0442\u00b7\u0447)", 10),
        ("ActivePowerKW", 2.5),
        ("activepowerkw", 2.5),
        ("ActivePowerW", 0.0025),
        ("METEREDKWH", 10),
        ("NETKW", 2.5),
        ("ActivePowerKwAvg", 2.5),
        ("kWOutput", 2.5),
        ("P1kW", 2.5),
        ("Power (kWe)", 2.5),
        ("Power (kW_el)", 2.5),
        ("Power (Kilowatts)", 2.5),
        ("Power (Watt)", 0.0025),
        ("Power (kW h/h)", 2.5),
        ("Power kW hourly", 2.5),
        ("Power kW (3 MW)", 2.5),
    ],
)
def test_spellings(read, megawatts, header):
    fleet = read(quarter_hours(header))
    (farm,) = fleet.farms
    assert converted(farm.power, farm.unit, "MW")[0] == pytest.approx(megawatts)
    assert fleet.notices == ()


@pytest.mark.parametrize(
    "text",
    [
        quarter_hours("north", "Values in kW h\n"),
        quarter_hours("north\n,kW\u00b7h"),
        table("north,Unit", ["2500,kW-hr", "2000,kWh"], 15),
    ],
)
def test_spellings_outside_the_header(read, text):
    fleet = read(text)
    check(fleet, north=[10_000, 8000])
    assert fleet.farms[0].unit == "kW"


def test_the_option_takes_the_same_spellings(read):
    check(read(quarter_hours("north"), "unit=kW h"), north=[10_000, 8000])


@pytest.mark.parametrize(
    "text",
    [
        *(
            quarter_hours(f"Output ({unit})")
            for unit in ("GJ", "TWh", "x1000 kW", "10\u00b3 kW", "\u4e07kW", "kW/h", "MWh/day")
        ),
        quarter_hours("Output", "Unit: thousand kWh\n"),
        quarter_hours("Output\n,GJ"),
        table("Output,Unit", ["2500,GJ", "2000,GJ"], 15),
    ],
)
def test_a_unit_that_would_be_misread_is_refused(read, refusal, text):
    assert "not understood" in refusal(text)
    assert read(text, "unit=kW").farms[0].power.tolist() == [2500, 2000]


@pytest.mark.parametrize("unit", ["kVA", "p.u.", "%", "0.1 kW", "kWp"])
def test_what_only_looks_like_a_unit_gets_a_warning(read, unit):
    (text,) = told(read(quarter_hours(f"Output ({unit})"), "power=2"), "looks like a unit")
    assert isinstance(text, Caution)


@pytest.mark.parametrize(
    "name", ["Gwen", "James Watt", "Hawkwind", "BlackWater", "Block W", "KwaZulu"]
)
def test_names_hold_no_unit(read, name):
    fleet = read(quarter_hours(name))
    assert (fleet.farms[0].name, fleet.farms[0].unit, len(fleet.notices)) == (name, "MW", 1)
