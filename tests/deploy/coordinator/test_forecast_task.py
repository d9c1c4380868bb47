"""The forecast service's decisions, with real nodes in this process and a clock of its own."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from flwr_vertical_gmm import FederationError
from flwr_vertical_gmm.deploy.address import Address
from flwr_vertical_gmm.deploy.coordinator import forecast_task, status
from flwr_vertical_gmm.deploy.coordinator.folder import CoordinatorFolder
from flwr_vertical_gmm.deploy.coordinator.records import Owed, Served
from flwr_vertical_gmm.deploy.coordinator.run import Run
from flwr_vertical_gmm.deploy.coordinator.run_notes import NOTICES, RunNotes
from flwr_vertical_gmm.federation.server.summary import write_summary
from flwr_vertical_gmm.settings.layout import iso
from tests.harness import Columns, Federation, clustered

ROWS = clustered(300, 8)
FARMS = [f"farm {k:02}" for k in range(4)]
MODEL = {"n_components": 1, "max_iter": 1}


class Inbox(Columns):
    def __init__(self, values):
        super().__init__(values)
        self.times = []

    def receive(self, model, answers):
        self.times += [time for answer in answers for time in answer.times.tolist()]


class LocalRun(Run):
    """`online` says who is admitted, and whether each is connected."""

    def __init__(self, federation, folder):
        super().__init__(None, folder, RunNotes(folder.runs, 1), {"run.task": "follow"})
        self.federation, self.online = federation, dict.fromkeys(FARMS, True)
        self.service, self.sessions = forecast_task.Service(self), 0

    def admitted(self):
        return [
            SimpleNamespace(
                name=name, node_id=100 + [*FARMS, "new"].index(name), online=online, guest=False
            )
            for name, online in self.online.items()
        ]

    def grid_of(self, nodes, *, patient):
        self.sessions += 1
        grid = self.federation.grid()
        ids = [each.node_id for each in nodes if each.online]
        return SimpleNamespace(get_node_ids=lambda: ids, send_and_receive=grid.send_and_receive)

    def at(self, *moments):
        """Let the service do all that is due then. Issue time 10 is due at 11."""
        for now in moments:
            assert any(self.service.act(now) for _ in range(10)), "It never comes to rest."
        return "\n".join(text for kind, text in self.notes.new() if kind in NOTICES)

    def got(self, farm):
        return self.federation.holdings[FARMS[farm]].times

    @property
    def served(self):
        return Served.load(self.folder.path)


def federation_in(folder):
    holdings = dict(zip(FARMS, map(Inbox, np.split(ROWS, 4, axis=1)), strict=True))
    return Federation(folder / "nodes", holdings, model=MODEL)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    CoordinatorFolder.create(folder / "hub", Address("localhost", 9092))
    write_summary(folder / "hub", federation_in(folder).fit())
    return folder


@pytest.fixture
def run(fitted, tmp_path):
    shutil.copytree(fitted, tmp_path, dirs_exist_ok=True)
    return LocalRun(federation_in(tmp_path), CoordinatorFolder(tmp_path / "hub"))


def test_each_issue_time_is_asked_for_once_when_it_is_due(run):
    assert f"served to 4 of 4 farms: 1, {iso(10)}" in run.at(11.0, 11.3, 11.6, 11.9)
    assert run.service.act(11.95) == pytest.approx(0.05)
    run.at(14.0)
    assert (run.got(0), run.sessions) == ([10, 11, 12, 13], 2)
    assert run.served == Served(13, {}, 13, [])


def test_a_time_at_which_every_row_is_late_is_not_called_served_and_is_asked_again(run):
    for holding in run.federation.holdings.values():
        holding.values[10] = np.nan
    said = run.at(11.0, 11.25, 11.3, 11.5, 11.7)
    assert "no farm had values" in said
    assert "served" not in said
    assert run.served == Served(10, {}, None, [Owed(10, [], answered=False)])
    assert run.sessions == 2, "The wait doubles."
    run.at(12.0)
    for holding, rows in zip(run.federation.holdings.values(), np.split(ROWS, 4, 1), strict=True):
        holding.values[10] = rows[10]
    assert f"served to 4 of 4 farms: 1, {iso(10)}" in run.at(12.3)
    assert [run.got(farm) for farm in range(4)] == [[11, 10]] * 4
    assert run.served == Served(11, {}, 11, [])


def test_a_farm_that_was_offline_gets_those_times_and_no_others_again(run):
    run.at(11.0)
    run.online[FARMS[3]] = False
    assert "served to 3 of 4 farms" in run.at(12.0, 12.5, 13.0, 13.5)
    assert run.sessions == 3, "Nothing is asked again while it is away."
    run.online[FARMS[3]] = True
    run.at(14.0, 14.5, 14.9)
    assert (run.got(3), run.served.owed) == ([10, 13, 11, 12], [])


def test_retries_get_their_turn_even_if_a_new_time_is_always_due(run):
    run.online[FARMS[3]] = False
    run.at(11.0)
    run.online[FARMS[3]] = True
    for now in range(12, 16):
        run.service.act(now)
    assert 10 in run.got(3)


def test_the_second_answer_is_not_spent_while_another_farm_is_away(run):
    run.online[FARMS[3]] = False
    run.at(11.0)
    run.online |= {FARMS[3]: True, FARMS[2]: False}
    run.at(11.5, 11.9)
    assert (run.sessions, run.served.owed) == (1, [Owed(10, [FARMS[3]], answered=True)])


def test_too_few_nodes_lose_nothing(run):
    run.at(11.0)
    run.online |= {FARMS[2]: False, FARMS[3]: False}
    said = run.at(12.0)
    assert "needs 3 nodes" in said
    assert "Offline: 'farm 02', 'farm 03'" in said
    run.online = dict.fromkeys(FARMS, True)
    run.at(13.0)
    assert run.got(3) == [10, 11, 12]


def test_the_model_serves_its_own_members_while_others_come_and_go(run):
    run.online["new"] = True
    assert "4 of 4 farms" in run.at(11.0)
    del run.online[FARMS[0]]
    assert "'farm 00' was left out. It is no longer admitted." in run.at(12.0)
    assert (run.got(1), run.served.owed) == ([10, 11], [])


def test_a_command_by_hand_fails_if_it_serves_nobody(run):
    for holding in run.federation.holdings.values():
        holding.values[10] = np.nan
    run.stated |= {"run.first": iso(10), "run.last": iso(10)}
    with pytest.raises(FederationError, match="No farm got a forecast"):
        forecast_task.forecast(run)


def test_a_run_makes_way_for_a_new_one_after_its_sessions(run, monkeypatch):
    clock = SimpleNamespace(now=11.0, perf_counter=lambda: 0)
    clock.time = lambda: clock.now
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    monkeypatch.setattr(forecast_task, "time", clock)
    monkeypatch.setattr(forecast_task, "SESSIONS_PER_RUN", 3)
    forecast_task.follow(run)
    assert run.got(0) == [10, 11, 12]
    forecast_task.follow(run)
    assert run.got(0) == list(range(10, 16))
    run.stated["run.lease"] = "nobody holds it"
    forecast_task.follow(run)
    assert run.sessions == 6


def test_a_farm_that_failed_is_owed_its_times_and_one_that_was_dropped_is_not(tmp_path):
    federation = federation_in(tmp_path)
    first, sister = federation.holdings[FARMS[0]], Inbox(clustered(300, 2, seed=1))
    farms = federation.holdings[FARMS[0]] = {FARMS[0]: first, "sister": sister}
    hub = CoordinatorFolder.create(tmp_path / "hub", Address("localhost", 9092))
    write_summary(hub.path, federation.fit())
    run, values = LocalRun(federation, hub), sister.values
    assert status.model_line(hub).startswith("Model: 5 farms of 4 owners")
    sister.values = None
    said = run.at(11.0)
    assert "served to 4 of 5 farms" in said and "'sister' was left out" in said
    assert (first.times, run.served.owed) == ([10], [Owed(10, ["sister"], answered=True)])
    sister.values = values
    run.at(11.5)
    assert (sister.times, run.served.owed) == ([10], [])

    run.online[FARMS[0]] = False
    assert "served to 3 of 5 farms" in run.at(12.0)
    assert run.served.owed == [Owed(11, [FARMS[0], "sister"], answered=True)]
    run.online[FARMS[0]] = True
    del farms["sister"]
    assert "'sister' was left out. Its node no longer has" in run.at(12.5, 13.0, 13.5)
    assert (first.times[-2:], run.served.owed) == ([11, 12], [])
