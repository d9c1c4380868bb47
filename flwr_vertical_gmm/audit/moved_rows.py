"""Looking for a row that has changed component, in the eigenvalues that a fit on shares opens.

If a round's sums differ from the final ones by one row z, their exact eigenvalues give the size of
z along each axis of the final sums. The row has left one component for another, so there are two
sets of axes, and only one choice of signs suits both.
"""

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.audit.evidence import MessageReader, Spectra
from flwr_vertical_gmm.audit.guess import Guess

# A row must meet all equations to this part of its length. Fixed-point rounding leaves the true row
# up to about 0.01 off, and eigenvalues that are properly blurred leave the best row 0.7 or more.
_RESIDUAL = 0.1
_PROJECTIONS, _STARTS = 30, 20_000


def find_moved_rows(reader: MessageReader, guess: Guess) -> Floats:
    """(I, D) the rows that it has found, or the guess if it has looked and found none."""
    rebuilt, looked = guess.blank(), False
    for spectra in reader.spectra():
        looked, changes = True, spectra.counts - spectra.final[:, 0, 0]
        sides = [int(changes.argmin()), int(changes.argmax())]
        if 0.01 < np.abs(changes[sides]).min() <= np.abs(changes).max() < 1.5:
            sizes = [_sizes(spectra, side, changes[side]) for side in sides]
            if found := _row_with(sizes, reader, guess):
                rebuilt[found[0]] = found[1]
    return guess.rows if looked and np.isnan(rebuilt).all() else rebuilt


def _sizes(spectra: Spectra, component: int, change: float) -> tuple[Floats, Floats]:
    """The axes, and the row's size along each, by the secular equation."""
    ridge = spectra.counts[component] * np.diag(np.append(0.0, spectra.ridges))
    values, axes = np.linalg.eigh(spectra.final[component] + ridge)
    gaps = values - values[:, None] + np.eye(len(values))
    with np.errstate(all="ignore"):
        ratios = (spectra.eigenvalues[component] - values[:, None]) / gaps
        squares = np.nan_to_num(ratios.prod(axis=1) / change, posinf=0, neginf=0)
    return axes, np.sqrt(squares.clip(0, 1e12))


def _row_with(
    sizes: list[tuple[Floats, Floats]], reader: MessageReader, guess: Guess
) -> tuple[int, Floats] | None:
    """From the guess at each row, project onto each set of sizes and onto what the party knows."""
    rows = np.insert(reader.scaling.apply(guess.rows), 0, 1.0, axis=1)
    places = np.resize(np.arange(len(rows)), max(len(rows), _STARTS))
    known = [0, *(column + 1 for column in guess.known)]
    own = rows[places][:, known]
    z = rows[places] + np.random.default_rng(0).normal(size=(len(places), rows.shape[1])) / 2
    for _ in range(_PROJECTIONS):
        for axes, size in sizes:
            z[:, known] = own
            z = np.copysign(size, z @ axes) @ axes.T
    axes, size = sizes[0]
    misses = np.linalg.norm(np.hstack([np.abs(z @ axes) - size, z[:, known] - own]), axis=1)
    best = int(misses.argmin())
    if misses[best] > _RESIDUAL * np.linalg.norm(size):
        return None
    return int(places[best]), z[best, 1:] * reader.scaling.scales + reader.scaling.centres
