"""A copy of the deployment in `files-0.2.0`, driven by entry points that release 0.2.0 had too."""

import json
import re
import shutil
from pathlib import Path

from typer.testing import CliRunner

from flwr_vertical_gmm import (
    EmbeddedGrid,
    FarmModel,
    LayoutSettings,
    ModelSettings,
    Settings,
    VerticalGMMStrategy,
    make_client_app,
)
from flwr_vertical_gmm.cli.main import app
from flwr_vertical_gmm.deploy.node.folder import NodeFolder

RELEASED = Path(__file__).parent / "files-0.2.0"
FARMS = ["east", "north", "south"]
NODES = [*FARMS, "helper"]
HOUR = 3600
# The model's training ends on 2024-02-15. That day has its forecasts, and NEXT has none yet.
END = LayoutSettings(end="2024-02-15").end_time
NEXT = END + 24 * HOUR
REFIT_END = "2024-04-12"


def vgmm(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


class Deployment:
    def __init__(self, folder):
        self.folder = folder
        self.add(RELEASED / "deployment")

    def add(self, files):
        shutil.copytree(files, self.folder, dirs_exist_ok=True)
        for path in self.folder.rglob("*"):
            path.chmod(0o700 if path.is_dir() else 0o600)  # Git keeps no such modes.

    def edit(self, file, pattern, replacement):
        text, count = re.subn(pattern, replacement, (self.folder / file).read_text(), flags=re.M)
        assert count == 1
        (self.folder / file).write_text(text)

    def without_own_noise(self):
        """What docs/upgrading.md gives for the release's own results."""
        lifted = "[policy]\nblur = 0\nmin_error_left = 0\nrepeatable = true"
        for name in FARMS:
            self.edit(f"{name}/node.toml", r"^\[policy\]$", lifted)
        return self

    def with_exact_components(self):
        """What it also gives for the release's own fits of several components."""
        for name in FARMS:
            self.edit(f"{name}/node.toml", r"^values_per_equation = .*", "values_per_equation = 0")
        return self

    def use_ports(self, address, superlink):
        """Another program may have the ports that the release used."""
        here = f'"127.0.0.1:{address}"'
        for file in ["coordinator/coordinator.toml", *(f"{name}/node.toml" for name in NODES)]:
            self.edit(file, r'"127\.0\.0\.1:\d+"', here)
        self.edit("coordinator/coordinator.toml", r"(?<=^superlink_port = )\d+", str(superlink))

    def model(self, name="north"):
        return FarmModel.load(self.folder / name / "output/model.npz")

    def status(self, name):
        role = "coordinator" if name == "coordinator" else "node"
        return json.loads(vgmm(role, "status", self.folder / name, "--json").stdout)

    def grid(self):
        def client_fn(context):
            name = NODES[context.node_config["partition-id"]]
            return NodeFolder.open(self.folder / name).client()

        return EmbeddedGrid(make_client_app(client_fn), len(NODES), workers=1)

    def forecast(self, first, last, settings=None):
        with self.grid() as grid:
            return VerticalGMMStrategy(settings, nodes=len(NODES)).forecast(grid, first, last)

    def fit(self, end, model, **options):
        layout = LayoutSettings(lags=2, horizons=[1, 3], step=HOUR, start="2024-01-01", end=end)
        settings = Settings(layout=layout, model=ModelSettings(n_components=2, tol=0, **model))
        checkpoint = self.folder / "coordinator/checkpoint"
        strategy = VerticalGMMStrategy(settings, nodes=len(NODES), checkpoint=checkpoint, **options)
        with self.grid() as grid:
            strategy.start(grid)
        return strategy.outcome

    def refit(self, end=REFIT_END, **options):
        return self.fit(end, {"warm_start": True, "max_iter": 2}, **options)
