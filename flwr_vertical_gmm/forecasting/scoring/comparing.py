"""Several methods' quantiles for the same rows, scored by horizon and over all horizons."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.files import atomic_writer
from flwr_vertical_gmm.forecasting.forecast_file import COLUMNS, LEVELS, Quantiles, as_lines
from flwr_vertical_gmm.forecasting.scoring import scores
from flwr_vertical_gmm.forecasting.scoring.scorecard import Costs, Excerpt, Gain, Skill
from flwr_vertical_gmm.forecasting.series import Series
from flwr_vertical_gmm.settings.bounds import require_costs

JOINT, EXPORT_FILE = "joint", "baselines.csv"
_EXCERPT_STEPS = 120
_HOURS_A_YEAR = 8760


class Scoring(NamedTuple):
    """What a user may ask for beyond the usual scores."""

    costs: Costs | None = None
    export: bool = False

    @classmethod
    def of(cls, short: float | None, long: float | None, *, export: bool) -> "Scoring":
        require_costs(short, long)
        return cls(Costs(short, long) if short and long else None, export)


class Contest:
    """A row is scored if it has an outcome, and quantiles from every method.

    Args:
        methods: (R, 19) each, per unit of capacity, with the forecasts themselves as `JOINT`.
        outcomes: (R,) likewise.
        megawatts: (R,) that capacity. Only costs need it.

    Attributes:
        horizons: Those that have scored rows.
    """

    def __init__(
        self,
        rows: Quantiles,
        methods: Mapping[str, Floats],
        outcomes: Floats,
        megawatts: Floats,
        costs: Costs | None,
    ) -> None:
        self._targets = rows.target_times
        self.scored = ~np.isnan(outcomes + sum(each.sum(axis=1) for each in methods.values()))
        self.horizons: list[int] = np.unique(rows.horizons[self.scored]).tolist()
        self._places = {
            k: np.flatnonzero(self.scored & (rows.horizons == k)) for k in self.horizons
        }
        self._losses = {name: np.zeros(len(outcomes)) for name in methods}
        self._figures: dict[tuple[str, int], Floats] = {}
        for horizon, kept in self._places.items():
            for name, each in methods.items():
                quantiles, seen = each[kept], outcomes[kept]
                losses = self._losses[name][kept] = scores.pinball(quantiles, seen, LEVELS)
                cost = scores.imbalance(quantiles, seen, LEVELS, *costs) if costs else np.nan
                yearly = _HOURS_A_YEAR * (cost * megawatts[kept]).mean()
                means = losses.mean(), scores.crps(quantiles, seen, LEVELS).mean(), yearly
                below = scores.reliability(quantiles, seen, LEVELS)
                self._figures[name, horizon] = np.append(means, below)

    def count(self, horizons: Sequence[int]) -> int:
        return len(self._rows(horizons))

    def skill(self, method: str, horizons: Sequence[int]) -> Skill:
        counts = [len(self._places[each]) for each in horizons]
        means = np.average([self._figures[method, each] for each in horizons], 0, counts)
        pinball, crps, cost, *below = means.tolist()
        reliability = np.round(below, 5).tolist()
        return Skill(
            pinball, crps, below[-1] - below[0], reliability, None if np.isnan(cost) else cost
        )

    def gain(self, method: str, horizons: Sequence[int]) -> Gain:
        """That of the forecasts themselves over this method."""
        kept = self._rows(horizons)
        losses = self._losses[JOINT][kept], self._losses[method][kept]
        return Gain(*scores.gain(*losses, self._targets[kept]))

    @property
    def period(self) -> tuple[int, int] | None:
        times = self._targets[self.scored]
        return (int(times.min()), int(times.max())) if len(times) else None

    def excerpt(self, metered: Series, rows: Quantiles) -> Excerpt | None:
        """Of the second horizon, because one step ahead the fan only hugs the last value."""
        if not self.period:
            return None
        step, horizon, last = metered.farm.step, self.horizons[:2][-1], self.period[1]
        start = max(last - (_EXCERPT_STEPS - 1) * step, int(rows.target_times.min()))
        shown = (start <= rows.target_times) & (rows.target_times <= last)
        rows, steps = (
            rows.take(shown & (rows.horizons == horizon)),
            np.arange((last - start) // step + 1),
        )
        quantiles = np.full((len(steps), len(LEVELS)), np.nan)
        quantiles[(rows.target_times - start) // step] = rows.values
        outcomes = metered.output(np.array([start]), steps)[0]
        return Excerpt(horizon, start, _listed(outcomes), [_listed(each) for each in quantiles])

    def _rows(self, horizons: Sequence[int]) -> Integers:
        return np.concatenate([self._places[each] for each in horizons])


def export(folder: Path, rows: Quantiles, methods: Mapping[str, Floats], sizes: Floats) -> None:
    """Write each method's mean and quantiles. Those are per unit of `sizes` (R, 1)."""
    with atomic_writer(folder / EXPORT_FILE) as file:
        file.write(",".join(["method", *COLUMNS[:3], "mean", *COLUMNS[3:]]).encode() + b"\n")
        for name, each in methods.items():
            values = sizes * np.column_stack([scores.mean(each, LEVELS), each])
            known = rows._replace(values=values).take(~np.isnan(values[:, 0]))
            lines = as_lines(known).splitlines(keepends=True) if len(known.values) else []
            file.writelines(f"{name},".encode() + line for line in lines)


def _listed(values: Floats) -> list[float | None]:
    return [None if np.isnan(value) else float(f"{value:.5g}") for value in values.tolist()]
