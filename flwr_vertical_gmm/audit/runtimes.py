"""Running an audit's federation with every message recorded, on either simulation runtime.

On Flower's runtime the apps are other processes. They get the witnesses, and return the record, as
pickles in the audit's own temporary folder, which nobody else can write to.
"""

import pickle
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

from flwr.app import Context, Message
from flwr.serverapp import Grid, ServerApp

from flwr_vertical_gmm.audit.recording_holding import RecordingHolding
from flwr_vertical_gmm.audit.transcript import Recorder, Transcript
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.farm_columns import Table
from flwr_vertical_gmm.federation.node.client import VerticalGMMClient, make_client_app
from flwr_vertical_gmm.federation.packets import Packet
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.federation.server.outcome import FitOutcome
from flwr_vertical_gmm.federation.server.strategy import VerticalGMMStrategy
from flwr_vertical_gmm.files import write_atomically
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.settings import LayoutSettings, Settings
from flwr_vertical_gmm.settings.layout import seconds
from flwr_vertical_gmm.simulation import flower_runtime
from flwr_vertical_gmm.simulation.nodes import (
    SimulatedNodes,
    forecast_test_period,
    with_local_causes,
)


class Record(NamedTuple):
    outcome: FitOutcome
    fit: Transcript


def recorded(
    settings: Settings,
    witnesses: dict[str, RecordingHolding],
    work: Path,
    watched: Collection[str],
    listener: Listener,
) -> tuple[Record, Path]:
    """The record, and a farm's model file. Afterwards the witnesses hold what they have seen."""
    if settings.runtime.name == "local":
        raise InputError("An audit cannot listen to the runtime local. Give embedded or flower.")
    nodes = SimulatedNodes(work / "nodes", witnesses, settings)
    model_file = nodes.model_file(nodes.names[0])
    if settings.runtime.name == "embedded":
        with nodes.grid() as grid:
            return _conduct(grid, settings, nodes, work, watched, listener), model_file

    stored = {name: _Stored(work / f"witness-{k}") for k, name in enumerate(witnesses)}
    for name, each in stored.items():
        _save(each.path, witnesses[name])
    _save(work / "job", (settings, SimulatedNodes(work / "nodes", stored, settings), watched))
    with with_local_causes(work):
        flower_runtime.run_module(__name__, {"run.out": str(work)}, len(nodes.names), settings)
    witnesses.update({name: _load(each.path) for name, each in stored.items()})
    record: Record = _load(work / "record")
    exposure = protocol_named(settings.protocol.name).exposure
    for warning in filter(None, [exposure, *record.outcome.warnings]):
        listener.on_warning(warning)
    return record, model_file


def _conduct(
    grid: Grid,
    settings: Settings,
    nodes: SimulatedNodes,
    work: Path,
    watched: Collection[str],
    listener: Listener,
) -> Record:
    recorder = Recorder(work / "messages", lambda name: nodes.model_file(name).parent, watched)
    strategy = VerticalGMMStrategy(
        settings,
        nodes=len(nodes.names),
        on_round=listener.on_round,
        on_warning=listener.on_warning,
        on_notice=listener.on_notice,
    )
    tapped = _Tapped(grid, recorder)
    strategy.start(cast(Grid, tapped))
    listener.on_fitted()
    forecast_test_period(grid, strategy)
    outcome, data = strategy.outcome, settings.data
    if outcome.threshold and data.test_from and data.test_until:
        # A node answers a second time if another is away, since a late farm needs that.
        tapped.away = outcome.farms[-1] if len(outcome.farms) > 2 else outcome.helpers[0]
        strategy.forecast(cast(Grid, tapped), seconds(data.test_from), seconds(data.test_until))
    return Record(outcome, recorder.transcripts[0])


class _Tapped:
    """As much of a grid as the strategy uses. It records fits, and can hide the node `away`."""

    def __init__(self, grid: Grid, recorder: Recorder) -> None:
        self._grid, self._recorder = grid, recorder
        self._names: dict[int, str] = {}
        self.away = ""

    def get_node_ids(self) -> list[int]:
        return [node for node in self._grid.get_node_ids() if self._names.get(node) != self.away]

    def send_and_receive(self, messages: list[Message], *, timeout: float) -> Iterable[Message]:
        sent = {message.metadata.dst_node_id: message for message in messages}
        replies = list(self._grid.send_and_receive(messages, timeout=timeout))
        for reply in replies:
            if not reply.has_error() and not self.away:
                self._names[reply.metadata.src_node_id] = Packet.of(reply.content).sender
                self._recorder(sent[reply.metadata.src_node_id], reply)
        return replies


class _Stored(NamedTuple):
    """A witness that lasts from one message's process to the next."""

    path: Path

    def table(self, layout: LayoutSettings) -> Table:
        return cast(Table, self._call("table", layout))

    def current(self, model: Any, times: Any) -> Any:
        return self._call("current", model, times)

    def receive(self, model: Any, answers: Sequence[Any]) -> None:
        self._call("receive", model, answers)

    def _call(self, method: str, *arguments: Any) -> Any:
        witness = _load(self.path)
        result = getattr(witness, method)(*arguments)
        _save(self.path, witness)
        return result


def _save(path: Path, value: object) -> None:
    write_atomically(path, pickle.dumps(value), private=True)


def _load(path: Path) -> Any:
    return pickle.loads(path.read_bytes())


def _client(context: Context) -> VerticalGMMClient:
    nodes: SimulatedNodes = _load(Path(str(context.run_config["run.out"])) / "job")[1]
    return nodes.client(context)


client = make_client_app(_client)
server = ServerApp()


@server.main()
def _serve(grid: Grid, context: Context) -> None:
    work = Path(str(context.run_config["run.out"]))
    settings, nodes, watched = _load(work / "job")
    _save(work / "record", _conduct(grid, settings, nodes, work, watched, Listener()))
