"""A farm's copy of the fitted model, and its file `model.npz`."""

import json
from dataclasses import asdict, dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile
from zlib import error as ZlibError  # noqa: N812

import numpy as np

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.files import atomic_writer
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.settings import LayoutSettings
from flwr_vertical_gmm.tables import Arrays, View

FORMAT_VERSION = 1
_LOCAL = "local."


class Part(NamedTuple):
    """One farm's place in the model. Parts follow each other along the model's columns."""

    name: str
    width: int
    views: tuple[View, ...]


@dataclass(frozen=True, eq=False)
class FarmModel:
    """The joint mixture, with what one farm needs to forecast from it.

    Attributes:
        name: The farm that holds this copy.
        mixture: The same on every farm.
        parts: Every farm's columns.
        layout: How rows and columns were made.
        local: This farm's alone: its capacity and fitted local stage.
    """

    name: str
    mixture: Mixture = field(repr=False)
    parts: tuple[Part, ...]
    layout: LayoutSettings
    local: Arrays = field(default_factory=dict, repr=False)

    @property
    def fingerprint(self) -> str:
        """Equal on two farms exactly when they hold the same joint model."""
        digest = sha256(json.dumps(self.parts).encode())
        for array in vars(self.mixture).values():
            digest.update(np.asarray(array + 0.0, dtype="<f8").tobytes())  # -0.0 becomes 0.0
        return digest.hexdigest()

    def columns(self, name: str) -> range:
        """The model's columns that belong to the farm `name`."""
        place = [part.name for part in self.parts].index(name)
        first = sum(part.width for part in self.parts[:place])
        return range(first, first + self.parts[place].width)

    def view(self, name: str, index: int) -> View:
        """A view of the farm `name`, counted in the model's columns."""
        columns = self.columns(name)
        given, targets = next(part for part in self.parts if part.name == name).views[index]
        return View(tuple(columns[i] for i in given), tuple(columns[i] for i in targets))

    def save(self, path: str | Path) -> None:
        about = {"name": self.name, "parts": self.parts, "layout": asdict(self.layout)}
        with atomic_writer(Path(path), private=True) as file:
            np.savez_compressed(
                file,
                allow_pickle=False,
                format_version=np.array(FORMAT_VERSION),
                about=np.array(json.dumps(about)),
                **vars(self.mixture),
                **{_LOCAL + key: value for key, value in self.local.items()},
            )

    @classmethod
    def load(cls, path: str | Path) -> "FarmModel":
        try:
            with Path(path).open("rb") as file:
                arrays = dict(np.load(file, allow_pickle=False))
            version = int(arrays["format_version"])
            if version <= FORMAT_VERSION:
                return cls._from_arrays(arrays)
        except (ValueError, KeyError, TypeError, EOFError, BadZipFile, ZlibError):
            raise InputError(
                f"{path} is not a whole model file. Restore it from a backup, or fit again."
            ) from None
        raise InputError(
            f"{path} has format version {version}, from a later release. "
            "Upgrade flwr-vertical-gmm to open it."
        )

    @classmethod
    def _from_arrays(cls, arrays: Arrays) -> "FarmModel":
        about = json.loads(str(arrays["about"]))
        return cls(
            about["name"],
            Mixture(arrays["weights"], arrays["means"], arrays["covariances"]),
            tuple(part_from(*part) for part in about["parts"]),
            LayoutSettings(**about["layout"]),
            {key[len(_LOCAL) :]: each for key, each in arrays.items() if key.startswith(_LOCAL)},
        )


def part_from(name: str, width: int, views: list[list[list[int]]]) -> Part:
    """A part from the nested lists in which it is stored and sent."""
    return Part(name, width, tuple(View(tuple(given), tuple(targets)) for given, targets in views))
