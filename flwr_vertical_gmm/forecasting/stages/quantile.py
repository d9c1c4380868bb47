"""The two-stage design: the farm forecasts alone, and the mixture forecasts that forecast's error.

A target column is the normal score of the outcome under the farm's own forecast. Where the other
farms know nothing, it stays standard normal and the farm keeps its own forecast.
"""

import logging
from dataclasses import dataclass

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.forecasting.scale import Scale, angle
from flwr_vertical_gmm.forecasting.series import Series
from flwr_vertical_gmm.forecasting.stages.extras import fit_extras, standard_extras
from flwr_vertical_gmm.forecasting.stages.history import History
from flwr_vertical_gmm.forecasting.stages.network import SCORES, Network, train
from flwr_vertical_gmm.forecasting.stages.outside import Outlook, OutsideForecast, outlook
from flwr_vertical_gmm.forecasting.stages.ties import tie_breakers
from flwr_vertical_gmm.settings import LayoutSettings
from flwr_vertical_gmm.tables import Arrays

_LOG = logging.getLogger(__name__)
_FEWEST_INFORMED_ROWS = 100
_AMPLE_ROWS = 8760


@dataclass(frozen=True)
class QuantileStage:
    """Each issue time takes the best forecast that it has the inputs for.

    First come outside quantiles, as they are. Then comes the *informed* network, which has the
    extras and outside points. Last comes the *basic* network, which has the farm's past alone.
    """

    name: str = "quantile"
    outside: OutsideForecast | None = None

    def fit(self, training: Series, times: Integers, layout: LayoutSettings) -> Arrays:
        if layout.periods is not None:
            raise training.error(
                "a quantile or outside forecast needs sliding windows. "
                "With periods, give the local stage none or arcsine."
            )
        history, horizons = History(training, times), np.array(layout.horizons)
        inputs, outcomes = history.inputs(), angle(training.output(times, horizons))
        persistence = np.broadcast_to(history.now[:, None], outcomes.shape)
        bought = outlook(self.outside, training, times, horizons)
        bought.check_size(training, training.output(times, horizons))
        fitted = {
            **fit_extras(training),
            **_stored("basic", train(inputs, persistence, outcomes)),
            "typical_change": np.array(history.typical_change()),
            # Smaller columns get a stronger ridge, which a short record needs.
            "shared_size": np.array(min(np.sqrt(len(times) / _AMPLE_ROWS), 1.0)),
            "outside_levels": bought.levels,
        }
        if bought.has_quantiles:
            _require_enough(training, np.asarray(~np.isnan(bought.values).any(axis=(1, 2))))
        elif (hints := _hints(fitted, training, times, horizons, bought, history)).shape[1]:
            rows = np.asarray(~np.isnan(hints).any(axis=1))
            _require_enough(training, rows)
            leads = bought.leads(history.now)[rows]
            moves = (outcomes - persistence)[rows]
            # Least squares: how far to go from the last value towards the outside point.
            fitted["trust"] = (leads * moves).sum(axis=0) / (np.square(leads).sum(axis=0) + 1e-9)
            anchors = persistence[rows] + fitted["trust"] * leads
            informed = train(np.hstack([inputs, hints])[rows], anchors, outcomes[rows])
            fitted |= _stored("informed", informed)
        return fitted

    def given(
        self, fitted: Arrays, series: Series, times: Integers, layout: LayoutSettings
    ) -> Floats:
        shared = History(series, times).shared(layout.lags, float(fitted["typical_change"]))
        shared[np.isnan(series.output(times, range(1 - layout.lags, 1))).any(axis=1)] = np.nan
        return float(fitted["shared_size"]) * shared

    def targets(self, fitted: Arrays, series: Series, times: Integers, steps: Integers) -> Floats:
        scale = self._scale(fitted, series, times, steps)[0]
        return scale.normal_scores(series.output(times, steps), tie_breakers(series, times, steps))

    def scale(self, fitted: Arrays, series: Series, times: Integers, horizons: Integers) -> Scale:
        scale, fallen_back = self._scale(fitted, series, times, horizons)
        if fallen_back:
            _LOG.warning(
                "Farm %r lacks its extras or outside forecast at %d of %d issue times, "
                "and forecasts those without.",
                series.farm.name,
                fallen_back,
                len(times),
            )
        return scale

    def _scale(
        self, fitted: Arrays, series: Series, times: Integers, horizons: Integers
    ) -> tuple[Scale, int]:
        """The scale, and the number of issue times left to the basic network for want of inputs."""
        history, bought = History(series, times), outlook(self.outside, series, times, horizons)
        if not np.array_equal(bought.levels, fitted["outside_levels"]):
            raise series.error(
                "its outside forecast has other quantiles than when the model was fitted. "
                "Give the same ones, or fit again."
            )
        inputs, persistence = history.inputs(), history.now[:, None].repeat(len(horizons), axis=1)
        basic = Scale(SCORES, _network("basic", fitted).knots(inputs, persistence))
        if bought.has_quantiles:
            best = bought.scale(basic)
        elif "trust" in fitted:
            inputs = np.hstack([inputs, _hints(fitted, series, times, horizons, bought, history)])
            anchors = persistence + fitted["trust"] * bought.leads(history.now)
            best = Scale(SCORES, _network("informed", fitted).knots(inputs, anchors))
        else:
            return basic, 0
        return best.completed_by(basic), int((basic.known & ~best.known).sum())


def _hints(
    fitted: Arrays,
    series: Series,
    times: Integers,
    horizons: Integers,
    bought: Outlook,
    history: History,
) -> Floats:
    """The informed network's further inputs. An extra's present value shows how far off it is."""
    extras = standard_extras(fitted, series, times, [0, *horizons])
    return np.hstack([extras, bought.leads(history.now)]) if bought.has_points else extras


def _require_enough(training: Series, rows: Flags) -> None:
    if rows.sum() < min(_FEWEST_INFORMED_ROWS, len(rows)):
        raise training.error(
            f"only {rows.sum()} of its {len(rows)} training rows have its extras or outside "
            "forecast for every horizon. Give them for the training period too, or leave them out."
        )


def _stored(name: str, network: Network) -> dict[str, Floats]:
    return {f"{name}.{key}": array for key, array in network._asdict().items()}


def _network(name: str, fitted: Arrays) -> Network:
    return Network(*(fitted[f"{name}.{key}"] for key in Network._fields))
