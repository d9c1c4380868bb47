"""Submitting a run to the coordinator's SuperLink, and waiting for its end."""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import httpx

from flwr_vertical_gmm.deploy.coordinator.control import Control, control
from flwr_vertical_gmm.deploy.coordinator.folder import CoordinatorFolder
from flwr_vertical_gmm.deploy.coordinator.run_notes import NOTICES, RunNotes
from flwr_vertical_gmm.deploy.documents import is_held
from flwr_vertical_gmm.errors import FederationError, Kind
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.federation.server.outcome import Round
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.parsing import Scalar, to_run_config

OnNote = Callable[[str, Any], None]

_NOTES_SECONDS, _IDLE_SECONDS = 0.1, 2
_STATE_SECONDS = 2
# Once a run has begun, its lock tells of its end. Only a SuperLink that hangs is left to find.
_BEGUN_STATE_SECONDS = 20
_START_SECONDS = 180
_STOP_SECONDS = 45


def config_of(settings: Settings) -> dict[str, Scalar]:
    """What a run needs of the settings. The data is each node's own business."""
    return {k: v for k, v in to_run_config(settings).items() if not k.startswith("data.")}


def run(
    folder: CoordinatorFolder,
    task: str,
    config: Mapping[str, Scalar | None],
    listener: Listener,
    on_note: OnNote = lambda kind, content: None,
) -> dict[str, Any]:
    """Carry out a task, and return the last note of each kind. An interrupt stops the run.

    Raises:
        FederationError: The run failed, or the SuperLink went away.
    """
    stated = {key: value for key, value in config.items() if value is not None}
    with control(folder) as link:
        run_id = link.start({**stated, "run.task": task})
        notes = RunNotes(folder.runs, run_id)
        try:
            return _follow(link, run_id, notes, listener, on_note)
        except KeyboardInterrupt:
            listener.on_notice("Stopping the run, so that the nodes delete their shares.")
            _stop(link, run_id, notes)
            raise
        finally:
            notes.remove()


def _follow(
    link: Control, run_id: int, notes: RunNotes, listener: Listener, on_note: OnNote
) -> dict[str, Any]:
    """Once the strategy runs, its own time-outs end the run."""
    told: dict[str, Any] = {}
    began = asked = heard = time.monotonic()
    while True:
        time.sleep(min(max(_NOTES_SECONDS, (time.monotonic() - heard) / 20), _IDLE_SECONDS))
        # Both come before the notes, so that a run's last words are not missed.
        state, gone = None, "began" in told and not is_held(notes.alive)
        if time.monotonic() - asked > (_BEGUN_STATE_SECONDS if "began" in told else _STATE_SECONDS):
            state, asked = link.runs(run_id)[0], time.monotonic()
        for kind, content in notes.new():
            told[kind], heard = content, time.monotonic()
            on_note(kind, content)
            if kind == "round" and listener.on_round:
                listener.on_round(Round(*content))
            elif kind == "exchange" and listener.on_exchange:
                listener.on_exchange(content)
            elif kind in NOTICES:
                listener.tell(NOTICES[kind](content))
        if "error" in told:
            text, cause = told["error"]
            raise FederationError(text, kind=Kind(cause))
        if "done" in told:
            return told
        if gone:
            _end(link, run_id)
            raise FederationError(
                "The run's process was ended. The log of `vgmm coordinator start` may say why."
            )
        if state and state.ending:
            raise FederationError(f"The run {state.ending}. {state.details}")
        if "began" not in told and time.monotonic() - began > _START_SECONDS:
            _end(link, run_id)
            raise FederationError(
                f"The run did not start within {_START_SECONDS} s. "
                "Restart `vgmm coordinator start`, or the SuperExec."
            )


def _stop(link: Control, run_id: int, notes: RunNotes) -> None:
    notes.ask_to_stop()
    deadline = time.monotonic() + _STOP_SECONDS
    with suppress(Exception):  # The interrupt is what the caller must see.
        try:
            while is_held(notes.alive) and time.monotonic() < deadline:
                time.sleep(_NOTES_SECONDS)
        finally:
            _end(link, run_id)


def _end(link: Control, run_id: int) -> None:
    """Flower declines to stop a run that has ended by itself."""
    if not link.runs(run_id)[0].ending:
        with suppress(httpx.HTTPStatusError):
            link.stop(run_id)
