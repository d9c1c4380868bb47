"""A farm's known outages and export limits."""

from dataclasses import dataclass, field

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers

ALWAYS_KNOWN, NO_END = -(1 << 60), 1 << 60
# A controller holds the output a little below its limit.
AT_LIMIT = 0.95


@dataclass(frozen=True, eq=False)
class Availability:
    """A schedule of R entries. It never leaves the farm's node.

    Where entries of one kind overlap, the one that became known last holds, and of several that
    became known together, the lowest. So a later entry at full capacity ends an outage early.

    Attributes:
        starts, ends, known_at: (R,) UTC seconds since 1970.
        megawatts: (R,) what the farm can deliver.
        limits: (R,) True for an export limit, which caps the output. False for turbines that stand
            still, which scales it.
    """

    starts: Integers = field(repr=False)
    ends: Integers = field(repr=False)
    known_at: Integers = field(repr=False)
    megawatts: Floats = field(repr=False)
    limits: Flags = field(repr=False)

    def shares(
        self,
        times: Integers,
        step: int,
        known_by: Integers,
        capacities: Floats,
        oldest_cap: int = NO_END,
    ) -> tuple[Floats, Floats]:
        """For n intervals: the share of the capacity that turns, and the share that may leave.

        Each is a mean over the interval, by the entries that are known by its `known_by`.
        `capacities` are in MW. A cap that began over `oldest_cap` seconds before is left out.
        """
        # A limit of zero for half an hour halves the hour's output, as a stop does.
        edges, caps = np.union1d(self.starts, self.ends), self.limits & (self.megawatts > 0)
        first = np.searchsorted(edges, times, side="right")
        counts = np.searchsorted(edges, times + step) - first + 1
        whose = np.repeat(np.arange(len(times)), counts)
        places = first[whose] + np.arange(len(whose)) - np.repeat(counts.cumsum() - counts, counts)
        edges = np.concatenate([[ALWAYS_KNOWN], edges, [NO_END]])
        begins = np.maximum(edges[places], times[whose])
        lengths = np.minimum(edges[places + 1], times[whose] + step) - begins
        order = np.argsort(begins, kind="stable")
        whose, begins, lengths = whose[order], begins[order], lengths[order]

        # For each piece of an interval and each kind, the entry that holds. -1 is none.
        holding, known = np.full((2, len(whose)), -1), known_by[whose]
        spans = np.searchsorted(begins, np.column_stack([self.starts, self.ends]))
        ranked = np.lexsort((-self.megawatts, self.known_at))
        for entry in ranked[spans[ranked, 0] < spans[ranked, 1]].tolist():
            pieces = slice(*spans[entry])
            holding[int(self.limits[entry]), pieces][known[pieces] >= self.known_at[entry]] = entry
        turning, leaving = np.minimum(
            np.append(self.megawatts, np.inf)[holding] / capacities[whose], 1
        )
        closed = ~np.append(caps, True)[holding[1]]
        old = begins - np.append(self.starts, 0)[holding[1]] > oldest_cap
        turning, leaving = np.where(closed, 0.0, turning), np.where(closed | old, 1.0, leaving)
        means = (
            np.bincount(whose, each * lengths, len(times)) / step for each in (turning, leaving)
        )
        return next(means), next(means)

    def explains(self, times: Integers, step: int, megawatts: Floats) -> Flags:
        """(n,) where the output stays level with reason: in a stop, or at an export limit."""
        vast = np.full(len(times), 1e9)
        turning, leaving = self.shares(times, step, np.full(len(times), NO_END), vast)
        return np.asarray((turning == 0) | (megawatts >= AT_LIMIT * leaving * vast))
