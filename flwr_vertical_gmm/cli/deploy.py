"""`vgmm deploy local`: a real deployment, all on this machine."""

import typer

from flwr_vertical_gmm.cli.model_options import with_settings
from flwr_vertical_gmm.cli.simulate import Out, Overwrite, run_and_show
from flwr_vertical_gmm.settings import Settings

app = typer.Typer(no_args_is_help=True, help="Try a deployment on this machine.")


@app.command()
@with_settings()
def local(settings: Settings, out: Out = None, overwrite: Overwrite = False) -> None:
    """Do what simulate does, with a process for each party and TLS between them."""
    run_and_show(settings, "local", out, overwrite=overwrite)
