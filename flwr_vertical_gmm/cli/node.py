"""`vgmm node`: an owner's or a helper's side of a deployment."""

import csv
import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flwr_vertical_gmm.cli import console, reading_options, services
from flwr_vertical_gmm.cli.report import CostLong, CostShort, ExportBaselines
from flwr_vertical_gmm.errors import InputError

if TYPE_CHECKING:
    from flwr_vertical_gmm.data.options import ReadOptions
    from flwr_vertical_gmm.deploy.node.folder import NodeFolder

app = typer.Typer(no_args_is_help=True, help="Set up and run an owner's node, or a helper.")
Folder = Annotated[
    Path, typer.Argument(metavar="DIR", callback=services.as_owner, help="The node's own folder.")
]
Owner = Annotated[
    str | None,
    typer.Option(
        "--owner",
        metavar="NAME",
        callback=lambda name: name and " ".join(name.split()),
        help="The company that runs the node, for its card. A federation takes one node of each.",
    ),
]


def _forecasting(text: str, *flags: str, metavar: str | None = None) -> Any:
    return typer.Option(*flags, metavar=metavar, help=text, rich_help_panel="Forecasting")


def _database(text: str, metavar: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="A SQL database")


@app.command()
def init(
    folder: Folder,
    name: Annotated[
        str, typer.Option("--name", metavar="NAME", help="Its name in the federation.")
    ],
    coordinator: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Where to connect, if you use no roster bundle."),
    ] = None,
    certificate: Annotated[
        Path | None, typer.Option(metavar="FILE", help="With --coordinator, its ca.crt.")
    ] = None,
    data: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The farms' output, kept up to date.")
    ] = None,
    capacity: Annotated[
        float | None, typer.Option(metavar="MW", help="A lone farm's capacity.")
    ] = None,
    capacities: reading_options.Capacities = None,
    farms: Annotated[
        str | None,
        typer.Option(metavar="NAME,...", help="The farms to take from the data, by their names."),
    ] = None,
    all_farms: Annotated[
        bool, typer.Option("--all-farms", help="Take every farm that the data has.")
    ] = False,
    helper: Annotated[
        bool,
        typer.Option("--helper", help="A node with no data. An independent party must run it."),
    ] = False,
    time: reading_options.Time = None,
    power: reading_options.Power = None,
    farm: reading_options.Farm = None,
    timezone: reading_options.Timezone = None,
    unit: reading_options.Unit = None,
    read: reading_options.Read = None,
    weather: Annotated[
        Path | None, _forecasting("Runs of a weather forecast, kept up to date.", metavar="FILE")
    ] = None,
    weather_delay: Annotated[
        str | None, _forecasting("How long after its issue time a run arrives.", metavar="6h")
    ] = None,
    share_implied: Annotated[
        bool, _forecasting("Put the output that its weather implies into the joint model.")
    ] = True,
    tracking: Annotated[
        bool, _forecasting("Correct forecasts by how the recent ones turned out.")
    ] = True,
    query: Annotated[
        str | None, _database("In place of --data: a SELECT, with WHERE TIME >= :since.", "SQL")
    ] = None,
    forecast_table: Annotated[
        str | None, _database("Write each forecast to this table too.", "NAME")
    ] = None,
    database: Annotated[
        str, _database("Where the database's URL is kept: env:VARIABLE or file:PATH.", "PLACE")
    ] = "env:VGMM_DATABASE_URL",
    trust_coordinator: Annotated[
        bool,
        typer.Option(
            help="Fits of several components are about ten times as quick if all nodes trust the "
            "coordinator. A coordinator that departs from the protocol can then read the data."
        ),
    ] = False,
    owner: Owner = None,
    guest: Annotated[
        bool, typer.Option("--guest", help="A node that only receives totals, and gets no model.")
    ] = False,
    availability: Annotated[
        Path | None,
        _forecasting("Known outages and export limits, kept up to date.", metavar="FILE"),
    ] = None,
    scenarios: Annotated[
        int, _forecasting("Trajectories to write with each forecast.", metavar="N")
    ] = 0,
) -> None:
    """Create the node's keys, its public card and its configuration.

    One node holds all of an owner's farms. If the data has several, and none has the node's name,
    it takes them all.
    """
    from flwr_vertical_gmm.data.options import ReadOptions
    from flwr_vertical_gmm.deploy.node.config import DataConfig, NodeConfig
    from flwr_vertical_gmm.deploy.node.folder import CONFIG_FILE, NodeFolder
    from flwr_vertical_gmm.deploy.node.new_farms import Export
    from flwr_vertical_gmm.deploy.node.sql.settings import FILE, QueryConfig, TableConfig
    from flwr_vertical_gmm.federation.policy import Policy

    items = reading_options.read_items(
        read, time=time, power=power, farm=farm, timezone=timezone, unit=unit
    )
    several = farms is not None or all_farms
    if [helper, guest, data is not None, query is not None].count(True) != 1 or (
        (helper or guest)
        and (items or capacity is not None or capacities or several or weather or availability)
    ):
        raise InputError(
            "Give a farm --data, or else --query. A helper takes --helper and a guest --guest, "
            "with no option for data."
        )
    if (several and (farm or capacity is not None)) or (farms is not None and all_farms):
        raise InputError(
            "Give one of --farm, --farms and --all-farms. Several farms take --capacities in place "
            "of --capacity."
        )
    if capacity is not None and capacities:
        raise InputError("Give --capacity or --capacities, and not both.")
    if (coordinator is None) != (certificate is None):
        raise InputError("Give both --coordinator and --certificate, or leave both to the bundle.")
    if weather_delay and not weather:
        raise InputError("--weather-delay needs --weather. Give both, or neither.")
    if database.startswith(FILE):
        database = f"{FILE}{_absolute(database.removeprefix(FILE))}"
    options, weather_options, scoped = _reading(items)
    for_availability = scoped.pop("availability", ReadOptions()) if availability else ReadOptions()
    own, tables = None, {}
    if not (helper or guest):
        common = DataConfig(
            _absolute(data),
            capacity,
            read=options,
            weather=_absolute(weather),
            weather_delay=weather_delay or 0,
            weather_read=weather_options,
            share_implied=share_implied,
            tracking=tracking,
            sql=None if query is None else QueryConfig(query, database),
            availability=_absolute(availability),
            availability_read=for_availability,
        )
        export = Export(common, scoped, capacities, console.notice)
        if farms is not None:
            found = _names_in(farms)
        else:
            found = export.all_farms() if all_farms else export.farms_unasked(name)
        own, tables = (None, export.tables(found)) if found else (export.one_farm(name), {})
    table = None if forecast_table is None else TableConfig(forecast_table, database)
    policy = Policy(trust_coordinator=trust_coordinator)
    config = NodeConfig(
        coordinator,
        data=own,
        policy=policy,
        forecast_sql=table,
        owner=owner,
        farms=tables,
        scenarios=scenarios,
        guest=guest,
    )
    node = NodeFolder.create(folder, name, certificate, config)
    if tables:
        services.say(f"Farms: {len(tables)}. If one is no farm, delete its tables in node.toml.")
    for farm_name, each in tables.items():
        size = f"{each.capacity_mw:g} MW" if each.capacity_mw else "no capacity given"
        services.say(f"  {farm_name}: {size}{', with weather' if each.weather else ''}")
    services.say(f"Configuration: {node.path / CONFIG_FILE}")
    if not guest:
        services.say(policy.trust_statement)
    _show_card(node)


@app.command()
def card(folder: Folder, owner: Owner = None) -> None:
    """Write the node's card again, as when it is to name its owner. The keys stay the same."""
    from flwr_vertical_gmm.deploy.node import membership
    from flwr_vertical_gmm.deploy.node.folder import NodeFolder

    _show_card(membership.write_card(NodeFolder.open(folder), owner))


def _show_card(node: "NodeFolder") -> None:
    own = node.card.card
    services.say(
        f"Card: {own.path_in(node.roster)}\n"
        f"Fingerprint: {own.fingerprint}\n"
        f"Owner: {own.owner or 'none named, so the node counts as its own owner'}\n"
        "Send the card to the coordinator. Give the roster bundle that comes back to "
        "`vgmm node join`."
    )


def _names_in(text: str) -> list[str]:
    """A name that has a comma stands in double quotes."""
    cells = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])
    if not (found := list(dict.fromkeys(filter(None, map(str.strip, cells))))):
        raise InputError("--farms is empty. Give the farms' names, with commas between them.")
    return found


def _reading(items: list[str]) -> tuple["ReadOptions", "ReadOptions", dict[str, "ReadOptions"]]:
    """A new node's options for its output, for its weather, and for single farms."""
    from flwr_vertical_gmm.data.options import ReadOptions, parse_read_options
    from flwr_vertical_gmm.data.weather.runs import WEATHER_SCOPE

    options, scoped = parse_read_options(items)
    weather = scoped.pop(WEATHER_SCOPE, ReadOptions())
    for each in (options, *scoped.values()):
        each.stoppages = _absolute(each.stoppages)
    return replace(options, parts=options.parts or "most"), weather, scoped


def _absolute(path: Path | str | None) -> str | None:
    return None if path is None else str(Path(path).expanduser().absolute())


@app.command()
def join(
    folder: Folder,
    bundle: Annotated[Path, typer.Argument(metavar="FILE", help="The coordinator's roster.json.")],
    fingerprint: Annotated[
        str | None,
        typer.Option(
            metavar="TEXT",
            help="The federation's fingerprint, as the other owners have it. Without it, you are "
            "shown the bundle and asked.",
        ),
    ] = None,
) -> None:
    """Take the members, the address and the certificate from the coordinator's roster bundle."""
    from flwr_vertical_gmm.deploy.node import membership
    from flwr_vertical_gmm.deploy.node.folder import NodeFolder
    from flwr_vertical_gmm.deploy.roster import RosterBundle

    node, offered = NodeFolder.open(folder), RosterBundle.load(bundle)
    change = membership.change_by(node, offered)
    services.say("\n".join([*change.lines, f"Fingerprint: {offered.fingerprint}"]))
    for doubt in change.doubts:
        console.warn(doubt)
    if fingerprint is not None:
        membership.require_same(offered, fingerprint)
    elif not (sys.stdin.isatty() and typer.confirm(_COMPARED)):
        raise InputError(
            "Nothing was changed. Compare the fingerprint with every other member's owner, not "
            "through the coordinator. Then run this again with --fingerprint."
        )
    membership.install(node, offered)
    services.say(f"Joined. {'Restart the node' if change.restart else 'Run `vgmm node check`'}.")


_COMPARED = (
    "Do you know that the members are independent of each other, and has each told you this same "
    "fingerprint?"
)


@app.command()
def check(folder: Folder) -> None:
    """Check the keys, roster, policy, ledger, data, clock and admission. It joins no run."""
    from flwr_vertical_gmm.deploy.node import check as node_check
    from flwr_vertical_gmm.deploy.node.folder import NodeFolder

    if node_check.check(NodeFolder.open(folder), services.say, console.warn):
        services.say("The node is ready to start.")
    else:
        services.say(
            "The node's own files are in order. Whether it is admitted is unknown: check again "
            "once the coordinator runs."
        )


@app.command()
def start(
    folder: Folder,
    metrics: Annotated[
        str | None,
        typer.Option(
            metavar="[HOST:]PORT",
            help="Serve /health and /metrics. Without a host, to this machine only.",
        ),
    ] = None,
) -> None:
    """Run the node until it is stopped. It runs the installed package, and no run's code."""
    with services.until_stopped():
        from flwr_vertical_gmm.deploy.node.service import NodeService

        NodeService(folder, services.log, metrics).run()


@app.command()
def status(
    folder: Folder,
    as_json: Annotated[bool, typer.Option("--json", help="Print it as JSON.")] = False,
) -> None:
    """Show the connection, the newest forecast, and each forecast that was missed, with why."""
    from flwr_vertical_gmm.deploy.node.folder import NodeFolder
    from flwr_vertical_gmm.deploy.node.status import NodeStatus

    found = NodeStatus.of(NodeFolder.open(folder))
    services.say(json.dumps(found.document(), indent=2) if as_json else "\n".join(found.lines()))


@app.command()
def report(
    folder: Folder,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The page.")] = Path("report.html"),
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace that file.")] = False,
    cost_short: CostShort = None,
    cost_long: CostLong = None,
    export_baselines: ExportBaselines = False,
) -> None:
    """Make one HTML page that shows what the node's farms gain, read as node.toml says."""
    from flwr_vertical_gmm.deploy.node.folder import NodeFolder
    from flwr_vertical_gmm.forecasting.scoring.comparing import Scoring
    from flwr_vertical_gmm.report.own_files import files_of, write_own_report

    node = NodeFolder.open(folder)
    scoring = Scoring.of(cost_short, cost_long, export=export_baselines)
    if node.config.guest:
        raise InputError(
            "A guest has no metered output to score its totals by, so it has no report. "
            "`vgmm node check` shows where the totals are."
        )
    if not node.farms:
        raise InputError("A helper gets no forecasts, so it has no report. Give a farm's folder.")
    forecast = any(farm.forecast_file.exists() for farm in node.farms.values())
    if (model := node.model()) is None or not forecast:
        raise InputError("The node has no forecasts yet. `vgmm node status` shows why.")
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists. Give --out another file, or add --overwrite.")
    farms = files_of(node, model, list(node.farms), console.notice)
    if not any(farm.forecast_file.exists() for farm in farms):
        raise InputError("No farm's forecasts can be scored. Mend what the warnings above name.")
    services.say(write_own_report(out, farms, console.notice, node.config.policy, scoring=scoring))
    services.say(f"Report: {out}")


@app.command()
def rebuild_ledger(folder: Folder) -> None:
    """Replace a damaged or missing ledger by one that knows only the models that the node holds.

    The ledger is the node's record of what it has released. `vgmm node restored` does this too,
    and also guards what the new one lacks.
    """
    from flwr_vertical_gmm.deploy.node.folder import NodeFolder

    client = NodeFolder.open(folder).client()
    client.rebuild_ledger()
    services.say("\n".join(client.ledger_report()))


@app.command()
def restored(
    folder: Folder,
    no_fit_since: Annotated[
        bool,
        typer.Option("--no-fit-since", help="No fit has begun since the backup, so none is lost."),
    ] = False,
) -> None:
    """Tell a stopped node that its folder comes from a backup, or that its ledger was lost.

    It then assumes that it has released all that it could have until now.
    """
    from flwr_vertical_gmm.deploy.documents import alone
    from flwr_vertical_gmm.deploy.node.folder import NodeFolder

    node = NodeFolder.open(folder)
    with alone(node.lock, "The node is running. Stop it first."):
        client = node.client()
        client.restored(fits_lost=not no_fit_since)
    services.say("\n".join(client.ledger_report()))
    if agreed := ", ".join(map(repr, node.portfolios())):
        console.warn(f"It agrees to the portfolios {agreed}. Withdraw from any that you had ended.")
