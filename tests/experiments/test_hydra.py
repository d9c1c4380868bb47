import os
import subprocess
import sys
from collections import Counter
from dataclasses import dataclass, replace
from importlib import import_module

import pandas as pd
import pytest
from hydra import compose, initialize_config_dir
from hydra.errors import ConfigCompositionException
from matplotlib.image import imread

from experiments import equivalence, gather, traffic
from experiments.experiment import CONF, ROWS
from flwr_vertical_gmm.data.datasets.new_zealand import CAPACITIES
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.owners import owners_of, read_owners
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.unchosen import is_chosen

SMALL = ["data.farms=2", "data.days=20", "model.max_iter=1", "model.kmeans_rounds=1"]
SMALL += ["layout.lags=1", "layout.horizons=[1]", "runtime.workers=1"]
OPTIONS = sorted(f"{path.parent.name}={path.stem}" for path in CONF.glob("*/*.yaml"))


def composed(experiment, *overrides, name=None):
    experiment.register()
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return compose(name or experiment.name, list(overrides))


def command(module, *arguments, cwd):
    environment = {**os.environ, "PYTHONPATH": str(CONF.parent), "OMP_NUM_THREADS": "1"}
    line = [sys.executable, "-m", f"experiments.{module}", *arguments]
    return subprocess.run(
        line, cwd=cwd, env=environment, capture_output=True, text=True, timeout=600
    )


def differences(rows):
    return rows[rows["method"] == equivalence.DIFFERENCE].groupby("quantity")["value"].max()


def test_the_defaults_are_those_of_the_typed_settings(tmp_path):
    experiment = equivalence.EXPERIMENT
    settings = experiment.job(composed(experiment, name="common"), tmp_path).settings
    assert settings == Settings()
    # A default that a fit may adapt equals the same number chosen on purpose, so ask each.
    assert not any(map(is_chosen, (settings.model.n_components, settings.model.reg_covar)))


@pytest.mark.parametrize(("key", "default"), [("n_components", 2), ("reg_covar", 0.001)])
def test_a_stated_number_is_kept_even_if_it_is_the_default(tmp_path, key, default):
    experiment = equivalence.EXPERIMENT
    model = experiment.job(composed(experiment, f"model.{key}={default}"), tmp_path).settings.model
    assert getattr(model, key) == default and is_chosen(getattr(model, key))


def test_the_three_new_zealand_owners_hold_the_ten_farms(tmp_path):
    experiment = equivalence.EXPERIMENT
    data = experiment.job(composed(experiment, "data=nz_owners"), tmp_path).settings.data
    assert data.source == "data/nz/hourly.csv"
    owners = owners_of([*CAPACITIES], read_owners(CONF.parent / data.owners, ReadOptions(), []))
    assert sorted(Counter(owners.values()).values()) == [1, 4, 5]


def test_every_option_of_every_group_gives_other_valid_settings(tmp_path):
    experiment = equivalence.EXPERIMENT
    found = {
        repr(experiment.job(composed(experiment, option, name="common"), tmp_path).settings)
        for option in OPTIONS
    }
    # Each of the five groups has one option that is the default.
    assert len(found) == len(OPTIONS) - 4


@pytest.mark.parametrize(
    ("override", "error", "text"),
    [
        ("model.n_compnents=2", ConfigCompositionException, "n_compnents"),
        ("model.tol=small", ConfigCompositionException, "model.tol"),
        ("+model.n_compnents=2", InputError, "Choose from: model.n_components"),
        ("+modle.tol=1", InputError, "no setting 'modle'"),
        ("+options.repeats=1", InputError, "no setting 'options.repeats'"),
        ("model.n_components=0", InputError, "Give 1 or more"),
        ("protocol.name=papr", InputError, "no protocol 'papr'"),
    ],
)
def test_a_bad_key_or_value_fails_before_any_work(tmp_path, override, error, text):
    experiment = replace(equivalence.EXPERIMENT, rows=lambda job: pytest.fail("It began work."))
    with pytest.raises(error, match=text):
        experiment.run(composed(experiment, override), tmp_path)


@dataclass
class Options:
    repeats: int = 1


def test_jobs_are_named_by_what_varies_and_no_result_is_overwritten(tmp_path, capsys):
    experiment = replace(equivalence.EXPERIMENT, rows=lambda job: [{"x": 1}], options=Options)
    jobs = [[], ["options.repeats=2"], ["protocol=paper", "model.tol=1e-4"], []]
    for number, overrides in zip([0, 2, 10, 11], jobs, strict=True):
        experiment.run(composed(experiment, *overrides), tmp_path / str(number))
    (tmp_path / "12/.hydra").mkdir(parents=True)
    assert gather.read_rows([tmp_path, tmp_path / "2"])["job"].tolist() == [
        "blind, tol=0.001, repeats=1 (1)",
        "blind, tol=0.001, repeats=2",
        "paper, tol=0.0001, repeats=1",
        "blind, tol=0.001, repeats=1 (2)",
    ]
    assert "12 has no rows" in capsys.readouterr().err
    with pytest.raises(InputError, match="already holds results"):
        experiment.run(composed(experiment), tmp_path / "0")


def test_gather_refuses_what_is_not_one_experiments_rows(tmp_path):
    with pytest.raises(InputError, match=r"no rows\.csv"):
        gather.gather([tmp_path], tmp_path)
    for each in (equivalence.EXPERIMENT, traffic.EXPERIMENT):
        replace(each, rows=lambda job: [{"x": 1}]).run(composed(each), tmp_path / each.name)
    with pytest.raises(InputError, match="equivalence and traffic"):
        gather.gather([tmp_path], tmp_path)
    (tmp_path / "traffic" / ROWS).write_text("")
    with pytest.raises(InputError, match="holds no experiment's rows"):
        gather.gather([tmp_path], tmp_path)


@pytest.mark.parametrize(("noise", "equal"), [(0, True), (0.1, False)])
def test_equivalence_sees_whether_the_delivered_forecasts_differ(tmp_path, noise, equal):
    experiment = equivalence.EXPERIMENT
    experiment.run(composed(experiment, *SMALL, f"protocol.forecast_noise={noise}"), tmp_path)
    found = differences(pd.read_csv(tmp_path / ROWS))
    assert found[["weights", "means", "covariances"]].max() < 1e-6
    assert (found["forecast quantiles"] < 1e-5) == equal


@pytest.mark.slow
def test_traffic_gathers_into_a_table_and_a_figure(tmp_path):
    experiment = traffic.EXPERIMENT
    overrides = [*SMALL, "data.days=200", "data.test_from=2023-07-19", "model.n_components=2"]
    for name in ("pooled", "paper"):
        experiment.run(composed(experiment, *overrides, f"protocol={name}"), tmp_path / name)
    assert "| paper | EM iteration | measured | 7 |" in gather.gather([tmp_path], tmp_path)
    assert imread(tmp_path / gather.FIGURE).std() > 0
    rows = pd.read_csv(tmp_path / gather.ALL_ROWS).set_index(["job", "part", "source"])["MB up"]
    iteration = rows.sort_index()["paper", "EM iteration"]
    assert iteration["formula"] < iteration["measured"] < 1.02 * iteration["formula"]
    assert traffic.PUBLISHED not in rows.index.get_level_values("source")


def test_the_traffic_experiment_has_the_papers_size(tmp_path):
    settings = traffic.EXPERIMENT.job(composed(traffic.EXPERIMENT), tmp_path).settings
    days = (pd.Timestamp(settings.data.test_from) - pd.Timestamp("2023-01-01")).days
    assert (settings.data.farms, settings.layout.periods, days) == (10, 24, 1000)


@pytest.mark.parametrize(
    "path", sorted(CONF.parent.glob("experiments/[!_]*.py")), ids=lambda p: p.stem
)
def test_every_experiment_imports_and_has_valid_settings(tmp_path, path):
    if path.stem == "speed_spu":  # It runs in SPU's own environment.
        compile(path.read_text(), path, "exec")
    elif (CONF / f"{path.stem}.yaml").exists():
        experiment = import_module(f"experiments.{path.stem}").EXPERIMENT
        assert experiment.job(composed(experiment), tmp_path).settings.protocol.name == "blind"
    else:
        assert import_module(f"experiments.{path.stem}").__doc__


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "overrides", "heading"),
    [
        ("speed", ["options.shapes=[400x8x2]", "options.repeats=1", "options.command=false"], "MB"),
        ("scale", ["data.days=60", "model.n_components=2"], "node CPU predicted"),
    ],
)
def test_the_benchmarks_run_and_are_gathered(tmp_path, name, overrides, heading):
    done = command(name, "data.farms=4", *overrides, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert heading in gather.gather([tmp_path], tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["basic", "joblib"])
def test_a_sweep_runs_logs_each_line_once_and_is_gathered(tmp_path, launcher):
    sweep = ["-m", "protocol=blind,paper", f"hydra/launcher={launcher}", *SMALL]
    done = command("equivalence", *sweep, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert (done.stdout + done.stderr).count("The paper protocol is not private") == 1
    assert "DEBUG" not in done.stdout + done.stderr
    (folder,) = tmp_path.glob("multirun/equivalence/*")
    assert "| paper |" in command("gather", str(folder), cwd=tmp_path).stdout
    assert differences(pd.read_csv(folder / gather.ALL_ROWS)).max() < 1e-5
    assert imread(folder / gather.FIGURE).std() > 0


@pytest.mark.slow
def test_a_sweep_with_a_misspelt_key_says_so_and_runs_no_job(tmp_path):
    done = command("equivalence", "-m", "protocol=blind,paper", "model.sed=1,2", cwd=tmp_path)
    assert done.returncode == 1
    assert "model.sed" in done.stderr and "Traceback" not in done.stderr
    assert not list(tmp_path.rglob(".hydra"))


@pytest.mark.slow
def test_the_paper_protocol_runs_on_flowers_simulation_runtime(tmp_path):
    shortest = [*SMALL, "model.max_iter=0", "model.kmeans_rounds=0"]
    done = command("equivalence", *shortest, "protocol=paper", "runtime=flower", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    (rows,) = tmp_path.glob(f"outputs/equivalence/*/{ROWS}")
    assert differences(pd.read_csv(rows)).max() < 1e-6


@pytest.mark.slow
def test_a_fit_with_no_trust_in_the_coordinator_equals_the_centralised_one(tmp_path):
    overrides = *SMALL, "model.n_components=2", "protocol.trust_coordinator=false"
    done = command("equivalence", *overrides, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "fitted on shares" in done.stdout + done.stderr
    (rows,) = tmp_path.rglob(ROWS)
    assert differences(pd.read_csv(rows))[["weights", "means", "covariances"]].max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "more", "words"),
    [
        ("portfolio", ["options.trees=3", "options.cache=null"], "pooled LightGBM"),
        (
            "outages",
            ["options.hours=9", "options.every=20", "data.days=30"],
            "the first step after",
        ),
    ],
)
def test_the_experiments_on_totals_and_outages_give_their_tables(tmp_path, name, more, words):
    experiment = import_module(f"experiments.{name}").EXPERIMENT
    experiment.run(composed(experiment, *SMALL, "model.n_components=1", *more), tmp_path)
    assert words in gather.gather([tmp_path], tmp_path)
    rows = pd.read_csv(tmp_path / ROWS)
    assert rows["pinball"].notna().all() and rows["pinball"].nunique() > 3
