"""The SuperLink's Control API, for the coordinator's commands: nodes and runs."""

import os
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from hashlib import sha256
from typing import NamedTuple

import httpx

from flwr_vertical_gmm.deploy import certificates
from flwr_vertical_gmm.deploy.cards import NodeCard
from flwr_vertical_gmm.deploy.coordinator.folder import CoordinatorFolder
from flwr_vertical_gmm.errors import FederationError
from flwr_vertical_gmm.federation.runtime import launch
from flwr_vertical_gmm.federation.runtime.flower_internals import (
    ControlHttpClient,
    bundled,
    control_pb2,
    fab_pb2,
    node_pb2,
    user_config_to_proto,
)
from flwr_vertical_gmm.settings.parsing import Scalar


class SuperLinkDownError(FederationError):
    """The SuperLink is not running, or hangs."""


class CertificateError(FederationError):
    """The SuperLink runs, and no restart will help."""


class NodeState(NamedTuple):
    """An admitted node. `node_id` is None if the SuperLink has not named it."""

    card: NodeCard
    node_id: int | None
    online: bool

    @property
    def guest(self) -> bool:
        return self.card.card.guest

    @property
    def name(self) -> str:
        return self.card.card.name


class RunState(NamedTuple):
    """A run. `ending` is empty until it is `completed`, `failed` or `stopped`."""

    run_id: int
    task: str
    status: str
    ending: str
    details: str


class Control:
    def __init__(self, folder: CoordinatorFolder, api: ControlHttpClient) -> None:
        self._folder, self._api = folder, api

    def nodes(self) -> list[NodeState]:
        registered = self._registered()
        return [
            NodeState(card, *registered.get(card.flower_key, (None, False)))
            for card in self._folder.cards()
        ]

    def register(self, cards: list[NodeCard]) -> None:
        """Let exactly these nodes connect."""
        wanted = {card.flower_key: card.card.name for card in cards}
        registered = self._registered()
        for key in registered.keys() - wanted.keys():
            self._api.UnregisterNode(control_pb2.UnregisterNodeRequest(node_id=registered[key][0]))
        seen = {node.public_key for node in self._listed()}
        for key in wanted.keys() - seen:
            self._api.RegisterNode(control_pb2.RegisterNodeRequest(public_key=key))
        if names := [repr(wanted[key]) for key in (wanted.keys() & seen) - registered.keys()]:
            raise FederationError(
                f"Flower takes no removed node back: {', '.join(sorted(names))}. "
                "Restart `vgmm coordinator start`."
            )

    def start(self, config: Mapping[str, Scalar]) -> int:
        """What `flwr run` does with the folder's app, without the seconds of starting it."""
        self._folder.write_app()
        content = bundled(self._folder.app)
        request = control_pb2.StartRunRequest(
            fab=fab_pb2.Fab(hash_str=sha256(content).hexdigest(), content=content),
            override_config=user_config_to_proto(dict(config)),
        )
        return self._api.StartRun(request).run_id

    def runs(self, run_id: int | None = None) -> list[RunState]:
        """That run, or the latest ones. Listing a finished run makes Flower free its messages."""
        request = control_pb2.ListRunsRequest(run_id=run_id, limit=None if run_id else 50)
        runs = sorted(self._api.ListRuns(request).run_dict.values(), key=lambda run: run.pending_at)
        return [
            RunState(
                run.run_id,
                run.override_config["run.task"].string or "fit",
                run.status.status,
                run.status.sub_status,
                run.status.details,
            )
            for run in runs
        ]

    def stop(self, run_id: int) -> None:
        self._api.StopRun(control_pb2.StopRunRequest(run_id=run_id))

    def _registered(self) -> dict[bytes, tuple[int, bool]]:
        return {
            node.public_key: (node.node_id, node.status == "online")
            for node in self._listed()
            if node.status != "unregistered"
        }

    def _listed(self) -> list[node_pb2.NodeInfo]:
        return list(self._api.ListNodes(control_pb2.ListNodesRequest()).nodes_info)


@contextmanager
def control(folder: CoordinatorFolder, timeout: float = 30) -> Iterator[Control]:
    os.environ.update(launch.no_proxy_for_loopback())
    address, trust = folder.config.control_address, certificates.trusting(folder.authority)
    url, own = f"https://{address}", not folder.config.superlink
    try:
        with closing(ControlHttpClient(url, verify=trust, timeout=timeout)) as api:
            yield Control(folder, api)
    except httpx.TransportError as error:
        if fault := certificates.fault_behind(error):
            remedy = (
                certificates.RENEW if own else f"Ask its operator for a new {folder.authority}."
            )
            raise CertificateError(
                f"The SuperLink's certificate is not accepted: {fault.verify_message}. Check this "
                f"machine's clock. {remedy}"
            ) from None
        remedy = "Start it with `vgmm coordinator start`." if own else f"Check {address}."
        raise SuperLinkDownError(f"The SuperLink does not answer. {remedy}") from None
    except httpx.HTTPStatusError as error:
        raise FederationError(
            f"The SuperLink declined a request, perhaps because it was restarted: "
            f"{error.response.text[:300]}"
        ) from None
