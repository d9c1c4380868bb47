"""The `vgmm` command: its subcommands, and errors shown without a traceback."""

import sys

import typer

from flwr_vertical_gmm.cli import (
    audit,
    console,
    coordinator,
    data,
    deploy,
    node,
    read,
    report,
    simulate,
)
from flwr_vertical_gmm.errors import VgmmError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.command()(simulate.simulate)
app.command()(report.report)
app.command()(audit.audit)
app.command()(read.read)
app.add_typer(data.app, name="data")
app.add_typer(deploy.app, name="deploy")
app.add_typer(coordinator.app, name="coordinator")
app.add_typer(node.app, name="node")


@app.callback()
def vgmm() -> None:
    """Wind farms fit one Gaussian mixture and forecast together, without sharing their data."""


def main() -> None:
    try:
        app()
    except VgmmError as error:
        console.error(str(error))
        sys.exit(2)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        console.error(
            f"{where}{error.strerror or error}. Check the path, its permissions and the free space."
        )
        sys.exit(2)
