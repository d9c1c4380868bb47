"""Three farms and a helper whose folders release 0.1.0 made, answering inside this process."""

import json
import shutil
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from flwr.clientapp import ClientApp
from typer.testing import CliRunner

from flwr_vertical_gmm import EmbeddedGrid, VerticalGMMStrategy
from flwr_vertical_gmm.cli.main import app
from flwr_vertical_gmm.deploy.node.farm_source import sources_of
from flwr_vertical_gmm.deploy.node.folder import NodeFolder
from flwr_vertical_gmm.deploy.node.logbook import Logbook
from flwr_vertical_gmm.deploy.node.responder import Responder
from flwr_vertical_gmm.settings.layout import seconds
from flwr_vertical_gmm.settings.parsing import settings_from

RELEASED = Path(__file__).parent / "fixtures" / "v1"
NAMES = ["north", "east", "south", "helper"]
HOUR = 3600
# The model's training ends here. This hour and the next have forecasts, and NEXT has none yet.
END = seconds("2024-02-05")
NEXT = END + 2 * HOUR


def vgmm(*arguments, **options):
    return CliRunner().invoke(app, ["node", *map(str, arguments)], **options)


class Farms:
    """`log` has the lines of north, whose clock shows `now`."""

    def __init__(self, folder):
        self.folder, self.log, self.now = folder, [], NEXT + HOUR - 1
        for name in NAMES:
            shutil.copytree(RELEASED / name, folder / name)
            for path in (folder / name, *(folder / name).iterdir()):
                path.chmod(0o700 if path.is_dir() else 0o600)  # Git keeps no such modes.
        self.responders = {}
        for name in NAMES:
            self.start(name)

    def node(self, name="north"):
        return NodeFolder.open(self.folder / name)

    def farm(self, name="north"):
        return self.node(name).farms[name]

    def source(self):
        return sources_of(self.node().farms)["north"]

    def start(self, name="north", mirrors=None):
        say = self.log.append if name == "north" else lambda line: None
        logbook = Logbook(self.node(name), say, lambda: self.now)
        logbook.connected("the coordinator")
        self.responders[name] = Responder(self.node(name), logbook, mirrors)
        if name == "north":
            self.logbook = logbook

    def configure(self, name="north", **changes):
        config = replace(self.node(name).config, **changes)
        (self.folder / name / "node.toml").write_text(config.text())

    def configure_data(self, name="north", **changes):
        self.configure(name, data=replace(self.node(name).config.data, **changes))

    def keep_rows(self, until, name="north"):
        """Cut the farm's file after the interval that starts at `until`."""
        lines = (RELEASED / name / "output.csv").read_text().splitlines(keepends=True)
        rows = (until - seconds("2024-01-01")) // HOUR + 1
        (self.folder / name / "output.csv").write_text("".join(lines[: 1 + rows]))

    def wait_until(self, now):
        self.now = now
        self.responders["north"].watch()

    @contextmanager
    def grid(self):
        client = ClientApp()
        for register in (client.train, client.evaluate, client.query):
            register()(self._answer)
        with EmbeddedGrid(client, len(NAMES), workers=1) as grid:
            yield grid

    def forecast(self, first=NEXT, last=None, noise=0.0):
        settings = settings_from({"protocol": {"forecast_noise": noise}})
        with self.grid() as grid:
            strategy = VerticalGMMStrategy(settings, nodes=len(NAMES))
            return strategy.forecast(grid, first, last or first)

    def fit(self, **layout):
        layout = {"stage": "quantile", "lags": 2, "horizons": [1, 3], "step": HOUR, **layout}
        layout = {"start": "2024-01-01", "end": "2024-02-05", **layout}
        settings = settings_from({"layout": layout, "model": {"n_components": 1}})
        with self.grid() as grid:
            VerticalGMMStrategy(settings, nodes=len(NAMES), on_round=lambda _: None).start(grid)

    def status(self):
        return json.loads(vgmm("status", self.folder / "north", "--json").output)

    def _answer(self, message, context):
        return self.responders[NAMES[context.node_config["partition-id"]]].answer(message, context)
