import re
import sys
from pathlib import Path

import pytest

from flwr_vertical_gmm.cli.main import main
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.writing import csv_line

EXPORT = "Zeit;Leistung (kW)\n31.01.2024 01:00;1.500,5\n31.01.2024 02:00;\n31.01.2024 03:00;-2,0\n"


@pytest.fixture
def vgmm_read(tmp_path, monkeypatch, capsys):
    def run(text, *arguments):
        (tmp_path / "north.csv").write_text(text, encoding="utf-8")
        monkeypatch.setattr(sys, "argv", ["vgmm", "read", str(tmp_path / "north.csv"), *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


def test_csv_is_the_clean_table_and_reads_back_the_same(vgmm_read):
    clean = (
        "timestamp,north\n2024-01-31T00:00:00Z,1.5005\n2024-01-31T01:00:00Z,\n"
        "2024-01-31T02:00:00Z,-0.002\n"
    )
    assert vgmm_read(EXPORT, "--timezone", "Europe/Vienna", "--csv") == (0, clean, "")
    assert vgmm_read(clean, "--csv")[:2] == (0, clean)


def test_summary_shows_the_reading_and_notices_go_apart(vgmm_read):
    code, out, err = vgmm_read(EXPORT)
    assert code == 0
    for fact in (
        "'Zeit'",
        "UTC, assumed",
        "kW",
        "3 intervals of 1 h",
        "1 h from 2024-01-31T02:00:00Z",
    ):
        assert fact in out
    assert "read as UTC" in err


def test_an_error_prints_no_table(vgmm_read):
    code, out, err = vgmm_read(EXPORT, "--power", "Wind", "--csv")
    assert (code, out) == (2, "")
    assert "no column is called 'Wind'" in err


def test_names_stay_text(vgmm_read):
    assert "[red]a\\x1b" in vgmm_read(EXPORT, "--farm", "[red]a\x1b")[1]
    assert vgmm_read(EXPORT, "--farm", "=1,2", "--csv")[1].startswith('timestamp,"\'=1,2"\n')


@pytest.mark.parametrize(("name", "cell"), [("a;=1", '"a;=1"'), (" =x", "' =x"), ("@x", "'@x")])
def test_no_spreadsheet_finds_a_formula_in_a_name(name, cell):
    assert csv_line([name]) == f"{cell}\n"


def test_the_clean_table_leaves_excluded_intervals_empty(vgmm_read):
    text = "time,MW,cut\n2024-01-31T00:00Z,1,yes\n2024-01-31T01:00Z,2,no\n"
    out = vgmm_read(text, "--read", "exclude=cut", "--csv")[1]
    assert out == "timestamp,north\n2024-01-31T00:00:00Z,\n2024-01-31T01:00:00Z,2\n"


def test_what_is_suspicious_is_shown_once_and_as_a_warning(vgmm_read):
    text = "time,MW\n" + "".join(f"2024-01-31T0{hour}:00Z,7\n" for hour in range(8))
    _, out, err = vgmm_read(text)
    assert "Suspicious:\n  Farm 'north': frozen" in out and "frozen at" not in err
    assert "Warning: Farm 'north': frozen" in vgmm_read(text, "--csv")[2]


DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize("name", ["reading-data.md", "weather.md"])
def test_the_manuals_first_example(vgmm_read, name):
    page = (DOCS / name).read_text(encoding="utf-8")
    export = re.search(r"```csv\n(.*?)```", page, re.DOTALL)[1]
    options, table = re.search(r"\$ vgmm read \w+.csv (.*?)\n(.*?)```", page, re.DOTALL).groups()
    assert vgmm_read(export, *options.split()) == (0, table, "")


def test_the_manual_has_every_option():
    page = (DOCS / "reading-data.md").read_text(encoding="utf-8")
    assert [key for key in vars(ReadOptions()) if f"`{key}`" not in page] == []


RUN = "2024-01-31T00:00:00Z,2024-01-31T03:00:00Z"


@pytest.mark.parametrize(
    ("text", "clean"),
    [
        (
            "init,lead,ws100\n2024-01-31T00:00Z,3,7.5\n",
            f"issue_time,target_time,ws100\n{RUN},7.5\n",
        ),
        (
            f"site,init,valid,u\na,{RUN},1\n=b,{RUN},2\n",
            f"farm,issue_time,target_time,u\na,{RUN},1\n'=b,{RUN},2\n",
        ),
        (
            f"issued,time,P10 (kW),P90 (kW)\n{RUN},500,2500\n",
            f"issue_time,target_time,q10,q90\n{RUN},0.5,2.5\n",
        ),
        (f"issued,time,power (MW)\n{RUN},2\n", f"issue_time,target_time,point\n{RUN},2\n"),
    ],
)
def test_weather_and_forecasts_are_told_from_output_by_their_header(vgmm_read, text, clean):
    assert vgmm_read(text, "--csv")[:2] == (0, clean)


def test_the_summary_of_weather_says_how_each_column_was_read(vgmm_read):
    text = "made,fh,WindSpeed:100,t2m\n2024-01-31 01:00,3,7.5,280\n2024-01-31 07:00,3,8.5,281\n"
    options = "--read weather:rename=made=issue_time --timezone Europe/Vienna"
    code, out, _ = vgmm_read(text, *options.split())
    words = " ".join(out.split())
    assert code == 0 and "Target time: the lead in 'fh' Zone: Europe/Vienna" in words
    assert "2, from 2024-01-31T00:00:00Z to 2024-01-31T06:00:00Z, every 6 h" in words
    assert "wind speed at 100 m 7.50 8.00 8.50 0" in words and "t2m a number" in words


def test_output_beside_wind_or_a_time_of_writing_stays_output(vgmm_read):
    rows = "".join(f"2024-01-31T0{k}:00Z,2024-02-01T00:00Z,8,{k}\n" for k in range(2))
    out = vgmm_read("time_utc,created_at,wind speed,power (MW)\n" + rows, "--csv", "--time", "1")[1]
    assert out.startswith("timestamp,north\n")
    assert "conflicts with" in vgmm_read("time,ws,MW\n2024-01-31,8,1\n2024-01-31,8,2\n")[2]
