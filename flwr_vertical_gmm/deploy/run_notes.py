"""How a run and the command that waits for it talk: by two files in the coordinator's folder."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any


class RunNotes:
    """The run adds lines, and the command may ask it to stop."""

    def __init__(self, folder: Path, run_id: int) -> None:
        folder.mkdir(exist_ok=True)
        self._lines, self._stop = folder / f"{run_id}.jsonl", folder / f"{run_id}.stop"
        self._read = 0

    def add(self, kind: str, content: Any) -> None:
        # A full disk must not hide the error that the run is about to raise.
        with suppress(OSError), self._lines.open("a") as file:
            file.write(json.dumps([kind, content]) + "\n")

    def new(self) -> list[tuple[str, Any]]:
        """The whole lines since the last call."""
        lines = self._lines.read_text().split("\n")[:-1] if self._lines.exists() else []
        fresh, self._read = lines[self._read :], len(lines)
        return [tuple(json.loads(line)) for line in fresh]

    def ask_to_stop(self) -> None:
        self._stop.touch()

    def take_stop(self) -> bool:
        """True once, so that the run can still tell the nodes to delete their shares."""
        if asked := self._stop.exists():
            self._stop.unlink()
        return asked

    def remove(self) -> None:
        self._lines.unlink(missing_ok=True)
        self._stop.unlink(missing_ok=True)
