"""How an owner's columns move together in each band of frequencies, from rows that have gaps.

The covariance at each lag comes from the pairs of rows that are that far apart. Closing or bridging
the gaps would make the columns look less alike than they are, and so harder to read.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.farm_columns import Table

# As parts of the highest frequency. Slow changes matter most, so the bands are narrow there.
EDGES = np.linspace(0, 1, 17) ** 2
BAND_WIDTHS = np.diff(EDGES)
# In steps. It is twice the period of the slowest edge.
_REACH = 1024
_LAGS = np.arange(-_REACH, _REACH + 1)
# (lags, bands) the integral of exp(-i pi f lag) over each band.
_TURNS = np.outer(_LAGS, EDGES) / 2
_KERNEL = np.diff(EDGES * np.sinc(_TURNS) * np.exp(-1j * np.pi * _TURNS))
# A lag with fewer pairs of rows is mostly chance, and counts for less.
_ENOUGH_PAIRS = 200
# So many standard errors of what gaps can add to a band are taken off it.
_CAUTION = 3

Bands = NDArray[np.complex128]


def correlations(tables: Sequence[Table], *, in_time: bool) -> Bands:
    """(bands, c, c) which add up to the correlations of all columns. A constant one has zeros.

    If the rows are not steps `in_time`, there is only one band.
    """
    farms = [_Farm(table, in_time) for table in tables]
    ends = np.cumsum([table.values.shape[1] for table in tables])
    columns = [slice(*each) for each in zip([0, *ends], ends, strict=False)]
    from scipy import linalg  # Slow to import, and every command loads this module.

    found = np.stack([linalg.block_diag(*e) for e in zip(*(f.own for f in farms), strict=True)])
    for one, other in combinations(range(len(farms)), 2):
        between = found[:, columns[one], columns[other]] = farms[one].between(farms[other])
        found[:, columns[other], columns[one]] = between.conj().mT
    found = _power(found, 1)
    sizes = np.sqrt(found.sum(axis=0).diagonal().real.clip(0))
    varies = np.hstack([farm.values.any(axis=0) for farm in farms])
    factors = np.divide(1, sizes, out=np.zeros_like(sizes), where=varies & (sizes > 0))
    return np.asarray(found * np.outer(factors, factors), np.complex128)


class _Farm:
    def __init__(self, table: Table, in_time: bool) -> None:
        values = table.values
        if len(values):
            centres, spreads = values.mean(axis=0), values.std(axis=0)
            values = (values - centres) / np.where(spreads > 1e-9 * abs(centres), spreads, np.inf)
        self.values, self.slots, self._in_time = values, table.slots, in_time
        self._found = self._bands(values, values, table.slots)
        self.own = _trimmed(self._found, _places(self.slots)) if in_time else self._found

    def between(self, other: "_Farm") -> Bands:
        """As closely tied as in their common rows, while each varies as in all of its own."""
        slots, here, there = np.intersect1d(self.slots, other.slots, True, True)
        common = self._bands(self.values[here], other.values[there], slots)
        left, ties, right = np.linalg.svd(
            self._whitener(here) @ common @ other._whitener(there), full_matrices=False
        )
        coherence = left * np.minimum(ties, 1)[:, None] @ right
        return np.asarray(_power(self.own, 0.5) @ coherence @ _power(other.own, 0.5))

    def _whitener(self, rows: Integers) -> Bands:
        values, whole = self.values[rows], len(rows) == len(self.slots)
        return _power(self._found if whole else self._bands(values, values, self.slots[rows]), -0.5)

    def _bands(self, one: Floats, other: Floats, slots: Integers) -> Bands:
        """(bands, a, b) the parts of the covariance of `one` (n, a) and `other` (n, b)."""
        if len(slots):
            one, other = one - one.mean(axis=0), other - other.mean(axis=0)
        if not self._in_time:
            return np.asarray(one.T @ other / max(len(slots), 1), np.complex128)[None]
        places = _places(slots)
        from scipy import fft

        size = fft.next_fast_len(int(places.max(initial=0)) + len(_LAGS), real=True)
        laid_out = np.zeros((1 + one.shape[1] + other.shape[1], size))
        laid_out[:, places] = np.column_stack([np.ones(len(slots)), one, other]).T
        (present,), ones, others = np.split(fft.rfft(laid_out), [1, 1 + one.shape[1]])
        pairs = np.maximum(fft.irfft(present * present.conj(), size)[_LAGS], _ENOUGH_PAIRS)
        sums = np.stack([fft.irfft(each * others.conj(), size)[:, _LAGS] for each in ones])
        return np.asarray(np.moveaxis(sums / pairs @ _KERNEL, -1, 0), np.complex128)


def _places(slots: Integers) -> Integers:
    """Beyond the reach, a gap's length makes no difference but to memory."""
    return np.cumsum(np.minimum(np.diff(slots, prepend=0), _REACH + 1))


def _trimmed(bands: Bands, places: Integers) -> Bands:
    """Without what may be chance, and with the same sum.

    Gaps scatter some of the slow changes over all bands. Quick changes that are not real would seem
    to hide the columns, and the guard would add too little.
    """
    if not len(places):
        return bands
    present = np.bincount(places - places[0])
    steps, share = len(present), present.mean()
    pattern = 2 * abs(np.fft.rfft(present - share)) ** 2 / (steps * len(places))
    scattered = np.histogram(2 * np.fft.rfftfreq(steps), EDGES, weights=pattern)[0]
    whole, one = bands.sum(axis=0, keepdims=True), np.eye(bands.shape[1])
    errors = scattered / share * np.sqrt(len(one) / (steps * BAND_WIDTHS))
    whitener = _power(whole, -0.5)
    kept = _power(whitener @ bands @ whitener - _CAUTION * errors[:, None, None] * one, 1)
    # A direction with nothing left in any band goes to the slowest, where it is easiest to read.
    kept[0] += 1e-6 * one
    back = _power(whole, 0.5) @ _power(kept.sum(axis=0, keepdims=True), -0.5)
    return np.asarray(back @ kept @ back.conj().mT)


def _power(bands: Bands, exponent: float) -> Bands:
    """Of each matrix, without the directions that chance has left with no variance or less."""
    sizes, axes = np.linalg.eigh(bands)
    kept = sizes > 1e-9 * sizes[:, -1:].clip(0)
    powers = kept * np.where(kept, sizes, 1) ** exponent
    return np.asarray(axes * powers[:, None] @ axes.conj().mT, np.complex128)
