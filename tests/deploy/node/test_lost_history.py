"""A node notices that a farm's rows are gone, and keeps the model that was trained on them."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from flwr_vertical_gmm import FarmData, FederationError, InputError, LayoutSettings
from flwr_vertical_gmm.deploy.node.lost_history import Loss
from flwr_vertical_gmm.federation.runtime import launch
from flwr_vertical_gmm.forecasting.forecast_file import read_forecast
from flwr_vertical_gmm.settings.layout import iso, seconds
from tests.deploy.node.farms import HOUR, NAMES, NEXT, vgmm

DAY, START = 86_400, seconds("2024-01-04")


def period(first, end):
    return LayoutSettings(start=iso(START + first * DAY), end=iso(START + end * DAY), step=HOUR)


def loss(*spans, trained=180):
    """Of a farm that has these spans of days, and had `trained` of the first 180 in its model."""
    times = START + HOUR * np.concatenate([np.arange(24 * a, 24 * b) for a, b in spans])
    model = SimpleNamespace(layout=period(0, 180), local={"training_rows": 24 * trained})
    return Loss.of(FarmData("north", times, np.ones(len(times)), HOUR), model, 0.75)


@pytest.mark.parametrize(
    ("spans", "asked", "shrunk", "refused"),
    [
        ([(200, 210)], (0, 210), True, True),
        ([(200, 210)], (30, 210), True, True),
        ([(390, 400)], (0, 400), True, True),
        ([(0, 30), (170, 210)], (0, 210), True, True),
        ([(0, 60)], (0, 210), True, True),
        ([(110, 210)], (120, 210), True, False),
        ([(90, 270)], (0, 270), False, False),
        ([(90, 190), (265, 270)], (0, 270), False, False),
        ([(200, 400)], (0, 180), False, True),
    ],
    ids=[
        "rotated",
        "rotated, in a window",
        "rotated long after the fit",
        "the middle lost",
        "an old backup",
        "a retention that covers the window",
        "a rolling retention",
        "an outage under it",
        "the old period again",
    ],
)
def test_which_fits_a_loss_rules_out(spans, asked, shrunk, refused):
    found = loss(*spans)
    assert (found.shrunk, found.rules_out(period(*asked))) == (shrunk, refused)


def test_gaps_and_a_late_start_are_no_loss():
    assert loss((150, 160), (175, 180), (300, 301), trained=15) is None


def test_refusals_tell_nothing_of_the_gaps_in_what_is_left():
    periods = [period(first, end) for first in range(150, 230) for end in range(first + 1, 231, 5)]
    steady, broken = loss((196, 230)), loss((198, 200), (215, 216), (221, 225))
    verdicts = [steady.rules_out(each) for each in periods]
    assert verdicts == [broken.rules_out(each) for each in periods] and len(set(verdicts)) == 2


def rotate(farms):
    path = farms.folder / "north" / "output.csv"
    header, *lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join([header, *lines[30 * 24 :]]))
    return lambda: path.write_text("".join([header, *lines]))


def problems(farms):
    return farms.logbook.snapshot().farms["north"].problems


@pytest.mark.slow
def test_the_owner_is_told_with_the_next_forecast_and_until_the_rows_are_back(farms):
    restore = rotate(farms)
    farms.forecast()
    assert read_forecast(farms.farm().forecast_file).issue_times[-1] == NEXT
    warning = problems(farms)["history"]
    assert "shrunk to 15 days, and its model was trained on 34" in warning and warning in farms.log
    farms.configure(coordinator=f"127.0.0.1:{launch.free_port()}")
    assert "shrunk to 15 days" in " ".join(vgmm("check", farms.folder / "north").output.split())
    restore()
    farms.forecast(NEXT + HOUR)
    assert problems(farms) == {}


@pytest.mark.slow
def test_a_fit_on_the_remains_is_refused_until_the_owner_means_it(farms):
    for name in NAMES:
        lax = {"values_per_equation": 0, "min_days": 0, "min_component_rows": 0}
        farms.configure(name, policy=replace(farms.node().config.policy, **lax))
    rotate(farms)
    before = farms.node().model().fingerprint
    with pytest.raises(FederationError, match="Farm 'north' has lost much of the history"):
        farms.fit(end="2024-02-14")
    assert farms.node().model().fingerprint == before and list(problems(farms)) == ["history"]
    farms.configure_data(min_history=0.0)
    farms.fit(end="2024-02-14")
    assert farms.node().model().fingerprint != before and problems(farms) == {}
    with pytest.raises(InputError, match="Give 0 to 1"):
        farms.configure_data(min_history=75.0)
