"""`vgmm deploy local`, against `vgmm simulate`."""

import json
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

from flwr_vertical_gmm import FarmModel, InputError, simulate
from flwr_vertical_gmm.federation.runtime import launch
from flwr_vertical_gmm.forecasting.scoring.scorecard import Scorecard
from flwr_vertical_gmm.settings.parsing import from_run_config
from tests.deploy.parties import Command, alive, family_of, wait_until
from tests.harness import assert_same_mixture


def nodes(command):
    children = psutil.Process(command.process.pid).children()
    return [each for each in children if each.cmdline()[-3:-1] == ["node", "start"]]


@pytest.mark.slow
def test_four_farms_of_three_owners_get_the_simulations_files(tmp_path):
    owners = tmp_path / "owners.csv"
    owners.write_text("farm,owner\nsynthetic_03,synthetic_01\nsynthetic_02,other\n")
    options = [
        "--farms",
        4,
        "--days",
        40,
        "--weather",
        "synthetic",
        "--lags",
        2,
        "--horizons",
        "1,3",
    ]
    options += ["--components", 2, "--max-iter", 2, "--tol", 0, "--forecast-noise", 0]
    options += ["--owners", owners]
    simulated, deployed = tmp_path / "simulated", tmp_path / "deployed"
    with Command(tmp_path / "simulate.log", "simulate", *options, "--out", simulated) as command:
        command.finish()
    with Command(tmp_path / "log", "deploy", "local", *options, "--out", deployed) as command:
        command.wait_for("Round 1")
        family = family_of(command.process)
        assert len(nodes(command)) == 4
        command.finish()

    assert not alive(family)
    files = [{path.relative_to(out) for path in out.rglob("*")} for out in (deployed, simulated)]
    assert files[0] == files[1]
    for name in (f"synthetic_0{number}" for number in range(1, 5)):
        ours, theirs = (out / "farms" / name for out in (deployed, simulated))
        models = [FarmModel.load(folder / "model.npz") for folder in (ours, theirs)]
        assert_same_mixture(models[0].mixture, models[1].mixture, 1e-6)
        found, expected = (
            pd.read_csv(f / "forecast.csv", index_col=[0, 1, 2]) for f in (ours, theirs)
        )
        assert found.index.equals(expected.index)
        capacity = float(models[1].local["capacity"])
        np.testing.assert_allclose(found / capacity, expected / capacity, rtol=0, atol=1e-5)
        gains = [Scorecard.load(f / "scores.json").overall.over_own_fleet for f in (ours, theirs)]
        assert gains[0].share == pytest.approx(gains[1].share, abs=1e-4)
    ours, theirs = (json.loads((out / "summary.json").read_text()) for out in (deployed, simulated))
    assert ours.keys() == theirs.keys()
    for key in (
        "farms",
        "owners",
        "helpers",
        "rows",
        "n_iter",
        "threshold",
        "synthetic",
        "exchanges",
    ):
        assert ours[key] == theirs[key]


def test_a_job_that_cannot_fit_is_refused_before_anything_starts(tmp_path, monkeypatch):
    monkeypatch.setattr(launch, "running", lambda *_: pytest.fail("A process was started."))
    config = {"data.farms": 40, "layout.lags": 3000, "runtime.name": "local"}
    with pytest.raises(InputError, match="columns need about"):
        simulate(from_run_config(config), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_ctrl_c_stops_every_process_and_leaves_nothing(tmp_path):
    options = ["--farms", 2, "--days", 20, "--stage", "arcsine", "--out", tmp_path / "out"]
    with Command(tmp_path / "log", "deploy", "local", *options) as command:
        wait_until(lambda: len(nodes(command)) == 4)
        family = family_of(command.process)
        folder = Path(nodes(command)[0].cmdline()[-1])
        command.process.send_signal(signal.SIGINT)
        assert "Traceback" not in command.finish(130)
    assert not alive(family)
    assert not (tmp_path / "out").exists()
    assert not folder.parent.exists()
