"""The coordinator's records, and what status, health and metrics make of them."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families
from typer.testing import CliRunner

from flwr_vertical_gmm import FederationError, InputError
from flwr_vertical_gmm.cli.main import app
from flwr_vertical_gmm.deploy import metrics
from flwr_vertical_gmm.deploy.coordinator.records import Owed, Served, ServiceRecord
from flwr_vertical_gmm.deploy.coordinator.status import CoordinatorStatus
from flwr_vertical_gmm.deploy.roster import RosterBundle

FIXTURES = Path(__file__).parents[1] / "fixtures"
NEW_YEAR, HOUR = 1_704_067_200, 3600


def vgmm(*arguments):
    return CliRunner().invoke(app, ["coordinator", *map(str, arguments)])


def test_the_frozen_records_read():
    owed = [Owed(NEW_YEAR - HOUR, ["north"], answered=True), Owed(NEW_YEAR, [], answered=False)]
    assert Served.load(FIXTURES / "v2") == Served(NEW_YEAR, {}, NEW_YEAR - HOUR, owed)
    record = ServiceRecord(120, 3, "", 1, "It waits for 'north'.", NEW_YEAR, True)
    assert ServiceRecord.load(FIXTURES / "v1") == record


def test_json_comes_even_if_the_superlink_is_down(hub):
    shutil.copy(FIXTURES / "v2" / "served.json", hub.path)
    result = vgmm("status", hub.path, "--json")
    assert isinstance(result.exception, FederationError)
    found = json.loads(result.stdout)
    assert "The SuperLink does not answer" in found["problems"][0]
    assert (found["healthy"], found["model"]["rows"]) == (False, 760)
    assert found["forecasts"]["newest"] == "2023-12-31T23:00:00Z"
    assert found["forecasts"]["owed"][0]["absent"] == ["north"]
    text = vgmm("status", hub.path).stdout
    assert "served up to the issue time 2023-12-31T23:00:00Z" in text
    assert "that nobody has got yet: 1, from 2024-01-01T00:00:00Z" in text


@pytest.mark.parametrize(
    ("newest", "minutes", "problem"),
    [
        (0, 126, None),
        (0, 127, "--follow` running?"),
        (-1, 66, None),
        (-1, 67, "No farm had values"),
    ],
)
def test_a_forecast_is_overdue_five_minutes_after_its_delay(hub, newest, minutes, problem):
    Served(NEW_YEAR, {}, NEW_YEAR + newest * HOUR).save(hub.path)
    ServiceRecord(delay=120).save(hub.path)
    status = replace(CoordinatorStatus.of(hub), now=NEW_YEAR + 60 * minutes, unreachable="")
    assert [problem in each for each in status.problems()] == ([True] if problem else [])


def test_the_metrics_parse_whatever_a_node_is_named(hub):
    shutil.copy(FIXTURES / "v2" / "served.json", hub.path)
    shutil.copy(FIXTURES / "v1" / "service.json", hub.path)
    text = metrics.exposition(
        replace(CoordinatorStatus.of(hub), now=NEW_YEAR + 60).observation(2)
    ).decode()
    found = {
        (each.name, *each.labels.values()): each.value
        for family in text_string_to_metric_families(text)
        for each in family.samples
    }
    expected = {
        ("vgmm_healthy",): 0,
        ("vgmm_forecast_age_seconds",): HOUR + 60,
        ("vgmm_forecasts_owed",): 2,
        ("vgmm_forecast_failures_total",): 3,
        ("vgmm_restarts_total",): 2,
        ("vgmm_node_online", 'b "\\'): 0,
    }
    assert {key: found[key] for key in expected} == expected


def test_removing_a_node_writes_a_new_bundle_and_a_misspelling_removes_none(hub):
    assert isinstance(vgmm("remove", hub.path, "a", "c").exception, InputError)
    assert len(hub.cards()) == 2
    said = vgmm("remove", hub.path, "a").stdout
    bundle = RosterBundle.load(hub.roster)
    assert [each.card.name for each in bundle.cards] == ['b "\\']
    assert bundle.fingerprint in said
