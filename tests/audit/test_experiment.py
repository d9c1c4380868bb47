import pandas as pd
import pytest
from hydra import compose, initialize_config_dir
from matplotlib.image import imread

from experiments import gather, policy_edge, privacy
from experiments.experiment import CONF

SMALL = [
    "data.farms=2",
    "data.days=45",
    "model.n_components=2",
    "model.max_iter=1",
    "model.kmeans_rounds=1",
]
SMALL += ["layout.stage=none", "layout.lags=1", "layout.horizons=[1]", "options.rows=100"]
JOBS = [["protocol=paper"], ["protocol.forecast_noise=0"], ["protocol.forecast_noise=2"]]


@pytest.mark.slow
def test_a_sweep_gathers_into_a_verdict_for_each_job(tmp_path):
    privacy.EXPERIMENT.register()
    for number, overrides in enumerate(JOBS):
        with initialize_config_dir(str(CONF), version_base="1.3"):
            config = compose("privacy", [*SMALL, *overrides])
        privacy.EXPERIMENT.run(config, tmp_path / str(number))
    lines = gather.gather([tmp_path], tmp_path).splitlines()[2:]
    paper, exact, noisy = (line.strip("| ").split(" | ")[1:] for line in lines)
    everything = "0.00 (0.00)"
    assert (paper[0], paper[1], paper[-1]) == (everything, everything, "fails")
    assert (exact[1], exact[-1], noisy[-1]) == (everything, "fails", "passes")
    assert min(float(each[0].split()[0]) for each in (exact, noisy)) > 0.8
    assert set(pd.read_csv(tmp_path / gather.ALL_ROWS)["rows"]) == {100}
    assert imread(tmp_path / gather.FIGURE).std() > 0.05


@pytest.mark.slow
def test_the_edge_is_the_shortest_job_that_a_default_node_accepts(tmp_path):
    policy_edge.EXPERIMENT.register()
    overrides = ["data.farms=4", "data.days=100", "model.n_components=1", *SMALL[-4:-1]]
    with initialize_config_dir(str(CONF), version_base="1.3"):
        policy_edge.EXPERIMENT.run(compose("policy_edge", overrides), tmp_path / "0")
    line = gather.gather([tmp_path], tmp_path).splitlines()[2].strip("| ").split(" | ")
    assert line[1:4] == [str(28 * 24), "yes", "1.00"]
    rows = pd.read_csv(tmp_path / gather.ALL_ROWS)
    solved = rows.loc[rows["method"] == "equations", "worst_error_left"].min()
    assert solved > 0.9 and solved != 1 and line[4] == f"{min(solved, 1):.2f}"
    assert set(rows["rows"]) == {28 * 24, 84 * 24}
