"""Submitting a run to the coordinator's SuperLink, and waiting for its end."""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import tomli_w

from flwr_vertical_gmm.deploy.control import Control, RunState, control
from flwr_vertical_gmm.deploy.coordinator_folder import CONNECTION, CoordinatorFolder
from flwr_vertical_gmm.deploy.run_notes import RunNotes
from flwr_vertical_gmm.errors import FederationError
from flwr_vertical_gmm.federation import launch
from flwr_vertical_gmm.federation.outcome import Round
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.parsing import Scalar, to_run_config

_POLL_SECONDS = 0.5
_START_SECONDS = 180
_STOP_SECONDS = 45


@dataclass(frozen=True)
class Listener:
    on_notice: Callable[[str], None]
    on_warning: Callable[[str], None]
    on_round: Callable[[Round], None]


def config_of(settings: Settings) -> dict[str, Scalar]:
    """What a run needs of the settings. The data is each node's own business."""
    return {k: v for k, v in to_run_config(settings).items() if not k.startswith("data.")}


def run(
    folder: CoordinatorFolder,
    task: str,
    config: Mapping[str, Scalar | None],
    listener: Listener,
) -> dict[str, Any]:
    """Carry out a task, and return the last note of each kind. An interrupt stops the run.

    Raises:
        FederationError: The run failed, or the SuperLink went away.
    """
    told: dict[str, Any] = {}
    with control(folder) as link:
        link.nodes()  # Fails with the remedy if the SuperLink is not running.
        run_id = _submit(folder, {**config, "run.task": task})
        notes = RunNotes(folder.runs, run_id)
        try:
            state = _follow(link, run_id, notes, listener, told)
        except KeyboardInterrupt:
            listener.on_notice("Stopping the run, so that the nodes delete their shares.")
            _stop(link, run_id, notes)
            raise
        finally:
            notes.remove()
    if state.ending != "completed":
        raise FederationError(told.get("error") or f"The run {state.ending}. {state.details}")
    return told


def _submit(folder: CoordinatorFolder, config: Mapping[str, Scalar | None]) -> int:
    with TemporaryDirectory(prefix="vgmm-") as work:
        # A file needs no quoting, and leaves the app the same for every run.
        path = Path(work) / "run.toml"
        stated = {key: value for key, value in config.items() if value is not None}
        path.write_text(tomli_w.dumps(stated), encoding="utf-8")
        command = ["run", str(folder.app), CONNECTION, "--run-config", str(path)]
        return int(launch.flwr(command, folder.environment())["run-id"])


def _follow(
    link: Control, run_id: int, notes: RunNotes, listener: Listener, told: dict[str, Any]
) -> RunState:
    """Once the strategy runs, its own time-outs end the run, and the SuperLink sees a crash."""
    began = time.monotonic()
    while True:
        time.sleep(_POLL_SECONDS)
        state = link.runs(run_id)[0]
        for kind, content in notes.new():
            told[kind] = content
            if kind == "round":
                listener.on_round(Round(*content))
            elif kind in ("notice", "warning"):
                (listener.on_notice if kind == "notice" else listener.on_warning)(content)
        if state.ending:
            return state
        if state.status != "running" and time.monotonic() - began > _START_SECONDS:
            link.stop(run_id)
            raise FederationError(
                f"The run did not start within {_START_SECONDS} s. Restart the SuperLink."
            )


def _stop(link: Control, run_id: int, notes: RunNotes) -> None:
    notes.ask_to_stop()
    deadline = time.monotonic() + _STOP_SECONDS
    with suppress(Exception):  # The interrupt is what the caller must see.
        try:
            while link.runs(run_id)[0].status == "running" and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS)
        finally:
            if not link.runs(run_id)[0].ending:
                link.stop(run_id)
