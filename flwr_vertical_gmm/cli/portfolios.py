"""`vgmm node agree` and `vgmm node withdraw`: an owner's consent to portfolios."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flwr_vertical_gmm.cli import console, reading_options, services
from flwr_vertical_gmm.cli.node import Folder
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Caution
from flwr_vertical_gmm.portfolio import Portfolio

if TYPE_CHECKING:
    from flwr_vertical_gmm.deploy.node.folder import NodeFolder


def agree(
    folder: Folder,
    table: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]",
            help="All of a receiver's portfolios, with the columns portfolio,farm and optionally "
            "weight and receiver. Without it, the total of the node's own farms.",
            show_default=False,
        ),
    ] = None,
    receiver: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The node that gets them, where the file names none.",
            show_default="this node, if they have only its own farms",
        ),
    ] = None,
    capacities: reading_options.Capacities = None,
    yes: Annotated[bool, typer.Option("--yes", help="Agree without being asked.")] = False,
) -> None:
    """Show what portfolios give away, and agree to them. Each member and the receiver runs this."""
    from flwr_vertical_gmm.data.assembly.capacities import read_capacities
    from flwr_vertical_gmm.data.options import ReadOptions
    from flwr_vertical_gmm.deploy.node import consent
    from flwr_vertical_gmm.deploy.node.folder import NodeFolder

    node, notices, sizes = NodeFolder.open(folder), list[str](), None
    client, name = node.client(), node.identity.name
    portfolios = _portfolios(node, table, receiver, notices)
    if capacities:
        ratings = read_capacities(Path(capacities), ReadOptions(), notices)
        sizes = {farm: dated[max(dated)] for farm, dated in ratings.items()}
    terms, ended = client.terms(portfolios)
    consent.require_possible(node, terms)
    for notice in notices:
        console.notice(notice)
    for line in [line for each in terms for line in consent.statement(node, each, sizes)]:
        (console.warn if isinstance(line, Caution) else services.say)(line)
    for each in ended:
        services.say(f"This ends the node's part in {each!r}, which the file no longer has for it.")
    gives = any(each.portfolio.receiver != name for each in terms)
    if (gives or ended) and not (yes or (sys.stdin.isatty() and typer.confirm("Do you agree?"))):
        raise InputError("Nothing was changed. To agree, run this again with --yes.")
    client.agree(portfolios)
    services.say("Agreed. It holds from the next forecast on, until `vgmm node withdraw`.")


def withdraw(
    folder: Folder,
    names: Annotated[list[str], typer.Argument(metavar="NAME...", help="The portfolios' names.")],
) -> None:
    """End the node's part in these portfolios, from the next forecast on."""
    from flwr_vertical_gmm.deploy.node.folder import NodeFolder

    NodeFolder.open(folder).client().withdraw(*names)
    services.say(f"Withdrawn: {', '.join(names)}")


def _portfolios(
    node: "NodeFolder", table: Path | None, receiver: str | None, notices: list[str]
) -> list[Portfolio]:
    from flwr_vertical_gmm.data.options import ReadOptions
    from flwr_vertical_gmm.data.portfolios import read_portfolios
    from flwr_vertical_gmm.data.wording import NO_OPTIONS, worded

    name = node.identity.name
    if table is None:
        if not node.farms:
            raise InputError("This node has no farms of its own. Give a file of portfolios.")
        return [Portfolio(name, dict.fromkeys(node.farms, 1.0), receiver or name)]
    with worded(NO_OPTIONS):
        found = read_portfolios(table, ReadOptions(), notices)
    for each in found:
        if not (each.receiver or receiver or each.weights.keys() <= node.farms.keys()):
            raise InputError(
                f"{table} names no receiver for {each.name!r}. Give --receiver the node that gets "
                f"the total, also if that is this one, {name!r}."
            )
    if receiver and all(each.receiver not in ("", receiver) for each in found):
        raise InputError(f"{table} names another receiver. Correct it, or leave out --receiver.")
    return [replace(each, receiver=each.receiver or receiver or name) for each in found]
