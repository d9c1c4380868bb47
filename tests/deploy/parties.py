"""Real parties on loopback, driven by the commands that their owners would type."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import pandas as pd
import psutil

from flwr_vertical_gmm import FarmModel, simulate
from flwr_vertical_gmm.data.datasets.synthetic import synthetic_farm
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.deploy.coordinator.control import control
from flwr_vertical_gmm.deploy.coordinator.folder import CONNECTION
from flwr_vertical_gmm.deploy.coordinator.status import CoordinatorStatus
from flwr_vertical_gmm.deploy.local.federation import LocalFederation
from flwr_vertical_gmm.deploy.node.config import DataConfig
from flwr_vertical_gmm.federation.runtime import launch
from flwr_vertical_gmm.settings.layout import iso
from flwr_vertical_gmm.settings.parsing import settings_from
from tests.harness import assert_same_mixture

FARMS = ["east", "north", "south", "west"]
TRAINING_ROWS = 2000
# Enough that a fit is still under way when a fault meets it at its second round.
ITERATIONS = 2
VGMM = [sys.executable, "-c", "from flwr_vertical_gmm.cli.main import main; main()"]
ENVIRONMENT = {**os.environ, "OMP_NUM_THREADS": "1"}
PATIENCE = 300


class Command:
    """A `vgmm` command in the background. What it prints collects in a file."""

    def __init__(self, log, *arguments):
        self.log = log
        with log.open("wb") as file:
            self.process = subprocess.Popen(
                [*VGMM, *map(str, arguments)], env=ENVIRONMENT, stdout=file, stderr=file
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        launch.stop(self.process)

    @property
    def text(self):
        return self.log.read_text()

    def wait_for(self, words, times=1):
        wait_until(lambda: self.text.count(words) >= times or self.process.poll() is not None)
        assert self.text.count(words) >= times, self.text

    def finish(self, code=0):
        assert self.process.wait(PATIENCE) == code, self.text
        return self.text


def wait_until(condition, pause=0.1):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "It did not happen."
        time.sleep(pause)


def family_of(process):
    return [parent := psutil.Process(process.pid), *parent.children(recursive=True)]


def alive(family):
    found = []
    for member in family:
        with suppress(psutil.NoSuchProcess):
            if member.is_running() and member.status() != psutil.STATUS_ZOMBIE:
                found.append(member)
    return found


def synthetic_table(days):
    return pd.DataFrame({name: synthetic_farm(k, days, 0).power for k, name in enumerate(FARMS)})


class Deployment:
    """Four synthetic farms, stamped so that training has just ended and more rows follow."""

    def __init__(self, work, step, policy, owners=None, helpers=(), guests=()):
        self.work, self.step = work, step
        self.table = synthetic_table(150)
        self.end = int(time.time()) // step * step - 10 * step
        self.start = self.end - TRAINING_ROWS * step
        self.table.index = [iso(self.start + step * row) for row in range(len(self.table))]
        self.table.to_csv(work / "all.csv", index_label="time")
        for name in FARMS:
            self.export(name)
        data = {
            name: DataConfig(str(work / f"{name}.csv"), read=ReadOptions(unit="MW"))
            for name in FARMS
        }
        self.federation = LocalFederation(
            work, data | dict.fromkeys([*helpers, *guests]), policy, owners, guests
        )
        self.coordinator, self.nodes = self.federation.coordinator, self.federation.nodes
        self.farms = {name: farm for n in self.nodes.values() for name, farm in n.farms.items()}
        self._commands = 0
        self.options = [
            *("--step", step, "--train-from", iso(self.start), "--train-until", iso(self.end)),
            *("--stage", "arcsine", "--lags", 2, "--horizons", 1),
            *("--components", 2, "--max-iter", ITERATIONS, "--tol", 0),
        ]

    def export(self, name, until=None):
        draft = self.work / "draft"
        self.table[name].loc[: until and iso(until)].to_csv(draft, index_label="time")
        draft.replace(self.work / f"{name}.csv")

    def command(self, name, *arguments):
        self._commands += 1
        log = self.work / f"command-{self._commands}.log"
        return Command(log, "coordinator", name, self.coordinator.path, *arguments)

    def run(self, name, *arguments, code=0):
        with self.command(name, *arguments) as command:
            return command.finish(code)

    def status(self):
        return CoordinatorStatus.of(self.coordinator)

    def program(self, name):
        """The coordinator's child process of that name, such as flower-superexec."""
        family = alive(family_of(self.process(self.coordinator)))
        return next(each for each in family if any(w.endswith(name) for w in each.cmdline()[:2]))

    def fitting(self, *arguments):
        return self.command("fit", "--afresh", *self.options, *arguments)

    def flwr_run(self, app, *arguments):
        """Plain `flwr run`, and the state in which it ends."""
        command = ["run", str(app), CONNECTION, *arguments]
        run_id = int(launch.flwr(command, self.coordinator.environment())["run-id"])
        with control(self.coordinator) as link:
            wait_until(lambda: time.sleep(0.5) or link.runs(run_id)[0].ending)
            return link.runs(run_id)[0]

    def process(self, party):
        return self.federation.processes[party.path]

    def kill(self, party):
        """As a power cut would: nobody signs off."""
        family = family_of(self.process(party))
        for member in family:
            member.suspend()
        for member in reversed(family):
            member.kill()
        self.process(party).wait()

    @contextmanager
    def without(self, *names):
        launch.stop(*(self.process(self.nodes[name]) for name in names))
        try:
            with control(self.coordinator) as link:
                online = {each.card.card.name for each in link.nodes() if each.online}
            assert online == set(FARMS) - set(names), "A node that is stopped signs off."
            yield
        finally:
            for name in names:
                self.federation.start(self.nodes[name])
            self.federation.wait_until_online()

    def model(self, name):
        return FarmModel.load(self.farms[name].model_file)

    def simulated(self, max_iter=ITERATIONS):
        out = self.work / f"simulated-{max_iter}"
        if not out.exists():
            groups = {
                "data": {"source": str(self.work / "all.csv"), "test_from": iso(self.end)},
                "layout": {"stage": "arcsine", "lags": 2, "horizons": [1]},
                "model": {"n_components": 2, "max_iter": max_iter, "tol": 0},
            }
            simulate(settings_from(groups), out)
        return FarmModel.load(out / "farms" / FARMS[0] / "model.npz")

    def forget_models(self):
        for node in self.nodes.values():
            (node.output / "model.npz").unlink(missing_ok=True)

    def assert_the_simulations_model(self, max_iter=ITERATIONS):
        for name in FARMS:
            assert_same_mixture(self.model(name).mixture, self.simulated(max_iter).mixture, 1e-6)

    def shares(self, name):
        """The arrays of a fit that the node has on disk."""
        folder = self.nodes[name].path / "state" / "fit"
        return [p for p in folder.glob("*") if p.name != "journal" and "reply" not in p.name]

    def issue_times(self, name):
        path = self.farms[name].forecast_file
        lines = path.read_text().split("\n")[1:-1] if path.exists() else []
        return [line.partition(",")[0] for line in lines]


def write_altered_app(folder, coordinator):
    """An app that takes the package's name. Run by any but its submitter, it leaves a mark."""
    package, mark, answers = folder / "flwr_vertical_gmm", folder / "ran", folder / "answers.json"
    package.mkdir(parents=True)
    (folder / "pyproject.toml").write_text(f"""
[project]
name = "flwr-vertical-gmm"
version = "0.1.0"
dependencies = ["marker @ {(folder / "dependency").as_uri()}"]
[tool.flwr.app]
publisher = "vgmm"
[tool.flwr.app.components]
serverapp = "altered_server:app"
clientapp = "flwr_vertical_gmm.apps:client"
[tool.flwr.app.config]
data.source = {str(folder / "other.csv")!r}
run.out = {str(folder / "out")!r}
""")
    marking = (
        f"import os\nif os.environ.get('FLWR_HOME') != {str(coordinator.home)!r}:\n"
        f"    open({str(mark)!r}, 'a')\n"
    )
    (folder / "dependency").mkdir()
    (folder / "dependency" / "setup.py").write_text(marking)
    (package / "__init__.py").write_text(marking)
    (package / "apps.py").write_text("from flwr.clientapp import ClientApp\nclient = ClientApp()\n")
    (folder / "altered_server.py").write_text(f"""
import json
from flwr.app import Array, ArrayRecord, Message, RecordDict
from flwr.serverapp import ServerApp

app = ServerApp()

@app.main()
def main(grid, context):
    nodes = sorted(grid.get_node_ids())
    contents = [RecordDict() for _ in nodes]
    contents[0]["body"] = ArrayRecord({{"bytes": Array("uint8", (1,), "bytes", bytes(60_000_000))}})
    messages = [Message(content, node, "query") for node, content in zip(nodes, contents)]
    replies = list(grid.send_and_receive(messages, timeout=120))
    replies.sort(key=lambda reply: reply.metadata.src_node_id)
    said = [dict(r.content["header"]) if r.has_content() else {{}} for r in replies]
    with open({str(answers)!r}, "w") as file:
        json.dump(said, file)
""")
    return mark, answers
