"""A farm's copy of the fitted model, and its file `model.npz`.

The file holds plain arrays and no pickle: `format_version`, the mixture's `weights`, `means` and
`covariances`, the JSON text `about` with the other fields of `FarmModel`, and `local.KEY` for each
of the farm's own arrays. The farms' columns follow each other in order of name.
"""

import json
from dataclasses import asdict, dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.farm_columns import Arrays, View
from flwr_vertical_gmm.formats import ARRAYS, Format
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.settings import LayoutSettings

FORMAT = Format("model file", 3, "Restore it from a backup, or fit again.", ARRAYS, private=True)
_LOCAL = "local."
_EARLIER, _KEPT_SECONDS = "earlier-models", 5 * 366 * 86_400
# In `local`, after a fit with no trust in the coordinator: each iteration's mean log-likelihood.
LIKELIHOODS = "likelihoods"


class Part(NamedTuple):
    """One farm's place in the model. Parts follow each other along the model's columns."""

    name: str
    width: int
    views: tuple[View, ...]


class Membership(NamedTuple):
    """The nodes that fitted a model. It serves among them, whoever joins or leaves later.

    Attributes:
        holder: The public key of the node that holds this copy.
        owners: For each part, the node that holds that farm. Before version 3 there are none,
            since every farm was a node of its own name.
    """

    nodes: tuple[str, ...]
    threshold: int
    holder: str
    owners: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class FarmModel:
    """The joint mixture, with what one farm needs to forecast from it.

    Attributes:
        name: The farm that holds this copy.
        mixture: The same on every farm.
        parts: Every farm's columns.
        layout: How rows and columns were made.
        local: This farm's alone: its capacity and fitted local stage.
        membership: The nodes that fitted it, and their threshold. A file of version 1 has none.

    Examples:
        A fit leaves one in each node's folder, as `model.npz`. This one is made up:

        >>> import numpy as np
        >>> from flwr_vertical_gmm import FarmModel, LayoutSettings, Mixture
        >>> from flwr_vertical_gmm.model import Part
        >>> mixture = Mixture(np.ones(1), np.zeros((1, 3)), np.eye(3)[None])
        >>> parts = (Part("north", 1, ()), Part("south", 2, ()))
        >>> FarmModel("north", mixture, parts, LayoutSettings()).save("model.npz")
        >>> FarmModel.load("model.npz").columns("south")
        range(1, 3)
    """

    name: str
    mixture: Mixture = field(repr=False)
    parts: tuple[Part, ...]
    layout: LayoutSettings
    local: Arrays = field(default_factory=dict, repr=False)
    membership: Membership | None = None

    @property
    def fingerprint(self) -> str:
        """Equal on two farms exactly when they hold the same joint model."""
        digest = sha256(json.dumps(self.parts).encode())
        for array in vars(self.mixture).values():
            digest.update(np.asarray(array + 0.0, dtype="<f8").tobytes())  # -0.0 becomes 0.0
        return digest.hexdigest()

    @property
    def owners(self) -> dict[str, str]:
        """Each farm's owner, which is the name of the node that holds it."""
        farms = [part.name for part in self.parts]
        return dict(zip(farms, (self.membership and self.membership.owners) or farms, strict=True))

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
        """Write the file whole or not at all, readable by its owner alone."""
        about = {"name": self.name, "parts": self.parts, "layout": asdict(self.layout)}
        text = json.dumps({**about, "membership": self.membership})
        local = {_LOCAL + key: value for key, value in self.local.items()}
        FORMAT.write(Path(path), {"about": text, **vars(self.mixture), **local})

    @classmethod
    def load(cls, path: str | Path) -> "FarmModel":
        """Read a `model.npz` of this release or an earlier one."""
        with FORMAT.opened(Path(path)) as arrays:
            about = json.loads(str(arrays["about"]))
            joined = about.get("membership")
            return cls(
                about["name"],
                Mixture(arrays["weights"], arrays["means"], arrays["covariances"]),
                tuple(wire.restored(Part, part) for part in about["parts"]),
                # Version 1 always dropped the rows with gaps.
                LayoutSettings(**{"gaps": "drop", **about["layout"]}),
                {key[len(_LOCAL) :]: arrays[key] for key in arrays if key.startswith(_LOCAL)},
                joined and wire.restored(Membership, joined),
            )


def keep_for_scoring(model: FarmModel, folder: Path) -> None:
    """Keep a farm's model that no longer serves, so that its forecasts get fair baselines."""
    end = model.layout.end_time
    model.save(folder / _EARLIER / f"{end}.npz")
    for path in (folder / _EARLIER).glob("*.npz"):
        if path.stem.isdecimal() and int(path.stem) < end - _KEPT_SECONDS:
            path.unlink()


def earlier_models(folder: Path) -> list[FarmModel]:
    """Those that are kept in a farm's folder, by the end of their training."""
    models = map(FarmModel.load, (folder / _EARLIER).glob("*.npz"))
    return sorted(models, key=lambda each: each.layout.end_time)
