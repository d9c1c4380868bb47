"""Whether a farm's source has lost the rows that its model was trained on, as in a rotation.

A gap is never a loss: the model was trained without it too, and the time since counts in full.
"""

from dataclasses import dataclass

import numpy as np

from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.disclosure.equations import DAY
from flwr_vertical_gmm.federation.node.books import ROW_GAPS
from flwr_vertical_gmm.forecasting.layouts import row_seconds
from flwr_vertical_gmm.forecasting.series import on_grid
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.settings import LayoutSettings

_WEEK = 7 * DAY


def trained_seconds(model: FarmModel) -> int:
    """The length of the farm's own training rows. Release 0.1 filled no gaps, so it had all."""
    rows = model.local.get("training_rows", len(model.local.get(ROW_GAPS, ())))
    return int(rows) * row_seconds(model.layout)


@dataclass(frozen=True)
class Loss:
    """Lengths and times are in seconds.

    Attributes:
        left: What is left of the model's period, and the time since.
        shrunk: Whether that is too little. Under a rolling retention, new rows make up for it.
        whole_from: The start of the week from which nothing is lost, if only old rows are gone.
        end: That of the model's period.
    """

    trained: int
    left: int
    shrunk: bool
    whole_from: int | None
    end: int

    @classmethod
    def of(cls, farm: FarmData, model: FarmModel, share: float) -> "Loss | None":
        """None while the whole record `farm` has that `share` of the model's rows."""
        trained, start, end = trained_seconds(model), model.layout.start_time, model.layout.end_time
        farm = on_grid(farm, model.layout)
        times = farm.times[~np.isnan(farm.power)]
        kept = np.count_nonzero((start <= times) & (times < end)) * farm.step
        if kept >= share * trained:
            return None
        first = int(farm.times[0])
        left = int(kept) + max(0, int(farm.times[-1]) + farm.step - max(first, end))
        only_old = kept >= share * min(trained, end - first)
        whole_from = first - first % _WEEK if only_old else None
        return cls(trained, left, left < share * trained, whole_from, end)

    def rules_out(self, layout: LayoutSettings) -> bool:
        """Whoever tries many periods learns only the week in which the source now begins."""
        if self.whole_from is not None and layout.start_time >= self.whole_from:
            return False
        return self.shrunk or layout.end_time <= self.end
