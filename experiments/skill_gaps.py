"""Putting gaps into a fleet's record, as meters, outages and late joiners do."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from flwr_vertical_gmm.arrays import Flags
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.errors import InputError

_DAY = 86_400


@dataclass
class Gaps:
    """What each farm loses, independently of the others.

    Attributes:
        lost: The share of single readings that is lost.
        outages: The share of the record that lies in outages.
        outage_hours: Their mean length. Lengths are exponential.
        newcomers: For some farms, drawn at random, the days of training data that each has.
        in_test: Whether readings are lost in the test period too. Outcomes are still scored.
        seed: Decides where the gaps fall.
    """

    lost: float = 0.0
    outages: float = 0.0
    outage_hours: float = 48.0
    newcomers: list[int] = field(default_factory=list)
    in_test: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        if not (0 <= self.lost < 1 and 0 <= self.outages < 1 and self.outage_hours > 0):
            raise InputError("Shares of gaps lie from 0 to below 1, and outages take some time.")

    def applied(self, farms: Sequence[FarmData], training_end: int) -> tuple[FarmData, ...]:
        if len(self.newcomers) > len(farms):
            raise InputError(f"There are only {len(farms)} farms. Give fewer newcomers.")
        generator, found = np.random.default_rng(self.seed), []
        days = dict(zip(generator.permutation(len(farms)).tolist(), self.newcomers, strict=False))
        for place, farm in enumerate(farms):
            gone = (generator.random(len(farm.times)) < self.lost) | self._outages(farm, generator)
            gone &= self.in_test | (farm.times < training_end)
            if place in days:
                gone |= farm.times < training_end - days[place] * _DAY
            found.append(replace(farm, power=np.where(gone, np.nan, farm.power)))
        return tuple(found)

    def _outages(self, farm: FarmData, generator: np.random.Generator) -> Flags:
        """Spells up and down take turns."""
        count, down = len(farm.times), 3600 * self.outage_hours / farm.step
        if not self.outages:
            return np.zeros(count, dtype=bool)
        spells = generator.exponential([down * (1 / self.outages - 1), down], (count, 2))
        return np.asarray(np.searchsorted(spells.cumsum(), np.arange(count)) % 2 == 1)
