"""The draws that a farm got for its gaps, kept so that a refit needs no new ones.

A draw tells a farm about as much of the others as its own meter would have. Several for one row
could be averaged, and would tell far more. Losing these files costs a little skill and no privacy.
"""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.errors import DamagedFileError
from flwr_vertical_gmm.formats import CHECKSUMMED, Format

_FORMAT = Format("file of draws", 1, "", CHECKSUMMED, private=True)


class KeptDraws:
    """A file for each job. `columns` is a digest of what the draws' columns mean."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def keep(self, job: bytes, columns: bytes, times: Integers, draws: Floats) -> None:
        fields = {"columns": columns, "times": times, "draws": draws.astype(np.float32)}
        _FORMAT.write(self._folder / job.hex(), fields)

    def recall(
        self, jobs: Iterable[bytes], columns: bytes, times: Integers, draws: Floats
    ) -> Floats:
        """`draws` (n, width) at `times`, replaced by the jobs' own where they have any."""
        draws = draws.copy()
        for path in (self._folder / job.hex() for job in jobs):
            with suppress(FileNotFoundError, DamagedFileError), _FORMAT.opened(path) as kept:
                if kept["columns"] == columns:
                    _, here, there = np.intersect1d(times, kept["times"], return_indices=True)
                    draws[here] = kept["draws"][there]
        return draws
