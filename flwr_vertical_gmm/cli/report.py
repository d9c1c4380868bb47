"""`vgmm report`: the page of gains, from a simulation's folder or from one farm's own files."""

from pathlib import Path
from typing import Annotated, Any

import typer

from flwr_vertical_gmm.cli import console, reading_options
from flwr_vertical_gmm.errors import InputError


def _farm_option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="One farm's own files")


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
) -> None:
    """Make one HTML page that shows what joining gains, for a simulation or for one farm."""
    from flwr_vertical_gmm.files import write_atomically
    from flwr_vertical_gmm.report.findings import headline
    from flwr_vertical_gmm.report.own_files import score_files
    from flwr_vertical_gmm.report.page import render
    from flwr_vertical_gmm.report.run import read_run

    out = out or (run or Path()) / "report.html"
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists. Give --out another file, or add --overwrite.")
    if run and not (model or forecast or data):
        summary, cards = read_run(run)
    elif model and forecast and data and not run:
        items = reading_options.read_items(
            read, time=time, power=power, farm=farm, timezone=timezone, unit=unit
        )
        summary, cards = None, [score_files(model, forecast, data, items, stage, console.notice)]
    else:
        raise InputError("Give either a simulation's folder, or --model, --forecast and --data.")
    write_atomically(out, render(cards, summary))
    console.output.print(headline(cards, summary), soft_wrap=True)
    console.output.print(f"Report: {console.printable(str(out))}", soft_wrap=True)
