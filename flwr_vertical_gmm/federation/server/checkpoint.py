"""The strategy's file for resuming a fit. It holds only what the strategy has seen anyway."""

from dataclasses import dataclass, field
from pathlib import Path

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.server.outcome import Round
from flwr_vertical_gmm.files import write_atomically
from flwr_vertical_gmm.formats import require_version
from flwr_vertical_gmm.protocols.base import Estimate
from flwr_vertical_gmm.protocols.em_loop import Attempt
from flwr_vertical_gmm.protocols.session import Pass
from flwr_vertical_gmm.wire import Fields

FORMAT_VERSION = 2


@dataclass
class Checkpoint:
    """A fit's progress after an M-step.

    Attributes:
        settings: The layout, model and protocol groups.
        members: The nodes' names.
    """

    settings: Fields
    members: list[str]
    rows: int
    attempts: list[Attempt] = field(default_factory=list)
    rounds: list[Round] = field(default_factory=list)

    def save(self, path: Path) -> None:
        attempts = [
            {**vars(each), "estimate": each.estimate and vars(each.estimate)}
            for each in self.attempts
        ]
        fields = {"format_version": FORMAT_VERSION, **vars(self), "attempts": attempts}
        write_atomically(path, wire.with_checksum(fields), private=True)

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        if not path.is_file():
            raise InputError(f"There is no checkpoint at {path}. Start the fit afresh.")
        if (fields := wire.if_intact(path.read_bytes())) is None:
            raise InputError(f"{path} is not a whole checkpoint. Start the fit afresh.")
        require_version(path, fields.pop("format_version"), FORMAT_VERSION)
        fields["settings"]["layout"].setdefault("gaps", "drop")  # As version 1 always did.
        for each in fields["attempts"]:
            each["plan"] = Pass(*each["plan"])
            each["estimate"] = each["estimate"] and Estimate(**each["estimate"])
        fields["attempts"] = [Attempt(**each) for each in fields["attempts"]]
        fields["rounds"] = [Round(*each) for each in fields["rounds"]]
        return cls(**fields)
