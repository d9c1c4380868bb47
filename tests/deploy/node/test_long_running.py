"""A node after years: its work is counted in bytes and objects here, and timed in a benchmark."""

import gc
import threading

import numpy as np
import psutil
import pytest
from flwr.app import Message

from flwr_vertical_gmm.deploy.node import messages
from flwr_vertical_gmm.federation.packets import Packet
from flwr_vertical_gmm.settings.layout import iso, seconds
from tests.deploy.node.farms import END, HOUR, NAMES, NEXT, Farms

pytestmark = pytest.mark.slow


def add_a_past(farm, hours):
    """So many more hours of output and of forecasts, before those that the farm has."""
    header, *rows = farm.located("output.csv").read_text().splitlines(keepends=True)
    local = seconds(rows[0].partition(",")[0]) - HOUR * np.arange(hours, 0, -1)
    past = [f"{iso(time)[:16].replace('T', ' ')},{time % 59}.5\n" for time in local.tolist()]
    farm.located("output.csv").write_text("".join([header, *past, *rows]))

    header, *rows = farm.forecast_file.read_text().splitlines(keepends=True)
    values, issued = rows[0].split(",", 2)[2], range(END - hours * HOUR, END, HOUR)
    past = [f"{iso(time)},{iso(time + HOUR)},{values}" for time in issued]
    farm.forecast_file.write_text("".join([header, *past, *rows]))


def bytes_moved(work):
    before = psutil.Process().io_counters()
    work()
    after = psutil.Process().io_counters()
    return after.read_chars + after.write_chars - before.read_chars - before.write_chars


def objects_kept(work, times):
    """Per call, after as many calls to fill whatever is cached."""
    counts = []
    for half in range(2):
        for number in range(times):
            work(half * times + number)
        # A thread of the mock SuperLink that is still ending would count as some twenty objects.
        for thread in threading.enumerate():
            if "process_request" in thread.name:
                thread.join(10)
        gc.collect()
        counts.append(len(gc.get_objects()))
    return (counts[1] - counts[0]) / times


@pytest.mark.skipif(not psutil.LINUX, reason="Only Linux counts the bytes that a process reads.")
def test_a_forecast_reads_and_writes_no_more_after_50_000_than_after_10_000(tmp_path):
    moved = []
    for hours in (10_000, 50_000):
        farms = Farms(tmp_path / str(hours))
        for name in NAMES[:3]:
            add_a_past(farms.farm(name), hours)
        farms.forecast()
        moved.append(bytes_moved(lambda farms=farms: farms.forecast(NEXT + HOUR)))
        assert farms.log[-1] == f"Forecast written for {iso(NEXT + HOUR)}."
    assert moved[1] < 1.05 * moved[0]


def test_forecasts_leave_nothing_behind_in_memory(farms):
    def forecast(number):
        farms.forecast(NEXT + number * HOUR)
        farms.wait_until(NEXT + (number + 1) * HOUR + 120)

    assert objects_kept(forecast, 10) < len(NAMES)
    assert farms.logbook.snapshot().total("forecasts") == 20


def test_messages_leave_nothing_behind_in_memory(superlink, link):
    def answer(number):
        superlink.offer(Packet(step=number, body=b"x").content())
        assert messages.answer_next(link, lambda asked, _: Message(asked.content, reply_to=asked))
        superlink.calls.clear()

    assert objects_kept(answer, 30) < 1
