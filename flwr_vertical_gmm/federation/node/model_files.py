"""A node's model files. A new model waits beside the old one until every node has stored it."""

import shutil
from functools import cached_property
from pathlib import Path

from flwr_vertical_gmm.errors import InputError, RefusalError
from flwr_vertical_gmm.files import atomic_writer
from flwr_vertical_gmm.model import FarmModel


class ModelFiles:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._pending, self._previous = (
            path.with_suffix(f".{state}{path.suffix}") for state in ("pending", "previous")
        )

    @cached_property
    def current(self) -> FarmModel:
        if not self._path.exists():
            raise RefusalError("It holds no model. Run a fit first.")
        return FarmModel.load(self._path)

    def keep_to(self, fingerprint: str) -> None:
        """Make that model `current`, though a refit may have replaced it since a session began."""
        if self.current.fingerprint != fingerprint:
            previous = _if_whole(self._previous)
            if previous is None or previous.fingerprint != fingerprint:
                raise RefusalError("Its model was replaced during the forecast. Ask again.")
            self.current = previous

    def held(self) -> list[FarmModel | None]:
        """The model that serves and the one that waits. A damaged file must not block a refit."""
        return [_if_whole(path) for path in (self._path, self._pending)]

    def released(self) -> list[FarmModel]:
        """Every model that the node still has, whether or not it serves."""
        return [model for model in (*self.held(), _if_whole(self._previous)) if model]

    def put_aside(self, model: FarmModel) -> None:
        model.save(self._pending)

    def promote(self) -> None:
        """Let the waiting model serve, and keep the one before it. A repeat changes nothing."""
        if not self._pending.exists():
            return
        if self._path.exists():
            with self._path.open("rb") as old, atomic_writer(self._previous, private=True) as copy:
                shutil.copyfileobj(old, copy)
        self._pending.replace(self._path)
        vars(self).pop("current", None)


def _if_whole(path: Path) -> FarmModel | None:
    try:
        return FarmModel.load(path)
    except (FileNotFoundError, InputError):
        return None
