"""`node.toml`: all that a node's owner decides. Nothing in a run can change any of it."""

import textwrap
from dataclasses import dataclass, field
from math import isfinite
from pathlib import Path
from typing import Any

import tomli_w

from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.deploy.address import Address
from flwr_vertical_gmm.deploy.documents import FORMAT_VERSION, read_toml
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.policy import Policy
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.settings.layout import SHARED_STAGES

FILE_STAGE = "file:"


@dataclass
class DataConfig:
    file: str
    capacity_mw: float | None = None
    stage: str | None = None
    read: ReadOptions = field(default_factory=ReadOptions)

    def __post_init__(self) -> None:
        _require_paths(file=self.file)
        if self.capacity_mw is not None and not 0 < self.capacity_mw < float("inf"):
            raise InputError(f"capacity_mw cannot be {self.capacity_mw}. Give a positive number.")
        if self.stage not in (None, *SHARED_STAGES) and not str(self.stage).startswith(FILE_STAGE):
            raise InputError(
                f"stage cannot be {self.stage!r}. Give {', '.join(SHARED_STAGES)} or file:PATH."
            )


@dataclass
class NodeConfig:
    """With no `data`, the node is a helper."""

    coordinator: str
    certificate: str = "ca.crt"
    roster: str = "roster"
    output: str = "output"
    data: DataConfig | None = None
    policy: Policy = field(default_factory=Policy)

    def __post_init__(self) -> None:
        Address.of(self.coordinator)
        _require_paths(certificate=self.certificate, roster=self.roster, output=self.output)
        if not self.policy.protocols:
            raise InputError('policy.protocols is empty. Give ["blind"].')
        for name in self.policy.protocols:
            protocol_named(name)
        for key, limit in vars(self.policy).items():
            if isinstance(limit, int | float) and not (isfinite(limit) and limit >= 0):
                raise InputError(f"policy.{key} cannot be {limit}. Give 0 or more.")

    @classmethod
    def load(cls, path: Path) -> "NodeConfig":
        return read_toml(path, cls, "vgmm node init")

    def text(self) -> str:
        """The file, with a comment on every key. A key that is not set stands as an example."""
        parts = [
            "# A node's configuration. A change holds from the next message on, but a new\n"
            "# coordinator or certificate needs a restart. Relative paths start from this folder.\n"
            f"format_version = {FORMAT_VERSION}\n",
            *_entries(self, _TOP),
        ]
        if self.data:
            stated = {k: v for k, v in vars(self.data.read).items() if v not in (None, [])}
            stated.pop("timezone", None)
            parts += ["[data]\n", *_entries(self.data, _DATA), "[data.read]\n"]
            parts += [*_entries(self.data.read, _READ), _OTHER_READING + tomli_w.dumps(stated)]
        parts += ["# The node refuses a run that breaks any of these, and says why.\n[policy]\n"]
        return "\n".join([*parts, *_entries(self.policy, _POLICY)])


_Keys = dict[str, tuple[str, Any]]
_TOP: _Keys = {
    "coordinator": ("The coordinator's address, as HOST:PORT.", None),
    "certificate": ("The coordinator's ca.crt. No other server is trusted.", None),
    "roster": ("The folder with the card of every node of the federation, this one's too.", None),
    "output": ("The folder for the model, forecast.csv and missing.csv.", None),
}
_DATA: _Keys = {
    "file": ("The farm's output: a file, a folder or a pattern. Keep it up to date.", None),
    "capacity_mw": ("Without it, the largest output of the training period stands in.", 60.0),
    "stage": (
        "The local stage: none, arcsine, quantile, or file:PATH for forecasts that the farm "
        "already has. Without it, the one that the coordinator proposes.",
        "quantile",
    ),
}
_READ: _Keys = {
    "timezone": (
        "The zone of times that carry no offset. A node never guesses it.",
        "Europe/Vienna",
    )
}
_OTHER_READING = (
    '# Any other option of `vgmm read` goes here, such as power = "Output" or stamps = "end".\n'
)
_POLICY: _Keys = {
    "protocols": ("paper and pooled give this farm's data away.", None),
    "min_threshold": (
        "How many nodes may collude and still learn nothing. Without it, the protocol's default "
        "for the roster's size: 1 from four nodes, 2 from seven, 3 from ten.",
        1,
    ),
    "min_forecast_noise": ("The least noise on forecasts that this farm's values go into.", None),
    "min_rows": ("The fewest common rows to fit on.", None),
    "min_component_rows": (
        "The fewest rows in a component, and by which a new model may differ from an earlier one. "
        "Without it, twice the widest farm's columns, plus two.",
        50,
    ),
    "max_payload_bytes": ("The largest request that the node takes, in all its parts.", None),
}


def _entries(section: object, keys: _Keys) -> list[str]:
    entries = []
    for key, (comment, example) in keys.items():
        value = getattr(section, key)
        line = tomli_w.dumps({key: example if value is None else value})
        lead = textwrap.fill(comment, 96, initial_indent="# ", subsequent_indent="# ")
        entries.append(f"{lead}\n{'# ' if value is None else ''}{line}")
    return entries


def _require_paths(**paths: str) -> None:
    for key, path in paths.items():
        if not path.strip() or (not path.isprintable() and any(ord(each) < 32 for each in path)):
            raise InputError(
                f"{key} cannot be {path!r}. Give a path, in single quotes if it has backslashes."
            )
