"""A node's peak memory: one node of a real fit runs in a process of its own."""

from pathlib import Path
from tempfile import TemporaryDirectory

from flwr.app import Context, Message, RecordDict

from experiments.metering import fresh_process, peak_megabytes
from flwr_vertical_gmm import Policy
from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.federation.node.client import make_client_app
from flwr_vertical_gmm.federation.node.holdings import ArrayHolding
from flwr_vertical_gmm.federation.packets import Packet
from flwr_vertical_gmm.federation.runtime import flower_internals
from flwr_vertical_gmm.federation.runtime.embedded import EmbeddedGrid
from flwr_vertical_gmm.federation.server.strategy import VerticalGMMStrategy
from flwr_vertical_gmm.federation.server.transport import QUERY
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.simulation.nodes import SimulatedNodes, simulated_client


def node_megabytes(parts: dict[str, Floats], settings: Settings) -> float:
    """Above what the process held after its imports."""
    name, protocol = next(iter(parts)), settings.protocol.name
    with TemporaryDirectory() as work, fresh_process() as process:
        nodes = SimulatedNodes(Path(work), {n: ArrayHolding(x) for n, x in parts.items()}, settings)
        baseline = process.submit(_after_imports, protocol).result()

        class Elsewhere:
            def handle(self, message: Message, context: Context) -> Message:
                packet = Packet.of(message.content)
                reply = process.submit(_answer, Path(work), name, parts[name], protocol, packet)
                return Message(reply.result().content(), reply_to=message)

        app = make_client_app(
            lambda context: (
                nodes.client(context) if context.node_config["partition-id"] else Elsewhere()
            )
        )
        quiet = {"on_round": lambda _: None, "on_warning": len, "on_notice": len}
        with EmbeddedGrid(app, len(nodes.names)) as grid:
            VerticalGMMStrategy(settings, nodes=len(nodes.names), **quiet).start(grid)
        return process.submit(peak_megabytes).result() - baseline


def _after_imports(protocol: str) -> float:
    protocol_named(protocol)
    return peak_megabytes()


def _answer(work: Path, name: str, values: Floats, protocol: str, packet: Packet) -> Packet:
    context = Context(flower_internals.ensure_run(), 100, {}, RecordDict(), {})
    message = Message(packet.content(), context.node_id, QUERY)
    flower_internals.assign_id(message)
    policy = Policy.accepting(protocol)
    client = simulated_client(work / "0", name, {name: ArrayHolding(values)}, policy, None)
    return Packet.of(client.handle(message, context).content)
