"""The draws that a farm got for its gaps, kept so that a refit fills them in the same way.

Several draws for one row could be averaged, and would tell far more of the others than one. And two
models that differ only in a few draws would show the other farms' values in those rows.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from hashlib import sha256
from pathlib import Path

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.errors import DamagedFileError
from flwr_vertical_gmm.formats import CHECKSUMMED, Format
from flwr_vertical_gmm.settings import LayoutSettings

_FORMAT = Format("file of draws", 1, "", CHECKSUMMED, private=True)


class KeptDraws:
    """A file for each job. Only those of jobs with the same columns count."""

    def __init__(self, folder: Path, layout: LayoutSettings, width: int) -> None:
        meaning = {**asdict(replace(layout, start=None, end=None)), "width": width}
        self._folder, self._width = folder, width
        self._columns = sha256(wire.encode(meaning)).digest()

    def keep(self, job: bytes, times: Integers, draws: Floats) -> None:
        fields = {"columns": self._columns, "times": times, "draws": draws}
        _FORMAT.write(self._folder / job.hex(), fields)

    def recall(self, jobs: Sequence[bytes], times: Integers) -> tuple[Floats, Integers]:
        """(n, width) the latest draws at `times`, and (n,) their jobs' places. -1 is none."""
        draws, sources = np.zeros((len(times), self._width)), np.full(len(times), -1)
        for place, job in enumerate(jobs):
            kept_times, kept = self._read(job)
            _, here, there = np.intersect1d(times, kept_times, return_indices=True)
            draws[here], sources[here] = kept[there], place
        return draws, sources

    def were_rounded(self, job: bytes, times: Integers) -> Flags:
        """Release 0.2 kept fewer digits than its fit used, and even that difference shows rows."""
        kept_times, kept = self._read(job)
        return np.isin(times, kept_times) & (kept.dtype == np.float32)

    def _read(self, job: bytes) -> tuple[Integers, Floats]:
        path = self._folder / job.hex()
        with suppress(FileNotFoundError, DamagedFileError), _FORMAT.opened(path) as kept:
            if kept["columns"] == self._columns:
                return kept["times"], kept["draws"]
        return np.empty(0, np.int64), np.empty((0, self._width))
