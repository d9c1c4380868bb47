"""Ways to learn from the filling of gaps: from the pilot, and from a farm's own draws."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.audit.guess import Guess
from flwr_vertical_gmm.protocols.gap_filling import Gaps, Standardised


class FilledGaps(NamedTuple):
    """What a party's farms hold once the gaps are filled. Farms are counted without the helpers.

    Attributes:
        sums: (D, D) the pilot's noisy sums of products of standardised columns.
        secrets: Those from which the party's farms drew their parts of the noise.
    """

    gaps: Gaps
    sums: Floats
    secrets: Mapping[int, bytes]


def regress_on_pilot(
    filling: FilledGaps, guess: Guess, measured: Mapping[int, Flags], rows: Integers
) -> Floats:
    """(len(rows), D) by least squares on the party's columns, from the pilot's sums."""
    own = _standardised(filling, guess, measured)
    for farm, has in measured.items():
        own[~has, filling.gaps.columns(farm)] = 0
    own = (own + _own_guard(filling, measured))[:, guess.known]
    slopes = np.linalg.lstsq(own.T @ own, filling.sums[guess.known], rcond=1e-9)[0]
    found: Floats = own[rows] @ slopes * np.sqrt(np.diag(guess.covariance)) + guess.centre
    return found


def solve_draws(filling: FilledGaps, guess: Guess, measured: Mapping[int, Flags]) -> Floats:
    """(I, D) in the party's gaps. A draw is a known regression on the others' values, plus noise.

    The party takes its own parts off that noise, and conditions the model on what is left.
    """
    gaps, spreads = filling.gaps, np.sqrt(np.diag(guess.covariance))
    readings, pilot = _standardised(filling, guess, measured), gaps.pilot(filling.sums)
    slopes, noise = np.eye(guess.width), np.zeros((guess.width, guess.width))
    own_guard, guards = _own_guard(filling, measured), np.zeros(guess.width)
    if gaps.guards is not None:
        guards[guess.unknown] = gaps.guards[guess.unknown]
    for farm in set(measured) & set(gaps.lacking):
        columns, (lines, factor) = gaps.columns(farm), gaps.regression(pilot, farm)
        slopes[columns] = lines
        readings[~measured[farm], columns] -= own_guard[~measured[farm]] @ lines.T
        for adder in (farm, *gaps.adders(farm)):
            # Any key gives noise of the same size as a part that the party does not know.
            secret = filling.secrets.get(adder, adder.to_bytes(32))
            part = gaps.draw_noise(secret, farm, factor, own=adder == farm)
            if adder in filling.secrets:
                readings[~measured[farm], columns] -= part[~measured[farm]]
            else:
                noise[columns, columns] += part.T @ part / len(part)

    drawn = np.zeros(readings.shape, dtype=np.bool_)
    for farm, has in measured.items():
        drawn[~has, gaps.columns(farm)] = True
    correlations, rebuilt = guess.covariance / np.outer(spreads, spreads), guess.blank()
    for pattern in np.unique(drawn[drawn.any(axis=1)], axis=0):
        rows = (drawn == pattern).all(axis=1)
        readers = np.where(pattern[:, None], slopes * ~pattern, np.eye(guess.width))[guess.known]
        blur = (noise * pattern)[np.ix_(guess.known, guess.known)] + readers * guards @ readers.T
        cross = readers @ correlations
        gains = np.linalg.lstsq(cross @ readers.T + blur, cross, rcond=1e-9)[0]
        rebuilt[rows] = readings[rows][:, guess.known] @ gains * spreads + guess.centre
    return rebuilt


def _own_guard(filling: FilledGaps, measured: Mapping[int, Flags]) -> Floats:
    """(I, D) the noise that the party's own guard put on its columns."""
    gaps = filling.gaps
    noise = np.zeros((gaps.rows, sum(gaps.widths)))
    for farm, has in measured.items():
        own = gaps.columns(farm)
        if gaps.guards is not None:
            blank = Standardised(noise[:, own], ~has, np.empty(0), np.empty(0))
            noise[:, own] = gaps.guarded(filling.secrets[farm], blank, gaps.guards[own])
    return noise


def _standardised(filling: FilledGaps, guess: Guess, measured: Mapping[int, Flags]) -> Floats:
    """(I, D) the party's columns, each farm's by its measured rows. All others are 0."""
    standard = np.zeros_like(guess.rows)
    for farm, has in measured.items():
        if has.any():
            own = guess.rows[:, filling.gaps.columns(farm)]
            scales = np.where(own[has].std(axis=0) > 1e-9, own[has].std(axis=0), np.inf)
            standard[:, filling.gaps.columns(farm)] = (own - own[has].mean(axis=0)) / scales
    return standard
