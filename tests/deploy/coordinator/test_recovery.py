"""Nodes that come back from a backup or with new keys, and refits that broke down."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from flwr_vertical_gmm import FederationError, Policy, VerticalGMMClient
from flwr_vertical_gmm.deploy.address import Address
from flwr_vertical_gmm.deploy.coordinator import fit_task, forecast_task
from flwr_vertical_gmm.deploy.coordinator.folder import CoordinatorFolder
from flwr_vertical_gmm.deploy.coordinator.records import LastFit, Owed, Served
from flwr_vertical_gmm.deploy.coordinator.run import Run
from flwr_vertical_gmm.deploy.coordinator.run_notes import RunNotes
from flwr_vertical_gmm.deploy.coordinator.server_app import TASKS
from flwr_vertical_gmm.disclosure.equations import Demand
from flwr_vertical_gmm.disclosure.history import LOST, History, PastFit, Period
from flwr_vertical_gmm.errors import Kind
from flwr_vertical_gmm.federation.node import books
from flwr_vertical_gmm.federation.node.ledger import Ledger
from flwr_vertical_gmm.settings.layout import iso
from tests.harness import Federation, clustered

HOUR, NODE = 3600, "farm 01"
FIRST = {"layout.start": iso(0), "layout.step": HOUR, "layout.lags": 1, "layout.horizons": "1"}


class Years:
    """Four nodes with no blur to hide a refit, and a coordinator at any hour since 1970."""

    def __init__(self, folder, monkeypatch):
        self.nodes = Federation.deployed(folder / "nodes", clustered(9000, 8), [2] * 4)
        self.nodes.with_policies(blur=0, trust_coordinator=False)
        self.hub = CoordinatorFolder.create(folder / "hub", Address("localhost", 9092))
        self.own, self.backup, self.hour = folder / "nodes" / NODE, folder / "backup", 0
        clock = SimpleNamespace(time=lambda: HOUR * self.hour, perf_counter=lambda: 0)
        for module in (fit_task, forecast_task, books):
            monkeypatch.setattr(module, "time", clock)

    def run(self, task, hour, stated=()):
        """Trains up to `hour`, if the ledgers allow. Returns the rows and the components."""
        self.hour, config = hour + 1, {"run.task": task, "runtime.timeout": 0.1, **dict(stated)}
        run = Run(None, self.hub, RunNotes(self.hub.runs, 1), config)
        run.admitted = lambda: [
            SimpleNamespace(name=name, node_id=100 + k, guest=False, online=True)
            for k, name in enumerate(self.nodes.names)
        ]
        with self.nodes.grid() as grid:
            run.grid_of = lambda nodes, patient: grid
            TASKS[task](run)
        summary = LastFit.load(self.hub.path).summary
        return summary.rows, summary.n_components

    def scheduled(self, hour):
        trained = LastFit.load(self.hub.path).settings.layout.end
        return self.run("refit", hour, {"run.after": trained})

    def restore(self, hour, **known):
        self.hour = hour
        shutil.rmtree(self.own)
        shutil.copytree(self.backup, self.own)
        self.nodes.node(NODE).restored(**known)

    def forecast(self, hour):
        return self.nodes.forecast(HOUR * hour, HOUR * hour)


@pytest.fixture
def years(tmp_path, monkeypatch):
    years = Years(tmp_path, monkeypatch)
    assert years.run("fit", 2000, FIRST) == (2000, 1)
    shutil.copytree(years.own, years.backup)
    return years


def test_a_node_restored_from_before_a_refit_is_taken_in_by_the_next(years):
    years.scheduled(3500)
    years.restore(3600)
    assert years.forecast(3601).without_model == [NODE]
    assert years.scheduled(5000) == (5000, 1)
    assert years.forecast(5001).served == years.nodes.names


def test_a_restored_node_guards_the_fits_that_it_has_forgotten_by_itself(years):
    """The others have lifted their limits, so only its own ledger stands between two models."""
    years.nodes.policies = dict.fromkeys(years.nodes.names, Policy.accepting("blind"))
    years.nodes.policies[NODE] = Policy(blur=0, trust_coordinator=False)
    years.scheduled(3500)
    years.restore(3510)
    for end in (3501, 3400, 3600):
        with pytest.raises(FederationError, match="was restored and may lack fits") as refused:
            years.run("refit", 3600, {"layout.end": iso(HOUR * end)})
        assert refused.value.kind is Kind.TOO_EARLY
    for holding in years.nodes.holdings.values():  # A long period, with next to no new rows.
        holding.values = holding.values[:3520]
    with pytest.raises(FederationError, match="This fit has 10"):
        years.run("refit", 3600, {"layout.end": iso(HOUR * 6000), "layout.gaps": "drop"})
    years.restore(3510, fits_lost=False)
    assert years.run("refit", 3600, {"layout.end": iso(HOUR * 3501)})[0] == 3501, "The danger."


def test_a_refit_that_one_node_refuses_costs_the_others_nothing(years):
    """Else each try would start the others' wait again, and the nodes would refuse in turn."""
    years.restore(3000)
    for holding in years.nodes.holdings.values():  # So that only the count of rows shows it.
        holding.values[3400:4400] = np.nan
    with pytest.raises(FederationError, match="This fit has 400"):
        years.scheduled(4400)
    assert all(len(Ledger.load(e / "ledger").entries) == 1 for e in years.own.parent.glob("farm*"))


def test_the_wait_after_a_restore_goes_by_the_record_and_not_by_an_open_start():
    day, end, demand = 24 * HOUR, 9000 * 24 * HOUR, Demand(224, 672, 1344, hiding=5600)
    lost = PastFit(LOST, Period(0, end), end, end, hidden=True)

    def objection(rows):
        history = History([lost, PastFit(b"a", Period(0, end), rows * HOUR, 0)], [])
        return history.objection(b"b", Period(0, end + 20 * day), HOUR, demand)

    assert "ask for 1,344 rows" in objection(2000)
    assert objection(6000) is None


def test_a_restored_node_may_have_used_up_the_repeats_of_its_last_fit(years):
    years.nodes.with_policies(blur=Policy().blur, trust_coordinator=False)
    for _ in range(2):
        years.nodes.train(0, 6000, n_components=1)
    years.hour = 6010
    years.nodes.node(NODE).restored()
    with pytest.raises(FederationError, match="earlier fits in its ledger have left 0"):
        years.nodes.train(0, 6000, n_components=1)


def test_a_restored_node_answers_no_issue_time_that_it_may_have_answered(years):
    years.forecast(2005)
    assert (years.backup / "state").exists()
    years.restore(2010, fits_lost=False)
    assert not any((years.own / "state").iterdir())
    assert not years.nodes.forecast(HOUR * 2009, HOUR * 2011).declined, "The others go on."
    missing = {e.missing: list(e.times // HOUR) for e in years.nodes.holdings["farm 00"].answers}
    assert missing == {(NODE,): [2009, 2010], (): [2011]}
    assert "gives none for issue times up to" in " ".join(years.nodes.node(NODE).ledger_report())
    assert years.scheduled(3500) == (3500, 1)


@pytest.mark.slow
def test_a_model_that_the_ledgers_held_to_one_component_gets_two_again(tmp_path, monkeypatch):
    years = Years(tmp_path, monkeypatch)
    years.nodes.with_policies(trust_coordinator=True)
    assert years.run("fit", 3000, FIRST | {"model.max_iter": 1, "model.kmeans_rounds": 1}) == (
        3000,
        2,
    )
    shutil.rmtree(years.own)
    (years.nodes.folder / "roster" / f"{NODE}.json").unlink()
    VerticalGMMClient.enrol(NODE, years.own, years.nodes.folder / "roster")
    assert years.forecast(3001).without_model == [NODE]
    assert years.run("refit", 3010, {"model.seed": 1}) == (3000, 1)
    assert years.forecast(3011).served == years.nodes.names
    assert years.scheduled(4500) == (4500, 2)


@pytest.mark.parametrize(("backfill", "times"), [(7, 2), (0, 1)])
def test_catching_up_after_a_refit_passes_over_the_times_that_have_expired(years, backfill, times):
    years.scheduled(3500)
    years.nodes.with_policies(backfill_days=backfill)
    owed = [Owed(HOUR * hour, [], answered=False) for hour in (3000, 3331, 3332)]
    Served(HOUR * 3497, {}, None, owed).save(years.hub.path)
    years.run("forecast", 3500, {"run.last": iso(HOUR * 3498)} if backfill else {})
    served = Served.load(years.hub.path)
    assert (served.owed, served.until) == ([], served.newest)
    answered = years.nodes.node(NODE).ledger_report()[-1]
    assert f"for {times} issue times" in answered


def test_a_scheduled_refit_that_broke_down_is_repeated_the_next_day(years):
    years.nodes.meddle("farm 02", "open", lambda packet, deliver: None)
    with pytest.raises(FederationError, match="did not answer"):
        years.scheduled(3500)
    years.nodes.watch()
    years.hub.checkpoint.unlink(missing_ok=True)
    assert years.scheduled(3524) == (3500, 1)
    with pytest.raises(FederationError, match="has to wait for more rows"):
        years.scheduled(3548)
