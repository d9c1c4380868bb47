"""Finding the length of a series' intervals from its times."""

from collections.abc import Callable

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Integers
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.time.zones import duration
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.settings.layout import iso

# So many equal gaps in a row are a resolution, not missing rows.
PATTERN = 12


def commonest(values: Integers) -> int:
    if (values == values[0]).all():
        return int(values[0])
    different, counts = np.unique(values, return_counts=True)
    return int(different[counts.argmax()])


def usual_gap(times: Integers) -> int | None:
    """The commonest gap between times, or the shortest if a fair share of the gaps have it."""
    gaps = np.diff(times)
    if (gaps < 0).any():
        gaps = np.diff(np.sort(times))
    if not len(gaps := gaps[gaps > 0]):
        return None
    usual, shortest = commonest(gaps), int(gaps.min())
    return shortest if usual % shortest == 0 and (gaps == shortest).mean() >= 0.2 else usual


def runs(flags: Flags) -> tuple[Integers, Integers]:
    """The start and the length of each run of True."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return edges[::2], edges[1::2] - edges[::2]


def check_regular(times: Integers, step: int, place: Callable[[int], str], *, stated: bool) -> None:
    """Refuse increasing times that are off the step, or that change their resolution."""
    gaps = np.diff(times)
    if (gaps == step).all():
        return
    if (gaps % step).any():
        row = first(times % step != commonest(times % step))
        raise InputError(
            f"{place(row)}: {iso(times[row])} is off the step of {duration(step)} that the other "
            f"rows keep. Give {option('step', step)} to round such times, and to leave out a row "
            "that has a nearer one."
        )
    starts, lengths = runs((gaps[1:] == gaps[:-1]) & (gaps[1:] > step))
    if not stated and (long := lengths >= PATTERN).any():
        row = int(starts[first(long)])
        raise InputError(
            f"{place(row)}: from {iso(times[row])} the rows are {duration(int(gaps[row]))} apart, "
            f"but elsewhere {duration(step)}. Export one resolution, or give "
            f"{option('step', step)} if rows are missing there."
        )
