"""The supervisor's verdicts on programs that hang or keep dying. The fault tests kill real ones."""

from itertools import count
from types import SimpleNamespace

import pytest

from flwr_vertical_gmm import FederationError
from flwr_vertical_gmm.deploy.coordinator import superlink

RUNNING = SimpleNamespace(poll=lambda: None, is_alive=lambda: True)


@pytest.fixture
def supervisor(hub, monkeypatch):
    seconds = count()
    clock = SimpleNamespace(monotonic=lambda: next(seconds), sleep=lambda _: None)
    monkeypatch.setattr(superlink, "time", clock)
    made = superlink.Supervisor(hub, lambda _: None)
    made._register = lambda: None
    return made


@pytest.mark.parametrize(
    ("probe", "verdict"),
    [
        (None, ("The SuperLink does not answer.", False)),
        (True, ("The SuperExec starts no run.", True)),
    ],
)
def test_a_program_hangs_only_after_four_failed_probes_in_a_row(supervisor, probe, verdict):
    probes = iter([probe] * 3 + [False] + [probe] * 4)
    supervisor._has_pending_run = lambda: next(probes)
    assert supervisor._watch(RUNNING, RUNNING, RUNNING) == verdict
    assert list(probes) == []


def test_it_gives_up_when_restarting_does_not_help(supervisor):
    supervisor._serve = lambda: "The SuperLink stopped."
    with pytest.raises(FederationError, match="5 restarts in 300 s have not helped"):
        supervisor.run()
