"""Checking a node's folder without joining a run."""

import time
from collections.abc import Callable
from tempfile import TemporaryFile

import numpy as np

from flwr_vertical_gmm.deploy import certificates
from flwr_vertical_gmm.deploy.address import Address
from flwr_vertical_gmm.deploy.cards import NodeCard
from flwr_vertical_gmm.deploy.documents import require_private
from flwr_vertical_gmm.deploy.node_config import DataConfig
from flwr_vertical_gmm.deploy.node_folder import KEY_FILE, NodeFolder
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.client import IDENTITY_FILE, MODEL_FILE
from flwr_vertical_gmm.forecasting.series import capacity_of
from flwr_vertical_gmm.forecasting.stages.choice import chosen_stage
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.session import FIT
from flwr_vertical_gmm.secure.identity import load_roster
from flwr_vertical_gmm.settings import LayoutSettings, ProtocolSettings
from flwr_vertical_gmm.settings.layout import iso

Tell = Callable[[str], None]
_STALE_SECONDS = 3 * 3600


def check(node: NodeFolder, say: Tell, warn: Tell) -> None:
    """Say what the node will do. Raises one `InputError` with everything that stands in its way."""
    parts: list[Callable[[], None]] = [
        lambda: check_keys(node),
        lambda: _roster(node, say),
        lambda: _policy(node, say, warn),
        lambda: _data(node, node.config.data, say, warn) if node.config.data else say(_HELPER),
        lambda: _output(node, say),
        lambda: _coordinator(node, say, warn),
    ]
    problems = []
    for part in parts:
        try:
            part()
        except InputError as error:
            problems.append(str(error))
        except OSError as error:
            problems.append(f"{error.filename}: {error.strerror}. Check the path and permissions.")
    if problems:
        raise InputError("\n".join(dict.fromkeys(problems)))


_HELPER = "Data: none, so this node is a helper."


def check_keys(node: NodeFolder) -> None:
    require_private(node.path, node.path / IDENTITY_FILE, node.path / KEY_FILE)
    node.card  # noqa: B018 (raises if either key is damaged)


def _roster(node: NodeFolder, say: Tell) -> None:
    roster, own = load_roster(node.roster), node.identity.card
    for path in node.roster.glob("[!.]*.json"):
        NodeCard.load(path)
    say("Roster: compare each fingerprint with that node's owner.")
    for name, card in roster.items():
        say(f"  {card.fingerprint}  {name}{' (this node)' if card == own else ''}")
    if roster.get(own.name) != own:
        raise InputError(f"{node.roster} lacks this node's own card. Copy it back from a peer.")
    policy = node.config.policy
    least = min(
        protocol_named(name).least_nodes(
            ProtocolSettings(name, policy.min_threshold or None), len(roster), FIT
        )
        for name in policy.protocols
    )
    if len(roster) < least:
        raise InputError(
            f"{node.roster} has {len(roster)} of the {least} cards that a fit needs. Copy every "
            "other node's card there. If the farms are too few, add helper nodes."
        )


def _policy(node: NodeFolder, say: Tell, warn: Tell) -> None:
    policy = node.config.policy
    say(
        f"Policy: protocol {' or '.join(policy.protocols)}, at least {policy.min_rows:,} rows, "
        f"forecast noise of at least {policy.min_forecast_noise:g}."
    )
    for name in policy.protocols:
        if exposure := protocol_named(name).exposure:
            warn(f"The policy allows {name!r}. {exposure}")


def _data(node: NodeFolder, data: DataConfig, say: Tell, warn: Tell) -> None:
    fleet = node.read(data)
    farm = fleet.farms[0]
    times = farm.times[~np.isnan(farm.power)]
    for notice in fleet.notices:
        warn(notice)
    say(
        f"Data: {len(times):,} values, one every {farm.step} s, from {iso(times[0])} to "
        f"{iso(times[-1])}. Capacity {capacity_of(farm):g} {farm.unit}."
    )
    chosen_stage(farm, node.stage, LayoutSettings())
    if time.time() - times[-1] - farm.step > _STALE_SECONDS:
        warn("The newest value is over three hours old. Live forecasts will go without this farm.")
    elif times[-1] > time.time():
        warn("The newest value lies in the future. Check the reading option timezone.")


def _output(node: NodeFolder, say: Tell) -> None:
    node.output.mkdir(mode=0o700, parents=True, exist_ok=True)
    TemporaryFile(dir=node.output).close()
    path = node.output / MODEL_FILE
    held = f"model {FarmModel.load(path).fingerprint[:12]}" if path.exists() else "no model yet"
    say(f"Output: {node.output}, with {held}.")


def _coordinator(node: NodeFolder, say: Tell, warn: Tell) -> None:
    address = Address.of(node.config.coordinator)
    if problem := certificates.unreachable(address, node.authority):
        warn(problem)
    else:
        say(f"Coordinator: {address} answers with the right certificate.")
