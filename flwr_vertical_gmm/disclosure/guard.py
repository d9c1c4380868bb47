"""The guard: how much noise an owner must add to its columns, given how hard others lean on them.

Another owner's answer is `B x + noise + terms in third farms`, where x holds this owner's columns.
At worst the third terms are known. The answer then amounts to a reading of x whose error has the
covariance `R = (B' N^-1 B)^-1`, with N that of the noise. If the owner adds noise of the covariance
G to x, and S is the covariance of x, the reader is left with

    S - S (S + R + G)^-1 S

That holds for any B, so it needs no honest model. But wind changes slowly, and a reader can also
average the answers before and after. The same formula covers that, for each band of frequencies.
There the third terms count as noise. Taking them for known would cost a quarter of the gain by
joining, to stop only a reader who is told other owners' values hour by hour.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats
from flwr_vertical_gmm.disclosure.spectrum import BAND_WIDTHS, Bands
from flwr_vertical_gmm.disclosure.variation import Variation

# Of `min_error_left`, the part that is kept from a reader of the answers for all times.
OVER_TIME = 0.875
# A further answer for the same time may add this part to what the first tells.
_FURTHER_ANSWER = 0.1
_STEPS_PER_COLUMN = 50
# No direction counts as cheaper than this part of the average. Huge noise in a nearly free one
# would spoil a forecast until the receiver's tracking has learned to ignore it.
_LEAST_COST = 0.01
_LADDER = np.append(0.0, 2.0 ** np.arange(-8, 20, 0.25))
# A reading's error counts as no less than the inverse of this, and no more than it.
_SHARPEST = 1e3


class Guard(NamedTuple):
    """An owner's terms. `least` is its `min_error_left`."""

    variation: Variation
    least: float

    @property
    def floors(self) -> Floats:
        """(2c,) the variances that must be left, at once and then over time."""
        return np.repeat(
            [self.least**2, (OVER_TIME * self.least) ** 2], len(self.variation.spreads)
        )

    def for_further_answers(self) -> "Guard":
        """Answers for one time could be averaged, so all but the first must tell much less."""
        precision = _FURTHER_ANSWER * (1 / (OVER_TIME * self.least) ** 2 - 1)
        return self._replace(least=min(sqrt(1 / (1 + precision)) / OVER_TIME, 0.99))


class Reader(NamedTuple):
    """R (c, c), in units of the columns' spreads, for one answer and for a series of them."""

    at_once: Floats
    over_time: Floats

    @classmethod
    def leaning(cls, slopes: Floats, third_terms: Floats) -> "Reader":
        """`slopes` are (k, c) and `third_terms` (k, k) a covariance, in units of the noise."""
        variances, axes = np.linalg.eigh(third_terms)
        muffled = axes.T @ slopes / np.sqrt(1 + variances.clip(0))[:, None]
        return cls(_doubt(slopes), _doubt(muffled))

    @classmethod
    def exact(cls, width: int) -> "Reader":
        """One that sees all that is dealt."""
        return cls(*[np.eye(width) / _SHARPEST**2] * 2)

    def at_its_sharpest(self, columns: Flags) -> "Reader":
        """Of those columns: one that reads every direction as well as this one reads its best."""
        blocks = (np.linalg.inv(each)[np.ix_(columns, columns)] for each in self)
        return Reader(*(np.eye(len(e)) / np.linalg.eigvalsh(e)[-1] for e in blocks))


class Left(NamedTuple):
    """(c,) the part of each column's spread that a reader cannot remove."""

    at_once: Floats
    over_time: Floats


def error_left(variation: Variation, reader: Reader, noise: Floats | float = 0.0) -> Left:
    """If the owner adds noise of this covariance (c, c), in units of the columns' spreads."""
    left = np.min([_estimated(each, reader, noise)[0] for each in variation.outlooks], axis=0)
    return Left(*np.split(np.sqrt(left), 2))


def column_noise(guard: Guard, reader: Reader, beside: Floats | float = 0.0) -> Floats:
    """(c,) variances of independent noise that suffice, in units of the spreads.

    Each column that falls short raises, by one rung, the noise that hides it best.
    """
    rungs, top = np.zeros(len(guard.variation.spreads), dtype=np.int64), len(_LADDER) - 1
    for bands in guard.variation.outlooks:
        while (rungs < top).any():
            left, gains = _estimated(bands, reader, beside + np.diag(_LADDER[rungs]))
            if not (short := left < guard.floors).any():
                break
            levers = np.square(np.abs(gains))
            levers = np.vstack([levers[0], np.tensordot(BAND_WIDTHS, levers[1:], 1)])
            rungs[np.where(rungs < top, levers[short], -1).argmax(axis=1)] += 1
    return np.asarray(_LADDER[rungs])


def shaped_noise(guard: Guard, reader: Reader) -> Floats:
    """(c, c) a covariance that suffices, in units of the spreads, and costs the reader little.

    Shaping relies on how the columns move together. Where the rows did not show that, the noise is
    independent, and sized as if they moved in just the direction that the reader sees best.
    """
    variances, unseen = np.zeros(len(guard.variation.spreads)), guard.variation.unseen
    if unseen.any():
        theirs = guard._replace(variation=guard.variation.take(np.flatnonzero(unseen).tolist()))
        variances[unseen] = column_noise(theirs, reader.at_its_sharpest(unseen))
    noise = np.diag(variances)
    for bands in guard.variation.outlooks:
        noise = _topped_up(noise, bands, guard.floors, reader)
    return noise + np.diag(column_noise(guard, reader, noise))


def _topped_up(noise: Floats, bands: Bands, floors: Floats, reader: Reader) -> Floats:
    """A forecast uses few directions of the columns, while a reader gains from all that it is told.

    So each step adds noise in the direction that hides most for what it does to the forecast.
    """
    width, sharpness = len(noise), np.linalg.inv(reader.at_once)
    for _ in range(_STEPS_PER_COLUMN * width):
        left, gains = _estimated(bands, reader, noise)
        if not (short := left < floors).any():
            break
        weights = np.vstack([short[:width], np.outer(BAND_WIDTHS, short[width:])])
        hides = (gains.conj().mT @ (weights[:, :, None] * gains)).sum(axis=0).real
        costs = gains[0].real.T @ sharpness @ gains[0].real
        whitener = np.linalg.inv(
            np.linalg.cholesky(costs + _LEAST_COST * costs.trace() / width * np.eye(width))
        )
        direction = np.linalg.eigh(whitener @ hides @ whitener.T)[1][:, -1] @ whitener
        present = 1 / (direction @ np.linalg.solve(reader.at_once + noise, direction))
        step = np.clip((floors / np.maximum(left, 1e-12)).max() - 1, 0.1, 0.5)
        noise = noise + step * present * np.outer(direction, direction)
    return noise


def _doubt(slopes: Floats) -> Floats:
    width = slopes.shape[1]
    if not np.abs(slopes).max(initial=0) < _SHARPEST**3:  # Too steep to analyse, or not finite.
        return Reader.exact(width).at_once
    _, sizes, axes = np.linalg.svd(np.vstack([slopes, np.zeros((width, width))]), False)
    doubt: Floats = axes.T / np.square(np.clip(sizes, 1 / _SHARPEST, _SHARPEST)) @ axes
    return doubt


def _estimated(bands: Bands, reader: Reader, noise: Floats | float) -> tuple[Floats, Bands]:
    """(2c,) the parts of the variances left, and the reader's gains: at once, then over time."""
    signals = np.concatenate([bands.sum(axis=0).real[None], bands / BAND_WIDTHS[:, None, None]])
    errors = np.stack([reader.at_once, *[reader.over_time] * len(bands)]) + noise
    gains = np.asarray(np.linalg.solve(signals + errors, signals).conj().mT, np.complex128)
    left, whole = np.einsum("fik,fki->fi", gains, errors).real, signals[0].diagonal().real
    left = np.divide(left, whole, out=np.ones_like(left), where=whole > 0)
    return np.concatenate([left[0], BAND_WIDTHS @ left[1:]]).clip(0, 1), gains
