"""A node's model files. A new model waits beside the old one until every node has stored it.

The node has one copy, which says which model serves. Each farm has one with its own local stage.
For the farm that has the node's name, the two are the same file.
"""

import shutil
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

from flwr_vertical_gmm.errors import InputError, Kind, RefusalError
from flwr_vertical_gmm.files import atomic_writer, file_name, move
from flwr_vertical_gmm.model import FarmModel, keep_for_scoring

MODEL_FILE = "model.npz"


class ModelFiles:
    def __init__(self, node: str, path: Path, farms_folder: Path) -> None:
        self._node, self._path, self._farms_folder = node, path, farms_folder

    @cached_property
    def current(self) -> FarmModel:
        if not self._path.exists():
            raise RefusalError("It holds no model. Run a fit first.", kind=Kind.NO_MODEL)
        return FarmModel.load(self._path)

    def keep_to(self, fingerprint: str) -> None:
        """Make that model `current`, though a refit may have replaced it since a session began."""
        if self.current.fingerprint != fingerprint:
            previous = _if_whole(_previous(self._path))
            if previous is None or previous.fingerprint != fingerprint:
                raise RefusalError("Its model was replaced during the forecast. Ask again.")
            self.current = previous

    def of_farm(self, farm: str) -> FarmModel:
        """The farm's copy of the current model."""
        if (path := self._path_of(farm)) == self._path:
            return self.current
        for model in map(_if_whole, (path, _previous(path))):
            if model and model.fingerprint == self.current.fingerprint:
                return model
        raise InputError(f"{path} is not the model that serves. Restore it, or fit again.")

    def held(self) -> list[FarmModel | None]:
        """The model that serves and the one that waits. A damaged file must not block a refit."""
        return [_if_whole(path) for path in (self._path, _pending(self._path))]

    def released(self) -> list[FarmModel]:
        """Every model that the node still has, whether or not it serves."""
        return [model for model in (*self.held(), _if_whole(_previous(self._path))) if model]

    def put_aside(self, copies: Iterable[FarmModel]) -> None:
        """The node's own copy goes last, as in `promote`, so a crash leaves no farm behind."""
        for model in sorted(copies, key=lambda each: each.name == self._node):
            model.save(_pending(self._path_of(model.name)))

    def promote(self) -> None:
        """Let the waiting model serve, and keep the one before it. A repeat changes nothing."""
        if not _pending(self._path).exists():
            return
        owners = FarmModel.load(_pending(self._path)).owners
        farms = [farm for farm, owner in owners.items() if owner == self._node != farm]
        for path in map(self._path_of, [*farms, self._node]):
            if not _pending(path).exists():
                continue
            if (old := _if_whole(path)) and "stage" in old.local:
                keep_for_scoring(old, path.parent)
            if path.exists():
                with path.open("rb") as file, atomic_writer(_previous(path), private=True) as copy:
                    shutil.copyfileobj(file, copy)
            move(_pending(path), path)
        vars(self).pop("current", None)

    def _path_of(self, name: str) -> Path:
        return (
            self._path if name == self._node else self._farms_folder / file_name(name) / MODEL_FILE
        )


def _pending(path: Path) -> Path:
    return path.with_suffix(f".pending{path.suffix}")


def _previous(path: Path) -> Path:
    return path.with_suffix(f".previous{path.suffix}")


def _if_whole(path: Path) -> FarmModel | None:
    try:
        return FarmModel.load(path)
    except (FileNotFoundError, InputError):
        return None
