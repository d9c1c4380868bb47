"""Checking a node's folder without joining a run."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from itertools import combinations
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np

from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.data.fleet import Fleet
from flwr_vertical_gmm.data.weather.runs import WeatherRuns
from flwr_vertical_gmm.deploy.cards import NodeCard
from flwr_vertical_gmm.deploy.node import consent
from flwr_vertical_gmm.deploy.node.farm_folder import NOT_IN_MODEL, FarmFolder, about, farms_in
from flwr_vertical_gmm.deploy.node.farm_source import FarmSource, sources_of
from flwr_vertical_gmm.deploy.node.folder import NodeFolder
from flwr_vertical_gmm.deploy.node.link import Link, LinkError, UnreachableError
from flwr_vertical_gmm.deploy.node.membership import fingerprint_of, require_own_farm_names
from flwr_vertical_gmm.deploy.node.sql.sink import SqlTable
from flwr_vertical_gmm.deploy.ownership import User, chown_command
from flwr_vertical_gmm.errors import InputError, RefusalError
from flwr_vertical_gmm.files import make_folder
from flwr_vertical_gmm.forecasting.capacity import capacity_of, require_plausible_capacity
from flwr_vertical_gmm.forecasting.forecast_file import forecasts_in
from flwr_vertical_gmm.forecasting.stages.choice import chosen_stage
from flwr_vertical_gmm.forecasting.stages.outside import OutsideFile
from flwr_vertical_gmm.forecasting.stages.quantile import QuantileStage
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.session import FIT
from flwr_vertical_gmm.secure.identity import load_roster
from flwr_vertical_gmm.settings import LayoutSettings, ProtocolSettings
from flwr_vertical_gmm.settings.layout import iso

Tell = Callable[[str], None]
_STALE_SECONDS = 3 * 3600
# What the node writes to, beside its output. Its owner may keep read-only files in the folder too.
_WRITTEN = (".*.lock", "ledger", "ledger-answers.sqlite", "state", "draws")


def check(node: NodeFolder, say: Tell, warn: Tell) -> bool:
    """Say what the node will do. Raises one `InputError` with everything that stands in its way.

    Returns False if the coordinator could not be asked whether it has admitted the node.
    """
    problems: list[str] = []
    with _noted(problems):
        node.require_keys()
    with _noted(problems):
        _own_files(node, warn)
    if node.config.coordinator is not None:
        with _noted(problems):
            _roster(node, say)
    with _noted(problems):
        _policy(node, say, warn)
    with _noted(problems):
        say("\n  ".join(["Ledger:", *node.client().ledger_report()]))
    model = None
    with _noted(problems):
        model = _output(node, say)
    with _noted(problems):
        _neighbours(node, model, say)
    with _noted(problems):
        _farms(node, model, say, warn, problems)
    with _noted(problems):
        _portfolios(node, say)
    with _noted(problems):
        admitted = _coordinator(node, say, warn)
    if problems:
        raise InputError("\n".join(dict.fromkeys(problems)))
    return admitted


@contextmanager
def _noted(problems: list[str], lead: str = "") -> Iterator[None]:
    try:
        yield
    except (InputError, LinkError) as error:
        problems.append(f"{lead}{error}")
    except OSError as error:
        problems.append(
            f"{lead}{error.filename}: {error.strerror}. Check the path and permissions."
        )


def _own_files(node: NodeFolder, warn: Tell) -> None:
    """Up to release 0.2, a command that root ran left files that the service cannot write."""
    if os.name != "posix":
        return
    user = User.of(os.geteuid(), os.getegid())
    fault = f"belongs to another user, and the node cannot write to it as {user.name}."
    written = [path for pattern in _WRITTEN for path in node.path.glob(pattern)]
    if path := _first_foreign(written, user):
        raise InputError(f"{path} {fault} Run: {chown_command(node.path, user.name)}")
    if path := _first_foreign([node.output], user):
        warn(f"{path} {fault} If the node made it, run: {chown_command(path, user.name)}")


def _first_foreign(tops: Iterable[Path], user: User) -> Path | None:
    for top in tops:
        with suppress(FileNotFoundError):  # A running node deletes files as it goes.
            for path in (top, *top.rglob("*")):
                if not os.access(path, os.R_OK | os.W_OK) and path.stat().st_uid != user.id:
                    return path
    return None


def _roster(node: NodeFolder, say: Tell) -> None:
    roster, own = load_roster(node.roster), node.identity.card
    for path in node.roster.glob("[!.]*.json"):
        NodeCard.load(path)
    say(f"Federation: {fingerprint_of(node)}. Every owner must have this same fingerprint.")
    for card in roster.values():
        say(f"  {card.fingerprint}  {card.label}{' (this node)' if card == own else ''}")
    if roster.get(own.name) != own:
        raise InputError(f"{node.roster} lacks this node's own card. Run `vgmm node join`.")
    if roster[own.name].claims != node.card.card.claims:
        key = "The owner" if roster[own.name].owner != node.config.owner else "The key guest"
        raise InputError(
            f"{key} in node.toml is not the one on this node's card. Run `vgmm node card`."
        )
    require_own_farm_names(node, roster)
    policy, roster = node.config.policy, {k: card for k, card in roster.items() if not card.guest}
    least = min(
        protocol_named(name).least_nodes(
            ProtocolSettings(name, policy.min_threshold or None), len(roster), FIT
        )
        for name in policy.protocols
    )
    if len(roster) < least:
        raise InputError(
            f"{node.roster} has {len(roster)} of the {least} cards that a fit needs. Give the "
            "coordinator's newest bundle to `vgmm node join`. Too few owners need helpers, each "
            "run by an independent party."
        )


def _policy(node: NodeFolder, say: Tell, warn: Tell) -> None:
    policy = node.config.policy
    say(
        f"Policy: protocol {' or '.join(policy.protocols)}, at least {policy.min_rows:,} rows, "
        f"forecast noise of at least {policy.min_forecast_noise:g}."
    )
    say(policy.trust_statement)
    if node.farms:
        say(f"Own noise: blur {policy.blur:g}, min_error_left {policy.min_error_left:g}.")
        if not policy.blur:
            warn("blur is 0, so its training values are safe only while all ledgers are right.")
        if not (policy.min_error_left and policy.min_forecast_noise):
            warn(
                "min_error_left or min_forecast_noise is 0, so another owner's forecasts can give "
                "away its current values."
            )
        if policy.repeatable:
            warn("repeatable is true, so whoever gets its data can take its noise off the draws.")
    for name in policy.protocols:
        if exposure := protocol_named(name).exposure:
            warn(f"The policy allows {name!r}. {exposure}")


def _portfolios(node: NodeFolder, say: Tell) -> None:
    for name, portfolio in node.portfolios().items():
        say(consent.title(portfolio))
        if portfolio.receiver == node.identity.name:
            rows = sum(len(each.issue_times) for each in forecasts_in(node.total_folder(name)))
            say(f"  Its total goes to {node.total_folder(name)}, which has {rows:,} rows.")
            if config := node.config.forecast_sql:
                SqlTable(config, node.path, name, totals=True).prepare()
                say(f"  The table {config.totals} is there.")


def _neighbours(node: NodeFolder, model: FarmModel | None, say: Tell) -> None:
    try:
        found = node.config.policy.exposures(model) if model else []
    except RefusalError as refusal:
        raise InputError(str(refusal)) from None
    if found:
        say("Error left about its most exposed column, where 1 is nothing learned and 0 is exact.")
        say("The first figure assumes that the neighbour also knows every third farm's values:")
    for each in found:
        guard = f"Its guard adds noise of {each.added:.3f}, or it would be {each.unguarded:.2f}."
        say(
            f"  {each.neighbour!r} has {each.guarded:.2f} from one forecast, and by itself "
            f"{each.over_time:.2f} from all. {guard if each.added else 'Its guard adds nothing.'}"
        )


def _farms(
    node: NodeFolder, model: FarmModel | None, say: Tell, warn: Tell, problems: list[str]
) -> None:
    """Each farm by itself, so that one's fault hides nothing about another."""
    own, farms = node.identity.name, node.farms
    if node.config.guest:
        say("Data: none. This node is a guest, which only receives totals.")
    elif not farms:
        say("Data: none, so this node is a helper. Its owner must be independent of the farms'.")
    fleets: dict[str, Fleet] = {}
    for name, source in sources_of(farms).items():
        lead, indent = about(name, "", farms), "" if list(farms) == [own] else "  "
        if indent:
            say(f"Farm {name!r}, with its files in {source.farm.output}:")
        tell, caution = _led(say, indent), _led(warn, lead)
        if model and name not in farms_in(model, own):
            caution(NOT_IN_MODEL)
        if source.farm.name_in_data != name:
            tell(f"It reads {source.farm.name_in_data!r} in the data ({source.farm.table}.read).")
        with _noted(problems, lead):
            fleets[name] = source.whole()
            _data(source, fleets[name].farms[0], tell, caution)
        with _noted(problems, lead):
            _farm_files(node, source.farm, name in farms_in(model, own), tell)
    for notice in _notices(fleets, farms):
        warn(notice)
    problems += _twins(fleet.farms[0] for fleet in fleets.values())
    for name in sorted(set(farms_in(model, own)) - farms.keys()):
        warn(
            f"The model has the farm {name!r}, and node.toml no longer does. Forecasts go on "
            "without it, and the next refit starts afresh."
        )


def _notices(fleets: Mapping[str, Fleet], farms: Mapping[str, FarmFolder]) -> Iterator[str]:
    """Each names its farm or its file. Those that differ only in the farm's table come once."""
    alike: dict[str, dict[str, str]] = {}
    for name, fleet in fleets.items():
        for notice in fleet.notices:
            general = notice.replace(f"[{farms[name].table}.", "[farms.NAME.")
            alike.setdefault(general, {})[name] = notice
    for general, own in alike.items():
        first, *others = own.values()
        yield f"Farms {names.listed(own)}: {general}" if others else first


def _twins(farms: Iterable[FarmData]) -> Iterator[str]:
    """Tables that differ can still lead to one column. Two farms that stand still prove nothing."""
    moving = [farm for farm in farms if np.nanmin(farm.power) < np.nanmax(farm.power)]
    for one, other in combinations(moving, 2):
        if np.array_equal(one.power, other.power, equal_nan=True):
            yield (
                f"The farms {one.name!r} and {other.name!r} read the same series. In node.toml, "
                "give each its own file or query, or its own read.farm or read.power."
            )


def _led(tell: Tell, lead: str) -> Tell:
    return lambda text: tell(lead + text)


def _data(source: FarmSource, farm: FarmData, say: Tell, warn: Tell) -> None:
    data, table = source.farm.config, source.farm.table
    require_plausible_capacity(farm)
    times = farm.times[~np.isnan(farm.power)]
    changes = "".join(f", {size:g} from {iso(when)}" for when, size in farm.capacity_changes)
    say(
        f"Data: {len(times):,} values, one every {farm.step} s, from {iso(times[0])} to "
        f"{iso(times[-1])}. Capacity {capacity_of(farm):g} {farm.unit}{changes}."
    )
    stage = chosen_stage(farm, source.farm.stage, LayoutSettings())
    if time.time() - times[-1] - farm.step > _STALE_SECONDS:
        warn("The newest value is over three hours old. Live forecasts will go without this farm.")
    elif times[-1] > time.time():
        zone = f"timezone under [{table}.read] in node.toml"
        warn(f"The newest value lies in the future. Check {zone}, and this machine's clock.")
    if source.query and source.query.reads_everything:
        warn("The query has no :since, so each forecast reads every row. Add WHERE TIME >= :since.")
    elif source.query:
        source.query.rows(int(times[-1]))  # As a forecast asks, with other parameters than a fit.
    if data.availability or data.availability_sql:
        ends = farm.availability.ends if farm.availability else np.empty(0)
        say(f"Availability: {len(ends):,} listed, {(ends > time.time()).sum():,} not yet ended.")
    if farm.weather is not None:
        _weather(farm.weather, say, warn)
    shared = "goes into the joint model" if data.share_implied else "is not shared"
    if not isinstance(stage, QuantileStage):
        if farm.weather is not None:
            warn(f"The stage {stage.name} makes no use of weather. Leave out {table}.stage.")
        if farm.extras:
            say(f"Each extra column itself {shared} ({table}.share_implied).")
        return
    if isinstance(bought := stage.outside, OutsideFile):
        _bought(bought, say, warn)
    if farm.weather is not None or farm.extras or bought:
        say(f"The output that the farm's other inputs imply {shared} ({table}.share_implied).")


def _bought(bought: OutsideFile, say: Tell, warn: Tell) -> None:
    table = bought.table
    say(f"Bought forecast: the newest was issued at {iso(table.issue_times.max())}.")
    for notice in table.notices:
        warn(notice)
    if table.target_times.max() < time.time():
        warn("No bought forecast reaches the present. Live forecasts will go without it.")


def _weather(runs: WeatherRuns, say: Tell, warn: Tell) -> None:
    issued = np.unique(runs.issue_times)
    say(f"Weather: {len(issued):,} runs, the newest issued at {iso(issued[-1])}.")
    if runs.target_times.max() < time.time():
        warn("No weather run reaches the present. Live forecasts will go without weather.")


def _output(node: NodeFolder, say: Tell) -> FarmModel | None:
    make_folder(node.output, private=True)
    TemporaryFile(dir=node.output).close()
    held = f"model {model.fingerprint[:12]}" if (model := node.model()) else "no model yet"
    say(f"Output: {node.output}{'' if node.config.guest else f', with {held}'}.")
    return model


def _farm_files(node: NodeFolder, farm: FarmFolder, in_model: bool, say: Tell) -> None:
    if farm.output.exists():
        TemporaryFile(dir=farm.output).close()
    if in_model:
        FarmModel.load(farm.model_file)
    rows = sum(len(each.issue_times) for each in farm.forecasts())
    if config := node.config.forecast_sql:
        (table := SqlTable(config, node.path, farm.name)).prepare()
        for problem in filter(None, map(table.shift_problem, farm.forecasts())):
            raise InputError(problem)
        say(f"Forecast table: {config.table} is there. The forecast files have {rows:,} rows.")


def _coordinator(node: NodeFolder, say: Tell, warn: Tell) -> bool:
    """Whether it could be asked."""
    with closing(Link(node.address, node.authority, node.key)) as link:
        try:
            link.require_admitted()
        except UnreachableError as error:
            warn(str(error))
            return False
    say(f"Coordinator: {node.address} has the right certificate, and has admitted this node.")
    for caution in filter(None, [*link.cautions(), link.expiry_warning()]):
        warn(caution)
    return True
