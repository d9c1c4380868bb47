"""What a job could tell although it is refused."""

from contextlib import suppress

import numpy as np
import pytest

from flwr_vertical_gmm import FederationError
from flwr_vertical_gmm.protocols.blind.precision import SHARP
from flwr_vertical_gmm.secure.channels import Channels
from tests.leaks import mechanisms
from tests.leaks.fleet import DEFAULT, LIFTED, PLAIN, Fleet, altered, farms


def two_hours(folder, policy, down):
    """What the strategy hears of a window of one row, in which the last farm may be down."""
    *others, last = farms()
    fleet = Fleet(folder, policy, [*others, altered(last, [50] * down, np.nan)])
    with pytest.raises(FederationError) as stop:
        fleet.ask(1, {**PLAIN, "gaps": "drop"}, first=50).fit()
    return str(stop.value)


def test_a_window_of_two_hours_tells_whether_a_farm_was_down(tmp_path):
    lifted, default = (
        {two_hours(tmp_path / f"{name} {down}", policy, down) for down in (False, True)}
        for name, policy in (("lifted", LIFTED), ("default", DEFAULT))
    )
    assert (len(lifted), len(default)) == (2, 1)
    assert "its limit" in default.pop()


def ramp_by_bisection(fleet, monkeypatch, fits=8):
    """The last farm's largest change in three hours, from one bit that it sends in each fit."""
    bits, seal = [], Channels.seal

    def overheard(channels, receiver, step, fields):
        if (channels.index, receiver) == (3, 0) and "sharp" in fields:
            bits.append(fields["sharp"])
        return seal(channels, receiver, step, fields)

    monkeypatch.setattr(Channels, "seal", overheard)
    low, high = 0.0, 1.0
    for _ in range(fits):
        middle = (low + high) / 2
        with suppress(FederationError):
            fleet.ask(2, first=50, n_components=2, reg_covar=SHARP * (middle / 2) ** 2).fit()
        if not bits:
            return None
        low, high = (middle, high) if bits.pop() else (low, middle)
    return (low + high) / 2


@pytest.mark.slow
def test_one_bit_from_each_refused_fit_adds_up_to_a_ramp(tmp_path, monkeypatch):
    last = farms()[3]
    ramp = np.abs(np.diff(last.power[50:53])).max() / last.capacity
    assert ramp_by_bisection(Fleet(tmp_path / "default", DEFAULT), monkeypatch) is None
    assert ramp_by_bisection(Fleet(tmp_path / "lifted", LIFTED), monkeypatch, 2) == 7 / 8
    mechanisms.a_bit_from_the_values(monkeypatch)
    found = ramp_by_bisection(Fleet(tmp_path / "from values", LIFTED), monkeypatch)
    assert found == pytest.approx(ramp, abs=2**-8)
