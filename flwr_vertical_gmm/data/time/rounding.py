"""Rounding times to the step that the user states."""

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Integers
from flwr_vertical_gmm.data.time.steps import PATTERN, commonest, usual_gap
from flwr_vertical_gmm.data.time.time_rows import TimeRows
from flwr_vertical_gmm.data.time.zones import NEVER, duration
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError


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
