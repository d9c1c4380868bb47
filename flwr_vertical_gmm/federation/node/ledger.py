"""A node's record of the fits that it took part in, in the file `ledger`.

Each change is on disk before the reply that it belongs to leaves the node.
"""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.disclosure import row_sets
from flwr_vertical_gmm.disclosure.equations import Demand, Shape
from flwr_vertical_gmm.disclosure.history import LOST, History, PastFit, Period
from flwr_vertical_gmm.errors import DamagedFileError, LedgerError
from flwr_vertical_gmm.forecasting.layouts import least_width
from flwr_vertical_gmm.formats import CHECKSUMMED, VERSION_KEY, Format
from flwr_vertical_gmm.wire import Fields

FORMAT = Format("ledger", 3, "", CHECKSUMMED, private=True)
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
        cost: The rows that its equations used up.
        widths: Each farm's number of columns.
        owners: A number for each farm's owner.
        added_columns: How many more than its layout needs the widest farm had.
        versions: For each own farm, `edges` with its corrected rows told apart.
        columns: For each own farm, a digest of its columns, if they had next to no blur.
        filled: The farms that got draws for their gaps in its rows, with their owners.
        rounds: For each start, how many M-steps it got. Each has one E-step.
        blur: That of the node's columns.
        hidden: Whether that blur hides how the fit differs from any other. It has no `versions`.
        agreed: A digest of all that the nodes agreed on before they dealt.
        dealt: A digest of all that the node dealt.
        repeats: How often the very same job came again. Each time cost as much as the first.
    """

    period: Period
    unit: int
    edges: Integers = field(repr=False)
    equations: int
    cost: int
    components: int
    widths: list[int]
    owners: list[int]
    added_columns: int
    nodes: int
    kind: str
    proposal: bytes = b""
    identity: bytes = b""
    versions: dict[str, Integers] = field(default_factory=dict, repr=False)
    columns: dict[str, bytes] = field(default_factory=dict, repr=False)
    filled: dict[str, str] = field(default_factory=dict)
    released: bool = False
    rounds: dict[str, int] = field(default_factory=dict)
    blur: float = 0.0
    hidden: bool = False
    agreed: bytes = b""
    dealt: bytes = b""
    repeats: int = 0

    @classmethod
    def of(
        cls, shape: Shape, demand: Demand, nodes: int, period: Period, edges: Integers
    ) -> "Entry":
        added = max(0, max(shape.widths) - least_width(shape.layout))
        figures = shape.equations, demand.cost, shape.components, [*shape.widths], [*shape.owners]
        return cls(period, shape.unit, edges, *figures, added, nodes, shape.kind)

    @property
    def covered(self) -> int:
        return int(np.diff(self.edges)[::2].sum())

    @property
    def public(self) -> PastFit:
        clustered = len(set(self.owners)) if self.released and self.components > 1 else 0
        cost = self.cost * self.unit * (1 + self.repeats)
        return PastFit(self.proposal, self.period, self.covered, cost, clustered, self.hidden)


@dataclass
class Ledger:
    """Change it, then `save` it.

    Attributes:
        counted: The period of every fit that got as far as counting its rows.
        readings: For each length of row and each farm, the rows seen so far and a digest of each
            one's value as it first was. The farm of the node's own name has the key "".
        lost_until: When the ledger was restored, if it may lack fits from before then.
    """

    path: Path
    entries: list[Entry] = field(default_factory=list)
    counted: list[Period] = field(default_factory=list)
    readings: dict[str, Fields] = field(default_factory=dict, repr=False)
    lost_until: int | None = None

    @classmethod
    def load(cls, path: Path) -> "Ledger":
        try:
            with FORMAT.opened(path) as fields:
                for each in fields["entries"] if fields.pop(VERSION_KEY) == 1 else ():
                    each["versions"] = {"": each["versions"]}  # A node held one farm.
                    each["filled"] = {farm: farm for farm in each["filled"]}
                    each["owners"] = range(len(each["widths"]))
                for each in fields["entries"]:
                    each.pop("rare", None)  # Version 2 listed the flattened rows.
                return wire.restored(cls, {"path": path, **fields})
        except (FileNotFoundError, DamagedFileError):
            raise LedgerError(path.name) from None

    def save(self) -> None:
        FORMAT.write(self.path, {k: wire.plain(v) for k, v in vars(self).items() if k != "path"})

    @property
    def history(self) -> History:
        return History([each.public for each in self.charged], self.counted)

    @property
    def charged(self) -> list[Entry]:
        """The entries, after one that has used up every row of the fits that may be lost."""
        if self.lost_until is None:
            return self.entries
        period = Period(0, self.lost_until)
        lost = Entry(period, 1, period.edges, 0, period.end, 1, [], [], 0, 0, "", LOST, hidden=True)
        return [lost, *self.entries]

    def may_lack(self, times: Integers) -> Flags:
        """(n,) the times whose rows may have been in a fit that a restore has lost."""
        return times <= (-np.inf if self.lost_until is None else self.lost_until)

    def find(self, identity: bytes) -> Entry | None:
        return next((each for each in self.entries if each.identity == identity), None)

    def before(self, proposal: bytes) -> list[Entry]:
        """The entries that a job comes after. A repeat must see what it saw the first time."""
        places = [place for place, each in enumerate(self.entries) if each.proposal == proposal]
        return self.entries[: max(places, default=len(self.entries))]

    def keys_of(self, farms: Mapping[str, tuple[Integers, Integers]], unit: int) -> dict[str, str]:
        """The key of each farm, given its rows' times and digests under the key of its name.

        A farm is known by its readings. Under a new name, it would escape its own history.
        """
        matches = []
        for stored in self.readings:
            (length, _, key), (seen, firsts) = stored.partition(" "), self._first_readings(stored)
            for name, (times, digests) in farms.items() if length == str(unit) else ():
                _, here, there = np.intersect1d(times, seen, True, True)
                same = np.count_nonzero(digests[here] == firsts[there])
                if 2 * same > np.count_nonzero(firsts[there]):
                    matches.append((key != name, -same, name, key))
        keys: dict[str, str] = {}
        for *_, name, key in sorted(matches):
            if name not in keys and key not in keys.values():
                keys[name] = key
        for name in (name for name in farms if name not in keys):
            keys[name] = next(k for n in count() if (k := name + "+" * n) not in keys.values())
        return keys

    def versions_of(self, farm: str, times: Integers, digests: Integers, unit: int) -> Integers:
        """The edges of these rows, of which those whose digest has changed count as new ones."""
        seen, firsts = self._first_readings(f"{unit} {farm}".rstrip())
        changed = np.isin(times, seen)
        changed[changed] = firsts[np.searchsorted(seen, times[changed])] != digests[changed]
        shifts = changed * (1 + digests % _VERSIONS) * _VERSION_SECONDS
        return row_sets.edges_of(np.sort(times + shifts), unit)

    def add(self, entry: Entry, times: Integers, digests: Mapping[str, Integers]) -> None:
        self.entries.append(entry)
        for farm, own in digests.items():
            seen, firsts = self._first_readings(key := f"{entry.unit} {farm}".rstrip())
            every, places = np.unique(np.concatenate([seen, times]), return_index=True)
            kept = np.concatenate([firsts, own])[places].astype(np.int32)
            steps = zlib.compress(np.diff(every, prepend=0).astype("<i8").tobytes())
            self.readings[key] = {"steps": steps, "digests": kept}

    def _first_readings(self, key: str) -> tuple[Integers, Integers]:
        if (stored := self.readings.get(key)) is None:
            return np.empty(0, np.int64), np.empty(0, np.int64)
        steps = np.frombuffer(zlib.decompress(stored["steps"]), "<i8")
        return np.cumsum(steps), stored["digests"].astype(np.int64)


def coverage(entries: Sequence[Entry]) -> Callable[[Sequence[int]], float]:
    """A function from some of the entries, by their places, to the time that their rows cover."""
    members, seconds = row_sets.regions([each.edges for each in entries], 1)
    return lambda places: float(seconds @ members[:, places].any(axis=1))


def row_digests(values: Floats) -> Integers:
    """(n,) a number from 1 to 2^31 - 1 for each row. It passes over a float's last digits."""
    rows = values.reshape(len(values), -1 if len(values) else 0)
    mantissas, exponents = np.frexp(rows + 0.0)
    digests = np.zeros(len(rows), dtype=np.int64)
    for column in (np.rint(mantissas * 2**24).astype(np.int64) * 4096 + exponents).T:
        digests = (digests * 48_271 + column) % (2**31 - 1)
    return np.maximum(digests, 1)
