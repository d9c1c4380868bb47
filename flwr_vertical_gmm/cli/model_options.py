"""The options for layout, model and protocol, shared by every command that fits.

`with_settings` adds them to a command, and hands it one `Settings` object in their place.
"""

import inspect
from collections.abc import Callable, Collection
from functools import reduce, wraps
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from flwr_vertical_gmm.cli import reading_options
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.horizons import duration_seconds

Command = Callable[..., None]


class _Option(NamedTuple):
    """`unset` describes the default in place of its value; `deployed` does so for a coordinator."""

    key: str
    kind: Any
    metavar: str
    help: str
    unset: str = ""
    deployed: str = ""


_PANELS = {
    "Data": {
        "owners": _Option(
            "data.owners",
            str,
            "FILE",
            "A table with the columns farm,owner. Each owner is one node.",
            "each farm is its own owner",
        ),
        "test_from": _Option(
            "data.test_from", str, "DATE", "Fit before this UTC time.", "the last fifth is the test"
        ),
        "test_until": _Option("data.test_until", str, "DATE", "The last issue time.", "the end"),
        "farms": _Option("data.farms", int, "N", "Take the first N farms.", "all; 10 synthetic"),
        "days": _Option("data.days", int, "N", "The length of the synthetic record."),
        "weather": _Option(
            "data.weather",
            str,
            "FILE|synthetic",
            "Weather runs: a file, folder or pattern with issue_time, target_time, numbers, and "
            "farm if it serves several. The synthetic fleet has its own.",
        ),
        "weather_delay": _Option(
            "data.weather_delay", str, "DURATION", "How long a run takes to arrive, such as 6h."
        ),
        "share_implied": _Option(
            "data.share_implied",
            bool,
            "",
            "Share the output that a farm's weather, extras or bought forecast imply.",
            "share",
        ),
        "tracking": _Option(
            "data.tracking", bool, "", "Correct forecasts by how the recent ones turned out.", "on"
        ),
        "availability": _Option(
            "data.availability",
            str,
            "FILE",
            "Known outages and export limits: farm,start,end,available_mw, and optionally "
            "known_at and kind.",
        ),
    },
    "Totals and backtest": {
        "portfolios": _Option(
            "data.portfolios",
            str,
            "FILE",
            "Forecast totals too: a table with portfolio,farm, and optionally weight and receiver.",
        ),
        "scenarios": _Option("data.scenarios", int, "N", "Trajectories for each farm and total."),
        "refit_every": _Option(
            "data.refit_every", float, "DAYS", "Refit in the test period.", "never"
        ),
        "refit_window": _Option(
            "data.refit_window", float, "DAYS", "Train those refits on the last DAYS.", "all rows"
        ),
        "cost_short": _Option(
            "data.cost_short", float, "PRICE", "Per MWh delivered below the bid."
        ),
        "cost_long": _Option("data.cost_long", float, "PRICE", "Per MWh delivered above the bid."),
        "export_baselines": _Option(
            "data.export_baselines", bool, "", "Write every method's mean and quantiles.", "off"
        ),
    },
    "Layout": {
        "lags": _Option("layout.lags", int, "N", "Recent values of each farm in a window."),
        "horizons": _Option(
            "layout.horizons", str, "LIST", "Steps ahead, durations or ranges: 1-36 or 30min,2h."
        ),
        "day_ahead": _Option(
            "layout.day_ahead",
            str,
            "'HH:MM ZONE'",
            "At this local time each day, forecast the next day: '12:00 Europe/Berlin'.",
        ),
        "anchors": _Option(
            "layout.anchors", int, "N", "The most horizons that get a shared column."
        ),
        "periods": _Option("layout.periods", int, "T", "One row per T steps, as in the paper."),
        "step": _Option(
            "layout.step", int, "SECONDS", "Average to this step.", "the coarsest farm's", "3600"
        ),
        "train_from": _Option("layout.start", str, "DATE", "The first training time."),
        "gaps": _Option(
            "layout.gaps", str, "fill|drop", "Train on all rows, or on those that all farms have."
        ),
        "stage": _Option(
            "layout.stage",
            list[str],
            "[FARM=]STAGE",
            "The local stage: none, arcsine or quantile; for one farm also FARM=file:PATH.",
        ),
    },
    "Model": {
        "components": _Option(
            "model.n_components",
            int,
            "J",
            "Mixture components.",
            "2, or 1 on a short record, far ahead or with no trust in the coordinator",
        ),
        "select": _Option("model.select", str, "bic|heldout", "Choose J, up to --components."),
        "max_iter": _Option("model.max_iter", int, "N", "The most EM iterations."),
        "tol": _Option("model.tol", float, "X", "Stop when the log-likelihood gains less."),
        "reg_covar": _Option(
            "model.reg_covar",
            float,
            "X",
            "Added to every variance.",
            "chosen from the rows and columns",
        ),
        "n_init": _Option("model.n_init", int, "N", "Starts to try."),
        "seed": _Option("model.seed", int, "N", "For the start and the synthetic fleet."),
    },
    "Privacy": {
        "protocol": _Option(
            "protocol.name", str, "NAME", "blind; or paper or pooled: not private."
        ),
        "trust_coordinator": _Option(
            "protocol.trust_coordinator",
            bool,
            "",
            "Without that trust, several components are fitted on shares, which is slower.",
            "trust",
            "as the nodes' policies say",
        ),
        "threshold": _Option(
            "protocol.threshold",
            int,
            "T",
            "Nodes that may collude.",
            "(nodes - 1) / 3 rounded down, from 1 to 3",
        ),
        "forecast_noise": _Option(
            "protocol.forecast_noise", float, "X", "0 gives the exact forecast.", "0.1 for blind"
        ),
        "blur": _Option(
            "data.blur",
            float,
            "X",
            "Each farm's own noise on its training values. A deployed node has 0.2.",
            "0, or 0.2 in an audit",
        ),
        "min_error_left": _Option(
            "data.min_error_left",
            float,
            "X",
            "The part of its spread that each farm keeps from any other owner's forecasts.",
        ),
    },
}
_OPTIONS = {name: option for panel in _PANELS.values() for name, option in panel.items()}
_READING = {
    "capacities": reading_options.Capacities,
    "time": reading_options.Time,
    "power": reading_options.Power,
    "timezone": reading_options.Timezone,
    "unit": reading_options.Unit,
    "read": reading_options.Read,
}
_Data = Annotated[
    Path | None,
    typer.Argument(
        help="A table with a column per farm, or a folder with a file per farm. "
        "Without it, a synthetic fleet.",
        show_default=False,
    ),
]


def with_settings(
    *, data: bool = True, without: Collection[str] = ()
) -> Callable[[Command], Command]:
    """Replace a command's first parameter, `settings`, by the options that fill it.

    Args:
        data: Whether the command reads a fleet's data, as a coordinator's does not.
        without: Options to leave out, by their Python names.
    """
    shared: dict[str, Any] = {"data": _Data, **_READING} if data else {}
    for panel, options in _PANELS.items():
        for name, each in options.items():
            if data or not each.key.startswith("data."):
                shared[name] = _annotation(name, each, panel, data)
    shared = {name: annotation for name, annotation in shared.items() if name not in without}

    def decorate(command: Command) -> Command:
        @wraps(command)
        def filled(**values: Any) -> None:
            settings = _settings({name: values.pop(name) for name in shared})
            if not data:
                settings.layout.require_whole_steps()
            command(settings, **values)

        keyword = inspect.Parameter.KEYWORD_ONLY
        own = list(inspect.signature(command).parameters.values())[1:]
        parameters = [each.replace(kind=keyword) for each in own] + [
            inspect.Parameter(name, keyword, default=None, annotation=annotation)
            for name, annotation in shared.items()
        ]
        filled.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        filled.__annotations__ = {each.name: each.annotation for each in parameters}
        return filled

    return decorate


def _annotation(name: str, option: _Option, panel: str, data: bool) -> Any:
    default = reduce(getattr, option.key.split("."), Settings())
    shown = ",".join(map(str, default)) if isinstance(default, list) else default
    described, word = (not data and option.deployed) or option.unset, name.replace("_", "-")
    flag = typer.Option(
        f"--{word}/--no-{word}" if option.kind is bool else f"--{word}",
        metavar=option.metavar or None,
        help=option.help,
        show_default=described or (default is not None and str(shown)),
        rich_help_panel=panel,
    )
    return Annotated[option.kind | None, flag]


def _settings(values: dict[str, Any]) -> Settings:
    from flwr_vertical_gmm.settings.parsing import settings_from

    stages = values.pop("stage", None) or []
    values["stage"] = next((each for each in reversed(stages) if "=" not in each), None)
    if values.get("weather_delay") is not None:
        values["weather_delay"] = duration_seconds(values["weather_delay"])
    shorthands = {key: values.get(key) for key in ("time", "power", "timezone", "unit")}
    groups: dict[str, dict[str, Any]] = {
        "data": {
            "source": values.get("data") and str(values["data"]),
            "capacities": values.get("capacities") and str(values["capacities"]),
            "read": reading_options.read_items(values.get("read"), **shorthands),
            "stages": [each for each in stages if "=" in each],
        }
    }
    if (horizons := values.pop("horizons", None)) is not None:
        items = horizons.replace(" ", "").split(",")
        counted = all(map(str.isdecimal, items)) and values.get("day_ahead") is None
        groups["layout"] = {"horizons": items} if counted else {"leads": horizons}
    for name, option in _OPTIONS.items():
        if values.get(name) is not None:
            group, key = option.key.split(".")
            groups.setdefault(group, {})[key] = values[name]
    return settings_from(groups)
