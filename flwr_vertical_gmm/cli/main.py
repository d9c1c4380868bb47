"""The `vgmm` command: its subcommands, and errors shown without a traceback."""

import sys
from typing import Annotated

import typer

from flwr_vertical_gmm import __version__
from flwr_vertical_gmm.cli import (
    audit,
    console,
    coordinator,
    data,
    node,
    portfolios,
    read,
    report,
    simulate,
)
from flwr_vertical_gmm.cli.model_options import with_settings
from flwr_vertical_gmm.data.wording import FLAGS, worded
from flwr_vertical_gmm.errors import VgmmError
from flwr_vertical_gmm.notices import logged_cautions_to

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
deploy = typer.Typer(no_args_is_help=True, help="Try a deployment on this machine.")
deploy.command()(with_settings()(simulate.local))
app.command()(with_settings()(simulate.simulate))
app.command()(report.report)
app.command()(audit.audit)
app.command()(read.read)
app.add_typer(data.app, name="data")
app.add_typer(deploy, name="deploy")
app.add_typer(coordinator.app, name="coordinator")
node.app.command()(portfolios.agree)
node.app.command()(portfolios.withdraw)
app.add_typer(node.app, name="node")


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"vgmm {__version__}")
        raise typer.Exit


@app.callback()
def vgmm(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
    context: typer.Context = None,  # type: ignore[assignment]
) -> None:
    """Wind farms fit one Gaussian mixture and forecast together, without sharing their data."""
    if context:
        context.with_resource(worded(FLAGS))
        context.with_resource(logged_cautions_to(console.warn))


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
