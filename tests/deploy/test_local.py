"""`vgmm deploy local`, against `vgmm simulate`."""

import json
import signal

import numpy as np
import pandas as pd
import pytest

from flwr_vertical_gmm import FarmModel
from tests.deploy.parties import FARMS, Command, alive, family_of, wait_until
from tests.harness import assert_same_mixture

pytestmark = pytest.mark.slow


def supernodes(command):
    return [each for each in family_of(command.process) if each.name().startswith("flower-supern")]


def test_four_real_farms_get_the_simulations_files(real_data, tmp_path):
    data = tmp_path / "farms.csv"
    table = pd.read_csv(real_data / "nz" / "hourly.csv", nrows=1000)
    table[["timestamp", *FARMS]].to_csv(data, index=False)
    options = [data, "--capacities", real_data / "nz" / "capacities.csv", "--stage", "arcsine"]
    options += ["--max-iter", 2, "--tol", 0, "--forecast-noise", 0]
    simulated, deployed = tmp_path / "simulated", tmp_path / "deployed"
    with Command(tmp_path / "simulate.log", "simulate", *options, "--out", simulated) as command:
        command.finish()
    with Command(tmp_path / "log", "deploy", "local", *options, "--out", deployed) as command:
        command.wait_for("Round 1")
        family, started = family_of(command.process), [n.cmdline() for n in supernodes(command)]
        command.finish()

    assert not alive(family)
    assert len(started) == 4
    for line in started:
        assert {"--root-certificates", "--auth-supernode-private-key"} <= set(line)
    files = [{path.relative_to(out) for path in out.rglob("*")} for out in (deployed, simulated)]
    assert files[0] == files[1]
    for name in FARMS:
        ours, theirs = (out / "farms" / name for out in (deployed, simulated))
        models = [FarmModel.load(folder / "model.npz") for folder in (ours, theirs)]
        assert_same_mixture(models[0].mixture, models[1].mixture, 1e-6)
        found, expected = (
            pd.read_csv(f / "forecast.csv", index_col=[0, 1, 2]) for f in (ours, theirs)
        )
        assert found.index.equals(expected.index)
        capacity = float(models[1].local["capacity"])
        np.testing.assert_allclose(found / capacity, expected / capacity, rtol=0, atol=1e-5)
    ours, theirs = (json.loads((out / "summary.json").read_text()) for out in (deployed, simulated))
    assert ours.keys() == theirs.keys()
    for key in ("farms", "rows", "n_iter", "threshold", "synthetic", "exchanges"):
        assert ours[key] == theirs[key]


def test_ctrl_c_stops_every_process_and_leaves_nothing(tmp_path):
    options = ["--farms", 2, "--days", 20, "--stage", "arcsine", "--out", tmp_path / "out"]
    with Command(tmp_path / "log", "deploy", "local", *options) as command:
        wait_until(lambda: len(supernodes(command)) == 4)
        family = family_of(command.process)
        key = next(word for word in supernodes(command)[0].cmdline() if word.endswith(".key"))
        command.process.send_signal(signal.SIGINT)
        assert "Traceback" not in command.finish(130)
    assert not alive(family)
    assert not (tmp_path / "out").exists()
    assert not (tmp_path / key).parent.parent.exists()
