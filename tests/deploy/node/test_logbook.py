"""A farm's own log and status say when it got no forecast, and why."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from flwr.app import ConfigRecord, Message, RecordDict

from flwr_vertical_gmm import FederationError, LayoutSettings, __version__
from flwr_vertical_gmm.deploy.documents import alone
from flwr_vertical_gmm.deploy.node import farm_source
from flwr_vertical_gmm.deploy.node.link import ClockError
from flwr_vertical_gmm.deploy.node.record import FarmRecord, NodeRecord
from flwr_vertical_gmm.deploy.node.status import NodeStatus
from flwr_vertical_gmm.forecasting.forecast_file import read_forecast
from flwr_vertical_gmm.forecasting.tracking import load_tracks
from flwr_vertical_gmm.settings.layout import iso, seconds
from tests.deploy.node.farms import END, HOUR, NAMES, NEXT, vgmm

OVERDUE = NEXT + HOUR + 900


@pytest.fixture
def watched(farms):
    farms.wait_until(farms.now)
    with alone(farms.node().lock, ""):
        yield farms


def missed(farms):
    return {each["issue_time"]: each["reason"] for each in farms.status()["missed"]}


def test_a_forecast_that_came_is_logged_and_never_missed(watched):
    watched.keep_rows(NEXT)
    watched.forecast()
    watched.forecast()
    watched.wait_until(OVERDUE)
    assert watched.log[2:] == [f"Forecast written for {iso(NEXT)}."]
    status = watched.status()
    assert status["healthy"] and status["connected"] and not status["missed"]
    assert (status["newest_forecast"], status["newest_row"]) == (iso(NEXT), iso(NEXT + HOUR))
    assert status["counts"]["forecasts"] == 1


def test_when_every_row_is_late_it_says_so_until_the_forecast_comes(watched):
    for name in NAMES[:3]:
        watched.keep_rows(NEXT - HOUR, name)
    watched.forecast()
    watched.forecast()
    watched.wait_until(OVERDUE)
    (line,) = watched.log[2:]
    assert line.startswith(f"No forecast for {iso(NEXT)}: no farm had a current value")
    assert line in vgmm("status", watched.folder / "north").output
    assert watched.status()["problems"] == [line]

    for name in NAMES[:3]:
        watched.keep_rows(NEXT, name)
    watched.forecast()
    status = watched.status()
    assert status["healthy"] and not status["missed"]
    assert status["counts"]["missed"] == 1


def test_a_repeat_that_gives_nothing_does_not_disown_the_first_forecast(watched):
    watched.forecast()
    for name in NAMES[:3]:
        watched.keep_rows(NEXT - HOUR, name)
    watched.forecast()
    assert not missed(watched)


def test_a_fit_that_another_node_refused_is_logged_with_the_reason(farms):
    farms.configure("helper", policy=replace(farms.node().config.policy, protocols=("paper",)))
    with pytest.raises(FederationError):
        farms.fit(stage="arcsine", horizons=[1])
    assert re.search("the coordinator gave up.*'helper'.*does not allow", farms.log[-1])


@pytest.mark.parametrize(
    ("header", "words"),
    [({"version": 1}, f"0.1.0 .* {__version__}"), ({}, "not in this release's format")],
)
def test_a_message_of_another_release_is_the_reason_and_ends_no_node(watched, header, words):
    watched.now = NEXT + HOUR + 120
    with watched.grid() as grid:
        north = next(iter(grid.get_node_ids()))
        message = Message(RecordDict({"header": ConfigRecord(header)}), north, "query")
        (reply,) = grid.send_and_receive([message])
    assert re.search(words, reply.content["header"]["refusal"])
    watched.wait_until(OVERDUE)
    assert re.search(words, missed(watched)[iso(NEXT)])


def test_a_forecast_that_nobody_asked_for_is_missed_once_it_is_overdue(watched):
    watched.wait_until(OVERDUE - 1)
    assert not missed(watched)
    watched.wait_until(OVERDUE)
    watched.wait_until(OVERDUE + 60)
    assert "did not ask" in missed(watched)[iso(NEXT)]
    assert sum("No forecast" in line for line in watched.log) == 1


def test_a_refusal_is_the_reason(watched):
    watched.configure(policy=replace(watched.node().config.policy, min_forecast_noise=0.5))
    watched.now = NEXT + HOUR + 120
    assert "north" in watched.forecast().absent
    watched.wait_until(OVERDUE)
    assert "policy requires at least 0.5" in missed(watched)[iso(NEXT)]


def test_a_session_that_others_broke_is_the_reason(watched):
    for name in ("east", "south"):
        (watched.folder / name / "node.toml").write_text("?")
    watched.now = NEXT + HOUR + 120
    with pytest.raises(FederationError, match=r"node\.toml or a key is faulty"):
        watched.forecast()
    watched.wait_until(OVERDUE)
    assert "did not finish" in missed(watched)[iso(NEXT)]


def test_a_broken_connection_is_the_reason_and_is_said_once(watched):
    watched.now = OVERDUE - 10
    for error in (12, 13):
        watched.logbook.disconnected(ClockError(f"The clock is {error} s fast."))
    watched.wait_until(OVERDUE)
    assert sum(line.endswith("Trying again.") for line in watched.log) == 1
    assert "13 s fast" in missed(watched)[iso(NEXT)]
    assert watched.status()["counts"]["disconnections"] == 1


def test_the_time_that_a_node_was_stopped_is_accounted_for(farms):
    farms.wait_until(farms.now)
    status = farms.status()
    assert status["problems"][0] == "The node is not running."
    assert {each["reason"] for each in status["missed"]} == {"The node was not running."}

    farms.now = OVERDUE + 2 * HOUR + 1
    farms.start()
    farms.wait_until(farms.now)
    span = f"3 issue times, {iso(NEXT)} to {iso(NEXT + 2 * HOUR)}"
    assert farms.log[-1] == f"No forecast for {span}: The node was not running."


def test_a_cut_last_line_is_not_used(farms):
    farms.keep_rows(NEXT)
    farms.forecast(NEXT - HOUR)
    path = farms.folder / "north" / "output.csv"
    path.write_text(path.read_text()[:-4])
    farms.forecast()
    assert farms.logbook.snapshot().farms["north"].newest_row == NEXT
    assert f"Forecast written for {iso(NEXT)}." not in farms.log


def test_a_forecast_reads_recent_rows_only_and_once(farms, monkeypatch):
    calls, load = [], farm_source.load_farm

    def counted(source, name, *others, **options):
        calls.append((name, options["since"]))
        return load(source, name, *others, **options)

    monkeypatch.setattr(farm_source, "load_farm", counted)
    farms.forecast()
    assert sorted(name for name, _ in calls) == sorted(NAMES[:3])
    assert all(NEXT - 60 * 86_400 < since < NEXT for _, since in calls)


def test_weather_that_cannot_be_read_costs_no_forecast(farms):
    farms.configure_data(weather="gone.csv")
    farms.forecast()
    assert read_forecast(farms.farm().forecast_file).issue_times[-1] == NEXT
    assert "go without it" in farms.logbook.snapshot().farms["north"].problems["weather"]


def test_the_running_gain_and_coverage_are_in_the_metrics(farms, monkeypatch):
    farms.fit()
    assert "Forecasts: none yet." in vgmm("status", farms.folder / "north").output
    farms.forecast(NEXT, NEXT + 100 * HOUR, noise=0.1)
    observed = NodeStatus.of(farms.node(), farms.logbook.snapshot()).observation()
    values = {each.name: each.value for each in observed.metrics}
    assert values["node_forecasts"] == 101
    assert 0.7 < values["node_coverage_ratio"] <= 1
    assert values["node_gain_ratio"] == farms.status()["gain"] is not None
    assert "too few outcomes yet" in vgmm("status", farms.folder / "north").output
    tracks = load_tracks(farms.farm().forecast_file)
    assert tracks.has_outcomes(100, HOUR) and not tracks.has_outcomes(101, HOUR)
    monkeypatch.setattr("flwr_vertical_gmm.forecasting.tracking._TELLING_DAYS", 4)
    assert "a gain of" in vgmm("status", farms.folder / "north").output


def test_the_record_stays_small_through_50_000_issue_times():
    record, layout = FarmRecord(), LayoutSettings(start="2024-01-01", step=600)
    for day in range(350):
        times = END + 600 * 144 * day + 600 * np.arange(144)
        record.take_overdue(layout, times[0], 900)
        record.add_forecasts(times[::2].tolist())
        record.add_missed(dict.fromkeys(record.take_overdue(layout, times[-1], 900), "why"))
    assert record.counts["missed"] > 24_000
    assert len(record.missed) + len(record.issued) < 210


def test_only_a_gates_issue_times_are_owed_a_day_ahead():
    record = FarmRecord(watched_until=END)
    layout = LayoutSettings(start="2024-01-01", step=HOUR, day_ahead="12:00 UTC")
    assert record.take_overdue(layout, END + 48 * HOUR, 0) == [END + 11 * HOUR, END + 35 * HOUR]


def test_the_first_format_of_the_record_reads_and_a_damaged_one_is_replaced(farms):
    path = farms.folder / "north" / "status.json"
    shutil.copy(Path(__file__).parent / "fixtures" / "status_v1.json", path)
    record = NodeRecord.load(path.parent, "north")
    assert (record.total("forecasts"), record.counts) == (3, {"refusals": 1})
    assert record.farms["north"].missed == {
        seconds("2024-02-05T03:00"): "The node was not running."
    }
    assert record.last_refusal == (NEXT, "It holds no model. Run a fit first.")
    path.write_text("{")
    assert "status.json is not a whole" in str(vgmm("status", path.parent).exception)
    farms.start()
    assert farms.status()["counts"]["forecasts"] == 0


def test_the_second_format_of_the_record_keeps_each_farms_own(tmp_path):
    shutil.copy(Path(__file__).parent / "fixtures" / "status_v2.json", tmp_path / "status.json")
    record, issued = NodeRecord.load(tmp_path, "owner"), seconds("2024-02-05T04:00")
    assert (record.total("forecasts"), record.counts) == (5, {"refusals": 1})
    assert record.farms["north"].newest_forecast == issued
    assert record.farms["south"].missed == {issued: "The node was not running."}
