"""`vgmm deploy local`: a real deployment, all on this machine."""

import typer

from flwr_vertical_gmm.cli import console, services
from flwr_vertical_gmm.cli.model_options import with_settings
from flwr_vertical_gmm.cli.progress import describe, progress_line
from flwr_vertical_gmm.cli.simulate import Out, Overwrite, show_results
from flwr_vertical_gmm.settings import Settings

app = typer.Typer(no_args_is_help=True, help="Try a deployment on this machine.")


@app.command()
@with_settings()
def local(settings: Settings, out: Out = None, overwrite: Overwrite = False) -> None:
    """Do what simulate does, on a SuperLink and SuperNodes with TLS, and stop them again."""
    from flwr_vertical_gmm.deploy.local import deploy_locally
    from flwr_vertical_gmm.deploy.submit import Listener
    from flwr_vertical_gmm.simulation.results import default_folder

    services.end_tidily()
    out = out or default_folder()
    with progress_line("Setting up: certificates, processes, local stages and shares") as show:
        listener = Listener(console.notice, console.warn, lambda done: show(describe(done)))
        summary = deploy_locally(settings, out, overwrite=overwrite, listener=listener)
    show_results(out, summary)
