"""`vgmm simulate` and `vgmm deploy local`: the whole federation on this machine."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich import box
from rich.table import Table
from rich.text import Text

from flwr_vertical_gmm.cli import console, services
from flwr_vertical_gmm.cli.progress import fit_listener, progress_line
from flwr_vertical_gmm.settings import Settings

if TYPE_CHECKING:
    from flwr_vertical_gmm.forecasting.scoring.scorecard import Comparison, TotalCard

Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The folder for the results.", show_default="runs/<time>"),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in DIR.")]
_STYLES = {"better": "green", "worse": "red", "unclear": ""}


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
    from flwr_vertical_gmm.simulation import results, run

    if runtime != "embedded":  # The other runtimes start processes, which must end with this one.
        services.end_tidily()
    settings.runtime = replace(settings.runtime, name=runtime)
    out = out or results.default_folder()
    with progress_line("Setting up: local stages, keys, common rows and shares") as show:
        listener = fit_listener(show, "Forecasting and scoring the test period")
        summary = run.simulate(settings, out, overwrite=overwrite, listener=listener)
    _show_results(out, summary)


def local(settings: Settings, out: Out = None, overwrite: Overwrite = False) -> None:
    """Do what simulate does, with a process for each party and TLS between them."""
    simulate(settings, out, overwrite, "local")


def _show_results(out: Path, summary: dict[str, Any]) -> None:
    """Write the report, and print the closing lines and each farm's gain."""
    from flwr_vertical_gmm.report import write_report

    write_report(out)
    farms = f"{len(summary['farms'])} {'synthetic farms' if summary['synthetic'] else 'farms'}"
    ending = "converged" if summary["converged"] else "did not converge"
    iterations = f"{summary['n_iter']} iteration{'s' * (summary['n_iter'] != 1)}"
    console.output.print(
        f"{farms}, {summary['rows']:,} rows by {summary['columns']} columns, "
        f"J = {summary['n_components']}: {ending} in {iterations}. "
        f"Protocol {summary['settings']['protocol']['name']}{' on shares' * summary['on_shares']}, "
        f"{summary['seconds']:.0f} s.",
        soft_wrap=True,
    )
    print_farm_table(out)
    console.output.print(f"Results and report.html: {console.printable(str(out))}", soft_wrap=True)


def print_farm_table(run_folder: str | Path) -> None:
    """If an owner has several farms, they follow a row with their mean gains."""
    from flwr_vertical_gmm.report.costs import bills
    from flwr_vertical_gmm.report.findings import (
        by_owner,
        further,
        has_sisters,
        headline,
        leads,
        mean_gain,
    )
    from flwr_vertical_gmm.report.page import read_run, read_totals

    (summary, cards), totals = read_run(Path(run_folder)), read_totals(Path(run_folder))
    grouped, first = has_sisters(cards), "Synthetic farm" if summary.synthetic else "Farm"
    titles = ["Loss\nalone", "Loss\njoined", "Gain by\njoining", "Gain over\npersistence"]
    if grouped:
        first = f"Owner and\n{first.lower()}"
        titles = ["Loss, own\nfleet", "Loss\njoined", "Gain over\nown fleet", "Gain over\nalone"]
    table = _table(first, *titles, "Within\n5-95 %")
    for owner, farms in by_owner(cards).items():
        if headed := grouped and [card.name for card in farms] != [owner]:
            means = (str(mean_gain(farms, over)) for over in ("own_fleet", "alone"))
            table.add_row(_name(owner), "", "", *means, style="bold")
        for card in farms:
            table.add_row(_name("  " * headed + card.name), *_cells(card.overall, grouped=grouped))
    console.output.print(table)
    console.output.print("Pinball loss over all horizons, in % of capacity. Margins are at 95 %.")
    if grouped:
        console.output.print("The own fleet is the owner's farms together, with nobody else.")
    _print_totals(totals)
    if tables := bills(cards, totals, leads(cards, 2) if not grouped else {}):
        console.output.print("\nImbalance cost per year, in the prices' currency", style="bold")
    for bill in tables:
        table = _table(*(title.replace(", ", ",\n") for title in bill.titles))
        for name, cells in bill.rows:
            table.add_row(_name(name), *cells)
        console.output.print(table)
    if tables:
        console.output.print(tables[0].note)
    for finding in (headline(cards, summary), *further(cards, totals)):
        console.output.print(Text(console.printable(finding), "bold"), soft_wrap=True)


def _print_totals(totals: "Sequence[TotalCard]") -> None:
    titles = "Loss,\nadded", "Loss,\ntotal", "Gain over\nadded", "Within\n5-95 %", "Same,\nadded"
    table = _table("Portfolio", *titles, "Same,\nindep.")
    for total in totals:
        if each := total.overall:
            losses = (f"{100 * way.pinball:.2f}" for way in (each.added, each.joint))
            held = (f"{100 * e.coverage:.1f} %" for e in (each.joint, each.added, each.independent))
            table.add_row(_name(total.name), *losses, _plain(str(each.over_added)), *held)
    if totals:
        console.output.print(table)


def _table(first: str, *titles: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column(first, overflow="fold")
    for title in titles:
        table.add_column(title, justify="right", no_wrap=True)
    return table


def _name(name: str) -> Text:
    return Text(console.printable(name).replace("\n", "\\n"))


def _cells(scores: "Comparison | None", *, grouped: bool) -> list[str | Text]:
    if scores is None:
        return ["n/a"] * 5
    return [
        f"{100 * scores.own_fleet.pinball:.2f}",
        f"{100 * scores.joint.pinball:.2f}",
        Text(_plain(str(scores.over_own_fleet)), _STYLES[scores.over_own_fleet.verdict]),
        _plain(str(scores.over_alone if grouped else scores.over_persistence)),
        f"{100 * scores.joint.coverage:.1f} %",
    ]


def _plain(text: str) -> str:
    """Not every terminal can show the sign for plus or minus."""
    return text.replace("±", "+-") if console.output.options.ascii_only else text
