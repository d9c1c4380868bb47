"""How a run and the command that waits for it talk: by files in the coordinator's folder."""

import json
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from flwr_vertical_gmm.deploy.documents import is_held
from flwr_vertical_gmm.notices import Caution

# No command reads the notes of a plain `flwr run`, or of one whose command was killed.
_KEPT_SECONDS = 30 * 86_400
# The kinds of note that are notices for the user.
_NOTICES: list[type[str]] = [str, Caution, *Caution.__subclasses__()]
NOTICES = {kind.__name__: kind for kind in _NOTICES}


class RunNotes:
    """The run adds lines, and the command may ask it to stop.

    Attributes:
        alive: Held by the run's process. Flower takes a minute to notice that one has died.
    """

    def __init__(self, folder: Path, run_id: int) -> None:
        folder.mkdir(exist_ok=True)
        self._lines, self._stop, self.alive = (
            folder / f"{run_id}.{kind}" for kind in ("jsonl", "stop", "lock")
        )
        self._read = 0

    def add(self, kind: str, content: Any = None) -> None:
        # A full disk must not hide the error that the run is about to raise.
        with suppress(OSError), self._lines.open("a") as file:
            file.write(json.dumps([kind, content]) + "\n")

    def new(self) -> list[tuple[str, Any]]:
        """The whole lines since the last call."""
        notes = []
        with suppress(FileNotFoundError), self._lines.open("rb") as file:
            file.seek(self._read)
            for line in file.read().split(b"\n")[:-1]:
                self._read += len(line) + 1
                with suppress(ValueError):  # A full disk cut it short.
                    notes.append(tuple(json.loads(line)))
        return notes

    def ask_to_stop(self) -> None:
        self._stop.touch()

    def take_stop(self) -> bool:
        if asked := self._stop.exists():
            self._stop.unlink(missing_ok=True)
        return asked

    def remove(self) -> None:
        for path in (self._lines, self._stop, self.alive):
            path.unlink(missing_ok=True)
        for path in self._lines.parent.iterdir():
            with suppress(OSError):
                old = time.time() - path.stat().st_mtime > _KEPT_SECONDS
                lock = path.with_suffix(".lock")
                if old and not (lock.exists() and is_held(lock)):
                    path.unlink()
