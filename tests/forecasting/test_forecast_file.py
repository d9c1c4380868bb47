from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting import appending, forecast_file
from flwr_vertical_gmm.forecasting.forecast import Block, Forecast
from flwr_vertical_gmm.forecasting.forecast_file import (
    LEVELS,
    append_forecast,
    read_forecast,
    read_missing,
    read_since,
    write_forecast,
)
from flwr_vertical_gmm.forecasting.scale import Scale
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
from tests.forecasting.plain_fit import HOUR, START

FIXTURES = Path(__file__).parent / "fixtures"
NAMES = ("=1+1", 'a,"b";=c', "'quoted", "Ōhau")


def normal(hours, mean=0.5, capacity=40.0, step=HOUR):
    """Forecasts for two horizons. At hour 1 some farms were missing."""
    mixture = ConditionalMixture(
        np.ones((1, 1)), np.full((1, 1, 2), mean), np.diag([0.01, 0.16])[None]
    )
    scale, horizons = Scale.fixed(1, 2, angular=False), np.array([1, 3])
    blocks = [
        Block(np.array([START + HOUR * hour]), horizons, mixture, scale, NAMES * (hour == 1))
        for hour in hours
    ]
    return Forecast(blocks, step, capacity, "MW")


def write_many(path, hours):
    (block,) = normal([0])._blocks
    many = block.take(np.zeros(len(hours), int))._replace(times=START + HOUR * np.array(hours))
    write_forecast(path, Forecast([many], HOUR, 40.0, "MW"))


def assert_frozen(folder):
    for name in ("forecast.csv", "missing.csv"):
        assert (folder / name).read_bytes() == (FIXTURES / name).read_bytes()


def test_the_formats_are_frozen(tmp_path):
    write_forecast(tmp_path / "forecast.csv", normal([1, 0]))
    assert_frozen(tmp_path)
    rows = read_forecast(FIXTURES / "forecast.csv")
    assert ((rows.issue_times - START) // HOUR).tolist() == [0, 0, 1, 1]
    assert ((rows.target_times - START) // HOUR).tolist() == [1, 3, 2, 4]
    np.testing.assert_allclose(rows.values[1], norm.ppf(LEVELS, 20, 16).clip(0, 40), rtol=1e-6)
    assert read_missing(FIXTURES / "forecast.csv") == {START + HOUR: NAMES}


def test_missing_farms_are_listed_only_while_there_are_any(tmp_path):
    write_forecast(tmp_path / "forecast.csv", normal([1]))
    write_forecast(tmp_path / "forecast.csv", normal([]))
    assert [path.name for path in tmp_path.iterdir()] == ["forecast.csv"]
    assert read_forecast(tmp_path / "forecast.csv").values.shape == (0, 19)


def test_rounding_lifts_no_quantile_above_capacity(tmp_path):
    write_forecast(tmp_path / "forecast.csv", normal([0], capacity=39.99999999))
    assert read_forecast(tmp_path / "forecast.csv").values.max() == 39.99999


def test_appending_issues_each_time_once(tmp_path):
    path = tmp_path / "forecast.csv"
    added = [
        append_forecast(path, each) for each in (normal([0]), normal([0, 1]), normal([1], 0.9))
    ]
    assert [len(rows.horizons) for rows in added] == [2, 2, 0]
    assert_frozen(tmp_path)


@pytest.mark.parametrize("killed", [False, True], ids=["disk full", "killed"])
@pytest.mark.parametrize("name", ["forecast.csv", "missing.csv"])
def test_appending_recovers_from_a_write_that_was_cut_short(tmp_path, monkeypatch, name, killed):
    path, append = tmp_path / "forecast.csv", appending._append
    append_forecast(path, normal([0]))

    def cut_short(target, content, size):
        append(target, content[:-5] if target.name == name else content, size)
        if target.name == name:
            raise OSError("No space left")

    with monkeypatch.context() as patch:
        patch.setattr(appending, "_append", cut_short)
        if killed:
            patch.setattr(appending, "recover", lambda paths: None)
        with pytest.raises(OSError, match="No space"):
            append_forecast(path, normal([1]))
    assert read_since(path, None).issue_times.tolist() == [START, START]
    append_forecast(path, normal([1]))
    assert_frozen(tmp_path)
    assert len(list(tmp_path.iterdir())) == 2


def test_appending_reads_and_writes_only_the_end_of_a_long_file(tmp_path, monkeypatch):
    path, batches = tmp_path / "forecast.csv", []
    write_many(path, range(2, 1200))
    before, inode = path.read_bytes(), path.stat().st_ino

    def counted(path):
        for lines in appending.lines_backwards(path):
            batches.append(len(lines))
            yield lines

    monkeypatch.setattr(forecast_file, "lines_backwards", counted)
    assert len(append_forecast(path, normal([1199, 1200])).horizons) == 2
    assert max(batches) < 400 and len(batches) == 2
    assert path.stat().st_ino == inode and path.read_bytes().startswith(before)
    for found, expected in zip(read_since(path, None), read_forecast(path), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)
    assert read_since(path, START + 1199 * HOUR).horizons.tolist() == [1, 3]


def test_an_earlier_time_is_put_in_its_place(tmp_path):
    append_forecast(tmp_path / "forecast.csv", normal([1]))
    assert len(append_forecast(tmp_path / "forecast.csv", normal([0, 1])).horizons) == 2
    assert_frozen(tmp_path)


def test_a_file_that_ends_with_old_times_gets_no_time_twice(tmp_path):
    path = tmp_path / "forecast.csv"
    write_many(path, range(2, 600))
    header, *lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join([header, *lines[800:], *lines[:800]]))
    assert len(append_forecast(path, normal([599, 600])).horizons) == 2


def test_a_fit_with_another_step_starts_a_new_file_and_keeps_the_old(tmp_path):
    path = tmp_path / "forecast.csv"
    write_forecast(path, normal([0, 1]))
    append_forecast(path, normal([1, 2], step=1800))
    rows = read_forecast(path)
    assert ((rows.target_times - rows.issue_times) // rows.horizons).tolist() == [1800] * 4
    for name in ("forecast", "missing"):
        old = tmp_path / f"{name}-3600s-until-2024-01-01T010000Z.csv"
        assert old.read_bytes() == (FIXTURES / f"{name}.csv").read_bytes()


def test_appending_leaves_a_foreign_file_untouched(tmp_path):
    path = tmp_path / "forecast.csv"
    path.write_text("time,power\n")
    with pytest.raises(InputError, match="nothing was added"):
        append_forecast(path, normal([0]))
    assert path.read_text() == "time,power\n"


def test_a_file_saved_again_by_a_spreadsheet_reads_the_same(tmp_path):
    text = (FIXTURES / "forecast.csv").read_text().replace(",", ";").replace(".", ",")
    (tmp_path / "a.csv").write_text(text, encoding="utf-16", newline="\r\n")
    saved, original = read_forecast(tmp_path / "a.csv"), read_forecast(FIXTURES / "forecast.csv")
    for found, expected in zip(saved, original, strict=True):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("last", ["40", "39.5", "9"])
def test_a_file_saved_again_without_its_last_line_break_keeps_that_row(tmp_path, caplog, last):
    path = tmp_path / "forecast.csv"
    write_forecast(path, normal(range(4), mean=0.1))
    path.write_text(f"{path.read_text().rpartition(',')[0]},{last}")
    rows = read_forecast(path)
    assert (len(rows.values), rows.values[-1, -1]) == (8, float(last))
    assert not caplog.text


@pytest.mark.parametrize(("hours", "beyond"), [(4, -7), (4, 1), (0, 1)])
def test_what_a_dead_writer_added_is_not_read(tmp_path, monkeypatch, hours, beyond):
    def die(path, content, size):
        path.write_bytes(path.read_bytes() + content[: content.index(b"\n") + beyond])
        raise SystemExit

    path = tmp_path / "forecast.csv"
    write_forecast(path, normal(range(hours), mean=0.1))
    monkeypatch.setattr(appending, "_append", die)
    monkeypatch.setattr(appending, "recover", lambda paths: None)
    with pytest.raises(SystemExit):
        append_forecast(path, normal([4], mean=0.1))
    assert len(read_forecast(path).values) == 2 * hours


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [("q95", "q96", "not a forecast file"), (",20,", ",,", "lacks a quantile")],
)
def test_a_damaged_file_is_refused(tmp_path, old, new, words):
    (tmp_path / "a.csv").write_text((FIXTURES / "forecast.csv").read_text().replace(old, new))
    with pytest.raises(InputError, match=words):
        read_forecast(tmp_path / "a.csv")
