"""The two-stage design: the farm forecasts alone, and the mixture forecasts that forecast's error.

A target column is the normal score of the outcome under the farm's own forecast. Where the other
farms know nothing, it stays standard normal and the farm keeps its own forecast.
"""

import logging
from dataclasses import dataclass, replace
from hashlib import sha256

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.farm_columns import Arrays
from flwr_vertical_gmm.forecasting.layouts import anchors, is_far_ahead
from flwr_vertical_gmm.forecasting.scale import FULL_ANGLE, Scale, angle
from flwr_vertical_gmm.forecasting.series import Series
from flwr_vertical_gmm.forecasting.stages.history import OutputHistory
from flwr_vertical_gmm.forecasting.stages.implied import (
    fit_implied,
    has_curve,
    implied_output,
    is_too_good,
    uses_weather,
)
from flwr_vertical_gmm.forecasting.stages.informed import (
    first_informed_knots,
    fit_informed,
    informed_knots,
    is_informed,
)
from flwr_vertical_gmm.forecasting.stages.network import SCORES, restored, stored, train
from flwr_vertical_gmm.forecasting.stages.outside import (
    Outlook,
    OutsideFile,
    OutsideForecast,
    outlook,
)
from flwr_vertical_gmm.notices import Outage
from flwr_vertical_gmm.settings import LayoutSettings

_LOG = logging.getLogger(__name__)
_AMPLE_ROWS = 8760
# The columns' sizes set how hard `reg_covar` shrinks the other farms' weights on them.
_IMPLIED_SIZE, _RECENT_SIZE_BESIDE_IMPLIED = 0.21, 0.6
# The idle column is 0 or 0.5. Noise hides it only if it is sized by that jump.
_IDLE_SPREAD = 0.4
_BASIC = "basic"
# The basic network learns this many horizons at most. Those between them are interpolated.
_MOST_HORIZONS = 9
# At which horizons outside quantiles are taken as they are. Before release 0.3, at all.
_TAKEN = "outside_taken"
_HELD_OUT, _BENEFIT_OF_DOUBT = 0.2, 0.01


@dataclass(frozen=True)
class QuantileStage:
    """Each target time takes the best forecast that it has the inputs for.

    First come outside quantiles, as they are, at the horizons where they held their own in
    training. Then comes the *informed* network, which has the output implied by weather, extras
    and outside forecasts. Last comes the *basic* network, which has the farm's past alone.

    The given columns are the recent output, then the implied output at each anchor horizon, then
    the present departure from it.
    """

    name: str = "quantile"
    outside: OutsideForecast | None = None

    def width(self, farm: FarmData, layout: LayoutSettings) -> int:
        recent, implied = self._shares(farm, layout)
        return recent * (layout.lags + 1) + implied * (len(anchors(layout)) + 1)

    def fit(self, training: Series, times: Integers, layout: LayoutSettings) -> Arrays:
        fitted = self._networks(training, times, layout)
        for text in self.outside.table.notices if isinstance(self.outside, OutsideFile) else ():
            _LOG.warning("%s", text)
        if has_curve(fitted) and is_too_good(fitted, self.outside, training, times):
            _LOG.warning(
                "Farm %r: its weather, extras or outside forecast give its output hours ahead "
                "almost exactly, which is too good for a forecast. Check that they are not "
                "measurements, and that no issue time is earlier than the run was really made.",
                training.farm.name,
            )
        if self._has_predictors(training.farm) and not is_informed(fitted):
            _LOG.warning(
                "Farm %r has its weather, extras or outside forecast for too few of its %d "
                "training rows, and learns nothing from them. Give them for the training period "
                "too, and fit again.",
                training.farm.name,
                len(times),
            )
        elif len(fitted["outside_levels"]) > 1:
            return {**fitted, _TAKEN: self._holds_its_own(training, times, layout)}
        return fitted

    def _holds_its_own(self, training: Series, times: Integers, layout: LayoutSettings) -> Flags:
        """(K,) where the outside quantiles are as good as a network that learns from their median.

        That network is trained on the earlier rows that have them, and both are scored on the rest.
        """
        horizons = np.array(layout.horizons)
        bought = outlook(self.outside, training, times, horizons)
        covered = times[~np.isnan(bought.medians).all(axis=1)]
        cut = covered[int(len(covered) * (1 - _HELD_OUT))]
        farm, later = training.farm, times >= cut
        before = replace(farm, power=np.where(farm.times < cut, farm.power, np.nan))
        earlier = times[times + farm.step * horizons[-1] < cut]
        fitted = (
            self._networks(replace(training, farm=before), earlier, layout) if len(earlier) else {}
        )
        if not is_informed(fitted):
            return np.ones(len(horizons), np.bool_)
        outcomes, losses = training.output(times[later], horizons), []
        for taken in (True, False):
            chosen = {**fitted, _TAKEN: np.full(len(horizons), taken)}
            losses.append(self.scale(chosen, training, times[later], horizons).pinball(outcomes))
        scored = ~np.isnan(losses[0] + losses[1])
        outside, own = np.where(scored, losses, 0.0).sum(axis=1)
        return np.asarray(outside <= (1 + _BENEFIT_OF_DOUBT) * own)

    def _networks(self, training: Series, times: Integers, layout: LayoutSettings) -> Arrays:
        if layout.periods is not None:
            raise training.error(
                "a quantile or outside forecast needs sliding windows. "
                "With periods, give the local stage none or arcsine."
            )
        history, horizons = OutputHistory(training, times), np.array(layout.horizons)
        bought = outlook(self.outside, training, times, horizons)
        bought.check_size(training, training.output(times, horizons))
        recent, implied = self._shares(training.farm, layout)
        fitted = {
            **_fit_basic(history, training, times, layout),
            "horizons": horizons,
            "typical_change": np.array(history.typical_change()),
            # Smaller columns get a stronger ridge, which a short record needs.
            "shared_size": np.array(min(np.sqrt(len(times) / _AMPLE_ROWS), 1.0)),
            "shares_recent": np.array(recent),
            "implied_horizons": anchors(layout) if implied else horizons[:0],
            "outside_levels": bought.levels,
        }
        if not self._has_predictors(training.farm):
            return fitted
        fitted |= fit_implied(self.outside, training, times, horizons)
        if has_curve(fitted):
            fitted |= fit_informed(
                history,
                implied_output(fitted, self.outside, training, times, history.now),
                angle(training.output(times, horizons)),
                np.searchsorted(horizons, anchors(layout)),
            )
        return fitted

    def usual_spreads(self, fitted: Arrays, layout: LayoutSettings) -> Floats:
        implied, given = len(fitted.get("implied_horizons", ())), []
        if fitted.get("shares_recent", True):
            size = _RECENT_SIZE_BESIDE_IMPLIED if implied else 1.0
            given += [size * each for each in (0.1, _IDLE_SPREAD, *[0.1] * (layout.lags - 1))]
        if implied:
            given += [_IMPLIED_SIZE * each for each in (*[0.25] * implied, 0.15)]
        targets = np.ones(len(fitted.get("anchors", layout.horizons)))
        return np.append(float(fitted["shared_size"]) * np.array(given), targets)

    def given(
        self, fitted: Arrays, series: Series, times: Integers, layout: LayoutSettings
    ) -> Floats:
        history, columns = OutputHistory(series, times), []
        horizons = fitted.get("implied_horizons", np.empty(0, np.int64))
        if fitted.get("shares_recent", True):
            recent = history.shared(layout.lags, float(fitted["typical_change"]))
            columns.append(recent * (_RECENT_SIZE_BESIDE_IMPLIED if len(horizons) else 1.0))
        if len(horizons):
            columns.append(self._implied_columns(fitted, series, times, horizons, history))
        return float(fitted["shared_size"]) * np.hstack(columns)

    def targets(self, fitted: Arrays, series: Series, times: Integers, steps: Integers) -> Floats:
        scale = self._scale(fitted, series, times, steps)[0]
        return scale.normal_scores(series.output(times, steps), _tie_breakers(series, times, steps))

    def scale(self, fitted: Arrays, series: Series, times: Integers, horizons: Integers) -> Scale:
        return self._scale(fitted, series, times, horizons)[0]

    def implied_now(self, fitted: Arrays, series: Series, times: Integers) -> Floats:
        unknown = np.full(len(times), np.nan)
        if not has_curve(fitted):
            return unknown
        return implied_output(fitted, self.outside, series, times, unknown).now

    def notes(
        self, fitted: Arrays, series: Series, times: Integers, horizons: Integers
    ) -> list[str]:
        bought = len(fitted["outside_levels"])
        if not (len(times) and ("trust" in fitted or bought)):
            return []
        # A farm with no current value forecasts from its last one, and needs its inputs as much.
        lacking = self._scale(fitted, replace(series, stale=series.bridge > 0), times, horizons)[1]
        what = "extras or outside forecast"
        if uses_weather(fitted):
            what = f"weather, {what}" if bought or len(fitted["extra_names"]) else "weather"
        text = (
            f"Farm {series.farm.name!r} lacks its {what} at {lacking.sum()} of {len(times)} issue "
            "times, and forecasts those without."
        )
        return [Outage(text)] if lacking.any() else []

    def _has_predictors(self, farm: FarmData) -> bool:
        return farm.weather is not None or bool(farm.extras) or self.outside is not None

    def _shares(self, farm: FarmData, layout: LayoutSettings) -> tuple[bool, bool]:
        """Whether the farm shares its recent output, and whether its implied output."""
        implied = farm.share_implied and self._has_predictors(farm)
        # Far ahead, recent output would add only noise to the implied output.
        return not (implied and is_far_ahead(layout)), implied

    def _implied_columns(
        self,
        fitted: Arrays,
        series: Series,
        times: Integers,
        horizons: Integers,
        history: OutputHistory,
    ) -> Floats:
        """Where the implied output is lacking or no longer shared, the basic median stands in."""
        ahead, departure = np.full((len(times), len(horizons)), np.nan), np.zeros(len(times))
        if has_curve(fitted) and series.farm.share_implied:
            implied = implied_output(fitted, self.outside, series, times, history.now)
            ahead = implied.ahead[:, np.searchsorted(fitted["horizons"], horizons)]
            departure = implied.departures[:, 0]
        if (lacking := np.isnan(ahead)).any():
            medians = _basic_knots(fitted, history, horizons)[..., len(SCORES) // 2]
            ahead = np.where(lacking, np.clip(medians, 0.0, FULL_ANGLE), ahead)
        columns = _IMPLIED_SIZE * np.column_stack([ahead - FULL_ANGLE / 2, departure])
        return np.where(np.isnan(history.now[:, None]), np.nan, columns)

    def _scale(
        self, fitted: Arrays, series: Series, times: Integers, horizons: Integers
    ) -> tuple[Scale, Flags]:
        """The scale, and the issue times at which it fell back for want of inputs."""
        history, every = OutputHistory(series, times), fitted.get("horizons", horizons)
        bought = self._bought(fitted, series, times, every)
        places = np.searchsorted(every, horizons)
        if is_informed(fitted):
            implied = implied_output(fitted, self.outside, series, times, history.now)
            knots = informed_knots(fitted, history, implied, places)
        elif "trust" in fitted:
            knots = first_informed_knots(fitted, series, times, horizons, history, bought)
        else:
            knots = _basic_knots(fitted, history, horizons)
        lacking = np.isnan(knots[..., 0]) & ~np.isnan(history.now[:, None])
        if lacking.any():
            knots[lacking] = _basic_knots(fitted, history, horizons)[lacking]
        own = Scale(SCORES, knots)
        if not bought.has_quantiles:
            return own, np.asarray(lacking.any(axis=1))
        best = Outlook(bought.levels, bought.values[:, places]).scale(own)
        # Quantiles that lost in training still serve a farm that has nothing else to go by.
        taken = fitted.get(_TAKEN, np.ones(len(every), np.bool_))[places]
        kept = best.known[:, None] & (taken | (series.stale & ~own.known[:, None]))
        return best.mixed_with(own, kept), own.known & ~best.known

    def _bought(self, fitted: Arrays, series: Series, times: Integers, every: Integers) -> Outlook:
        """The source is always asked for all horizons, since it may know no other shape."""
        bought = outlook(self.outside, series, times, every)
        if not np.array_equal(bought.levels, fitted["outside_levels"]):
            raise series.error(
                "its outside forecast has other quantiles than when the model was fitted. "
                "Give the same ones, or fit again."
            )
        return bought


def _tie_breakers(series: Series, times: Integers, steps: Integers) -> Floats:
    """(n, K) uniform numbers above 0, the same whenever the farm and its rows are the same.

    The horizons of one issue time share a draw. With a draw each, calm spells would teach the
    mixture that successive errors are independent, and scenarios would lose their dependence.
    """
    digest = sha256(series.farm.name.encode(errors="replace") + times.astype("<i8").tobytes())
    draws = 1 - np.random.default_rng(list(digest.digest())).random((len(times), 1))
    return draws.repeat(len(steps), axis=1)


def _fit_basic(
    history: OutputHistory, training: Series, times: Integers, layout: LayoutSettings
) -> Arrays:
    learned = anchors(replace(layout, anchors=_MOST_HORIZONS))
    outcomes = angle(training.output(times, learned))
    persistence = np.broadcast_to(history.now[:, None], outcomes.shape)
    network = train(history.inputs(), persistence, outcomes)
    return {"basic_horizons": learned, **stored(_BASIC, network)}


def _basic_knots(fitted: Arrays, history: OutputHistory, horizons: Integers) -> Floats:
    """(n, K, L) angles, NaN where the present value is unknown."""
    learned = fitted.get("basic_horizons", horizons)
    persistence = history.now[:, None].repeat(len(learned), axis=1)
    knots = restored(_BASIC, fitted).knots(history.inputs(), persistence)
    if np.array_equal(learned, horizons):
        return knots
    weights = [
        np.interp(np.cbrt(horizons), np.cbrt(learned), each) for each in np.eye(len(learned))
    ]
    between: Floats = np.transpose(weights) @ knots
    return between
