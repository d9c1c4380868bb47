"""A node's record of the fits that it took part in, in the file `ledger`.

Each change is on disk before the reply that it belongs to leaves the node.
"""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Integers
from flwr_vertical_gmm.disclosure import row_sets
from flwr_vertical_gmm.disclosure.equations import Demand, Shape
from flwr_vertical_gmm.disclosure.history import History, PastFit, Period
from flwr_vertical_gmm.errors import LedgerError
from flwr_vertical_gmm.files import write_atomically
from flwr_vertical_gmm.forecasting.layouts import least_width
from flwr_vertical_gmm.formats import require_version
from flwr_vertical_gmm.wire import Fields

FORMAT_VERSION = 1
# A corrected row counts as another row. It is put this far into the future, times its digest.
_VERSION_SECONDS = 1 << 40
_VERSIONS = 1 << 16


@dataclass
class Entry:
    """A fit whose data was shared, whether or not it then finished.

    Attributes:
        proposal: The digest of its settings.
        identity: The digest of those and of all farms' data. A repeat has the same.
        unit: The time that one of its rows takes up.
        edges: Its rows, as `row_sets` has them.
        versions: The same, with corrected rows told apart.
        cost: The rows that its equations used up.
        widths: Each farm's number of columns.
        added_columns: How many more than its layout needs the widest farm had.
        filled: The farms that got draws for their gaps in its rows.
        rounds: For each start, how many M-steps it got. Each has one E-step.
    """

    period: Period
    unit: int
    edges: Integers = field(repr=False)
    versions: Integers = field(repr=False)
    equations: int
    cost: int
    components: int
    widths: list[int]
    added_columns: int
    nodes: int
    kind: str
    proposal: bytes = b""
    identity: bytes = b""
    filled: list[str] = field(default_factory=list)
    released: bool = False
    rounds: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        shape: Shape,
        demand: Demand,
        nodes: int,
        period: Period,
        edges: Integers,
        versions: Integers,
    ) -> "Entry":
        added = max(0, max(shape.widths) - least_width(shape.layout))
        figures = shape.equations, demand.cost, shape.components, list(shape.widths), added
        return cls(period, shape.unit, edges, versions, *figures, nodes, shape.kind)

    @property
    def covered(self) -> int:
        return int(np.diff(self.edges)[::2].sum())

    @property
    def public(self) -> PastFit:
        clustered = len(self.widths) if self.released and self.components > 1 else 0
        return PastFit(self.proposal, self.period, self.covered, self.cost * self.unit, clustered)


@dataclass
class Ledger:
    """Change it, then `save` it.

    Attributes:
        counted: The period of every fit that got as far as counting its rows.
        readings: For each length of row, the rows seen so far and a digest of each one's value as
            it first was.
    """

    path: Path
    entries: list[Entry] = field(default_factory=list)
    counted: list[Period] = field(default_factory=list)
    readings: dict[str, Fields] = field(default_factory=dict, repr=False)

    @classmethod
    def load(cls, path: Path) -> "Ledger":
        if not path.is_file() or (fields := wire.if_intact(path.read_bytes())) is None:
            raise LedgerError(path.name)
        require_version(path, fields["format_version"], FORMAT_VERSION)
        entries = [
            Entry(**each | {"period": Period(*each["period"])}) for each in fields["entries"]
        ]
        counted = [Period(*each) for each in fields["counted"]]
        return cls(path, entries, counted, fields["readings"])

    def save(self) -> None:
        entries = [vars(each) for each in self.entries]
        fields = {"entries": entries, "counted": self.counted, "readings": self.readings}
        content = wire.with_checksum({"format_version": FORMAT_VERSION, **fields})
        write_atomically(self.path, content, private=True)

    @property
    def history(self) -> History:
        return History([each.public for each in self.entries], self.counted)

    def find(self, identity: bytes) -> Entry | None:
        return next((each for each in self.entries if each.identity == identity), None)

    def before(self, proposal: bytes) -> list[Entry]:
        """The entries that a job comes after. A repeat must see what it saw the first time."""
        places = [place for place, each in enumerate(self.entries) if each.proposal == proposal]
        return self.entries[: max(places, default=len(self.entries))]

    def versions_of(self, times: Integers, digests: Integers, unit: int) -> Integers:
        """The edges of these rows, of which those whose digest has changed count as new ones."""
        seen, firsts = self._first_readings(unit)
        changed = np.isin(times, seen)
        changed[changed] = firsts[np.searchsorted(seen, times[changed])] != digests[changed]
        shifts = changed * (1 + digests % _VERSIONS) * _VERSION_SECONDS
        return row_sets.edges_of(np.sort(times + shifts), unit)

    def add(self, entry: Entry, times: Integers, digests: Integers) -> None:
        self.entries.append(entry)
        seen, firsts = self._first_readings(entry.unit)
        every, places = np.unique(np.concatenate([seen, times]), return_index=True)
        kept = np.concatenate([firsts, digests])[places].astype(np.int32)
        steps = zlib.compress(np.diff(every, prepend=0).astype("<i8").tobytes())
        self.readings[str(entry.unit)] = {"steps": steps, "digests": kept}

    def _first_readings(self, unit: int) -> tuple[Integers, Integers]:
        if (stored := self.readings.get(str(unit))) is None:
            return np.empty(0, np.int64), np.empty(0, np.int64)
        steps = np.frombuffer(zlib.decompress(stored["steps"]), "<i8")
        return np.cumsum(steps), stored["digests"].astype(np.int64)


def coverage(entries: Sequence[Entry]) -> Callable[[Sequence[int]], float]:
    """A function from some of the entries, by their places, to the time that their rows cover."""
    members, seconds = row_sets.regions([each.edges for each in entries], 1)
    return lambda places: float(seconds @ members[:, places].any(axis=1))
