"""Commands on a folder that another user owns. Without root, the other user is made up."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from flwr_vertical_gmm import InputError
from flwr_vertical_gmm.cli.main import app
from flwr_vertical_gmm.deploy import ownership
from flwr_vertical_gmm.deploy.node import check
from flwr_vertical_gmm.deploy.ownership import User, act_as_owner

IS_ROOT = os.geteuid() == 0
SERVICE, STRANGER = 54321, 54322
# The tests' Python may lie where only root can read. So a first check, on root's own folder, does
# the imports, and any program stands in for that Python.
AFTER_THE_IMPORTS = """
import contextlib, io, shutil, sys
from flwr_vertical_gmm.cli.main import app, main
with contextlib.suppress(Exception), contextlib.redirect_stdout(io.StringIO()):
    app(["node", "check", sys.argv.pop(1)], standalone_mode=False)
sys.executable = shutil.which("true")
main()
"""


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "node").mkdir()
    (folder / "supernode.key").touch()
    if IS_ROOT:
        for path in (tmp_path, folder, folder / "supernode.key"):
            os.chown(path, SERVICE, SERVICE)
    return folder


@pytest.fixture
def run_by(monkeypatch):
    """Pretend to be a user. Returns the ids that the process would have taken."""

    def pretend(user, can_run=True):
        became = []
        monkeypatch.setattr(os, "geteuid", lambda: user)
        monkeypatch.setattr(ownership, "_maker_in", lambda _: user)
        monkeypatch.setattr(User, "can_run_this_package", lambda _: can_run)
        monkeypatch.setattr(User, "become", lambda owner: became.append(owner.id))
        return became

    return pretend


@pytest.mark.parametrize("name", typer.main.get_command(app).commands["node"].commands)
def test_every_command_refuses_another_user_before_it_touches_the_folder(folder, run_by, name):
    run_by(STRANGER)
    error = CliRunner().invoke(app, ["node", name, str(folder)]).exception
    assert isinstance(error, InputError) and f"sudo chown -R {STRANGER} {folder}" in str(error)
    assert [path.name for path in folder.iterdir()] == ["supernode.key"]


@pytest.mark.parametrize("inside", ["", "new/node"])
def test_root_becomes_the_owner_also_for_a_new_folder(folder, run_by, inside):
    became, told = run_by(0), []
    act_as_owner(folder / inside, told.append)
    assert became == [folder.stat().st_uid] and "Acting as" in told[0]


def test_root_is_refused_if_the_owner_cannot_run_the_package(folder, run_by):
    became = run_by(0, can_run=False)
    with pytest.raises(InputError, match="Install Python and the package where"):
        act_as_owner(folder, pytest.fail)
    assert not became


def test_what_harms_no_service_goes_on_as_before(folder, run_by, monkeypatch):
    for user, path in [(folder.stat().st_uid, folder), (STRANGER, folder / "new")]:
        became = run_by(user)
        act_as_owner(path, pytest.fail)
        assert not became
    monkeypatch.setattr(ownership, "_maker_in", lambda _: folder.stat().st_uid)
    act_as_owner(folder, pytest.fail)


def test_a_node_that_root_set_up_stays_with_root(folder, run_by, monkeypatch):
    became, told, lstat = run_by(0), [], Path.lstat
    monkeypatch.setattr(Path, "lstat", lambda _: lstat(Path("/")))
    act_as_owner(folder, told.append)
    assert not became and "only root can use it" in told[0]


def test_a_user_who_cannot_start_python_cannot_run_the_package(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    assert not User.of(SERVICE, SERVICE).can_run_this_package()


def made(folder):
    """A farm's node, whose data lies beside it."""
    rows = "".join(f"2024-01-01T{hour:02}:00Z,{hour}\n" for hour in range(24))
    (data := folder.with_suffix(".csv")).write_text("time,power_mw\n" + rows)
    options = ["--name", "north", "--data", str(data), "--capacity", "30"]
    assert CliRunner().invoke(app, ["node", "init", str(folder), *options]).exit_code == 0
    return folder


@pytest.mark.parametrize("name", [".fit.lock", "output/forecast.csv"])
def test_check_names_a_file_that_another_user_left(tmp_path, monkeypatch, name):
    warned = []
    node = check.NodeFolder.open(made(tmp_path / "node"))
    (left := node.path / name).parent.mkdir(exist_ok=True)
    left.touch()
    monkeypatch.setattr(os, "geteuid", lambda: STRANGER)
    monkeypatch.setattr(os, "access", lambda path, _: path != left)
    with pytest.raises(InputError) as error:
        check.check(node, print, warned.append)
    said = "\n".join(warned) if name.startswith("output") else str(error.value)
    assert re.search(f"{name} belongs to another user.*sudo chown -R", said)


@pytest.mark.slow
def test_check_in_a_real_process_sees_and_leaves_what_the_service_would(tmp_path):
    with tempfile.TemporaryDirectory() as place:  # Other users cannot enter pytest's folders.
        node, twin = made(Path(place) / "node"), made(tmp_path / "twin")
        if IS_ROOT:
            for path in (node.parent, node, *node.rglob("*")):
                os.chown(path, SERVICE, SERVICE)
        node.with_suffix(".csv").chmod(0)
        command = [sys.executable, "-c", AFTER_THE_IMPORTS, twin, "node", "check", node]
        done = subprocess.run(command, capture_output=True, text=True, timeout=300)
        assert "Permission denied" in done.stderr and "Traceback" not in done.stderr
        assert ("Acting as the user" in done.stderr) == IS_ROOT
        assert (node / "ledger").exists() and (node / "output").exists()
        owners = {(path.stat().st_uid, path.stat().st_gid) for path in node.rglob("*")}
        assert owners == {(node.stat().st_uid, node.stat().st_gid)}
