"""The arithmetic of filling the rows that a farm lacks, for every protocol that does.

Farms standardise their columns and put 0 in their gaps. Their sums of products give a rough
*pilot* correlation matrix. From it, each gap gets one draw: a regression on what the other farms
have in that row, plus noise as large as that regression's error. Part of that noise comes from
the other farms' guards, which add it to their columns first. Every number is rounded to a fixed
grid, so that the result is the same on shares and on pooled data.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.disclosure.blur import rounded_up
from flwr_vertical_gmm.disclosure.equations import VALUES_PER_EQUATION, equations_per_component
from flwr_vertical_gmm.protocols.session import Session
from flwr_vertical_gmm.secure.randomness import Stream, derive

# The fraction bits of values and of slopes. Their products and all noise have twice as many.
BITS = 14
# On each sum of n products, times sqrt(n). So the pilot and the model never differ by a few rows.
PILOT_NOISE = 0.3
# Pulls the correlations of farms that have few rows in common towards zero.
_SHRINKING_ROWS = 1000
_LEAST_EIGENVALUE = 0.02
_OWN_NOISE = 0.1
# In variances of a column. The shares' ring has room for this much.
_LARGEST_GUARD = 256.0


class Standardised(NamedTuple):
    """One farm's columns on all the rows. Its centres and scales stay with it."""

    values: Floats
    missing: Flags
    centres: Floats
    scales: Floats

    @classmethod
    def of(cls, values: Floats, slots: Integers, all_slots: Integers) -> "Standardised":
        width, missing = values.shape[1], ~np.isin(all_slots, slots)
        centres, scales = np.zeros(width), np.ones(width)
        if len(values):
            centres, scales = values.mean(axis=0), values.std(axis=0)
        varies = scales > 1e-9 * np.abs(centres)
        standard = np.zeros((len(all_slots), width))
        standard[~missing] = varies * (values - centres) / np.where(varies, scales, 1)
        return cls(_rounded(standard, BITS), missing, centres, varies * scales)

    def guard(self, variances: Floats) -> Floats:
        """The same in the standardised units. Other nodes are told, so it keeps only a few bits."""
        varies = self.scales > 0
        ratios = varies * variances / np.square(np.where(varies, self.scales, 1))
        return np.minimum(rounded_up(ratios), _LARGEST_GUARD)

    def completed(self, values: Floats, draws: Floats) -> Floats:
        """The farm's own `values`, with `draws` (rows, width) in its gaps."""
        rows = draws * self.scales + self.centres
        rows[~self.missing] = values
        return rows


class Regression(NamedTuple):
    """`slopes` (b, D) on all standardised columns, and a `factor` (b, b) of the errors' spread."""

    slopes: Floats
    factor: Floats


@dataclass(frozen=True, eq=False)
class Gaps:
    """What all nodes know of the gaps. Farms go by their places in the model.

    Attributes:
        counts: (F, F) the rows that each two farms have in common.
        rows: Those that any farm has.
        job: Differs between any two jobs whose tables or seeds differ.
        owners: Each farm's node.
        guards: (D,) the variance of the guard's noise on each standardised column.
    """

    counts: Integers
    rows: int
    widths: tuple[int, ...]
    threshold: int
    job: bytes
    owners: tuple[int, ...]
    guards: Floats | None = None

    @classmethod
    def of(cls, session: Session, counts: Integers, job: bytes, guards: Floats | None) -> "Gaps":
        owners = tuple(farm.node for farm in session.farms)
        return cls(counts, session.rows, session.widths, session.threshold, job, owners, guards)

    @property
    def lacking(self) -> list[int]:
        return np.flatnonzero(self.counts.diagonal() < self.rows).tolist()

    def columns(self, farm: int) -> slice:
        first = sum(self.widths[:farm])
        return slice(first, first + self.widths[farm])

    def adders(self, without: int | None = None) -> list[int]:
        """The farms whose secrets give the noise: one for each owner, but for that of `without`.

        In a large fleet, t owners can take off a third of it.
        """
        firsts: dict[int, int] = {}
        for farm in np.flatnonzero(self.counts.diagonal()).tolist():
            if without is None or self.owners[farm] != self.owners[without]:
                firsts.setdefault(self.owners[farm], farm)
        return list(firsts.values())[: 3 * self.threshold]

    @cached_property
    def opened(self) -> Flags:
        """(D, D) the sums that the pilot may hold: those of pairs with enough rows in common."""
        least = VALUES_PER_EQUATION * equations_per_component(
            self.widths, self.threshold, self.owners
        )
        return self._by_column(self.counts) >= least

    def guarded(self, secret: bytes, farm: Standardised, guard: Floats) -> Floats:
        """(rows, b) a farm's columns as they go into the pilot and the draws."""
        if not guard.any():
            return farm.values
        noise = np.sqrt(guard) * self._normals(secret, guard.tobytes(), farm.values.shape)
        return _rounded(farm.values + noise * ~farm.missing[:, None], BITS)

    def pilot_noise(self, secret: bytes) -> Floats:
        """(D, D) one adder's part. Only the upper triangle counts."""
        variances = PILOT_NOISE**2 * self._by_column(self.counts) / len(self.adders())
        normals = self._normals(secret, "pilot", variances.shape)
        return _rounded(np.sqrt(variances) * normals, 2 * BITS)

    def pilot(self, sums: Floats) -> Floats:
        """(D, D) a positive definite correlation matrix, from the noisy sums of products."""
        others = ~np.eye(len(self.widths), dtype=np.bool_)
        divisors = self._by_column(np.maximum(self.counts + _SHRINKING_ROWS * others, 1))
        correlations = self.opened * sums / divisors
        np.fill_diagonal(correlations, 1)
        variances, axes = np.linalg.eigh(correlations)
        floored: Floats = (axes * np.maximum(variances, _LEAST_EIGENVALUE)) @ axes.T
        return floored

    def regression(self, pilot: Floats, farm: int) -> Regression:
        """On the others' columns as they are in the farm's gaps: zero where they have gaps too.

        Slopes that ignore the guards' noise keep the draws' covariance with the others. They are
        shrunk only as far as that noise would otherwise make the draws vary too much.
        """
        own, counts = self.columns(farm), self.counts
        shares = (counts.diagonal() - counts[farm]) / (self.rows - counts[farm, farm])
        together = np.outer(shares, shares)
        np.fill_diagonal(together, shares)
        present = np.repeat(shares, self.widths)
        used = np.flatnonzero(present)
        covariances = (pilot * self._by_column(together))[np.ix_(used, used)]
        cross = (pilot[own] * present)[:, used]
        slopes = np.zeros_like(pilot[own])
        guards = np.diag((present * (0 if self.guards is None else self.guards))[used])
        for shrinking in (0, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1):
            lines = slopes[:, used] = np.linalg.solve(covariances + shrinking * guards, cross.T).T
            variances, axes = np.linalg.eigh(
                pilot[own, own] - lines @ (covariances + guards) @ lines.T
            )
            if variances.min() >= 0:
                break
        factor = (axes * np.sqrt(np.maximum(variances, _LEAST_EIGENVALUE))) @ axes.T
        return Regression(_rounded(slopes, BITS), _rounded(factor, BITS))

    def draw_noise(self, secret: bytes, farm: int, factor: Floats, *, own: bool) -> Floats:
        """(rows, b) one part of the noise on the farm's draws.

        The adders supply all of it. The farm adds a little of its `own`, so that no other node
        can recognise a draw.
        """
        normals = self._normals(secret, farm, (self.rows, len(factor)))
        share = _OWN_NOISE if own else 1 / len(self.adders(farm))
        return _rounded(normals @ factor * np.sqrt(share), 2 * BITS)

    def _normals(self, secret: bytes, purpose: str | int | bytes, shape: tuple[int, ...]) -> Floats:
        """Only the very same job repeats them: the same noise would cancel between two."""
        key = derive(secret, "gaps", self.job, self.threshold, purpose)
        return Stream(key).normals(shape[0] * shape[1]).reshape(shape)

    def _by_column(self, by_farm: Floats | Integers) -> Floats:
        return np.repeat(np.repeat(by_farm, self.widths, 0), self.widths, 1).astype(np.float64)


def _rounded(values: Floats, bits: int) -> Floats:
    rounded: Floats = np.ldexp(np.rint(np.ldexp(values, bits)), -bits)
    return rounded
