"""Whether a fit may differ from the earlier ones as it does, where its blur does not hide that.

Two exact models differ by the sums over the rows between them. If those are few, they can be read.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import ceil, isfinite

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Integers
from flwr_vertical_gmm.disclosure import history, row_sets
from flwr_vertical_gmm.disclosure.equations import Shape
from flwr_vertical_gmm.disclosure.history import OR_ASK
from flwr_vertical_gmm.errors import Kind, RefusalError
from flwr_vertical_gmm.federation.node.kept_draws import KeptDraws
from flwr_vertical_gmm.federation.node.ledger import Entry, Ledger
from flwr_vertical_gmm.federation.policy import Policy
from flwr_vertical_gmm.protocols.session import Session

_CHANGED_ROWS = (
    " A row also differs if a reading in it was corrected, or if its gap needs another draw "
    "because the layout has changed or the folder `draws` is lost."
)


@dataclass(frozen=True)
class Differences:
    """Farms go by their keys in the ledger.

    Attributes:
        readings: The times of each own farm's rows, and a digest of each one's reading.
    """

    policy: Policy
    ledger: Ledger
    session: Session
    shape: Shape
    readings: Mapping[str, tuple[Integers, Integers]]
    draws: Mapping[str, KeptDraws]

    def measured(self, times: Integers) -> int:
        """The fewest of these rows that an own farm has, if it has any. Draws get no new blur."""
        counts = (np.isin(own, times).sum() for own, _ in self.readings.values())
        return int(min(filter(None, counts), default=len(times)))

    def are_hidden(self, times: Integers) -> bool:
        return self.measured(times) >= self.policy.demand(self.shape).hiding

    def digests(self, times: Integers, earlier: Sequence[Entry]) -> dict[str, Integers]:
        """(n,) of what each farm brings at each time."""
        found = {}
        for farm, (own_times, readings) in self.readings.items():
            digests = found[farm] = np.zeros_like(times)
            _, places, own = np.intersect1d(times, own_times, True, True)
            digests[places] = readings[own]
            if (gaps := digests == 0).any():
                digests[gaps] = self._gap_digests(farm, times, gaps, earlier)
        return found

    def checked_versions(
        self, times: Integers, every: Mapping[str, Integers]
    ) -> dict[str, Integers]:
        """Each farm's rows, with corrected ones told apart. Too few may not differ from before."""
        unit, found = self.shape.unit, {}
        exposed = [each for each in self.ledger.entries if not each.hidden]
        if (lost := self.ledger.lost_until) is not None:
            rows, least = np.count_nonzero(times >= lost), self.policy.demand(self.shape).difference
            history.refuse(history.too_soon_after_loss(int(rows), least))
        for farm, digests in every.items():
            versions = found[farm] = self.ledger.versions_of(farm, times, digests, unit)
            if earlier := [each.versions.get(farm, each.edges) for each in exposed]:
                least = self.policy.demand(self.shape).difference
                objection = history.too_close(earlier, versions, unit, least)
                if objection and not np.array_equal(versions, row_sets.edges_of(times, unit)):
                    objection += _CHANGED_ROWS
                history.refuse(objection)
                if isfinite(changed := row_sets.smallest_difference(earlier, versions, unit)):
                    self.policy.check_change(self.session, ceil(changed))
        return found

    def _gap_digests(
        self, farm: str, times: Integers, gaps: Flags, earlier: Sequence[Entry]
    ) -> Integers:
        """0 for a gap that has its first draw, and else the number of the fit that made its draw.

        Another draw changes a row as a correction does. The first may be lost, or of other columns.
        """
        kept, at = self.draws[farm], times[gaps]
        first = np.full(len(at), len(earlier))
        for place, entry in reversed([*enumerate(earlier)]):
            if entry.dealt or not entry.agreed:  # Else it stopped before any draw went into a sum.
                first[row_sets.contains(entry.edges, at)] = place
            if entry.released and np.array_equal(entry.edges, row_sets.edges_of(times, entry.unit)):
                first[kept.were_rounded(entry.identity, at)] = -1
        source = kept.recall([each.identity for each in earlier], at)[1]
        source[(source < 0) | (self.policy.max_draws != 1)] = len(earlier)
        return np.where(source <= first, 0, source + 1)


def require_same_columns(entry: Entry, earlier: Sequence[Entry]) -> None:
    """Refuse other columns than an earlier fit made of the same readings, whatever changed them."""
    if any(_may_differ(entry, each) for each in earlier):
        raise RefusalError(
            "It may share other columns for the same rows than in an earlier fit, and it has too "
            "little blur to hide the difference. The layout, its farms, their weather or their "
            "capacities have changed, or its ledger was rebuilt. Go back to those of that fit, "
            f"wait for more rows, {OR_ASK}.",
            kind=Kind.TOO_EARLY,
        )


def _may_differ(entry: Entry, earlier: Entry) -> bool:
    if not earlier.columns:  # A rebuilt entry, or one of release 0.2, does not say what was dealt.
        return earlier.released and not earlier.blur and np.array_equal(earlier.edges, entry.edges)
    return any(
        np.array_equal(earlier.versions[farm], entry.versions[farm])
        and earlier.columns[farm] != entry.columns[farm]
        for farm in earlier.columns.keys() & entry.columns.keys()
    )
