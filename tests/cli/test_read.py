import sys

import pytest

from flwr_vertical_gmm.cli.main import main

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
        "1 h from 2024-01-31T02:00Z",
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
