"""The strategy's file for resuming a fit. It holds only what the strategy has seen anyway."""

from dataclasses import dataclass, field, replace
from math import isnan
from pathlib import Path

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.server.outcome import Round
from flwr_vertical_gmm.formats import CHECKSUMMED, VERSION_KEY, Format
from flwr_vertical_gmm.protocols.search import Attempt
from flwr_vertical_gmm.wire import Fields

_FORMAT = Format("checkpoint", 3, "Start the fit afresh.", CHECKSUMMED, private=True)


@dataclass
class Checkpoint:
    """A fit's progress after an M-step.

    Attributes:
        settings: The layout, model and protocol groups.
        members: The nodes' names.
        before_blur: Whether release 0.2 or an earlier one wrote it, whose nodes dealt exact rows.
        on_shares: Whether the nodes ran EM among themselves. It then has only their sealed tickets.
    """

    settings: Fields
    members: list[str]
    rows: int
    attempts: list[Attempt] = field(default_factory=list)
    rounds: list[Round] = field(default_factory=list)
    before_blur: bool = False
    on_shares: bool = False

    def save(self, path: Path) -> None:
        _FORMAT.write(path, wire.plain(replace(self, before_blur=False)))

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        if not path.is_file():
            raise InputError(f"There is no checkpoint at {path}. Start the fit afresh.")
        with _FORMAT.opened(path) as fields:
            fields["before_blur"] = fields.pop(VERSION_KEY) < 3
            fields["settings"]["layout"].setdefault("gaps", "drop")  # As version 1 always did.
            for each in fields["attempts"]:  # Release 0.2 stored a withheld likelihood as NaN.
                each["likelihoods"] = [value for value in each["likelihoods"] if not isnan(value)]
            return wire.restored(cls, fields)
