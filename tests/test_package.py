"""The package as a user gets it, and the order of its layers."""

import ast
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

import flwr_vertical_gmm
from flwr_vertical_gmm.cli.main import app

CHECKOUT = Path(__file__).parents[1]
PACKAGE = CHECKOUT / "flwr_vertical_gmm"
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
SERVER_SIDE = ("federation.server", "deploy.coordinator")
NODE_SIDE = ("federation.node", "deploy.node")
# A module imports only from its own folder and from the layers after its own.
LAYERS = [
    ["cli", "estimator", "apps", "backtesting"],
    ["audit", "report"],
    ["simulation"],
    ["deploy"],
    ["federation"],
    ["protocols"],
    ["disclosure"],
    ["forecasting"],
    ["data"],
    ["secure"],
    ["model"],
    ["farm_columns", "portfolio"],
    ["mixture", "settings"],
    ["formats"],
    ["files", "wire"],
    ["arrays", "errors", "notices", "__version__"],
]


def test_every_public_name_exists():
    assert all(
        getattr(flwr_vertical_gmm, name).__name__ == name for name in flwr_vertical_gmm.__all__
    )


def test_imports_run_only_downward():
    depth = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    upward = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(PACKAGE.name):
                used = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                upward += [
                    (path.name, each) for each in used if each != own and depth[each] <= depth[own]
                ]
    assert upward == []


def imports_of(module):
    """The package's modules that `module` imports anywhere, inside functions too."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith(PACKAGE.name):
            base = node.module.partition(".")[2]
            found |= {base, *(f"{base}.{alias.name}".lstrip(".") for alias in node.names)}
    return found & MODULES.keys()


@pytest.mark.parametrize(
    ("side", "other"),
    [
        (SERVER_SIDE, (*NODE_SIDE, "simulation", "audit")),
        (NODE_SIDE, (*SERVER_SIDE, "simulation", "audit")),
    ],
    ids=["server", "node"],
)
def test_neither_side_reaches_the_others_code(side, other):
    waiting = [module for module in MODULES if module.startswith(side)]
    reached = dict.fromkeys(waiting)
    assert len(waiting) > 10
    while waiting:
        module = waiting.pop()
        for used in imports_of(module) - reached.keys():
            reached[used] = module
            waiting.append(used)
    assert {used: by for used, by in reached.items() if used.startswith(other)} == {}


def test_the_version_is_the_projects():
    version = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["version"]
    assert flwr_vertical_gmm.__version__ == version
    assert CliRunner().invoke(app, ["--version"]).output == f"vgmm {version}\n"


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_runs_installed_in_an_empty_folder(tmp_path, source):
    def run(*command, **options):
        done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    if source == "wheel":
        run(
            sys.executable,
            "-m",
            "build",
            "--wheel",
            "--no-isolation",
            "--outdir",
            tmp_path,
            CHECKOUT,
        )
        (requirement,) = tmp_path.glob("*.whl")
    elif shutil.which("git") and (CHECKOUT / ".git").exists():
        requirement = f"git+{CHECKOUT.as_uri()}"
    else:
        pytest.skip("This is not a git checkout.")
    site, empty = tmp_path / "site", tmp_path / "empty"
    options = "--no-deps", "--no-build-isolation", "--no-index", "--target", site
    run(sys.executable, "-m", "pip", "install", *options, requirement)
    empty.mkdir()
    place = {"cwd": empty, "env": {"PYTHONPATH": str(site), "FLWR_TELEMETRY_ENABLED": "0"}}
    found = run(sys.executable, "-c", "import flwr_vertical_gmm as p; print(p.__file__)", **place)
    assert found.startswith(str(site))
    assert "synthetic_04" in run(
        site / "bin/vgmm", "simulate", "--farms", "4", "--days", "40", **place
    )
    assert len(list(empty.glob("runs/*/report.html"))) == 1
