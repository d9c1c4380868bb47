"""What a farm could forecast without joining.

Each baseline gives (R, 19) quantiles per unit of the capacity at the target time, or NaN. All
respect the farm's availability, and all are fitted anew whenever the joint model was.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.forecasting.forecast import Block
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.layouts import views_at
from flwr_vertical_gmm.forecasting.outages import Restriction
from flwr_vertical_gmm.forecasting.scale import Scale
from flwr_vertical_gmm.forecasting.scoring.own_fleet import OwnFleet
from flwr_vertical_gmm.forecasting.series import Series
from flwr_vertical_gmm.forecasting.stages.outside import OutsideForecast, outlook
from flwr_vertical_gmm.model import FarmModel


@dataclass(frozen=True, eq=False)
class Baselines:
    """For R rows of one farm's forecasts.

    Attributes:
        earlier: The models that served before `model`, oldest first. Each serves from the end of
            its training to that of the next.
    """

    forecaster: Forecaster
    model: FarmModel
    issue_times: Integers
    horizons: Integers
    earlier: Sequence[FarmModel] = ()

    def persistence(self) -> Floats:
        """The last value, plus the quantiles of that guess's errors in the training period."""

        def last(series: Series, times: Integers, _: int) -> Floats:
            return series.output(series.last_reading(times) if series.bridge else times, [0])[:, 0]

        return self._around(last, required=True)

    def bought(self) -> Floats | None:
        """Outside quantiles as they came, or a point with the quantiles of its past errors."""
        if (source := self.forecaster.outside(self.model)) is None:
            return None
        if source.levels is not None and len(source.levels) > 1:
            return self._restricted(self._bought_quantiles(source))
        every = np.array(self.model.layout.horizons)

        def point(series: Series, times: Integers, horizon: int) -> Floats:
            return outlook(source, series, times, every).medians[:, np.searchsorted(every, horizon)]

        return self._around(point, required=False)

    def alone(self) -> Floats:
        """The same local stage with no other farm."""

        def blocks(model: FarmModel, times: Integers) -> list[Block]:
            if str(model.local["stage"]) == "quantile":
                return self.forecaster.own_blocks(model, times)
            return OwnFleet([(self.forecaster, model)]).blocks(self.forecaster, model, times)

        return self._tracked(blocks)

    def own_fleet(self, fleet_of: Callable[[FarmModel], OwnFleet], alone: Floats) -> Floats:
        """The same local stage with the owner's other farms, and nobody else.

        The baseline `alone` stands wherever the owner has no other farm to go by.
        """

        def blocks(model: FarmModel, times: Integers) -> list[Block]:
            fleet = fleet_of(model)
            return (
                fleet.blocks(self.forecaster, model, times) if fleet.sisters_of(model.name) else []
            )

        found = self._tracked(blocks)
        return np.where(np.isnan(found), alone, found)

    @property
    def in_training(self) -> Flags:
        """(R,) the rows whose outcomes the baselines were trained on."""
        return self._targets < [*self.earlier, self.model][0].layout.end_time

    def _served(self) -> Iterator[tuple[FarmModel, Flags]]:
        models = [*self.earlier, self.model]
        ends = [each.layout.end_time for each in models[1:]]
        serving = np.searchsorted(ends, self.issue_times, side="right")
        return ((models[place], serving == place) for place in np.unique(serving))

    def _around(
        self, guess: Callable[[Series, Integers, int], Floats], *, required: bool
    ) -> Floats:
        found = np.full((len(self.horizons), len(LEVELS)), np.nan)
        for model, served in self._served():
            training, series = self.forecaster.training(model), self.forecaster.series(model)
            moments = training.farm.times[~np.isnan(training.farm.power)]
            for horizon in np.unique(self.horizons[served]).tolist():
                errors = training.output(moments, [horizon])[:, 0] - guess(
                    training, moments, horizon
                )
                if not np.isnan(errors).all():
                    rows = served & (self.horizons == horizon)
                    points = guess(series, self.issue_times[rows], horizon)[:, None]
                    found[rows] = np.clip(points + np.nanquantile(errors, LEVELS), 0, 1)
                elif required:
                    raise training.error(
                        "its data does not cover the model's training period, from which the "
                        "baselines learn. Give the data from the start of that period."
                    )
            found[served] *= series.capacity_ahead(self._targets[served], [0])
        return self._restricted(found / self._capacities(self._targets))

    def _bought_quantiles(self, source: OutsideForecast) -> Floats:
        from scipy.special import ndtri

        times, places = np.unique(self.issue_times, return_inverse=True)
        every = np.array(self.model.layout.horizons)
        bought = outlook(source, self.forecaster.series(self.model), times, every)
        scale = bought.scale(Scale(np.arange(2.0), np.zeros((len(times), len(every), 2))))
        found = scale.output(ndtri(LEVELS)[:, None, None] * np.ones(bought.values.shape[:2]))
        return found[:, places, np.searchsorted(every, self.horizons)].T

    def _tracked(self, blocks: Callable[[FarmModel, Integers], list[Block]]) -> Floats:
        """One track runs through all the models' blocks, as the joint forecast's does."""
        forecaster, made = self.forecaster, list[Block]()
        for model, served in self._served():
            times = np.unique(self.issue_times[served])
            made += blocks(model, times[views_at(model.layout, times) >= 0])
        forecast = forecaster.finished(self.model, made, track=forecaster.can_track(self.model))
        quantiles = forecast.quantile(LEVELS).T / self._capacities(forecast.target_times)
        places = places_among(
            forecast.issue_times, forecast.horizons, self.issue_times, self.horizons
        )
        found: Floats = np.vstack([quantiles, np.full(len(LEVELS), np.nan)])[places]
        return found

    def _restricted(self, quantiles: Floats) -> Floats:
        farm = self.forecaster.metered(self.model)
        return Restriction.ahead(farm, self.issue_times, self._targets).on(quantiles)

    def _capacities(self, targets: Integers) -> Floats:
        return self.forecaster.series(self.model).capacity_ahead(targets, [0])

    @property
    def _targets(self) -> Integers:
        return self.issue_times + self.model.layout.step_seconds * self.horizons


def places_among(times: Integers, horizons: Integers, *wanted: Integers) -> Integers:
    """Where the `wanted` issue times and horizons lie among rows in order. -1 where they do not."""
    span = max(horizons.max(initial=0), wanted[1].max(initial=0)) + 1
    keys, sought = times * span + horizons, wanted[0] * span + wanted[1]
    places = np.searchsorted(keys, sought)
    return np.where(np.append(keys, -1)[places] == sought, places, -1)
