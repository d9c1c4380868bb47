"""The package as a user gets it, and the order of its layers."""

import ast
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import flwr_vertical_gmm

CHECKOUT = Path(__file__).parents[1]
PACKAGE = CHECKOUT / "flwr_vertical_gmm"
# A module imports only from its own folder and from the layers after its own.
LAYERS = [
    ["cli", "estimator", "apps"],
    ["audit", "report", "deploy"],
    ["simulation"],
    ["federation"],
    ["protocols"],
    ["forecasting"],
    ["data"],
    ["secure"],
    ["model"],
    ["tables"],
    ["mixture", "settings"],
    ["files", "reproducible", "wire"],
    ["arrays", "errors"],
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
