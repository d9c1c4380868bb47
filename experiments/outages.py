"""What listing an outage gains, on a record into which the same outage is put again and again."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.experiment import Experiment, Job, Row
from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.data.availability import Availability
from flwr_vertical_gmm.data.columns.units import in_megawatts
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.data.fleet import Fleet
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS, read_as_written
from flwr_vertical_gmm.forecasting.outages import Restriction
from flwr_vertical_gmm.forecasting.scoring import scores
from flwr_vertical_gmm.forecasting.series import Series
from flwr_vertical_gmm.simulation import fleet, results
from flwr_vertical_gmm.simulation.run import simulate

_HOUR = 3600


@dataclass
class Options:
    """Each of the `farms` is left with this `share` of its capacity for `hours`, `every` so many.

    With no farms named, it is the first one.
    """

    farms: list[str] = field(default_factory=list)
    kind: str = "turbines"
    share: float = 0.0
    hours: int = 48
    every: int = 127


def rows(job: Job) -> Iterator[Row]:
    options, (whole, _, owners, _) = job.options, fleet.load(job.settings)
    settings, struck = fleet.scheduled(job.settings, whole), options.farms or [whole[0].name]
    if not all(each.capacity for each in whole) or not owners.keys() >= set(struck):
        raise InputError("Give every farm's capacity, and options.farms names that the data has.")
    starts = np.arange(
        settings.layout.end_time + 72 * _HOUR, whole[0].times[-1], options.every * _HOUR
    )
    listed = [_struck(each, starts, options) if each.name in struck else each for each in whole]
    unlisted = [replace(each, availability=None) for each in listed]
    read = replace(settings.data, source=None, capacities=None, read=[], weather=None, owners=None)
    for case, farms in {"not listed": unlisted, "listed": listed, "no outage": whole}.items():
        out = job.folder / case
        simulate(replace(settings, data=read), out, fleet=Fleet(tuple(farms)), owners=owners)
        losses: dict[str, list[Floats]] = {}
        for farm in farms:
            made = read_as_written(results.folder_of(out, farm.name) / results.FORECASTS)
            outcomes = Series(farm, 1.0).output(made.target_times, [0])[:, 0]
            loss = 100 * scores.pinball(made.values, outcomes, LEVELS) / farm.capacity
            issued, during = (_within(each, starts, options.hours) for each in made[:2])
            spans = {"the neighbours": issued}
            if farm.name in struck:
                spans = {
                    "the outage": during,
                    "the first step after": issued & ~during & (made.horizons == 1),
                }
            for span, kept in spans.items():
                losses.setdefault(span, []).append(loss[kept])
        for span, each in losses.items():
            yield {"case": case, "forecasts for": span, "pinball": np.nanmean(np.concatenate(each))}


def _struck(farm: FarmData, starts: Integers, options: Options) -> FarmData:
    capacity, alike = farm.capacity or 0.0, np.ones(len(starts))
    left = options.share * capacity * in_megawatts(farm.unit) * alike
    limits = (options.kind == "limit") * alike > 0
    schedule = Availability(starts, starts + options.hours * _HOUR, 0 * starts, left, limits)
    farm = replace(farm, availability=schedule)
    power = Restriction.ahead(farm, farm.times, farm.times).on(farm.power[:, None] / capacity)
    return replace(farm, power=capacity * power[:, 0])


def _within(times: Integers, starts: Integers, hours: int) -> np.ndarray:
    return np.searchsorted(starts, times, "right") > np.searchsorted(
        starts + hours * _HOUR, times, "right"
    )


def table(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.pivot_table("pinball", ["job", "forecasts for"], "case", sort=False)


def figure(rows: pd.DataFrame) -> Figure:
    drawing = Figure(figsize=(9, 4), layout="constrained")
    table(rows).plot.barh(ax=drawing.subplots(), xlabel="Pinball loss, % of capacity", ylabel="")
    return drawing


EXPERIMENT = Experiment("outages", rows, table, figure, Options)

if __name__ == "__main__":
    EXPERIMENT.main()
