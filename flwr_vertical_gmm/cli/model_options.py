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

Command = Callable[..., None]


class _Option(NamedTuple):
    key: str
    kind: Any
    metavar: str
    help: str
    unset: str = ""


_PANELS = {
    "Data": {
        "test_from": _Option(
            "data.test_from", str, "DATE", "Fit before this UTC time.", "the last fifth is the test"
        ),
        "test_until": _Option("data.test_until", str, "DATE", "The last issue time.", "the end"),
        "farms": _Option("data.farms", int, "N", "Take the first N farms.", "all; 10 synthetic"),
        "days": _Option("data.days", int, "N", "The length of the synthetic record."),
    },
    "Layout": {
        "lags": _Option("layout.lags", int, "N", "Recent values of each farm in a window."),
        "horizons": _Option("layout.horizons", str, "1,3", "Steps ahead to forecast."),
        "periods": _Option("layout.periods", int, "T", "One row per T steps, as in the paper."),
        "step": _Option("layout.step", int, "SECONDS", "Average to this step.", "the data's"),
        "train_from": _Option("layout.start", str, "DATE", "The first training time."),
        "stage": _Option(
            "layout.stage",
            list[str],
            "[FARM=]STAGE",
            "The local stage: none, arcsine or quantile; for one farm also FARM=file:PATH.",
        ),
    },
    "Model": {
        "components": _Option("model.n_components", int, "J", "Mixture components."),
        "select": _Option("model.select", str, "bic|heldout", "Choose J, up to --components."),
        "max_iter": _Option("model.max_iter", int, "N", "The most EM iterations."),
        "tol": _Option("model.tol", float, "X", "Stop when the log-likelihood gains less."),
        "reg_covar": _Option("model.reg_covar", float, "X", "Added to every variance."),
        "n_init": _Option("model.n_init", int, "N", "Starts to try."),
        "seed": _Option("model.seed", int, "N", "For the start and the synthetic fleet."),
    },
    "Privacy": {
        "protocol": _Option(
            "protocol.name", str, "NAME", "blind; or paper or pooled: not private."
        ),
        "threshold": _Option(
            "protocol.threshold", int, "T", "Nodes that may collude.", "a third, at most 3"
        ),
        "forecast_noise": _Option(
            "protocol.forecast_noise", float, "X", "0 gives the exact forecast.", "0.1 for blind"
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
        if data or panel != "Data":
            shared |= {name: _annotation(name, each, panel) for name, each in options.items()}
    shared = {name: annotation for name, annotation in shared.items() if name not in without}

    def decorate(command: Command) -> Command:
        @wraps(command)
        def filled(**values: Any) -> None:
            command(_settings({name: values.pop(name) for name in shared}), **values)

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


def _annotation(name: str, option: _Option, panel: str) -> Any:
    default = reduce(getattr, option.key.split("."), Settings())
    shown = ",".join(map(str, default)) if isinstance(default, list) else default
    flag = typer.Option(
        f"--{name.replace('_', '-')}",
        metavar=option.metavar,
        help=option.help,
        show_default=(option.unset or False) if default is None else str(shown),
        rich_help_panel=panel,
    )
    return Annotated[option.kind | None, flag]


def _settings(values: dict[str, Any]) -> Settings:
    from flwr_vertical_gmm.settings.parsing import settings_from

    stages = values.pop("stage", None) or []
    values["stage"] = next((each for each in reversed(stages) if "=" not in each), None)
    if values.get("horizons") is not None:
        values["horizons"] = values["horizons"].replace(" ", "").split(",")
    shorthands = {key: values.get(key) for key in ("time", "power", "timezone", "unit")}
    groups: dict[str, dict[str, Any]] = {
        "data": {
            "source": values.get("data") and str(values["data"]),
            "capacities": values.get("capacities") and str(values["capacities"]),
            "read": reading_options.read_items(values.get("read"), **shorthands),
            "stages": [each for each in stages if "=" in each],
        }
    }
    for name, option in _OPTIONS.items():
        if values.get(name) is not None:
            group, key = option.key.split(".")
            groups.setdefault(group, {})[key] = values[name]
    return settings_from(groups)
