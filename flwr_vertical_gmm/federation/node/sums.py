"""What a node makes of its farms' forecasts: scenarios, totals, and parts in others' totals."""

import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.disclosure.portfolios import noise_unit, noisy
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.node.agreements import Agreement, Agreements, is_own
from flwr_vertical_gmm.federation.node.holdings import FarmHolding
from flwr_vertical_gmm.federation.node.resources import Resources
from flwr_vertical_gmm.files import file_name
from flwr_vertical_gmm.forecasting.forecast import Forecast
from flwr_vertical_gmm.forecasting.forecast_file import (
    FORECAST_FILE,
    LEVELS,
    SCENARIO_FILE,
    Receipt,
    append_rows,
    append_scenarios,
    rounded_down,
)
from flwr_vertical_gmm.forecasting.layouts import horizons_of, is_asked
from flwr_vertical_gmm.forecasting.sums import scenarios
from flwr_vertical_gmm.forecasting.sums.curves import Curves, as_rows
from flwr_vertical_gmm.forecasting.sums.totals import PART_SIZE
from flwr_vertical_gmm.portfolio import Portfolio
from flwr_vertical_gmm.protocols.owner import Opened
from flwr_vertical_gmm.settings import LayoutSettings

_LOG = logging.getLogger(__name__)
_CLOCK_ERROR_SECONDS = 60


def agreements_of(own: Resources) -> dict[str, Agreement]:
    """A damaged list must not stop the farms' own forecasts, so it counts as empty."""
    try:
        return Agreements(own.folder).load()
    except InputError as error:
        _LOG.warning("%s", error)
        return {}


@dataclass(eq=False)
class Sums:
    """For one batch of issue `times`. Only a farm that has a forecast in it is in `forecasts`."""

    own: Resources
    times: Integers
    forecasts: Mapping[str, Forecast]
    _curves: dict[str, Curves] = field(default_factory=dict)

    def write_own(self) -> None:
        """The farms' scenarios, and the totals that need no other owner."""
        own, drawn = self.own, dict[str, Floats]()
        portfolios = [e.portfolio for e in agreements_of(own).values() if is_own(e.portfolio, own)]
        for farm in self.forecasts if own.outputs.scenarios else ():
            with _apart(f"The scenarios of {farm!r}"):
                paths = scenarios.of_farm(
                    own.models.of_farm(farm), self._of(farm), own.outputs.scenarios
                )
                drawn |= {farm: paths} if any(farm in each.weights for each in portfolios) else {}
                if isinstance(holding := own.holdings[farm], FarmHolding):
                    file = holding.forecast_file.with_name(SCENARIO_FILE)
                    append_scenarios(file, as_rows(self._layout, self.times, paths))
        for portfolio in portfolios:
            with _apart(f"The total {portfolio.name!r}"):
                self._write_total(portfolio, drawn)

    def parts(self, farms: Sequence[str], level: float) -> Floats:
        """(F, 6, K, n) as they go into others' totals. NaN where a farm has no forecast.

        A farm gives one part for an issue time, ever. The difference of two would be its own.
        Whether it gives one is told to all, so that must not depend on the numbers of its answer.
        """
        layout, horizons = self._layout, horizons_of(self._layout, 0)
        grid = repr([layout.step_seconds, horizons.tolist()])
        found = np.full((len(farms), len(self.times), PART_SIZE, len(horizons)), np.nan)
        for place, farm in enumerate(farms):
            if (forecast := self.forecasts.get(farm)) is not None:
                found[place] = self._part(farm, self._of(farm), level)
                if forecast.stand_in is not None:
                    other = self._part(
                        farm, Curves.of(forecast.stand_in, layout, self.times), level
                    )
                    found[place] = np.where(np.isnan(found[place]), other, found[place])
            found[place] = self.own.books.answers.parts_once(farm, grid, self.times, found[place])
        return found.transpose(0, 2, 3, 1)

    def _part(self, farm: str, curves: Curves, level: float) -> Floats:
        """(n, 6, K). A time to come gets none: after a restore, it could be given a second."""
        capacities, layout = curves.capacities, self._layout
        if not self.own.models.of_farm(farm).local.get("capacity_stated", False):
            capacities = _rounded_up(capacities)
        units = capacities * noise_unit(horizons_of(layout, 0) * layout.step_seconds)
        part = np.stack([*noisy(curves.moments(), units, level), capacities], axis=1)
        unread = np.isin(self.times, [t for t, names in curves.missing.items() if farm in names])
        part[unread & (self.times > time.time() + _CLOCK_ERROR_SECONDS)] = np.nan
        return part

    def _write_total(self, portfolio: Portfolio, drawn: Mapping[str, Floats]) -> None:
        weights, layout, times = portfolio.weights, self._layout, self.times
        curves = {farm: self._of(farm) for farm in weights if farm in self.forecasts}
        lacking = {
            int(issue): f"{farm!r} has no forecast."
            for farm in weights
            for issue in (
                times[np.isnan(curves[farm].available).all(axis=1)] if farm in curves else times
            )
        }
        kept, paths = ~np.isin(times, list(lacking)), None
        quantiles = np.empty((0, 1, len(LEVELS)))
        if kept.any():
            found = scenarios.quantiles_of_sum(self.own.models.current, curves, weights, LEVELS)
            ceilings = np.sum([weights[farm] * curves[farm].available for farm in weights], axis=0)
            quantiles = np.minimum(found, rounded_down(ceilings)[..., None])[kept]
            if drawn.keys() >= weights.keys():
                paths = np.sum([weights[farm] * drawn[farm][kept] for farm in weights], axis=0)
        _store(self.own, portfolio, layout, times[kept], quantiles, paths, lacking)

    def _of(self, farm: str) -> Curves:
        if farm not in self._curves:
            self._curves[farm] = Curves.of(self.forecasts[farm], self._layout, self.times)
        return self._curves[farm]

    @cached_property
    def _layout(self) -> LayoutSettings:
        return self.own.models.current.layout


def write_total(own: Resources, portfolio: Portfolio, opened: Opened) -> None:
    """Add a total that was formed on shares, and its scenarios, to the receiver's files."""
    from scipy.special import ndtri

    layout, times, total, in_time, declined = opened
    quantiles, paths = np.empty((0, 1, len(LEVELS))), None
    if total is not None:
        # The last digits of a capacity that was opened are noise.
        ceilings = rounded_down(total.ceilings.round(6))
        total = replace(total, ceilings=np.where(is_asked(layout, times), ceilings, np.nan))
        quantiles = total.at(ndtri(LEVELS))
        if count := own.outputs.scenarios:
            paths = scenarios.of_total(total, times, in_time, portfolio.name, count)
    _store(own, portfolio, layout, times, quantiles, paths, declined)


def _store(
    own: Resources,
    portfolio: Portfolio,
    layout: LayoutSettings,
    times: Integers,
    quantiles: Floats,
    paths: Floats | None,
    declined: Mapping[int, str],
) -> None:
    """A member has no quantiles, and only notes the times that it has given its parts for."""
    folder, rows = own.outputs.folder / file_name(portfolio.name), as_rows(layout, times, quantiles)
    if len(quantiles):
        rows = append_rows(folder / FORECAST_FILE, rows)
    if paths is not None:
        append_scenarios(folder / SCENARIO_FILE, as_rows(layout, times, paths))
    if own.outputs.on_total:
        own.outputs.on_total(portfolio.name, Receipt(rows, times.tolist(), [], declined))


@contextmanager
def _apart(what: str) -> Iterator[None]:
    """A file that cannot be added to must not take the node out of everyone's forecasts."""
    try:
        yield
    except (InputError, OSError) as error:
        _LOG.warning("%s could not be written. %s", what, error)


def _rounded_up(capacities: Floats) -> Floats:
    """To two digits. A capacity that nobody has stated is one of the farm's readings."""
    digits = 10.0 ** (np.floor(np.log10(capacities)) - 1)
    return np.asarray(np.ceil(capacities / digits) * digits)
