"""A simulation's farms, and the public times that go with them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from math import ceil
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, NamedTuple
from unicodedata import normalize

import numpy as np

from flwr_vertical_gmm.arrays import Integers
from flwr_vertical_gmm.data.datasets import synthetic
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.data.options import ReadOptions, parse_read_options
from flwr_vertical_gmm.data.weather.runs import FORECAST_SCOPE, WEATHER_SCOPE, WeatherRuns
from flwr_vertical_gmm.data.wording import from_settings
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.job import Job
from flwr_vertical_gmm.forecasting import layouts
from flwr_vertical_gmm.forecasting.stages.choice import chosen_stage
from flwr_vertical_gmm.portfolio import Portfolio
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.settings import LayoutSettings, Settings
from flwr_vertical_gmm.settings.horizons import lead_seconds
from flwr_vertical_gmm.settings.layout import iso, seconds
from flwr_vertical_gmm.simulation.portfolios import doubts, settled

if TYPE_CHECKING:
    import pandas as pd

    from flwr_vertical_gmm.data.fleet import Fleet

SYNTHETIC_WEATHER = "synthetic"
# A table of owners may list this many synthetic farms, of which `data.farms` takes the first.
_MOST_LISTED = 100


class SimulatedFleet(NamedTuple):
    """The farms, what was assumed in reading them, each farm's owner, and the portfolios."""

    farms: tuple[FarmData, ...]
    notices: tuple[str, ...]
    owners: dict[str, str]
    portfolios: tuple[Portfolio, ...] = ()


def load(
    settings: Settings,
    given: "Fleet | None" = None,
    owners: Mapping[str, str] | None = None,
    portfolios: Sequence[Portfolio] | None = None,
) -> SimulatedFleet:
    """The farms with their weather. The other arguments stand in for the settings' files."""
    data = settings.data
    options, farm_options = parse_read_options(data.read)
    for_weather = farm_options.pop(WEATHER_SCOPE, None) if data.weather else None
    tables = {
        "owners": data.owners,
        "portfolios": data.portfolios,
        "availability": data.availability,
    }
    scoped = {scope: farm_options.pop(scope, ReadOptions()) for scope in tables if tables[scope]}
    bought = any("file:" in each for each in data.stages)
    for_forecasts = farm_options.pop(FORECAST_SCOPE, None) if bought else None
    notices: tuple[str, ...]
    if data.source is None and given is None:
        if data.capacities or farm_options or options != ReadOptions():
            raise InputError("Capacities and reading options need a data file. Name one.")
        count = data.farms or synthetic.DEFAULT_FARMS
        farms = tuple(
            synthetic.synthetic_farm(k, data.days, settings.model.seed) for k in range(count)
        )
        notices = (f"No data was given, so this is a synthetic fleet of {count} farms.",)
        every = [f"synthetic_{k + 1:02}" for k in range(_MOST_LISTED if data.farms else count)]
    else:
        from flwr_vertical_gmm.data.fleet import load_fleet

        if data.weather == SYNTHETIC_WEATHER:
            raise InputError(
                "Synthetic weather goes with the synthetic fleet alone. Give a file of weather "
                "runs, or ./synthetic for a file of that name."
            )
        with from_settings():
            ignore = [Path(each).expanduser() for each in tables.values() if each]
            fleet = given or load_fleet(
                str(data.source), data.capacities, options, farm_options, ignore=ignore
            )
        farms, notices = fleet.farms[: data.farms], fleet.notices
        _require_fine_enough(settings.layout, fleet.steps)
        every = [farm.name for farm in fleet.farms]
        if len(farms) < (wanted := data.farms or 2):
            raise InputError(
                f"{data.source or 'The table'} holds {len(farms)} of the {wanted} farms needed. "
                "Give a table with a column per farm, or a folder with a file per farm."
            )
    names = [farm.name for farm in farms]
    require_distinct(names)
    _require_known_farms(data.stages, names)
    runs, about_weather = _weather(settings, names, for_weather)
    farms = tuple(
        replace(
            farm,
            weather=runs.get(farm.name, farm.weather),
            share_implied=farm.share_implied and data.share_implied,
            forecast_read=for_forecasts or farm.forecast_read,
        )
        for farm in farms
    )
    owned, about_owners = _owners(data.owners, owners, scoped.get("owners"), names, every)
    more = [*about_weather, *about_owners]
    with from_settings():
        if data.availability:
            reading = ReadOptions(timezone=options.timezone).overridden_by(scoped["availability"])
            farms, notices = with_availability(farms, notices, data.availability, reading, every)
        if data.portfolios:
            from flwr_vertical_gmm.data.portfolios import read_portfolios

            if portfolios is not None:
                raise InputError("The portfolios are given twice. Leave out data.portfolios.")
            portfolios = read_portfolios(data.portfolios, scoped["portfolios"], more, names)
    totals = settled(portfolios or (), owned, settings)
    return SimulatedFleet(farms, (*notices, *more, *doubts(totals, farms, owned)), owned, totals)


def with_availability(
    farms: Sequence[FarmData],
    notices: Sequence[str],
    source: "str | Path | pd.DataFrame",
    options: ReadOptions,
    every: Sequence[str],
) -> tuple[tuple[FarmData, ...], tuple[str, ...]]:
    """The farms and their notices. `every` names all farms that the table may have."""
    from flwr_vertical_gmm.data.assembly.plausibility import rechecked
    from flwr_vertical_gmm.data.availability_table import read_availability

    names, more = {farm.name: [farm.name] for farm in farms}, list[str]()
    found = read_availability(source, names, options, more, known=every)
    farms = tuple(replace(farm, availability=found.get(farm.name)) for farm in farms)
    return farms, (*rechecked(notices, farms), *more)


def _require_fine_enough(layout: LayoutSettings, steps: Mapping[str, int]) -> None:
    """The farms come averaged to one step, so `steps` must say whose is to blame."""
    what = "step" if layout.step else "horizon"
    for length in [layout.step] if layout.step else lead_seconds(layout.leads or ""):
        if coarse := {name: step for name, step in steps.items() if length % step}:
            each = ", ".join(f"{name!r} has {step} s" for name, step in list(coarse.items())[:12])
            spare = ", leave such farms out," if len(coarse) < len(steps) else ","
            raise InputError(
                f"A {what} of {length} s is not a whole number of every farm's steps: {each}. "
                f"Export finer data{spare} or choose another {what}."
            )


def _owners(
    file: str | None,
    given: Mapping[str, str] | None,
    options: ReadOptions | None,
    farms: list[str],
    every: list[str],
) -> tuple[dict[str, str], tuple[str, ...]]:
    """The owners of `farms`. `every` also has the farms that `data.farms` leaves out."""
    if not file and given is None:
        return dict(zip(farms, farms, strict=True)), ()
    from flwr_vertical_gmm.data.owners import given_owners, owners_of, read_owners

    if file and given is not None:
        raise InputError("The owners are given twice. Leave out data.owners, or owners.")
    notices: list[str] = []
    if given is None:
        with from_settings():
            lines = read_owners(str(file), options or ReadOptions(), notices)
    else:
        lines = given_owners(given)
    found = owners_of([*farms, *every[len(farms) :]], lines)
    owners = {farm: found[farm] for farm in farms}
    if len(set(owners.values())) == 1:
        raise InputError(
            f"All {len(farms)} farms belong to {owners[farms[0]]!r}, who has nobody to join. Add "
            "another owner's farms, or leave out the owners to see what these gain by each other."
        )
    return owners, tuple(notices)


def _weather(
    settings: Settings, names: list[str], options: ReadOptions | None
) -> tuple[dict[str, WeatherRuns], tuple[str, ...]]:
    data = settings.data
    if data.weather is None:
        return {}, ()
    if data.weather == SYNTHETIC_WEATHER:
        runs = {
            name: synthetic.synthetic_weather(k, data.days, settings.model.seed, data.weather_delay)
            for k, name in enumerate(names)
        }
        return runs, ("The weather runs are synthetic too.",)
    from flwr_vertical_gmm.data.weather.reading import load_weather

    with from_settings():
        weather = load_weather(data.weather, names, data.weather_delay, options)
    return weather.runs, weather.notices


def require_distinct(names: list[str]) -> None:
    """Names that differ only in case would share a folder on some systems."""
    folded = [normalize("NFC", name).casefold() for name in names]
    if repeated := [name for name, count in Counter(folded).items() if count > 1]:
        name = names[folded.index(repeated[0])]
        raise InputError(f"The farm {name!r} appears twice. Remove one, or rename it.")


def scheduled(settings: Settings, farms: tuple[FarmData, ...]) -> Settings:
    """Fill in the step and the periods that a coordinator would otherwise announce."""
    first = min(int(farm.times[0]) for farm in farms)
    end = max(int(farm.times[-1]) + farm.step for farm in farms)
    coarsest = max(farms, key=lambda farm: farm.step)
    step = settings.layout.step or coarsest.step
    # Begin on a whole step: of the data if it has that step, and of the clock if it is finer.
    origin = int(coarsest.times[0]) if step == coarsest.step else 0
    return with_times(settings, first - (first - origin) % step, end, step)


def with_times(settings: Settings, first: int, end: int, step: int) -> Settings:
    """Train from `first`, and forecast up to `end`, unless the settings say otherwise."""
    data, layout = settings.data, settings.layout
    start = seconds(layout.start) if layout.start else first
    stated = data.test_from or layout.end
    test_from = seconds(stated) if stated else start + (end - start) * 4 // 5 // step * step
    if not start < test_from < end:
        raise InputError(
            f"The test period would begin at {iso(test_from)}, but the data runs from {iso(start)} "
            f"to {iso(end)}. Choose a test-from date between them."
        )
    test_until = data.test_until or iso(end - step)
    if seconds(test_until) < test_from:
        raise InputError(
            f"The test period ends ({test_until}) before it begins. Choose a later end."
        )
    return replace(
        settings,
        data=replace(data, test_from=iso(test_from), test_until=test_until),
        layout=replace(layout, step=step, start=iso(start), end=layout.end or iso(test_from)),
    )


def expected_job(settings: Settings, fleet: SimulatedFleet, nodes: int) -> Job:
    """The fit with about the rows and the columns that it will have, before any farm makes them."""
    layout, farms = settings.layout, fleet.farms
    fills = layout.gaps == "fill" and protocol_named(settings.protocol.name).fills_gaps
    each = (_training_steps(farm, layout) for farm in farms)
    steps = len(reduce(np.union1d if fills else np.intersect1d, each))
    first, last = layouts.row_span(layout)
    rows = steps // layout.periods if layout.periods else max(0, steps - last + first)
    stages = (chosen_stage(f, own_stage(settings.data.stages, f.name), layout) for f in farms)
    given = fmean(stage.width(farm, layout) for stage, farm in zip(stages, farms, strict=True))
    width = ceil(given) + (layout.periods or len(layouts.anchors(layout)))
    return Job.expected(settings, fleet.owners, nodes, rows, width - layouts.least_width(layout))


def least_overlapping(farms: tuple[FarmData, ...], settings: Settings) -> str:
    """Say which farm costs the most common rows. Only someone with all the data can tell."""
    each = [_training_steps(farm, settings.layout) for farm in farms]
    without = [len(reduce(np.intersect1d, each[:k] + each[k + 1 :])) for k in range(len(each))]
    worst = max(range(len(each)), key=lambda k: (without[k], -len(each[k])))
    span = f", from {iso(each[worst][0])} to {iso(each[worst][-1])}" if len(each[worst]) else ""
    return (
        f"Farm {farms[worst].name!r} limits them most: it has {len(each[worst])} training "
        f"steps{span}, and the others have {without[worst]} in common."
    )


def own_stage(stages: list[str], farm: str) -> str | None:
    """The farm's stage among items of the form `FARM=STAGE`."""
    own = [item.removeprefix(f"{farm}=") for item in stages if item.startswith(f"{farm}=")]
    return own[-1] if own else None


def _training_steps(farm: FarmData, layout: LayoutSettings) -> Integers:
    usable = ~np.isnan(farm.power) & (farm.times >= layout.start_time)
    times = farm.times[usable & (farm.times < layout.end_time)]
    return np.unique(times - (times - layout.start_time) % layout.step_seconds)


def _require_known_farms(stages: list[str], names: list[str]) -> None:
    for item in stages:
        if all(own_stage([item], name) is None for name in names):
            raise InputError(
                f"The stage {item!r} names no farm. Write FARM=STAGE. "
                f"The farms are: {', '.join(names)}."
            )
