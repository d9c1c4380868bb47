"""A deployment's fit time, forecast latency and idle CPU, beside those of another checkout.

Each checkout in turn runs a coordinator and four nodes on loopback, by the commands that their
owners would type, on the same synthetic hourly rows. The nodes have the default policy, but trust
the coordinator unless the fit is to run on shares.

    python experiments/deployment.py [--other CHECKOUT] [--days 365] [--forecasts 3]
    python experiments/deployment.py --on-shares
"""

import argparse
import compileall
import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from flwr_vertical_gmm.data.datasets.synthetic import synthetic_farm
from flwr_vertical_gmm.federation.runtime import launch
from flwr_vertical_gmm.settings.layout import iso

FARMS = ["east", "north", "south", "west"]
HOUR = 3600
IDLE_SECONDS = 60
# How long the service has been running when a forecast falls due.
LEAD_SECONDS = 6
PATIENCE = 900


class Parties(ExitStack):
    """One checkout's federation. Its processes end with the block."""

    def __init__(self, checkout: Path, work: Path, days: int) -> None:
        super().__init__()
        self.work, self.hub, self.nodes = work, work / "hub", [work / name for name in FARMS]
        self.end = int(time.time()) // HOUR * HOUR
        self.start = self.end - 24 * days * HOUR
        self.environment = {**os.environ, "PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
        for index, node in enumerate(self.nodes):
            power = synthetic_farm(index, days, 0).power
            rows = (f"{iso(self.start + HOUR * row)},{value}\n" for row, value in enumerate(power))
            node.with_suffix(".csv").write_text("time,power_mw\n" + "".join(rows))

    def command(self, *arguments: object) -> list[str]:
        main = "from flwr_vertical_gmm.cli.main import main; main()"
        return [sys.executable, "-P", "-c", main, *map(str, arguments)]

    def run(self, *arguments: object, check: bool = True) -> str:
        done = subprocess.run(
            self.command(*arguments),
            env=self.environment,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
        if check and done.returncode:
            raise SystemExit(done.stdout + done.stderr)
        return done.stdout

    def serve(self, *arguments: object) -> subprocess.Popen[bytes]:
        running = launch.running(self.command(*arguments), self.environment, self.work / "log")
        return self.enter_context(running)

    def set_up(self, *policy: str) -> None:
        address = f"127.0.0.1:{launch.free_port()}"
        self.run("coordinator", "init", self.hub, "--address", address)
        self.coordinator = self.serve("coordinator", "start", self.hub)
        where = ["--coordinator", address, "--certificate", self.hub / "ca.crt"]
        for node in self.nodes:
            data = node.with_suffix(".csv")
            self.run("node", "init", node, "--name", node.name, "--data", data, *where, *policy)
        for node in self.nodes:
            for folder in [self.hub / "cards", *(n / "roster" for n in self.nodes if n != node)]:
                shutil.copy(node / "roster" / f"{node.name}.json", folder)
        self.started = [self.serve("node", "start", node) for node in self.nodes]
        self.callback(launch.stop, *self.started)
        wait_until(lambda: "4 of 4" in self.run("coordinator", "status", self.hub, check=False))

    def fit(self, *model: object) -> dict[str, object]:
        """From typing the command to its end."""
        period = ["--train-from", iso(self.start), "--train-until", iso(self.end - 48 * HOUR)]
        before, began = self.cpu_by_program(), time.perf_counter()
        self.run("coordinator", "fit", self.hub, *period, "--components", 2, *model)
        taken = time.perf_counter() - began
        used = {name: round(e - before[name], 2) for name, e in self.cpu_by_program().items()}
        summary = json.loads((self.hub / "summary.json").read_bytes())
        sent = statistics.mean(sum(each.values()) for each in summary["bytes"].values())
        figures = {key: summary[key] for key in ("rows", "columns", "n_iter", "exchanges")}
        figures["seconds in the strategy"] = summary["seconds"]
        return {
            "seconds": taken,
            **figures,
            "MB per node, up plus down": sent / 1e6,
            "CPU seconds": used,
        }

    def cpu_by_program(self) -> dict[str, float]:
        """So far. The SuperExec's figure has that of its runs."""
        gateway = psutil.Process(self.coordinator.pid)
        used = {"nodes": cpu_seconds(self.started), "gateway": sum(gateway.cpu_times()[:2])}
        for child in gateway.children():
            name = "SuperLink" if "superlink" in " ".join(child.cmdline()[:2]) else "SuperExec"
            used[name] = cpu_seconds([child])
        return used

    def forecast(self, issue: int) -> float:
        """Seconds from its being due until every farm has it. The delay makes it due soon."""
        earlier = {"format_version": 1, "until": issue - HOUR, "absent": {}}
        (self.hub / "served.json").write_text(json.dumps(earlier))
        due = time.time() + LEAD_SECONDS
        delay = due - issue - HOUR
        self.service = self.serve("coordinator", "forecast", self.hub, "--follow", "--delay", delay)
        files = [node / "output" / "forecast.csv" for node in self.nodes]
        wait_until(lambda: all(f.exists() and f"\n{iso(issue)}," in f.read_text() for f in files))
        return time.time() - due

    def idle(self) -> dict[str, float]:
        """Percent of a core, with the service running and nothing due."""
        time.sleep(10)
        groups = [[self.coordinator, self.service], *([node] for node in self.started)]
        before = [cpu_seconds(group) for group in groups]
        time.sleep(IDLE_SECONDS)
        hub, *nodes = (
            100 * (cpu_seconds(group) - used) / IDLE_SECONDS
            for group, used in zip(groups, before, strict=True)
        )
        return {"node": statistics.mean(nodes), "coordinator": hub}


def cpu_seconds(processes: list[subprocess.Popen[bytes] | psutil.Process]) -> float:
    """With their children's, those that have ended included."""
    parents = [psutil.Process(process.pid) for process in processes]
    family = [*parents, *(child for each in parents for child in each.children(recursive=True))]
    return sum(sum(member.cpu_times()[:4]) for member in family)


def wait_until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"The deployment got no further in {PATIENCE} s.")
        time.sleep(0.02)


def measure(checkout: Path, days: int, forecasts: int) -> dict[str, object]:
    compileall.compile_dir(checkout / "flwr_vertical_gmm", quiet=1)  # As installing does.
    with TemporaryDirectory(prefix="vgmm-") as work, Parties(checkout, Path(work), days) as parties:
        parties.set_up("--trust-coordinator")
        fit, latencies = parties.fit("--stage", "arcsine", "--max-iter", 4, "--tol", 0), []
        for back in range(forecasts, 0, -1):
            latencies.append(parties.forecast(parties.end - back * HOUR))
            if back > 1:
                launch.stop(parties.service)
        idle = parties.idle()
    return {"fit": fit, "forecast seconds": latencies, "idle percent of a core": idle}


def measure_on_shares(checkout: Path, days: int) -> dict[str, float]:
    """With the default stage, until it converges."""
    with TemporaryDirectory(prefix="vgmm-") as work, Parties(checkout, Path(work), days) as parties:
        parties.set_up()
        return parties.fit()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--other", type=Path, help="another checkout, such as an earlier release")
    parser.add_argument("--days", type=int, default=365, help="of synthetic data")
    parser.add_argument("--forecasts", type=int, default=3, help="to time; the other gets one")
    parser.add_argument("--on-shares", action="store_true", help="time only a fit with no trust")
    options, here = parser.parse_args(), Path(__file__).parents[1].absolute()
    if options.other and not (options.other / "flwr_vertical_gmm").is_dir():
        parser.error(f"{options.other} is not a checkout of this project.")
    figures = {"cores": os.cpu_count(), "load before": os.getloadavg()[0]}
    if options.on_shares:
        print(json.dumps(figures | measure_on_shares(here, options.days), indent=2))
        return
    figures["this"] = measure(here, options.days, options.forecasts)
    if options.other:
        figures["other"] = measure(options.other.absolute(), options.days, 1)
        ours, theirs = (figures[key]["fit"]["seconds"] for key in ("this", "other"))
        figures["fit ratio"] = ours / theirs
    print(json.dumps(figures, indent=2))


if __name__ == "__main__":
    main()
