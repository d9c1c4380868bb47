"""`vgmm data`: tables of farms to try the product on, real or made up."""

from pathlib import Path
from typing import Annotated

import typer

from flwr_vertical_gmm.cli import console
from flwr_vertical_gmm.settings import DataSettings, ModelSettings

app = typer.Typer(no_args_is_help=True, help="Get a table of farms: public data, or a made-up one.")
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write the tables to.")]


@app.command()
def nz(
    out: Out,
    first: Annotated[
        str, typer.Option("--from", metavar="YYYY-MM", help="The first month.")
    ] = "2022-01",
    last: Annotated[
        str, typer.Option("--to", metavar="YYYY-MM", help="The last month.")
    ] = "2024-12",
    source: Annotated[
        str | None,
        typer.Option(metavar="DIR|URL", help="Monthly files downloaded by hand, or a mirror."),
    ] = None,
) -> None:
    """Download New Zealand's metered wind output, and write an hourly table and capacities.

    half_hourly.csv.gz also has the farms whose capacity is not known.
    A later run reuses the downloads in monthly/. Delete one to fetch it again.
    """
    from flwr_vertical_gmm.data.datasets import new_zealand

    def report(text: str) -> None:
        console.messages.print(console.printable(text))

    months = new_zealand.months_between(first, last)
    _show(new_zealand.build(months, source or new_zealand.ADDRESS, out, report))
    console.output.print(new_zealand.ATTRIBUTION)


@app.command()
def synthetic(
    out: Out,
    farms: Annotated[int, typer.Option(metavar="N", min=2, help="The number of farms.")] = 10,
    days: Annotated[
        int, typer.Option(metavar="N", min=2, help="The length of the record, from 2023-01-01.")
    ] = DataSettings.days,
    seed: Annotated[
        int, typer.Option(metavar="N", min=0, help="Another number gives another fleet.")
    ] = ModelSettings.seed,
) -> None:
    """Write the made-up fleet of `vgmm simulate`: a table, capacities, and a file for each farm."""
    from flwr_vertical_gmm.data.datasets.synthetic import synthetic_farm
    from flwr_vertical_gmm.data.writing import write_fleet

    DataSettings(farms=farms, days=days)  # Refuses a fleet that is too large.
    _show(write_fleet([synthetic_farm(index, days, seed) for index in range(farms)], out))
    console.output.print("These farms are synthetic. Results on them say nothing about real ones.")


def _show(written: list[Path]) -> None:
    for path in written:
        console.output.print(console.printable(f"Wrote {path}"), soft_wrap=True)
