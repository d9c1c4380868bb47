"""Starting Flower's own programs, so that they call no outside address and all end again."""

import ctypes
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import psutil
import tomli_w

from flwr_vertical_gmm.errors import FederationError
from flwr_vertical_gmm.files import write_atomically
from flwr_vertical_gmm.settings.parsing import Scalar

Environment = Mapping[str, str]

APPS = "flwr_vertical_gmm.apps"

_COMMAND_SECONDS = 120
_STOP_SECONDS = 10
_LARGEST_LOG = 10_000_000
_PR_SET_PDEATHSIG = 1


def private_environment(home: Path, connections: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """Flower's and Ray's settings, in a home of their own that names only these SuperLinks."""
    default = {"default": next(iter(connections))} if connections else {}
    write_atomically(home / "config.toml", tomli_w.dumps({"superlink": {**default, **connections}}))
    # Without this file Ray asks cloud metadata addresses at start-up.
    write_atomically(home / "ray_bootstrap_config.yaml", "{}\n")
    return {
        **os.environ,
        **no_proxy_for_loopback(),
        "PATH": os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")]),
        "PYTHONUSERBASE": sysconfig.get_config_var("userbase"),
        "HOME": str(home),
        "FLWR_HOME": str(home),
        "FLWR_TELEMETRY_ENABLED": "0",
        "FLWR_DISABLE_UPDATE_CHECK": "1",
        "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }


def no_proxy_for_loopback() -> dict[str, str]:
    """Flower's programs talk to each other by HTTP, which must not go to a company's proxy."""
    hosts = (os.environ.get("no_proxy") or os.environ.get("NO_PROXY") or "").split(",")
    listed = ",".join(filter(None, dict.fromkeys([*hosts, "127.0.0.1"])))
    return {"no_proxy": listed, "NO_PROXY": listed}


def write_app(folder: Path, config: Mapping[str, Scalar]) -> None:
    """A Flower app that holds no code: it names the installed package's apps."""
    components = {"serverapp": f"{APPS}:server", "clientapp": f"{APPS}:client"}
    nested: dict[str, dict[str, Scalar]] = {}
    for key, value in config.items():
        group, _, name = key.partition(".")
        nested.setdefault(group, {})[name] = value
    project = {
        "project": {
            "name": "vgmm",
            "version": "1.0.0",
            "description": "flwr-vertical-gmm",
            "license": "Apache-2.0",
        },
        "tool": {
            "flwr": {"app": {"publisher": "vgmm", "components": components, "config": nested}}
        },
    }
    path, content = folder / "pyproject.toml", tomli_w.dumps(project).encode()
    # Another command may be bundling the folder, and would trip over a draft that vanishes.
    if not path.exists() or path.read_bytes() != content:
        write_atomically(path, content)


def flwr(arguments: Sequence[str], environment: Environment) -> dict[str, Any]:
    """Run a `flwr` command, and return its JSON."""
    command = [_program("flwr", environment), *arguments, "--format", "json"]
    try:
        done = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=_COMMAND_SECONDS
        )
        answer: dict[str, Any] = json.loads(done.stdout)
    except subprocess.TimeoutExpired:
        answer = {"error-message": f"no answer in {_COMMAND_SECONDS} s. Check the SuperLink."}
    except ValueError:
        answer = {"error-message": done.stdout + done.stderr}
    if not answer.get("success"):
        raise FederationError(
            f"flwr {arguments[0]} failed: {answer.get('error-message', '').strip()}"
        )
    return answer


@contextmanager
def running(
    command: Sequence[str], environment: Environment, log: Path
) -> Iterator[subprocess.Popen[bytes]]:
    """Run a program for the length of the block, then end it and all that it started."""
    with log.open("ab") as output:
        process = subprocess.Popen(
            [_program(command[0], environment), *command[1:]],
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
            preexec_fn=_ending_with_parent(),
        )
    try:
        yield process
    finally:
        stop(process)


def stop(*processes: subprocess.Popen[bytes]) -> None:
    """Parents end their children first: a second signal would keep a SuperNode from signing off."""
    parents, children = [], []
    for process in processes:
        if process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                parents.append(psutil.Process(process.pid))
                children += parents[-1].children(recursive=True)
    left = _ended(parents, psutil.Process.terminate)
    _ended(_ended(left + children, psutil.Process.terminate), psutil.Process.kill)
    for process in processes:
        process.poll()


def _ended(
    family: list[psutil.Process], end: Callable[[psutil.Process], None]
) -> list[psutil.Process]:
    """Returns those that are still there."""
    for member in family:
        with suppress(psutil.NoSuchProcess):
            end(member)
    return psutil.wait_procs(family, timeout=_STOP_SECONDS)[1]


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def wait_until_listening(port: int, process: subprocess.Popen[bytes], log: Path) -> None:
    deadline = time.monotonic() + _COMMAND_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), socket.create_connection(("127.0.0.1", port), timeout=1):
            return
        time.sleep(0.1)
    raise FederationError(
        f"Flower did not start listening on port {port}. Its log ends:\n{ending_of(log)}"
    )


def ending_of(log: Path, lines: int = 10) -> str:
    return "\n".join(log.read_text(errors="replace").strip().splitlines()[-lines:])


def rotate(log: Path, *, above: int = _LARGEST_LOG) -> None:
    """Move a large log's content aside. The program that appends to it may keep running."""
    with suppress(OSError):
        if log.stat().st_size > above:
            shutil.copyfile(log, log.with_suffix(".previous.log"))
            log.write_bytes(b"")


def _ending_with_parent() -> Callable[[], object] | None:
    """On Linux a program ends even if this one is killed, and so cannot block its successor."""
    if sys.platform != "linux":
        return None
    return partial(ctypes.CDLL(None).prctl, _PR_SET_PDEATHSIG, int(signal.SIGTERM))


def _program(name: str, environment: Environment) -> str:
    return shutil.which(name, path=environment["PATH"]) or name
