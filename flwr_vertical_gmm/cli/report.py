"""`vgmm report`: the page of gains, from a simulation's folder or from one farm's own files."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flwr_vertical_gmm.cli import console, reading_options
from flwr_vertical_gmm.errors import InputError

if TYPE_CHECKING:
    from flwr_vertical_gmm.deploy.node.folder import NodeFolder
    from flwr_vertical_gmm.forecasting.forecaster import Forecaster


def _farm_option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="One farm's own files")


CostShort = Annotated[
    float | None, typer.Option(metavar="PRICE", help="Per MWh delivered below the bid.")
]
CostLong = Annotated[
    float | None, typer.Option(metavar="PRICE", help="Per MWh delivered above the bid.")
]
ExportBaselines = Annotated[
    bool, typer.Option("--export-baselines", help="Write baselines.csv beside each forecast file.")
]


def report(
    run: Annotated[
        Path | None, typer.Argument(metavar="[DIR]", help="A folder written by vgmm simulate.")
    ] = None,
    model: Annotated[Path | None, _farm_option("FILE", "The farm's model.npz.")] = None,
    forecast: Annotated[Path | None, _farm_option("FILE", "The farm's forecast.csv.")] = None,
    data: Annotated[
        str | None, _farm_option("FILE", "Its output, from the start of the training period.")
    ] = None,
    stage: Annotated[
        str | None, _farm_option("file:PATH", "Its outside forecasts, if they have moved.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The page.", show_default="report.html, in DIR or here"),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace that file.")] = False,
    time: reading_options.Time = None,
    power: reading_options.Power = None,
    farm: reading_options.Farm = None,
    timezone: reading_options.Timezone = None,
    unit: reading_options.Unit = None,
    read: reading_options.Read = None,
    weather: Annotated[
        str | None, _farm_option("FILE", "Its weather runs, if its model was fitted with them.")
    ] = None,
    weather_delay: Annotated[
        str | None, _farm_option("DURATION", "How long a run takes to arrive, such as 6h.")
    ] = None,
    cost_short: CostShort = None,
    cost_long: CostLong = None,
    export_baselines: ExportBaselines = False,
) -> None:
    """Make one HTML page that shows what joining gains, for a simulation or for one farm.

    For an owner that runs a node, `vgmm node report FOLDER` finds all of its farms' files.
    """
    from flwr_vertical_gmm.deploy.node.farm_folder import farms_in
    from flwr_vertical_gmm.files import write_atomically
    from flwr_vertical_gmm.forecasting.scoring.assessment import FarmFiles
    from flwr_vertical_gmm.forecasting.scoring.comparing import Scoring
    from flwr_vertical_gmm.model import FarmModel
    from flwr_vertical_gmm.report.findings import headline
    from flwr_vertical_gmm.report.own_files import checked, files_of, write_own_report
    from flwr_vertical_gmm.report.page import page_of_run, read_run

    scoring = Scoring.of(cost_short, cost_long, export=export_baselines)
    if run and scoring != Scoring():
        raise InputError(
            "A simulation's folder lacks the data. Give these options to vgmm simulate."
        )
    out = out or (run or Path()) / "report.html"
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists. Give --out another file, or add --overwrite.")
    if run and not (model or forecast or data or weather):
        summary, cards = read_run(run)
        write_atomically(out, page_of_run(run))
        finding = headline(cards, summary)
    elif model and forecast and data and not run:
        items = reading_options.read_items(
            read, time=time, power=power, farm=farm, timezone=timezone, unit=unit
        )
        fitted = FarmModel.load(model)
        if not forecast.is_file():
            raise InputError(f"There is no file {forecast}. Give the farm's forecast.csv.")
        node = _node_near(fitted.name, model, forecast, Path(data))
        own = _forecaster(fitted.name, node, data, items, stage, weather, weather_delay)
        farms = [checked(FarmFiles(own, fitted, forecast))]
        if node:
            sisters = farms_in(fitted, node.identity.name)
            sisters = [each for each in sisters if each in node.farms and each != fitted.name]
            farms += files_of(node, fitted, sisters, console.notice)
        policy = node.config.policy if node else None
        finding = write_own_report(out, farms, console.notice, policy, fitted.name, scoring)
    else:
        raise InputError("Give either a simulation's folder, or --model, --forecast and --data.")
    console.output.print(console.printable(finding), soft_wrap=True)
    console.output.print(f"Report: {console.printable(str(out))}", soft_wrap=True)


def _node_near(farm: str, *files: Path) -> "NodeFolder | None":
    """The node that has this farm, if one of `files` lies where such a node keeps it."""
    from flwr_vertical_gmm.deploy.node.folder import CONFIG_FILE, FARMS_FOLDER, NodeFolder

    for above in (file.absolute().parents for file in files):
        for folder in above[: 4 if above[0].parent.name == FARMS_FOLDER else 2]:
            if (folder / CONFIG_FILE).is_file() and farm in (node := NodeFolder.open(folder)).farms:
                return node
    return None


def _forecaster(
    name: str,
    node: "NodeFolder | None",
    data: str,
    read: list[str],
    stage: str | None,
    weather: str | None,
    weather_delay: str | None,
) -> "Forecaster":
    """The farm as the flags describe it, on top of its node.toml if it has one."""
    from flwr_vertical_gmm.data.fleet import load_farm
    from flwr_vertical_gmm.data.options import ReadOptions, parse_read_options
    from flwr_vertical_gmm.data.weather.feed import WeatherFeed
    from flwr_vertical_gmm.data.weather.runs import FORECAST_SCOPE, WEATHER_SCOPE
    from flwr_vertical_gmm.deploy.node.farm_source import sources_of
    from flwr_vertical_gmm.deploy.node.folder import CONFIG_FILE
    from flwr_vertical_gmm.forecasting.forecaster import Forecaster
    from flwr_vertical_gmm.settings.horizons import duration_seconds

    options, by_farm = parse_read_options(read)
    options = options.overridden_by(by_farm.get(name, ReadOptions()))
    if node:
        console.notice(f"The data is read as {node.path / CONFIG_FILE} says, but for your flags.")
        own, file = node.farms[name], str(Path(data).expanduser().absolute())
        config = replace(
            own.config, file=file, sql=None, read=own.config.read.overridden_by(options)
        )
        fleet = sources_of({name: replace(own, config=config)})[name].whole()
        stage, tracking = stage or own.stage, config.tracking
    else:
        fleet, tracking = load_farm(data, name, options), True
    farm, notices = fleet.farms[0], fleet.notices
    if FORECAST_SCOPE in by_farm:
        farm = replace(farm, forecast_read=by_farm[FORECAST_SCOPE])
    if weather:
        delay = 0 if farm.weather is None else farm.weather.delay
        runs, about_weather = WeatherFeed(weather, name, delay, by_farm.get(WEATHER_SCOPE)).read()
        farm, notices = replace(farm, weather=runs), notices + about_weather
    if weather_delay and farm.weather is not None:
        farm = replace(farm, weather=replace(farm.weather, delay=duration_seconds(weather_delay)))
    for text in notices:
        console.notice(text)
    return Forecaster(farm, stage, tracking)
