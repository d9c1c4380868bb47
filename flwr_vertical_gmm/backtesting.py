"""`backtest`: from a DataFrame of farms to DataFrames of forecasts and scores."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import astuple, dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.data.fleet import load_fleet
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.federation.node.client import MODEL_FILE
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.forecasting.forecast_file import COLUMNS, read_forecast
from flwr_vertical_gmm.forecasting.scoring import scorecard
from flwr_vertical_gmm.forecasting.series import on_grid, usable
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.simulation import results
from flwr_vertical_gmm.simulation.run import simulate

_SCORES = ["rows", "loss", "loss_alone", "loss_persistence", "gain", "gain_margin", "coverage"]
_OWNERS_SCORES = ["owner", "loss_own_fleet", "gain_own_fleet", "gain_own_fleet_margin"]


@dataclass(frozen=True, eq=False)
class Backtest:
    """What `backtest` returns.

    Attributes:
        forecasts: A row for each `farm`, `issue_time` and `horizon`, with the `target_time`, the
            quantiles `q05` to `q95`, and the `outcome` that followed, which is NaN if it is missing
            or excluded. Times are UTC, and values are in the unit of the farm's data.
        scores: A row for each `farm` and `horizon` that has outcomes, with the number of `rows`
            scored. `loss` is the forecasts' pinball loss as a share of capacity. `loss_own_fleet`
            is that of the `owner`'s farms together with nobody else, `loss_alone` that of the farm
            by itself, and `loss_persistence` that of a forecast around its last value.
            `gain_own_fleet` is the share of `loss_own_fleet` that joining saves, give or take
            `gain_own_fleet_margin` at 95 %. `gain` and `gain_margin` say the same of `loss_alone`,
            and are equal to these for an owner of one farm. `coverage` is the share of outcomes
            from `q05` to `q95`.
        summary: What `summary.json` holds: the settings, the course of the fit and its traffic.

    Examples:
        >>> import pandas as pd
        >>> from flwr_vertical_gmm import Backtest
        >>> scores = pd.DataFrame({"farm": ["north", "south"], "horizon": 1, "gain": [0.04, 0.0]})
        >>> result = Backtest(pd.DataFrame(), scores, {})  # As if from `backtest`.
        >>> result.scores.query("gain > 0")["farm"].tolist()
        ['north']
    """

    forecasts: pd.DataFrame = field(repr=False)
    scores: pd.DataFrame
    summary: dict[str, Any] = field(repr=False)


def backtest(
    farms: pd.DataFrame,
    settings: Settings | None = None,
    *,
    capacities: Mapping[str, float] | str | Path | None = None,
    options: ReadOptions | None = None,
    owners: Mapping[str, str] | None = None,
) -> Backtest:
    """Fit on the earlier part of the farms' record, then forecast the rest and score it.

    This is `simulate`, with DataFrames in place of files. Whatever had to be assumed about the
    table, such as its unit or its time zone, comes as a `UserWarning`.

    Args:
        farms: Times as the index and a column of output for each farm, or any other table that
            `load_fleet` reads.
        settings: `data.test_from` says where the forecasts begin; by default, at the last fifth.
            Leave out `data.source`, `data.capacities` and `data.read`.
        capacities: Each farm's capacity in MW by its name, or a file of them. Without one, a
            farm's largest output in training stands in.
        options: How to read the table, such as its unit and time zone.
        owners: Each farm's owner by the farm's name. A farm that is not listed is its own owner.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> from flwr_vertical_gmm import LayoutSettings, Settings, backtest
        >>> hours = pd.date_range("2024-01-01", periods=500, freq="h", tz="UTC")
        >>> power = np.random.default_rng(0).uniform(0, 50, (500, 2))
        >>> farms = pd.DataFrame(power, hours, ["north (MW)", "south (MW)"])
        >>> layout = LayoutSettings(lags=1, horizons=[1], stage="arcsine")
        >>> result = backtest(farms, Settings(layout=layout))
        >>> result.scores[["farm", "horizon", "rows"]]
            farm  horizon  rows
        0  north        1    99
        1  south        1    99
    """
    fleet = load_fleet(farms, capacities, options)
    said: list[str] = []
    listener = Listener(on_notice=said.append, on_warning=said.append, on_round=lambda _: None)
    with TemporaryDirectory(prefix="vgmm-") as out:
        try:
            summary = simulate(
                settings or Settings(), out, listener=listener, fleet=fleet, owners=owners
            )
        finally:  # What was assumed may be the reason why the run failed.
            for text in said:
                warnings.warn(text, stacklevel=2)
        joined = [farm for farm in fleet.farms if farm.name in summary["farms"]]
        folders = [results.folder_of(Path(out), farm.name) for farm in joined]
        forecasts = pd.concat(map(_forecasts, joined, folders), ignore_index=True)
        scores = [row for folder in folders for row in _scores(folder)]
    table = pd.DataFrame(scores, columns=["farm", "horizon", *_SCORES, *_OWNERS_SCORES])
    gains = {name: float for name in table if str(name).startswith("gain")}
    return Backtest(forecasts, table.astype(gains), summary)


def _forecasts(farm: FarmData, folder: Path) -> pd.DataFrame:
    rows = read_forecast(folder / results.FORECASTS)
    farm = usable(on_grid(farm, FarmModel.load(folder / MODEL_FILE).layout))
    times = (pd.to_datetime(each, unit="s", utc=True) for each in rows[:2])
    columns = dict(zip(COLUMNS, [*times, rows.horizons, *rows.values.T], strict=True))
    outcomes = pd.Series(farm.power, farm.times).reindex(rows.target_times)
    return pd.DataFrame({"farm": farm.name, **columns, "outcome": np.asarray(outcomes)})


def _scores(folder: Path) -> Iterator[tuple[object, ...]]:
    card = scorecard.Scorecard.load(folder / scorecard.FILE_NAME)
    for horizon, each in card.horizons.items():
        losses = (method.pinball for method in (each.joint, each.alone, each.persistence))
        gain = astuple(each.over_alone)
        owners = (card.owner, each.own_fleet.pinball, *astuple(each.over_own_fleet))
        yield card.name, horizon, each.rows, *losses, *gain, each.joint.coverage, *owners
