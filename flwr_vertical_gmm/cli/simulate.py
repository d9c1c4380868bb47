"""`vgmm simulate`: the whole federation on this machine."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from flwr_vertical_gmm.cli import console, services
from flwr_vertical_gmm.cli.model_options import with_settings
from flwr_vertical_gmm.cli.progress import describe, progress_line
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.settings import Settings

Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The folder for the results.", show_default="runs/<time>"),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in DIR.")]


@with_settings()
def simulate(
    settings: Settings,
    out: Out = None,
    overwrite: Overwrite = False,
    runtime: Annotated[
        str,
        typer.Option(
            metavar="embedded|flower|local",
            help="In this process, on Flower's Simulation Runtime, or as a deployment.",
        ),
    ] = "embedded",
) -> None:
    """Fit one mixture over all farms privately, then forecast the test period for each."""
    run_and_show(settings, runtime, out, overwrite=overwrite)


def run_and_show(settings: Settings, runtime: str, out: Path | None, *, overwrite: bool) -> None:
    from flwr_vertical_gmm.simulation import results, run

    if runtime != "embedded":  # The other runtimes start processes, which must end with this one.
        services.end_tidily()
    settings.runtime = replace(settings.runtime, name=runtime)
    out = out or results.default_folder()
    with progress_line("Setting up: local stages, keys, common rows and shares") as show:
        listener = Listener(
            on_notice=console.notice,
            on_warning=console.warn,
            on_round=lambda done: show(describe(done)),
            on_fitted=lambda: show("Forecasting and scoring the test period"),
        )
        summary = run.simulate(settings, out, overwrite=overwrite, listener=listener)
    show_results(out, summary)


def show_results(out: Path, summary: dict[str, Any]) -> None:
    """Write the report, and print the closing lines and each farm's gain."""
    from flwr_vertical_gmm.cli.farm_table import print_farm_table
    from flwr_vertical_gmm.report import write_report

    write_report(out)
    farms = f"{len(summary['farms'])} {'synthetic farms' if summary['synthetic'] else 'farms'}"
    ending = "converged" if summary["converged"] else "did not converge"
    iterations = f"{summary['n_iter']} iteration{'s' * (summary['n_iter'] != 1)}"
    console.output.print(
        f"{farms}, {summary['rows']:,} rows by {summary['columns']} columns, "
        f"J = {summary['n_components']}: {ending} in {iterations}. "
        f"Protocol {summary['settings']['protocol']['name']}, {summary['seconds']:.0f} s.",
        soft_wrap=True,
    )
    print_farm_table(out)
    console.output.print(f"Results and report.html: {console.printable(str(out))}", soft_wrap=True)
