"""`backtest`: from a DataFrame of farms to DataFrames of forecasts and scores."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.data.fleet import load_fleet
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.portfolios import read_portfolios
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.node.client import MODEL_FILE, PORTFOLIOS_FOLDER
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.forecasting.forecast_file import COLUMNS, SCENARIO_FILE
from flwr_vertical_gmm.forecasting.scoring.comparing import EXPORT_FILE
from flwr_vertical_gmm.forecasting.scoring.portfolios import metered_total
from flwr_vertical_gmm.forecasting.scoring.scorecard import FILE_NAME, Scorecard, TotalCard
from flwr_vertical_gmm.forecasting.series import on_grid, usable
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.notices import Progress
from flwr_vertical_gmm.portfolio import Portfolio
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.simulation import results
from flwr_vertical_gmm.simulation.fleet import with_availability
from flwr_vertical_gmm.simulation.run import simulate

_SCORES = ["rows", "loss", "loss_alone", "loss_persistence", "gain", "gain_margin", "coverage"]
_SCORES += ["owner", "loss_own_fleet", "gain_own_fleet", "gain_own_fleet_margin"]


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
        totals: As `forecasts`, for each `portfolio`, in MW.
        total_scores: A row for each `portfolio` and `horizon`, with the `loss` and `coverage` of
            the total, of its farms' quantiles `added` up, and of `independent` draws.
        scenarios: With `data.scenarios`, a row for each `farm` or `portfolio`, `issue_time` and
            `horizon`, and the columns `s1`, `s2` and so on, in MW.
        baselines: With `data.export_baselines`, the `mean` and the quantiles of each `method`.

    With `data.cost_short` and `data.cost_long`, both tables of scores have each method's `cost` of
    imbalance per year. A farm with a bought forecast has `loss_bought` and `gain_bought`.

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
    totals: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    total_scores: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    scenarios: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    baselines: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)


def backtest(
    farms: pd.DataFrame,
    settings: Settings | None = None,
    *,
    capacities: Mapping[str, float] | str | Path | None = None,
    options: ReadOptions | None = None,
    owners: Mapping[str, str] | None = None,
    portfolios: Sequence[Portfolio] | pd.DataFrame | None = None,
    availability: pd.DataFrame | None = None,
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
        portfolios: Those whose totals to forecast, or a table as for `data.portfolios`.
        availability: Known outages and export limits, with the columns of `data.availability`.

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
    fleet, settings = load_fleet(farms, capacities, options), settings or Settings()
    names, said = [farm.name for farm in fleet.farms], list[str]()
    listener = Listener(on_notice=said.append, on_warning=said.append, on_round=lambda _: None)
    with TemporaryDirectory(prefix="vgmm-") as name:
        try:
            if availability is not None:
                if settings.data.availability:
                    raise InputError(
                        "The availability is given twice. Leave out data.availability."
                    )
                reading = ReadOptions(timezone=options.timezone if options else None)
                found = with_availability(fleet.farms, fleet.notices, availability, reading, names)
                fleet = replace(fleet, farms=found[0], notices=found[1])
            if isinstance(portfolios, pd.DataFrame):
                portfolios = read_portfolios(portfolios, ReadOptions(), said, names)
            summary = simulate(
                settings, name, listener=listener, fleet=fleet, owners=owners, portfolios=portfolios
            )
        finally:  # What was assumed may be the reason why the run failed.
            for text in said:
                if not isinstance(text, Progress):
                    warnings.warn(text, stacklevel=2)
        return _result(Path(name), [e for e in fleet.farms if e.name in summary["farms"]], summary)


def _result(out: Path, farms: Sequence[FarmData], summary: dict[str, Any]) -> Backtest:
    folders = {("farm", farm.name): results.folder_of(out, farm.name) for farm in farms}
    layout = FarmModel.load(next(iter(folders.values())) / MODEL_FILE).layout
    metered = {farm.name: usable(on_grid(farm, layout)) for farm in farms}
    cards = [Scorecard.load(folder / FILE_NAME) for folder in folders.values()]
    forecasts = [_forecasts(key, folder, metered[key[1]]) for key, folder in folders.items()]
    totals, total_scores = [], list[dict[str, object]]()
    for path in sorted(out.glob(f"{PORTFOLIOS_FOLDER}/*/{FILE_NAME}")):
        card = TotalCard.load(path)
        folders[key := ("portfolio", card.name)] = path.parent
        totals.append(_forecasts(key, path.parent, metered_total(card.weights, metered).farm))
        total_scores += _total_scores(card)
    rows = [row for card in cards for row in _scores(card)]
    scores = pd.DataFrame(rows, columns=None if rows else ["farm", "horizon", *_SCORES])
    gains = {name: float for name in scores if str(name).startswith("gain")}
    scenarios, baselines = (
        _joined([_read(key, path) for key, e in folders.items() if (path := e / name).exists()])
        for name in (SCENARIO_FILE, EXPORT_FILE)
    )
    tables = _joined(totals), pd.DataFrame(total_scores), scenarios, baselines
    return Backtest(_joined(forecasts), scores.astype(gains), summary, *tables)


def _read(key: tuple[str, str], path: Path) -> pd.DataFrame:
    """`key` is the name of a first column, and its value."""
    table = pd.read_csv(path, engine="pyarrow")
    times = {name: pd.to_datetime(table[name], utc=True).dt.as_unit("s") for name in COLUMNS[:2]}
    numbers = {name: float for name in table if name not in ("method", *COLUMNS[:3])}
    table = table.assign(**times).astype({"horizon": int, **numbers})
    return pd.concat([pd.Series(key[1], table.index, name=key[0]), table], axis=1)


def _forecasts(key: tuple[str, str], folder: Path, metered: FarmData) -> pd.DataFrame:
    table = _read(key, folder / results.FORECASTS)
    outcomes = pd.Series(metered.power, metered.times).reindex(
        table["target_time"].astype(np.int64)
    )
    return table.assign(outcome=np.asarray(outcomes))


def _joined(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """A column of portfolios goes beside that of farms."""
    table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
    return table[sorted(table, key=lambda name: name not in ("farm", "portfolio"))]


def _scores(card: Scorecard) -> Iterator[dict[str, object]]:
    for horizon, each in card.horizons.items():
        losses = (method.pinball for method in (each.joint, each.alone, each.persistence))
        owners = (card.owner, each.own_fleet.pinball, *astuple(each.over_own_fleet))
        values = each.rows, *losses, *astuple(each.over_alone), each.joint.coverage, *owners
        row = {"farm": card.name, "horizon": horizon, **dict(zip(_SCORES, values, strict=True))}
        if duel := each.beside_bought:
            row |= {"loss_bought": duel.bought.pinball, "gain_bought": duel.over_bought.share}
        if card.costs:
            row |= _by_method("cost", "cost", each, "own_fleet", "alone", "persistence")
        yield row


def _total_scores(card: TotalCard) -> Iterator[dict[str, object]]:
    figures = {"loss": "pinball", "coverage": "coverage"} | ({"cost": "cost"} if card.costs else {})
    for horizon, each in card.horizons.items():
        row: dict[str, object] = {"portfolio": card.name, "horizon": horizon, "rows": each.rows}
        for title, figure in figures.items():
            row |= _by_method(title, figure, each, "added", "independent")
        yield row


def _by_method(title: str, figure: str, scores: object, *baselines: str) -> dict[str, object]:
    columns = {title: "joint"} | {f"{title}_{name}": name for name in baselines}
    return {column: getattr(getattr(scores, name), figure) for column, name in columns.items()}
