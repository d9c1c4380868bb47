"""A running node reads a few bad rows as gaps, and tells its owner. `vgmm read` stops at them."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa

from flwr_vertical_gmm import InputError, load_fleet
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.deploy.node.config import DataConfig
from flwr_vertical_gmm.deploy.node.farm_folder import FarmFolder
from flwr_vertical_gmm.deploy.node.farm_source import SourceEvents, sources_of
from flwr_vertical_gmm.deploy.node.sql.settings import QueryConfig
from flwr_vertical_gmm.forecasting.forecast_file import read_forecast
from flwr_vertical_gmm.notices import Caution
from flwr_vertical_gmm.settings.layout import iso, seconds
from tests.deploy.node.farms import HOUR, NEXT

ROWS, AT = 2400, 2390
TIMES = seconds("2024-01-01") + HOUR * np.arange(ROWS)
POWER = np.random.default_rng(0).uniform(1, 60, ROWS).round(2)
SINCE, STAMP = int(TIMES[-500]), iso(TIMES[AT])
UTC = ReadOptions(timezone="UTC")


def lines_of(power=POWER, form="{},{}"):
    return [form.format(iso(time), value) for time, value in zip(TIMES, power, strict=True)]


class Logger:
    """A farm's file, and the problems that its source has reported."""

    def __init__(self, folder):
        self.folder, self.problems = folder, {}

    def source(self, lines, header="time,power_mw", **config):
        (self.folder / "a.csv").write_bytes("\n".join([header, *lines, ""]).encode("latin-1"))
        data = DataConfig(**{"file": "a.csv", "capacity_mw": 60.0, **config})
        farm = FarmFolder("north", data, "data", self.folder, self.folder)
        events = SourceEvents(on_problem=self.problems.__setitem__)
        return sources_of({"north": farm}, lambda name: events)["north"]


@pytest.fixture
def logger(tmp_path):
    return Logger(tmp_path)


def assert_gaps(source, *rows, power=POWER):
    expected = np.where(np.isin(np.arange(ROWS), rows), np.nan, power)
    np.testing.assert_allclose(source.whole().farms[0].power, expected)
    np.testing.assert_allclose(source.recent(SINCE).power, expected[-500:])


@pytest.mark.parametrize("capacity", [60.0, None])
@pytest.mark.parametrize("value", ["9999", "-9999", "65535", "1e38", "inf", "41250", "4e7", "ERR"])
def test_a_bad_value_is_a_gap_whose_time_alone_is_told(logger, value, capacity):
    lines = lines_of()
    for row in (5, AT):
        lines[row] = f"{iso(TIMES[row])},{value}"
    source = logger.source(lines, capacity_mw=capacity)
    assert_gaps(source, 5, AT)
    (notice,) = [each for each in source.whole().notices if isinstance(each, Caution)]
    assert f"{iso(TIMES[5])}, {STAMP}" in notice and STAMP in logger.problems["logger"]
    assert value not in notice + logger.problems["logger"]
    with pytest.raises(InputError, match="line 7"):
        load_fleet(logger.folder / "a.csv", {"a": 60})


@pytest.mark.parametrize(
    "line",
    [
        "2024-04-#9T14:00:00Z,7",
        "2024-04-39T14:00:00Z,7",
        "2024-04-09T94:00:00Z,7",
        "2024-04-09T14:07:00Z,7",
        "2098-04-09T14:00:00Z,7",
        "9999-04-09T14:00:00Z,7",
        "1970-01-01T00:00:00Z,7",
        "04-09 14:00,7",
        "2024-04-09T14",
        "2024-04-0",
        f"{STAMP},4{STAMP},41",
        f"{STAMP},7\n{STAMP},8",
        f'{STAMP},"7',
        f"{STAMP},7\0\0\0\0",
        f"{STAMP},\xff7",
    ],
)
def test_a_bad_line_is_a_gap(logger, line):
    lines = lines_of()
    lines[AT] = line
    assert_gaps(logger.source(lines), AT)
    assert "2024-04-09T1" in logger.problems["logger"]


@pytest.mark.parametrize(
    ("rest", "absent"),
    [("T2,9999", "zero"), ("T2,ERR", "zero"), ("T2,9999", None), ("T", None), ("#2,7", None)],
)
def test_one_turbines_bad_row_leaves_a_gap_in_the_sum(logger, rest, absent):
    first, second = (lines_of(POWER / 2, f"{{}},{name},{{}}") for name in ("T1", "T2"))
    second[AT] = f"{STAMP},{rest}"
    lines = [line for pair in zip(first, second, strict=True) for line in pair]
    read = ReadOptions(sum=True, absent=absent)
    assert_gaps(logger.source(lines, "time,turbine,power_mw", read=read), AT)


def test_a_long_file_whose_ends_alone_are_read_gets_the_same_verdicts(logger):
    lines = lines_of(form="{},{}," + "remark " * 20)
    lines[AT], lines[AT + 1] = f"{STAMP},41250,", f"{STAMP},4{STAMP},41,"
    # Dated before all that a forecast needs, it must not pass for the start of that.
    lines.insert(AT - 100, "2024-01-11T00:00:00Z,,")
    source = logger.source(lines, "time,power_mw,remark", capacity_mw=None)
    assert_gaps(source, AT, AT + 1)


def test_a_sisters_bad_value_costs_nothing(logger):
    lines = lines_of(form="{},{},7")
    lines[AT] += "ERR"
    assert_gaps(logger.source(lines, "time,north (MW),south (MW)"))
    assert logger.problems["logger"] is None


def test_files_that_disagree_leave_a_gap(logger):
    (logger.folder / "a.old.csv").write_text(f"time,north (MW)\n{lines_of()[AT - 1]}\n{STAMP},7\n")
    read = ReadOptions(step=HOUR)
    assert_gaps(logger.source(lines_of(), "stamp,north (MW)", file="a*.csv", read=read), AT)


def test_a_code_is_judged_by_the_weeks_around_it(logger):
    power = POWER * np.where(np.arange(ROWS) < 500, 1000, 40)
    power[[100, AT]] = 9999
    source = logger.source(lines_of(power), "time,power_kw")
    assert_gaps(source, AT, power=power)


@pytest.mark.parametrize("capacity", [60.0, None])
def test_bad_rows_of_a_query_are_gaps(logger, monkeypatch, capacity):
    monkeypatch.setenv("VGMM_DATABASE_URL", url := f"sqlite:///{logger.folder}/db")
    frame = pd.DataFrame({"time": TIMES, "power_mw": POWER.astype(str)})
    frame.loc[AT : AT + 2, "power_mw"] = "9999", "ERR", "41250"
    frame.loc[AT + 3, "time"] *= 2
    frame.to_sql("t", sa.create_engine(url, poolclass=sa.NullPool), index=False)
    query = QueryConfig("SELECT * FROM t WHERE time >= :since_seconds")
    source = logger.source([], file=None, sql=query, capacity_mw=capacity)
    assert_gaps(source, *range(AT, AT + 4))


@pytest.mark.parametrize("code", [9999, -77])
def test_a_week_of_codes_is_a_week_of_gaps(logger, code):
    power = POWER.copy()
    power[AT - 168 : AT] = code
    assert_gaps(logger.source(lines_of(power)), *range(AT - 168, AT))


@pytest.mark.parametrize(("capacity", "hours"), [(60.0, ROWS), (60.0, 30), (None, 30), (None, 600)])
def test_a_lasting_wrong_unit_is_an_error(logger, capacity, hours):
    power = POWER * np.where(np.arange(ROWS) < ROWS - hours, 1, 1000)
    source = logger.source(lines_of(power), capacity_mw=capacity)
    for read in (source.whole, lambda: source.recent(int(TIMES[-1300]))):
        with pytest.raises(InputError, match="unit"):
            read()


def test_a_week_in_the_wrong_unit_that_is_over_stops_only_a_fit(logger):
    power = POWER.copy()
    power[-300:-100] *= 1000
    source = logger.source(lines_of(power))
    assert np.isnan(source.recent(SINCE).power).sum() == 200
    with pytest.raises(InputError, match="wrong unit"):
        source.whole()


def test_a_farm_that_grows_keeps_its_rows_or_is_told(logger):
    power = POWER * np.where(np.arange(ROWS) < ROWS - 72, 1, 10)
    assert_gaps(logger.source(lines_of(power), capacity_mw=None), power=power)
    power = POWER * np.where(np.arange(ROWS) < ROWS - 72, 1, 2)
    logger.source(lines_of(power)).recent(SINCE)
    assert "If the farm has grown" in logger.problems["logger"]


def test_many_unreadable_times_are_an_error(logger):
    lines = [f"{pd.Timestamp(t, unit='s'):%d/%m/%Y %H:%M},7" for t in TIMES[:360]]
    with pytest.raises(InputError, match="is no date"):
        logger.source(lines, read=replace(UTC, day_first=False)).whole()


@pytest.mark.slow
def test_a_node_forecasts_and_fits_on_and_is_healthy_a_day_later(farms, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("flwr_vertical_gmm"), "propagate", True)
    path = farms.folder / "north" / "output.csv"
    lines = path.read_text().splitlines()
    for time in (NEXT - 200 * HOUR, NEXT - HOUR):
        row = 1 + (time - seconds("2024-01-01")) // HOUR
        lines[row] = f"{lines[row].partition(',')[0]},9999"
    for hours, problems in ((0, ["logger"]), (1, ["logger"]), (24, [])):
        path.write_text("\n".join([*lines[: row + 2 + hours], ""]))
        farms.forecast(NEXT + hours * HOUR)
        assert read_forecast(farms.farm().forecast_file).issue_times[-1] == NEXT + hours * HOUR
        assert list(farms.logbook.snapshot().farms["north"].problems) == problems
    assert sum(f"next to {iso(NEXT - HOUR)}" in line for line in farms.log) == 1
    assert caplog.text.count(iso(NEXT - 200 * HOUR)) == 1
    before = farms.node().model().fingerprint
    for name in ("north", "east", "south"):
        farms.configure(
            name,
            policy=replace(
                farms.node().config.policy, values_per_equation=0, min_days=0, min_component_rows=0
            ),
        )
    farms.fit()
    assert farms.node().model().fingerprint != before
