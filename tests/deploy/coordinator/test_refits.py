"""When the service refits, and what it does about a refit that stopped."""

import shutil
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

from flwr_vertical_gmm import FederationError, InputError
from flwr_vertical_gmm.deploy.coordinator import refits
from flwr_vertical_gmm.deploy.coordinator.records import LastFit, ServiceRecord
from flwr_vertical_gmm.deploy.coordinator.refits import Refits, Schedule
from flwr_vertical_gmm.errors import Kind
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.settings.layout import iso

DAY = 86_400


@pytest.fixture
def service(hub, monkeypatch):
    """Every run stops halfway, with a checkpoint. `on(day)` counts from the model's last row."""
    service = SimpleNamespace(record=ServiceRecord(), tasks=[], warnings=[])
    service.node = SimpleNamespace(name="a", online=True, guest=False)

    def run(folder, task, config, listener):
        service.tasks.append(task)
        folder.checkpoint.touch()
        raise FederationError("'a': It did not answer.")

    def change(**fields):
        service.record = replace(service.record, **fields)

    link = SimpleNamespace(nodes=lambda: [service.node])
    monkeypatch.setattr(refits, "control", lambda folder: nullcontext(link))
    monkeypatch.setattr(refits.submit, "run", run)
    listener = Listener(on_warning=service.warnings.append)
    made = Refits(hub, Schedule(60), listener, lambda: service.record, change)
    end = LastFit.load(hub.path).settings.layout.end_time
    service.on = lambda *days: [made.act(end + day * DAY) for day in days]
    return service


def test_a_failed_refit_is_resumed_once_and_then_begun_again_a_day_apart(service):
    service.on(59.9, 60)
    assert service.tasks == []
    service.on(60.1, 60.5, 61.2, 61.3, 62.3)
    assert service.tasks == ["refit", "resume", "refit"]
    assert (service.record.refit_failures, len(service.warnings)) == (3, 3)


def test_a_ledger_that_wants_more_rows_is_no_failure(service, monkeypatch):
    def run(folder, task, config, listener):
        service.tasks.append(task)
        raise FederationError("The fit stopped.", kind=Kind.TOO_EARLY)

    monkeypatch.setattr(refits.submit, "run", run)
    service.on(61, 61.5, 62.1)
    assert service.tasks == ["refit", "refit"]
    assert (service.warnings, service.record.refit_failures) == ([], 0)


def test_the_alarm_stays_if_a_refit_that_broke_down_cannot_be_repeated(service, hub, monkeypatch):
    errors = [FederationError("Disk full."), FederationError("No room.", kind=Kind.TOO_EARLY)]

    def run(folder, task, config, listener):
        service.tasks.append(config)
        if errors:
            raise errors.pop(0)

    monkeypatch.setattr(refits.submit, "run", run)
    service.on(61, 62.1)
    assert "cannot be repeated" in service.record.refit_failure
    service.on(63.2)
    assert (service.record.refit_failure, service.record.refit_broke) == ("", False)
    end = LastFit.load(hub.path).settings.layout.end_time
    assert service.tasks == [{"run.days": None, "run.after": iso(end)}] * 3


def test_a_node_that_has_lost_the_model_brings_the_refit_forward(service, hub):
    service.on(10)
    assert service.tasks == []
    shutil.copy(Path(__file__).parents[1] / "fixtures" / "v2" / "service.json", hub.path)
    service.record = replace(ServiceRecord.load(hub.path), refit_tried=0)
    assert (service.record.stranded, service.record.refit_broke) == (True, True)
    service.on(10.1, 10.2)
    assert service.tasks == ["refit"]


def test_it_waits_for_an_offline_node_and_says_so_once(service):
    service.node.online = False
    service.on(61, 61.01)
    assert (service.tasks, service.warnings) == (
        [],
        ["The scheduled refit did not finish. It waits for 'a'."],
    )
    service.node.online = True
    service.on(61.02)
    assert service.tasks == ["refit"]


def test_the_operators_unfinished_fit_is_left_alone(service, hub):
    hub.checkpoint.touch()
    service.on(61, 63, 65)
    assert (service.tasks, hub.checkpoint.exists()) == ([], True)
    assert "A fit by hand is unfinished" in service.record.refit_failure


@pytest.mark.parametrize("days", [(0,), (-1,), (float("nan"),), (60, float("inf"))])
def test_a_senseless_schedule_is_refused(days):
    with pytest.raises(InputError, match="Give days"):
        Schedule(*days)
