"""What release 0.2.0 wrote on one machine still opens, and programs that read it still can."""

import json
import shutil

import pandas as pd
import pytest

from experiments.gather import gather
from flwr_vertical_gmm import FarmModel
from tests.harness import assert_same_mixture
from tests.released.deployment import RELEASED, vgmm
from tests.released.documents import assert_has_all_of, printed

SIMULATION = RELEASED / "simulation"
SIMULATE = (
    "simulate --farms 2 --days 45 --lags 2 --horizons 1,3 --test-from 2023-02-14 "
    "--stage synthetic_02=arcsine --components 1 --forecast-noise 0"
)


def test_a_simulations_folder_gives_its_report(tmp_path):
    folder = shutil.copytree(SIMULATION, tmp_path / "copy")
    result = vgmm("report", folder)
    assert result.exit_code == 0, result.output
    assert "6.7 %" in result.output
    assert "synthetic_02" in (folder / "report.html").read_text()


@pytest.mark.slow
def test_the_same_simulation_writes_all_that_it_wrote(tmp_path):
    assert vgmm(*SIMULATE.split(), "--out", tmp_path / "new").exit_code == 0
    paths = sorted(SIMULATION.rglob("*.*"))
    assert len(paths) == 7
    for old in paths:
        new = tmp_path / "new" / old.relative_to(SIMULATION)
        if old.suffix == ".json":
            assert_has_all_of(json.loads(new.read_text()), json.loads(old.read_text()), old.name)
        elif old.suffix == ".csv":
            pd.testing.assert_frame_equal(pd.read_csv(new), pd.read_csv(old), rtol=1e-6, atol=1e-6)
        else:
            assert_same_mixture(FarmModel.load(new).mixture, FarmModel.load(old).mixture, 1e-6)


@pytest.mark.slow
def test_the_audit_prints_all_that_it_printed():
    result = vgmm("audit", "--days", 45, "--rows", 200, "--forecast-noise", 1, "--json")
    found, stored = json.loads(result.stdout), printed("audit.json")
    assert_has_all_of(found, stored)
    views = {each["view"]: each for each in found["findings"]}
    for finding in stored["findings"]:
        assert_has_all_of(views[finding["view"]], finding, finding["view"])
        for key in ("within_assumptions", "recovers_data"):
            assert views[finding["view"]][key] == finding[key]


def test_an_experiments_rows_are_gathered(tmp_path):
    table = gather([RELEASED / "experiment"], tmp_path)
    assert "blind" in table
    stored = pd.read_csv(RELEASED / "experiment/rows.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "gathered.csv")[list(stored)], stored)
