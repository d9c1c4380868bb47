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

from flwr_vertical_gmm.audit.transcript import Recorder, Transcript
from flwr_vertical_gmm.audit.witness import Witness
from flwr_vertical_gmm.federation.client import VerticalGMMClient, make_client_app
from flwr_vertical_gmm.federation.outcome import FitOutcome
from flwr_vertical_gmm.federation.strategy import VerticalGMMStrategy
from flwr_vertical_gmm.files import write_atomically
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.settings import LayoutSettings, Settings
from flwr_vertical_gmm.simulation import flower_runtime
from flwr_vertical_gmm.simulation.nodes import SimulatedNodes, with_local_causes
from flwr_vertical_gmm.simulation.run import Listener
from flwr_vertical_gmm.simulation.server import forecast_test_period
from flwr_vertical_gmm.tables import Table


class Record(NamedTuple):
    outcome: FitOutcome
    fit: Transcript
    forecast: Transcript


def recorded(
    settings: Settings,
    witnesses: dict[str, Witness],
    work: Path,
    watched: Collection[str],
    listener: Listener,
) -> tuple[Record, Path]:
    """The record, and a farm's model file. Afterwards the witnesses hold what they have seen."""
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
        settings, nodes=len(nodes.names), on_round=listener.on_round, on_warning=listener.on_warning
    )
    tapped = cast(Grid, _Tapped(grid, recorder))
    strategy.start(tapped)
    listener.on_fitted()
    forecast_test_period(tapped, strategy)
    return Record(strategy.outcome, *recorder.transcripts)


class _Tapped:
    """As much of a grid as the strategy uses."""

    def __init__(self, grid: Grid, recorder: Recorder) -> None:
        self._grid, self._recorder, self.get_node_ids = grid, recorder, grid.get_node_ids

    def send_and_receive(self, messages: list[Message], *, timeout: float) -> Iterable[Message]:
        sent = {message.metadata.dst_node_id: message for message in messages}
        replies = list(self._grid.send_and_receive(messages, timeout=timeout))
        for reply in replies:
            if not reply.has_error():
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
