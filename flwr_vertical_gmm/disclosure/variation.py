"""How an owner's columns vary, by its own figures. Its blur and its guard are sized by them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats
from flwr_vertical_gmm.disclosure.spectrum import EDGES, Bands, correlations
from flwr_vertical_gmm.farm_columns import Table
from flwr_vertical_gmm.forecasting.stages.choice import usual_spreads
from flwr_vertical_gmm.mixture.moments import overall
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.settings import LayoutSettings

# What the rows did not show, as in a standstill, is assumed to be as easy to read as output is: its
# columns move together, and each keeps 0.95 of its value from step to step.
_UNSEEN_CORRELATION = 0.99
_UNSEEN_SHARES = np.diff(np.arctan(1.95 / 0.05 * np.tan(np.pi / 2 * EDGES))) * 2 / np.pi
# A farm whose level varied by less than this part of the usual has shown nothing of its ways.
_STANDSTILL = 0.25
# A value further from its mean, in spreads, would stand out from the guard's noise.
_RANGE = 5.0
_STORED = "variation."


class Variation(NamedTuple):
    """Of c columns. It never leaves the node.

    Attributes:
        spreads: (c,) each column's standard deviation, or the usual one if that is larger.
        folded: (bands, c, c) each band's part of the covariance that the rows showed, in units of
            the spreads. Its imaginary part, the columns' delay, is added to the real one.
    """

    centres: Floats
    spreads: Floats
    folded: Floats

    @classmethod
    def of_tables(cls, tables: Sequence[Table], layout: LayoutSettings) -> "Variation":
        """From all of an owner's farms."""
        each_usual = [usual_spreads(e.local, layout, e.values.shape[1]) for e in tables]
        centres = [e.values.sum(axis=0) / max(len(e.slots), 1) for e in tables]
        sizes = np.hstack([_as_usual(*each) for each in zip(tables, each_usual, strict=True)])
        # Where a row is a day or has no time, the next row says nothing of the next step.
        in_time = layout.periods is None and bool(tables[0].views)
        bands = correlations(tables, in_time=in_time) * np.outer(sizes, sizes)
        folded = bands.real + bands.imag if in_time else _UNSEEN_SHARES[:, None, None] * bands.real
        return cls._of(np.hstack(centres), folded, np.hstack(each_usual))

    @classmethod
    def in_model(cls, model: FarmModel) -> "Variation":
        """That of all its holder's columns. An older model has only their block to go by."""
        if f"{_STORED}spreads" in model.local:
            return cls(*(model.local[_STORED + key] for key in cls._fields))
        owner = model.owners.get(model.name, model.name)
        farms = [part for part in model.parts if model.owners[part.name] == owner]
        stages = [model.local if farm.name == model.name else {} for farm in farms]
        usual = [
            usual_spreads(s, model.layout, e.width) for s, e in zip(stages, farms, strict=True)
        ]
        own = overall(model.mixture.marginal([k for e in farms for k in model.columns(e.name)]))
        return cls._of(
            own.means[0], _UNSEEN_SHARES[:, None, None] * own.covariances, np.hstack(usual)
        )

    @classmethod
    def _of(cls, centres: Floats, folded: Floats, usual: Floats) -> "Variation":
        """A column that varied less than is usual may vary as usual tomorrow."""
        seen = folded.sum(axis=0).diagonal()
        varied = seen > np.square(1e-9 * centres)
        spreads = np.maximum(np.sqrt(seen * varied), usual)
        spreads = np.where(spreads > 0, spreads, 1.0)
        return cls(centres, spreads, folded * np.outer(varied / spreads, varied / spreads))

    @property
    def unseen(self) -> Flags:
        """(c,) the columns of which the rows showed nothing."""
        return np.asarray(self.folded.sum(axis=0).diagonal() <= 0)

    @property
    def outlooks(self) -> list[Bands]:
        """Each (bands, c, c) a way in which the columns may vary tomorrow. A guard covers all.

        They may move as they did. Or what a column still lacks of its usual spread may come as
        new, slow changes, as an outage would. The second alone would not do: it unties columns that
        belong together, and so hides from the guard what their differences tell.
        """
        real, imaginary = self.folded + self.folded.mT, self.folded - self.folded.mT
        seen = np.asarray((real + 1j * imaginary) / 2, np.complex128)
        lacking = np.sqrt(np.maximum(1 - seen.sum(axis=0).diagonal().real, 0))
        new = _UNSEEN_CORRELATION * np.outer(lacking, lacking)
        np.fill_diagonal(new, lacking * lacking)
        return [seen, seen + _UNSEEN_SHARES[:, None, None] * new]

    def stored(self) -> dict[str, Floats]:
        """For a model's local arrays."""
        return {_STORED + key: each for key, each in self._asdict().items()}

    def take(self, columns: Sequence[int]) -> "Variation":
        kept = np.asarray(columns, dtype=np.int64)
        return Variation(self.centres[kept], self.spreads[kept], self.folded[:, kept][:, :, kept])

    def clipped(self, values: Floats) -> Floats:
        """(n, c) within the range that the guard's noise is sized for."""
        reach = _RANGE * self.spreads
        return np.clip(values, self.centres - reach, self.centres + reach)


def _as_usual(table: Table, usual: Floats) -> Floats:
    """(c,) the spreads. A calm record's are brought up together, as far as the usual ones.

    The first given column is the farm's level. If that stood still, no calm column counts.
    """
    spreads = table.values.std(axis=0) if len(table.slots) else np.zeros(len(usual))
    if not (table.views and table.views[0].given):
        return spreads
    room = np.maximum(usual / np.maximum(spreads, 1e-12), 1)
    level = room[table.views[0].given[0]]
    return np.asarray(spreads * (np.minimum(room, level) if level * _STANDSTILL < 1 else room == 1))
