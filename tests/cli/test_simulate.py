import json
import sys

import numpy as np
import pandas as pd
import pytest

from flwr_vertical_gmm import FarmModel
from flwr_vertical_gmm.cli.main import main
from flwr_vertical_gmm.data.datasets.synthetic import synthetic_farm

QUICK = ["--stage", "arcsine", "--lags", "1", "--horizons", "1,3", "--max-iter", "2"]


@pytest.fixture
def vgmm(monkeypatch, capsys, tmp_path):
    """Run `vgmm simulate` in an empty folder, and return its exit code and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["vgmm", "simulate", *map(str, arguments)])
        with pytest.raises(SystemExit) as end:
            main()
        return end.value.code, " ".join("".join(capsys.readouterr()).split())

    return run


@pytest.fixture
def table():
    farms = [synthetic_farm(k, 30, seed=0) for k in range(3)]
    times = pd.to_datetime(farms[0].times, unit="s", utc=True).rename("timestamp")
    return pd.DataFrame(dict(zip("abc", (farm.power for farm in farms), strict=True)), times)


def test_with_no_data_it_runs_a_labelled_synthetic_fleet(vgmm, tmp_path):
    code, text = vgmm("--farms", 2, "--days", 20, "--components", 2, *QUICK)
    assert code == 0
    for words in ("synthetic fleet", "helpers", "Round 5", "did not converge", "synthetic_02"):
        assert words in text
    (out,) = (tmp_path / "runs").iterdir()
    assert sorted(path.name for path in out.iterdir()) == ["farms", "report.html", "summary.json"]
    summary = json.loads((out / "summary.json").read_text())
    assert summary["synthetic"]
    assert summary["settings"]["protocol"]["name"] == "blind"
    assert [each["kind"] for each in summary["rounds"]] == ["k-means"] * 3 + ["em"] * 3
    assert summary["fit"]["exchanges"] == 9 + 2 * 6 == summary["exchanges"] - 5
    assert list(summary["bytes"]) == ["helper 1", "helper 2", "synthetic_01", "synthetic_02"]


def test_every_step_is_forecast_in_the_inputs_unit(vgmm, table, tmp_path):
    table["b"] = 0.0
    (table * 1000).add_suffix(" [kW]").to_csv("farms.csv")
    assert vgmm("farms.csv", "--test-from", "2023-01-25", "--out", "out", *QUICK)[0] == 0
    folders = sorted((tmp_path / "out/farms").iterdir())
    forecast = pd.read_csv(folders[0] / "forecast.csv", parse_dates=[0, 1])
    levels = [f"q{level:02}" for level in range(5, 100, 5)]
    assert list(forecast) == ["issue_time", "target_time", "horizon", *levels]
    assert list(forecast.issue_time.unique()) == list(table.index[24 * 24 :])
    assert (
        (forecast.target_time - forecast.issue_time).dt.seconds == 3600 * forecast.horizon
    ).all()
    assert 0 <= forecast.q05.min() <= forecast.q95.max() <= 1000 * table.a.max()
    next_hour = forecast[forecast.horizon == 1].set_index("target_time").q50
    assert (next_hour / 1000 - table.a).abs().mean() < 0.2 * table.a.max()
    assert len({FarmModel.load(folder / "model.npz").fingerprint for folder in folders}) == 1


def test_a_folder_of_farms_in_the_day_layout(vgmm, table, tmp_path):
    (tmp_path / "in").mkdir()
    for name in table:
        table[name].rename("power").to_csv(f"in/{name}.csv")
    code, text = vgmm("in", "--periods", 4, "--protocol", "pooled", "--out", "out")
    assert (code, "not private" in text) == (0, True)
    forecast = pd.read_csv("out/farms/c/forecast.csv", parse_dates=[0, 1])
    assert set(zip(forecast.issue_time.dt.hour % 4, forecast.horizon, strict=True)) == {
        (period, horizon) for period in range(3) for horizon in range(1, 4 - period)
    }


def test_earlier_results_are_replaced_only_when_asked_and_only_by_whole_ones(vgmm, tmp_path):
    small = ["--days", 20, "--out", "out", "--protocol", "pooled", *QUICK]
    assert vgmm("--farms", 3, *small)[0] == 0
    (tmp_path / "out/notes.txt").write_text("mine")

    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    before = files()
    code, text = vgmm("--farms", 2, *small)
    assert (code, "already holds results" in text) == (2, True)
    assert vgmm("--farms", 2, "--overwrite", "--components", 9999, *small)[0] == 2
    assert files() == before
    assert vgmm("--farms", 2, "--overwrite", *small)[0] == 0
    assert len(list((tmp_path / "out/farms").iterdir())) == 2
    assert (tmp_path / "out/notes.txt").read_text() == "mine"


@pytest.mark.slow
def test_a_job_that_cannot_fit_is_refused_at_once(vgmm):
    code, text = vgmm("--farms", 100, "--lags", 3000)
    assert code == 2
    assert "300,400 columns need about" in text


def disjoint(table):
    table.loc[: table.index[300], "a"] = table.loc[table.index[200] :, "b"] = np.nan
    return table


def sparse(table):
    table.loc[table.index[12] : table.index[-50], "c"] = np.nan
    return table


def test_farms_with_no_row_in_common_still_get_a_model(vgmm, table, tmp_path):
    disjoint(table).to_csv("farms.csv")
    assert vgmm("farms.csv", "--out", "out", *QUICK)[0] == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["training_rows"] == {"a": 272, "b": 197, "c": 573}
    assert summary["rows"] == 573


@pytest.mark.parametrize(
    ("change", "arguments", "words"),
    [
        (disjoint, ["--gaps", "drop"], ["no training rows in common", "Farm 'b' limits them most"]),
        (
            sparse,
            ["--gaps", "drop"],
            ["Gaps cost 564 of the 573 rows", "Farm 'c' limits them most"],
        ),
        (lambda table: table.set_axis(["a", "b", "a"], axis=1), [], ["'a'"]),
        (lambda table: table.set_axis(["a", "b", "A"], axis=1), [], ["'A'"]),
        (lambda table: table[["a"]], [], ["1 of the 2 farms"]),
        (None, ["--test-from", "2031-01-01"], ["Choose a test-from date between"]),
        (None, ["--test-from", "soon"], ["'soon' is not a date"]),
        (None, ["--horizons", "1,x"], ["The horizon 'x' cannot be read"]),
        (None, ["--stage", "b=magic"], ["Farm 'b'", "no local stage 'magic'"]),
        (None, ["--stage", "z=none"], ["names no farm"]),
        (None, ["--protocol", "pooled", "--forecast-noise", "0.1"], ["adds no forecast noise"]),
    ],
)
def test_bad_input_gives_a_cause_and_leaves_nothing(
    vgmm, table, tmp_path, change, arguments, words
):
    (change(table) if change else table).to_csv("farms.csv")
    code, text = vgmm("farms.csv", "--out", "out", *QUICK, *arguments)
    assert code == 2
    assert all(each in text for each in words), text
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_with_no_trust_it_says_what_to_expect_and_counts_the_exchanges(vgmm, tmp_path):
    options = "--farms", 2, "--days", 20, "--components", 2, "--no-trust-coordinator"
    code, text = vgmm(*options, "--out", "out", *QUICK)
    assert code == 0
    assert text.index("exchanges in each round") < text.index(
        "Round 1: k-means with J = 2, 35 exch"
    )
    assert "Protocol blind on shares" in text
    assert "Log-likelihood in each round" not in (tmp_path / "out/report.html").read_text()
