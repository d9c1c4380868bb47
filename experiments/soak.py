"""Whether a coordinator's memory and poll cost grow with the forecasts that it has served.

A real coordinator and four nodes serve a forecast every two seconds, all in one run. The SuperLink
is then filled with as many runs as the service makes in 50,000 forecasts.

    python experiments/soak.py [--forecasts 100]
"""

import argparse
import json
import statistics
import sys
import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from flwr_vertical_gmm import LayoutSettings, ModelSettings, Policy, Settings
from flwr_vertical_gmm.data.datasets.synthetic import synthetic_farm
from flwr_vertical_gmm.deploy.coordinator import submit
from flwr_vertical_gmm.deploy.coordinator.control import control
from flwr_vertical_gmm.deploy.coordinator.folder import CoordinatorFolder
from flwr_vertical_gmm.deploy.coordinator.forecast_task import SESSIONS_PER_RUN
from flwr_vertical_gmm.deploy.local.farm_files import exported
from flwr_vertical_gmm.deploy.local.federation import LocalFederation
from flwr_vertical_gmm.federation.runtime import launch
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.settings.layout import iso

STEP, TRAINING_ROWS, DAYS = 2, 1000, 200
WARM_UP, FILLED_FORECASTS = 20, 50_000
PATIENCE = 120
# A stopped run's process takes a moment to end, and would slow the polls.
SETTLE_SECONDS = 10


def probe(federation: LocalFederation) -> dict[str, float]:
    """Each process's memory in MB, and how long the SuperLink takes to answer a poll for a run."""
    parent = psutil.Process(federation.processes[federation.coordinator.path].pid)
    named = {child.name(): child for child in parent.children(recursive=True)}
    node = psutil.Process(federation.processes[next(iter(federation.nodes.values())).path].pid)
    named |= {"gateway": parent, "node": node}
    figures = {f"{name} MB": each.memory_info().rss / 1e6 for name, each in named.items()}
    with control(federation.coordinator) as link:
        runs, times = link.runs(), []
        for _ in range(200):
            began = time.perf_counter()
            link.runs(runs[0].run_id)
            times.append(time.perf_counter() - began)
    return {**figures, "poll ms": 1000 * statistics.median(times), "runs listed": len(runs)}


def wait_for_sessions(log: Path, count: int) -> None:
    seen, deadline = 0, time.monotonic() + PATIENCE
    while (now := log.read_text().count("Issue times served")) < count:
        if now > seen:
            seen, deadline = now, time.monotonic() + PATIENCE
        if time.monotonic() > deadline:
            raise SystemExit(f"The service has stalled:\n{launch.ending_of(log)}")
        time.sleep(0.5)


def fill(folder: CoordinatorFolder, runs: int) -> None:
    with control(folder) as link:
        for _ in range(runs):
            link.stop(link.start({"run.task": "follow", "run.lease": "none"}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--forecasts", type=int, default=100, help="after a warm-up of 20")
    forecasts = parser.parse_args().forecasts
    end = int(time.time()) // STEP * STEP
    times = end + STEP * (np.arange(24 * DAYS) - TRAINING_ROWS)
    farms = [replace(synthetic_farm(k, DAYS, 0), times=times, step=STEP) for k in range(4)]
    layout = LayoutSettings(stage="arcsine", step=STEP, start=iso(times[0]), end=iso(end))
    settings, figures = Settings(layout=layout, model=ModelSettings(max_iter=1)), {}
    with TemporaryDirectory(prefix="vgmm-") as name:
        work, log = Path(name), Path(name) / "service.log"
        data = {farm.name: exported(farm, work / f"{k}.csv", None) for k, farm in enumerate(farms)}
        # No default node takes steps of seconds.
        with LocalFederation(work, data, Policy.accepting("blind")) as federation:
            federation.start_all()
            folder, quiet = federation.coordinator, Listener(on_warning=lambda _: None)
            submit.run(folder, "fit", submit.config_of(settings), quiet)
            command = [sys.executable, "-c", "from flwr_vertical_gmm.cli.main import main; main()"]
            command += ["coordinator", "forecast", str(folder.path), "--follow", "--delay", "0"]
            with launch.running(command, folder.environment(), log):
                for count in (WARM_UP, WARM_UP + forecasts // 2, WARM_UP + forecasts):
                    wait_for_sessions(log, count)
                    figures[f"after {count} forecasts"] = probe(federation)
            time.sleep(SETTLE_SECONDS)
            figures["then idle"] = probe(federation)
            fill(folder, FILLED_FORECASTS // SESSIONS_PER_RUN)
            time.sleep(SETTLE_SECONDS)
            figures[f"idle, with the runs of {FILLED_FORECASTS:,} forecasts"] = probe(federation)
    print(json.dumps(figures, indent=2))


if __name__ == "__main__":
    main()
