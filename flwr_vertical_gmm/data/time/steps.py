"""The length of a series' intervals: found from its times, or stated and then rounded to."""

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Integers
from flwr_vertical_gmm.data.files.cells import first
from flwr_vertical_gmm.data.files.text_table import Places, RowError
from flwr_vertical_gmm.data.time.time_rows import TimeRows
from flwr_vertical_gmm.data.time.zones import NEVER, duration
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


def check_regular(times: Integers, step: int, places: Places, *, stated: bool) -> None:
    """Refuse increasing times that are off the step, or that change their resolution."""
    gaps = np.diff(times)
    if (gaps == step).all():
        return
    if (gaps % step).any():
        row = first(off := times % step != commonest(times % step))
        raise RowError(
            f"{places[row]}: {iso(times[row])} is off the step of {duration(step)} that the other "
            f"rows keep. Give {option('step', step)} to round such times, and to leave out a row "
            "that has a nearer one.",
            places.take(np.flatnonzero(off)),
            len(times),
        )
    starts, lengths = runs((gaps[1:] == gaps[:-1]) & (gaps[1:] > step))
    if not stated and (long := lengths >= PATTERN).any():
        row = int(starts[first(long)])
        raise InputError(
            f"{places[row]}: from {iso(times[row])} the rows are {duration(int(gaps[row]))} apart, "
            f"but elsewhere {duration(step)}. Export one resolution, or give "
            f"{option('step', step)} if rows are missing there."
        )


def rounded(wall: Integers, step: int | None) -> Integers:
    """Each time at the nearest step. Where most rows lie at half past, say, so do the steps."""
    if step is None or not ((wall - wall[0]) % step).any():
        return wall
    phase = commonest(wall % step)
    if phase % 60 or (wall % step == phase).mean() <= 0.5:
        phase = 0
    return (wall - phase + step // 2) // step * step + phase


def without_strays(rows: TimeRows, times: Integers, moved: Integers, step: int) -> Integers:
    """`times`, which rounding `moved`, with NEVER for a row that has a nearer one at its step."""
    stray = np.zeros(len(times), dtype=bool)
    for series in rows.series:
        own = series[times[series] != NEVER]
        own = own[np.lexsort((moved[own], np.abs(moved[own]), times[own]))]
        new: Flags = np.diff(times[own], prepend=times[own[:1]] - 1) != 0
        nearest = own[new][np.cumsum(new) - 1]
        stray[own] = moved[own] != moved[nearest]
        finer = usual_gap(times[own] - moved[own]) or step
        if finer < step and step % finer == 0 and stray[own].sum() > max(PATTERN, len(own) / 3):
            raise InputError(
                f"{rows.quote(stray)} is one of many rows that are {duration(finer)} apart. The "
                "option step is the length of the file's own intervals: give "
                f"{option('step', finer)}."
            )
    if (kept := (moved != 0) & ~stray).any():
        rows.notices.append(
            f"{rows.quote(kept)} was rounded to the step of {duration(step)} "
            f"({kept.sum():,} such in all)."
        )
    if stray.any():
        rows.notices.append(
            f"{rows.quote(stray)} is off the step of {duration(step)}, and was left out for a "
            f"nearer row ({stray.sum():,} such in all)."
        )
    return np.where(stray, NEVER, times)


def changing_lengths(wall: Integers, lengths: Integers | None) -> Integers | None:
    """Each row's length, if the rows give their ends and their resolution changes part-way."""
    if lengths is None or len(different := np.unique(lengths[lengths > 0])) < 2:
        return None
    # An interval across a clock change shows a wrong length, and no row like it follows.
    true = [
        length
        for length in different
        if np.isin((starts := wall[lengths == length]) + length, starts).mean() >= 0.5
    ]
    if len(true) < 2:
        return None
    known = np.flatnonzero(np.isin(lengths, true))
    known = known[np.argsort(wall[known], kind="stable")]
    earlier = known[np.maximum(np.searchsorted(wall[known], wall, side="right") - 1, 0)]
    return np.where(np.isin(lengths, true), lengths, lengths[earlier])
