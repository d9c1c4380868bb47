"""`vgmm node`: a farm's or a helper's side of a deployment."""

from pathlib import Path
from typing import Annotated

import typer

from flwr_vertical_gmm.cli import console, reading_options, services
from flwr_vertical_gmm.errors import InputError

app = typer.Typer(no_args_is_help=True, help="Set up and run a farm's node, or a helper.")
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The node's own folder.")]


@app.command()
def init(
    folder: Folder,
    name: Annotated[
        str, typer.Option("--name", metavar="NAME", help="Its name in the federation.")
    ],
    coordinator: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where to connect.")],
    certificate: Annotated[Path, typer.Option(metavar="FILE", help="The coordinator's ca.crt.")],
    data: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The farm's output, kept up to date.")
    ] = None,
    capacity: Annotated[float | None, typer.Option(metavar="MW", help="Its capacity.")] = None,
    helper: Annotated[bool, typer.Option("--helper", help="A node with no data.")] = False,
    time: reading_options.Time = None,
    power: reading_options.Power = None,
    farm: reading_options.Farm = None,
    timezone: reading_options.Timezone = None,
    unit: reading_options.Unit = None,
    read: reading_options.Read = None,
) -> None:
    """Create the node's keys, its public card and its configuration."""
    from flwr_vertical_gmm.data.options import parse_read_options
    from flwr_vertical_gmm.deploy.node_config import DataConfig, NodeConfig
    from flwr_vertical_gmm.deploy.node_folder import CONFIG_FILE, NodeFolder

    items = reading_options.read_items(
        read, time=time, power=power, farm=farm, timezone=timezone, unit=unit
    )
    if helper == (data is not None) or (helper and (items or capacity is not None)):
        raise InputError("Give a farm --data. A helper takes --helper, and no option for data.")
    options, by_farm = parse_read_options(items)
    if by_farm:
        raise InputError("A node reads one farm. Write --read KEY=VALUE, with no farm's name.")
    own = DataConfig(str(data.expanduser().absolute()), capacity, read=options) if data else None
    node = NodeFolder.create(folder, name, certificate, NodeConfig(coordinator, data=own))
    services.say(
        f"Configuration: {node.path / CONFIG_FILE}\n"
        f"Card: {node.card.path_in(node.roster)}\n"
        f"Fingerprint: {node.card.card.fingerprint}\n"
        "Send the card to the coordinator and to every other node, put theirs beside it, "
        "and run `vgmm node check`."
    )


@app.command()
def check(folder: Folder) -> None:
    """Check the keys, roster, policy, data, output folder and coordinator. It joins no run."""
    from flwr_vertical_gmm.deploy import node_check
    from flwr_vertical_gmm.deploy.node_folder import NodeFolder

    node_check.check(NodeFolder.open(folder), services.say, console.warn)
    services.say("The node is ready to start.")


@app.command()
def start(folder: Folder) -> None:
    """Run the node until it is stopped. It runs the installed package, and no run's code."""
    with services.until_stopped():
        from flwr_vertical_gmm.deploy.node_service import NodeService

        NodeService(folder, services.log).run()
