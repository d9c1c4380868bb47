"""Forms of file, time and number, each with its right reading or its refusal."""

import re

import pytest

from flwr_vertical_gmm.errors import InputError
from tests.data.exports import (
    CLEAN,
    NORTH,
    VIENNA,
    timed,
    valued,
)


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\n" + CLEAN.replace(",", ";"),
        "```csv\n" + CLEAN + "```\n",
        "From,2024-01-31\nTo,2024-02-01\n\n" + CLEAN,
        "# A comment, with a comma\n# " + CLEAN,
        CLEAN + "Total,4.0\n",
        CLEAN + CLEAN,
        valued("north;1500;kW", "north;2500;kW", header="site;value;unit"),
        valued("1.5;7", "2.5;8", header="north_power;north_speed"),
        valued("1500", "2500", header="north (K W)"),
        CLEAN.replace("north\n", "north\n[UTC],[-]\n"),
        CLEAN.replace(",", " "),
        CLEAN.replace(",", ', "').replace("5\n", '5"\n').replace("h\n", 'h"\n'),
        CLEAN.replace("time,", ","),
        CLEAN.replace("north", '"north\n(MW)"'),
        CLEAN.replace("1.5", "\uff11.\uff15"),
        ",time,north\n0,2024-01-31T00:00Z,1.5\n1,2024-01-31T01:00Z,2.5\n",
        "time,north,Total\n2024-01-31T00:00Z,1.5,9\n2024-01-31T01:00Z,2.5,9\n",
        "Output in kW\ntime,north\n2024-01-31T00:00Z,1500\n2024-01-31T01:00Z,2500\n",
        "Time zone: UTC+2\n" + timed("2024-01-31 02:00", "2024-01-31 03:00"),
        timed("2024-01-31 02:00", "2024-01-31 03:00", header="Time (UTC+2)"),
        timed("2024-01-31 01:00", "2024-01-31 02:00", header="Interval ending"),
        timed("2024-01-30T19:00-05:00", "2024-01-30T20:00-0500"),
        timed("2024-01-31 01:00 CET", "2024-01-31 02:00 CET"),
        timed("2024-01-31T00:00Z/2024-01-31T01:00Z", "2024-01-31T01:00Z/2024-01-31T02:00Z"),
        timed("Wed, 31 Jan 2024 00:00:00 GMT", "Wed, 31 Jan 2024 01:00:00 GMT"),
        timed("Jan 31, 2024 12:00 AM", "Jan 31, 2024 1:00 AM"),
        timed("31.01.24 00:00", "31.01.24 01:00"),
        timed("202401310000", "202401310100"),
        timed("2024013100", "2024013101"),
        timed("2024-01-31;0", "2024-01-31;1", header="Date;Hour"),
        timed("2024-01-31;1", "2024-01-31;2", header="Date;Hour"),
        timed("20240131;0000", "20240131;0100", header="Date;Time"),
        timed("45322;0", "45322;0.0416667", header="Date;Time"),
        timed("31.01.2024;00:00-01:00", "31.01.2024;01:00-02:00", header="Date;Time"),
        timed("2024;1;31;0", "2024;1;31;1", header="Year;Month;Day;Hour"),
        timed(
            "31.01.2024;01:00;02:00;CET",
            "31.01.2024;02:00;03:00;CET",
            header="Datum;von;bis;Zeitzone",
        ),
        timed(
            "2024-01-31 01:00;2024-01-31 00:00",
            "2024-01-31 02:00;2024-01-31 01:00",
            header="HourDK;HourUTC",
        ),
    ],
)
def test_reads_as_the_clean_file(megawatts, text):
    assert megawatts(text) == NORTH


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", [], "is empty"),
        ("time,north\n", [], "no rows with a date"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", [], "not text"),
        (b"\xd0\xcf\x11\xe0", [], "Save it as xlsx"),
        (b"\x1f\x8b\x08\0\0", [], "damaged"),
        (b"PAR1....", [], "damaged"),
        (CLEAN.replace("north", "øæåøæå").encode() + b"\xe9", [], "line 4: .*not UTF-8"),
        (CLEAN, ["header=3"], "no dated rows below the header"),
        (valued("1;kW", "2;MW", header="value;unit"), [], "line 3: .*where=unit=UNIT"),
        (valued("power;1", header="signal;x") + valued("speed;2", header="signal;x"), [], "where="),
        (CLEAN, ["encoding=klingon"], "encoding 'klingon' is unknown"),
        (CLEAN, ["power=south"], "no column is called 'south'.*--power.*'north'"),
        (CLEAN + "2024-01-31T02:00Z,3,5\n", [], "line 4: it has more cells"),
        (CLEAN.replace("1.5", '"1.5'), [], "line 2: .*quotation mark"),
        (CLEAN + "2024-01-31T01:00Z,7\n", [], "line 4: '7'.*conflicts with 2.5.*line 3.*01:00:00Z"),
        (CLEAN.replace("north\n", "north\nsoon,1.0\n"), [], "line 2: 'soon'.* is not a time"),
        (CLEAN + "2024-02-30T00:00Z,3\n", [], "line 4: .* is no date"),
        (CLEAN + "2204-01-31T00:00Z,3\n", [], "line 4: .*Correct its year"),
        (CLEAN + "2024-01-31 02:00,3\n", [], "line 4: .*--timezone"),
        (valued("1,234", "12"), [], "line 2: '1,234'.*--read decimal="),
        (valued("1,5", "2,5", "3.5"), [], "line 4: '3.5'.*decimal mark"),
        (valued("1", "2", "about 3"), [], "line 4: .*--read 'missing=about 3'"),
        (valued("1", "2", "inf"), [], "line 4: 'inf'.*not a finite number"),
        (valued("1", "-9999", "3"), [], "line 3: .*sentinel.*--read missing=-9999 "),
        (valued("1;2", "3;4", header="north;North"), [], "columns 2 and 3"),
        (valued("1;2", "3;4", header="Power;Energy"), [], "--power one of: 'Power', 'Energy'"),
        (timed("01/02/2024 00:00", "01/02/2024 01:00"), [], "line 2: .*day_first=true"),
        (timed("13/02/2024 00:00", "02/14/2024 01:00"), [], "line 2: .*line 3: .*month first"),
        (timed("2024-07-01 00:00 CET", "2024-07-01 01:00 CET"), [], "line 2: .*--timezone"),
        (timed("2024-07-01 00:00 IST", "2024-07-01 01:00 IST"), [], "line 2: .*--timezone"),
        (timed("2024-03-31 01:00", "2024-03-31 02:00"), [VIENNA], "line 3: .*does not exist"),
        (timed(*(f"2024-10-27 0{h}:00" for h in (1, 2, 3))), [VIENNA], "line 3: .*repeated_hour"),
        (timed(*(f"2024-10-27 0{h}:00" for h in (3, 2, 0, 4, 2, 1))), [VIENNA], "repeated_hour"),
        (timed(*(f"2024-10-27 0{h}:00" for h in (1, 2, 2, 3))), [], "conflicts.*--timezone"),
        (timed("2024-10-27;1", "2024-10-27;50", header="Date;Period"), [], "line 3: .*--timezone"),
        (timed("2024-10-27;1", "2024-10-27;2", header="Date;Period"), [], "step=SECONDS"),
        (
            timed(*(f"2024-01-31 00:{m}" for m in (10, 20, 30, 41, 50))),
            [],
            "line 5: .*off the step",
        ),
        (timed("2024-01-31 00:00"), [], "line 2: .*step=SECONDS"),
    ],
)
def test_refusal_names_the_file_line_cause_and_option(read, text, options, message):
    with pytest.raises(InputError, match=f"export.csv.*{message}"):
        read(text, *options)


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        (timed("2024-01-31 00:00", "2024-01-31 01:00"), "read as UTC"),
        (timed("01/02/2024 23:00", "02/02/2024 00:00"), "line 2: .*with the day first"),
        (timed("2024-01-31 23:00", "2024-01-31 24:00"), "ends of their intervals"),
        (timed("45322", "45322.0416667"), "spreadsheet"),
        (CLEAN, "read in MW"),
        (CLEAN + "Total,4\n", "line 4: left out"),
        (CLEAN + "2024-01-31T02:00Z\n", "line 4: it has fewer cells"),
        (CLEAN + "2042-01-31T02:00Z,3\n", "line 4: .*Check its year"),
        (CLEAN.replace("north", "nørth").encode("cp1252"), "cp1252"),
    ],
)
def test_every_assumption_is_told(read, text, notice):
    assert re.search(notice, "\n".join(read(text).notices))


def test_a_file_that_states_everything_needs_no_notice(read):
    assert read(CLEAN.replace("north", "north_mw")).notices == ()


@pytest.mark.parametrize("name", ["Wind output - 15 min values", "Power (10-min avg)", "MW 5min"])
def test_minutes_in_a_header_are_no_minimum(read, name):
    (farm,) = read(f"time,{name},wind speed\n2024-01-31T00:00Z,1,8\n2024-01-31T01:00Z,2,9\n").farms
    assert farm.power.tolist() == [1, 2]
