"""`vgmm data`: public data sets, fetched and made ready to use."""

from pathlib import Path
from typing import Annotated

import typer

from flwr_vertical_gmm.cli import console

app = typer.Typer(no_args_is_help=True, help="Fetch public data and make it ready to use.")


@app.command()
def nz(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write the tables to.")],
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
    """Download New Zealand's metered wind output, and write an hourly table and capacities."""
    from flwr_vertical_gmm.data import new_zealand

    def report(text: str) -> None:
        console.messages.print(console.printable(text))

    months = new_zealand.months_between(first, last)
    for path in new_zealand.build(months, source or new_zealand.ADDRESS, out, report):
        console.output.print(console.printable(f"Wrote {path}"), soft_wrap=True)
    console.output.print(new_zealand.ATTRIBUTION)
