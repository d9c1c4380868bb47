import json
import re
import sys
from pathlib import Path

import pandas as pd
import pytest

from flwr_vertical_gmm.cli.main import main
from flwr_vertical_gmm.data.datasets.synthetic import synthetic_farm

SMALL = "--farms 4 --days 15 --stage none --lags 2 --horizons 1 --components 2 --max-iter 1"


@pytest.fixture
def vgmm_audit(monkeypatch, capsys):
    def run(options=""):
        monkeypatch.setattr(sys, "argv", ["vgmm", "audit", *SMALL.split(), *options.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        output, messages = capsys.readouterr()
        return stop.value.code, " ".join(output.split()), messages

    return run


@pytest.mark.slow
def test_blind_passes_though_the_views_outside_its_assumptions_recover_data(vgmm_audit):
    code, output, _ = vgmm_audit("--days 45 --rows 200 --forecast-noise 1")
    within, outside = output.split("Outside its assumptions")
    assert code == 0
    assert "4 synthetic farms, 200 rows (a sample of 862)" in within
    assert "invert a C message" not in within
    assert "RECOVERS DATA" not in within
    assert "2 farms together read the payloads 1,200 0.00 (0.00) 100 %" in outside
    assert re.search(r"PASSED. None of the 1\d attempts that apply", outside)
    assert "A farm that makes up data bring a neighbour's past" in within
    assert "No single owner, honest or not, was left with less than 0." in outside
    assert "each column that it makes up reads one training row" in outside
    assert "Its forecasts cut a farm's error about the others to 0." in outside
    assert "default policy would accept this job" in outside
    verdict = outside.partition("PASSED")[2]
    assert verdict.count("recovers data, and is not counted") >= 2
    assert '"2 farms together" recovers data, and is not counted: the threshold is 1' in verdict
    assert "give --owners" in verdict


def test_with_owners_it_shows_what_each_learns(vgmm_audit, tmp_path):
    (tmp_path / "owners.csv").write_text("farm,owner\nsynthetic_01,[b]A\nsynthetic_03,[b]A\n")
    _, output, _ = vgmm_audit(f"--owners {tmp_path / 'owners.csv'} --components 1")
    assert "4 synthetic farms of 3 owners" in output
    assert "[b]A 2 0." in output.partition("Error left to each owner")[2]
    assert "such as [b]A and synthetic_02, can read every farm" in output


@pytest.mark.slow
def test_forecasts_that_give_the_data_away_fail_with_advice(vgmm_audit):
    code, output, _ = vgmm_audit("--farms 2 --days 45 --lags 1 --forecast-noise 0")
    assert code == 1
    assert re.search("recovered by: a farm with its forecasts.* A larger --min-error-left", output)


@pytest.mark.slow
def test_a_view_that_no_method_applies_to_is_not_called_a_pass(vgmm_audit):
    assert "Not tested, since no method applies: a farm with its" in vgmm_audit()[1]


def test_it_says_why_a_default_node_would_refuse_the_job(vgmm_audit):
    assert "would refuse this job: - The model gives other owners" in vgmm_audit()[1]


def test_the_paper_fails(vgmm_audit):
    code, output, messages = vgmm_audit("--protocol paper")
    assert code == 1
    assert "invert a C message 2,574 0.00 (0.00) 100 %" in output
    assert "FAILED. Other farms' data was recovered by: one farm" in output
    assert "a sample" not in output
    assert "not private" in messages


def test_json_is_all_that_is_printed(vgmm_audit):
    code, output, _ = vgmm_audit("--protocol pooled --json")
    found = json.loads(output)
    assert (code, found["format_version"], found["passed"], found["rows"]) == (1, 1, False, 286)
    strategy = next(each for each in found["findings"] if each["view"] == "strategy")
    assert strategy["recovers_data"] and strategy["within_assumptions"]
    assert strategy["scores"]["payloads"]["recovered"] == 1
    assert strategy["scores"]["c_message"] is None
    assert not found["accepted"]
    assert "does not allow the protocol 'pooled'" in found["refusals"][0]


def assert_has_all_of(found, stored, path=""):
    """Every key that a program could read in `stored` is in `found`, with a value of its kind."""
    assert type(found) is type(stored), path
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_has_all_of(found[key], value, f"{path}/{key}")


@pytest.mark.slow
def test_a_program_that_reads_version_1_of_the_json_finds_all_that_it_did(vgmm_audit):
    """The file is frozen: the first release wrote it, for these options."""
    stored = json.loads((Path(__file__).parents[1] / "audit/fixtures/audit_v1.json").read_text())
    options = "--days 45 --rows 200 --forecast-noise 1 --json"
    found = json.loads(vgmm_audit(options)[1])
    assert_has_all_of(found, stored)
    same = stored.keys() - {"settings", "findings"}
    assert {key: found[key] for key in same} == {key: stored[key] for key in same}
    views = {each["view"]: each for each in found["findings"]}
    for finding in stored["findings"]:
        assert_has_all_of(views[finding["view"]], finding, finding["view"])
        for key in ("title", "within_assumptions", "nodes", "recovers_data"):
            assert views[finding["view"]][key] == finding[key]


def test_an_error_is_not_mistaken_for_a_leak(vgmm_audit):
    code, output, messages = vgmm_audit("--rows 1")
    assert (code, output) == (2, "")
    assert "Give 2 or more" in messages


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("options", ["", "--reg-covar 0"])
@pytest.mark.slow
def test_gaps_and_a_farm_that_never_runs_are_audited(vgmm_audit, tmp_path, options):
    farms = [synthetic_farm(index, 60, 0) for index in range(3)]
    times = pd.to_datetime(farms[0].times, unit="s", utc=True).rename("timestamp")
    table = pd.DataFrame({farm.name: farm.power for farm in farms}, times).assign(idle=0.0)
    table.iloc[::37, 1] = None
    table.to_csv(tmp_path / "farms.csv")
    code, output, _ = vgmm_audit(f"{tmp_path / 'farms.csv'} --forecast-noise 1 --json {options}")
    scores = {each["view"]: each["scores"] for each in json.loads(output)["findings"]}
    assert code == 0
    left = [score["error_left"] for score in scores["forecasts"].values() if score]
    assert len(left) == 5
    assert all(0.4 < each < 1.3 for each in left)
    assert scores["too_many"]["payloads"]["recovered"] == 1
