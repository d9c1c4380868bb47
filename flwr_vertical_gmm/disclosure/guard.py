"""The guard: how much noise an owner must add to its columns, given how hard others lean on them.

Another owner's answers are `B x + noise + terms in other farms`, where x holds this owner's
columns. At worst the other terms are known. The answers then amount to a reading of x whose error
has the covariance `R = (B' N^-1 B)^-1`, with N that of their noise. If the owner adds noise of the
variances G to x, and S is the covariance of x, the reader is left with

    S - S (S + R + G)^-1 S

That holds for any B, so it needs no honest model. Wind changes slowly, and a reader can also
average the answers before and after. The same formula covers that, for each band of frequencies.
"""

from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.disclosure.variation import BAND_WIDTHS, Variation

# Of `min_error_left`, the part that is kept from a reader of all answers over time.
OVER_TIME = 0.8
# A late farm needs a second answer, so a reader may have two for each time.
ANSWERS = 2
# Variances come from a ladder, in units of a column's own. A receiver learns them.
_LADDER = np.append(0.0, 2.0 ** np.arange(-8, 20, 0.25))
# A reading's error counts as no less than the inverse of this, and no more than it.
_SHARPEST = 1e3


class Guard(NamedTuple):
    """An owner's terms: `least` is its `min_error_left`, and `answers` its `max_answers`."""

    variation: Variation
    least: float
    answers: int


class Reader(NamedTuple):
    """What one other owner is told of the columns. All of it is in units of their spreads.

    Attributes:
        doubt: (c, c) R, the covariance of its reading's error if the guard adds nothing.
        answers: How many readings with independent noise it can get for one time.
    """

    doubt: Floats
    answers: int = 1

    @classmethod
    def leaning(cls, slopes: Floats, answers: int = 1) -> "Reader":
        """`slopes` (k, c) are those of its k answers, each in units of that answer's noise."""
        width = slopes.shape[1]
        if not np.abs(slopes).max(initial=0) < _SHARPEST**3:  # Too steep to analyse, or not finite.
            return cls.exact(width, answers)
        square = np.vstack([slopes, np.zeros((width, width))])
        _, sizes, axes = np.linalg.svd(square, full_matrices=False)
        return cls(axes.T / np.square(np.clip(sizes, 1 / _SHARPEST, _SHARPEST)) @ axes, answers)

    @classmethod
    def exact(cls, width: int, answers: int = 1) -> "Reader":
        """One that sees all that is dealt."""
        return cls(np.eye(width) / _SHARPEST**2, answers)


class Left(NamedTuple):
    """(c,) the part of each column's spread that a reader cannot remove.

    Attributes:
        at_once: With the answer for one time.
        over_time: With all answers that it can get, for all times.
    """

    at_once: Floats
    over_time: Floats


def error_left(variation: Variation, reader: Reader, noise: Floats) -> Left:
    """If the owner adds `noise` (c,), in variances of the columns' own units."""
    added = noise / np.square(variation.spreads)
    return Left(*np.split(np.sqrt(_variances_left(variation, reader, added)[0]), 2))


def guard_noise(variation: Variation, reader: Reader, least: float) -> Floats:
    """(c,) variances with which every column keeps `least` of its spread from the reader.

    Each column that falls short raises, by one rung, the noise that helps it most.
    """
    width = len(variation.spreads)
    floors = np.square(least * np.repeat([1, OVER_TIME], width))
    rungs, top = np.zeros(width, dtype=np.int64), len(_LADDER) - 1
    while (rungs < top).any():
        left, levers = _variances_left(variation, reader, _LADDER[rungs])
        if not (short := left < floors).any():
            break
        rungs[np.where(rungs < top, levers[short], -1).argmax(axis=1)] += 1
    variances: Floats = _LADDER[rungs] * np.square(variation.spreads)
    return variances


def _variances_left(variation: Variation, reader: Reader, added: Floats) -> tuple[Floats, Floats]:
    """(2c,) at once and then over time, and (2c, c) how fast each grows with each noise."""
    bands = variation.bands
    signals = np.concatenate([bands.sum(axis=0).real[None], bands / BAND_WIDTHS[:, None, None]])
    errors = np.tile(reader.doubt + np.diag(added), (len(signals), 1, 1))
    errors[1:] /= reader.answers
    gains = np.linalg.solve(signals + errors, signals).conj().mT
    left, levers = np.einsum("fik,fki->fi", gains, errors).real, np.square(np.abs(gains))
    return (
        np.concatenate([left[0], BAND_WIDTHS @ left[1:]]).clip(0, 1),
        np.vstack([levers[0], np.tensordot(BAND_WIDTHS, levers[1:], 1)]),
    )
