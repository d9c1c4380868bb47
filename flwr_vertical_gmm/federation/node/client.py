"""The Flower client: one node, made afresh for each message."""

import os
import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

from filelock import FileLock, Timeout
from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.errors import InputError, Kind, RefusalError
from flwr_vertical_gmm.federation import packets
from flwr_vertical_gmm.federation.handshake import CLOSE, CONSULT
from flwr_vertical_gmm.federation.node import admission
from flwr_vertical_gmm.federation.node.agreements import NEVER, Agreements, Terms
from flwr_vertical_gmm.federation.node.books import Books
from flwr_vertical_gmm.federation.node.dispatch import Dispatcher, settings_in
from flwr_vertical_gmm.federation.node.holdings import FarmHolding, Holding
from flwr_vertical_gmm.federation.node.model_files import MODEL_FILE, ModelFiles
from flwr_vertical_gmm.federation.node.resources import ERROR_FILE, TRACE_FILE, Outputs, Resources
from flwr_vertical_gmm.federation.node.session_state import SessionState
from flwr_vertical_gmm.federation.packets import OtherReleaseError, Packet
from flwr_vertical_gmm.federation.policy import Policy
from flwr_vertical_gmm.files import make_folder
from flwr_vertical_gmm.forecasting.forecast_file import Receipt
from flwr_vertical_gmm.portfolio import Portfolio
from flwr_vertical_gmm.protocols.session import FIT, FORECAST
from flwr_vertical_gmm.secure.identity import Card, Identity, load_roster
from flwr_vertical_gmm.settings.bounds import require_scenario_count

__all__ = [
    "ERROR_FILE",
    "IDENTITY_FILE",
    "MODEL_FILE",
    "TRACE_FILE",
    "VerticalGMMClient",
    "make_client_app",
]
IDENTITY_FILE, PORTFOLIOS_FOLDER = "identity.json", "portfolios"
_LOCK_SECONDS = 600


class HoldingsError(RefusalError, InputError):
    """A client cannot take these holdings. The text names only farms, so it may leave the node."""


class VerticalGMMClient:
    """An owner with its farms, or a helper with no data.

    Args:
        folder: The node's own folder, for its identity, its state and its model.
        holding: The node's farms by name, or the one farm that has the node's name. None makes it
            a helper, which an independent party must run.
        roster: A folder with the card of every node that it trusts, its own included.
        policy: What its owner allows.
        model_file: Where to keep the model, if not in `folder`.
        farms_folder: Each farm with another name than the node's keeps its copy of the model in a
            folder of its name there. None is `farms`, beside `model_file`. Totals go into
            `portfolios`, beside that.
        scenarios: How many trajectories to write beside each farm's and each total's forecasts.
        guest: Whether the node only receives totals. It then has no farm, and gets no model.
        on_total: Is told of each portfolio by name, once a batch of issue times is on disk.

    Examples:
        A node is enrolled once, and its client is then made for each message:

        >>> from flwr_vertical_gmm import ArrayHolding, VerticalGMMClient
        >>> VerticalGMMClient.enrol("north", folder="north", roster="roster").name
        'north'
        >>> client = VerticalGMMClient("north", ArrayHolding([[0.1], [0.4]]), roster="roster")
    """

    def __init__(
        self,
        folder: str | Path,
        holding: Holding | Mapping[str, Holding] | None,
        roster: str | Path,
        *,
        policy: Policy | None = None,
        model_file: str | Path | None = None,
        farms_folder: str | Path | None = None,
        scenarios: int = 0,
        guest: bool = False,
        on_total: Callable[[str, Receipt], None] | None = None,
    ) -> None:
        self._folder, self._roster = Path(folder), Path(roster)
        identity, policy = Identity.load(self._folder / IDENTITY_FILE), policy or Policy()
        farms = _by_farm(holding, identity.name)
        path = Path(model_file or self._folder / MODEL_FILE)
        farms_folder = Path(farms_folder or path.parent / "farms")
        models = ModelFiles(identity.name, path, farms_folder)
        require_scenario_count(scenarios)
        if guest and farms:
            raise HoldingsError("A guest only receives totals. Give it no holding.")
        outputs = Outputs(farms_folder.parent / PORTFOLIOS_FOLDER, scenarios, on_total)
        books = Books(self._folder, identity, models, policy)
        self._own = Resources(self._folder, identity, farms, policy, models, books, outputs, guest)

    @staticmethod
    def enrol(name: str, folder: str | Path, roster: str | Path, *, guest: bool = False) -> Card:
        """Give the node in `folder` an identity, if it has none, and put its card in `roster`."""
        path = Path(folder) / IDENTITY_FILE
        if not name.strip():
            raise InputError("A node's name is empty. Give it its owner's name.")
        if not path.exists():
            make_folder(path.parent, private=True)
            Identity(name).save(path)
        card = replace(Identity.load(path).card, guest=guest)
        if card.name != name:
            raise InputError(f"{folder} belongs to {card.name!r}. Give {name!r} its own folder.")
        if load_roster(Path(roster)).get(name, card) != card:
            raise InputError(f"{roster} already has another node named {name!r}. Rename one.")
        card.save_in(Path(roster))
        return card

    def agree(
        self, portfolios: Sequence[Portfolio], owners: Mapping[str, str] | None = None
    ) -> None:
        """Agree to those of `portfolios` that have one of the node's farms, or that it receives.

        Give all of a receiver's portfolios: they replace its earlier ones, but for the node's own
        totals. One runs only if all its owners were given the same overlapping ones.

        Args:
            owners: Each farm's node. None is as the node's model has them.
        """
        try:  # A forecast must not give parts under the old terms once the new have their start.
            with self._lock(FORECAST):
                Agreements(self._folder).change(*self.terms(portfolios, owners))
        except Timeout:
            raise InputError("The node is busy with a forecast. Try again in a minute.") from None

    def terms(
        self, portfolios: Sequence[Portfolio], owners: Mapping[str, str] | None = None
    ) -> Terms:
        """What `agree` would store."""
        own, model = self._own, self._own.models.held()[0]
        last = own.books.answers.times_in_totals()[1] if own.holdings else None
        owners = owners or (model.owners if model else {})
        return Agreements(self._folder).proposed(portfolios, own, owners, last or NEVER)

    def withdraw(self, *names: str) -> None:
        """End the agreement to the portfolios of these names. What has been written stays."""
        Agreements(self._folder).change(dropped=names)

    def ledger_report(self) -> list[str]:
        """What the node has released and what is left, in plain sentences."""
        role = "guest" if self._own.guest else "helper"
        return self._own.books.report() if self._own.holdings else [f"A {role} keeps no ledger."]

    def rebuild_ledger(self) -> None:
        """Replace a damaged or missing ledger by one that knows only the models that are held."""
        self._own.books.rebuild()

    def restored(self, *, fits_lost: bool = True) -> None:
        """Call it once the node's folder has come from a backup, before the node answers again.

        The node then counts every issue time until now as answered, and every row as used up.

        Args:
            fits_lost: False if no fit has begun since the backup, which spares the rows.
        """
        for purpose in (FIT, FORECAST):  # A step that is answered again would reuse its masks.
            SessionState(self._folder / "state" / purpose).erase()
        if self._own.holdings:
            self._own.books.restored(fits_lost=fits_lost)

    def handle(self, message: Message, context: Context) -> Message:
        """Answer a message. It never raises, since Flower would send the error's text away."""
        self._own.books.forget()
        try:
            packet = Packet.of(message.content)
            if packet.purpose not in (FIT, FORECAST):
                raise wire.wrong_shape()
            with self._lock(packet.purpose):
                reply = self._answer(packet, context.run_id)
        except OtherReleaseError as error:
            return Message(error.reply(), reply_to=message)
        except RefusalError as refusal:
            reply = Packet(refusal=str(refusal), kind=refusal.kind.value)
        except Timeout:
            busy = "It is still busy with an earlier message. Resume the run once it has finished."
            reply = Packet(refusal=busy, kind=Kind.INTERRUPTED.value)
        except Exception as error:
            reply = Packet(refusal=self._own.kept_secret(error)[0])
        return Message(replace(reply, sender=self._own.identity.name).content(), reply_to=message)

    def _lock(self, purpose: str) -> FileLock:
        return FileLock(self._folder / f".{purpose}.lock", timeout=_LOCK_SECONDS)

    def _answer(self, packet: Packet, run_id: int) -> Packet:
        """Each step is answered once. A repeat gets the stored reply, so no mask serves twice."""
        outside = wire.decode(packet.body) if packet.step == 0 else {}
        if outside.get("name") == CONSULT:
            if self._own.guest:
                return Packet(body=wire.encode({"advice": None}))
            terms = outside["fields"]
            advice = admission.advice(self._own, settings_in(terms), terms["nodes"])
            return Packet(body=wire.encode({"advice": wire.plain(advice)}))
        if outside.get("name") == CLOSE:
            with suppress(RefusalError):  # It never joined that session, and holds nothing of it.
                self._state(packet).erase()
            return Packet()
        state = self._state(packet)
        repeated = packet.step == state.step > 0
        if not repeated and (packet.fetch or packet.step != state.step + 1):
            raise RefusalError(
                f"Step {packet.step} is replayed or out of order: it has answered {state.step}. "
                "Check the relay, then resume the run.",
                kind=Kind.INTERRUPTED,
            )
        if not packet.fetch:
            self._check_size(packet)
            if packet.part < packet.parts - 1:
                if not repeated:
                    state.keep_request_part(packet.part, packet.body)
                return Packet(step=packet.step, parts=0)
            digest = sha256(packet.body).digest()
            if not repeated:
                request = wire.decode(b"".join([*state.request_parts(packet.part), packet.body]))
                steps = Dispatcher(
                    self._own, lambda: load_roster(self._roster), state, packet.purpose
                )
                state.commit(request["name"], digest, wire.encode(steps.answer(request, run_id)))
            elif digest != state.request:
                raise RefusalError(
                    f"It has answered step {packet.step}, and now got another message for it. "
                    "Check the relay, then resume the run.",
                    kind=Kind.INTERRUPTED,
                )
        part = packet.part if packet.fetch else 0
        return Packet(
            step=state.step, part=part, parts=state.reply_parts, body=state.reply_part(part)
        )

    def _state(self, packet: Packet) -> SessionState:
        """A new session replaces the last one of its purpose, also a damaged one."""
        folder = self._folder / "state" / packet.purpose
        try:
            state = SessionState.load(folder)
        except RefusalError:
            if packet.step > 1:
                raise
            return SessionState(folder, packet.session)
        if state.session == packet.session:
            return state
        if packet.step != 1 and (state.session or packet.step):
            raise RefusalError(
                "It is not in this session: its state is gone, or another run has started. "
                "Run one fit at a time, and resume this one.",
                kind=Kind.INTERRUPTED,
            )
        return SessionState(folder, packet.session)

    def _check_size(self, packet: Packet) -> None:
        if not 0 <= packet.part < packet.parts:
            raise wire.wrong_shape()
        last = len(packet.body) if packet.part == packet.parts - 1 else 1
        if (packet.parts - 1) * packets.PART_BYTES + last > self._own.policy.max_payload_bytes:
            raise RefusalError(
                f"A request exceeds the {self._own.policy.max_payload_bytes:,} bytes that its "
                "policy allows. Use fewer rows, or ask the node's owner to raise the limit."
            )


def _by_farm(holding: Holding | Mapping[str, Holding] | None, node: str) -> dict[str, Holding]:
    if isinstance(holding, list | tuple | set) and not hasattr(holding, "table"):
        raise HoldingsError(
            f"The client's holding cannot be a {type(holding).__name__}. Give each farm's holding "
            "by its name, as in {'north': holding}."
        )
    if not isinstance(holding, Mapping):
        return {} if holding is None else {node: holding}
    if not all(isinstance(name, str) and name.strip() for name in holding):
        raise HoldingsError("A farm's name is empty, or is no text. Give each farm a name.")
    folders: dict[str, str] = {}
    for name, each in holding.items():
        if isinstance(each, FarmHolding):
            first = folders.setdefault(os.path.realpath(each.forecast_file.parent), name)
            if first != name:
                raise HoldingsError(
                    f"The farms {first!r} and {name!r} have their forecast files in one folder, "
                    "where each would overwrite the other's files. Give each FarmHolding a folder "
                    "of its own, as in farms/NAME/forecast.csv."
                )
    return dict(sorted(holding.items()))


def make_client_app(client_fn: Callable[[Context], VerticalGMMClient]) -> ClientApp:
    """A `ClientApp` that hands each message to a new client from `client_fn`.

    Args:
        client_fn: Makes the node's client from Flower's context.

    Examples:
        >>> from flwr_vertical_gmm import VerticalGMMClient, make_client_app
        >>> def helper(context):
        ...     return VerticalGMMClient(context.node_config["folder"], None, "roster")
        >>> type(make_client_app(helper)).__name__
        'ClientApp'
    """

    def handle(message: Message, context: Context) -> Message:
        try:
            client = client_fn(context)
        except Exception as error:
            return Message(Packet(refusal=_why_no_client(error)).content(), reply_to=message)
        return client.handle(message, context)

    app = ClientApp()
    for register in (app.train, app.evaluate, app.query):
        register()(handle)
    return app


def _why_no_client(error: Exception) -> str:
    """The error's own text may quote data, and there is no folder yet to keep it in."""
    if isinstance(error, RefusalError):
        return str(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    return (
        f"Its client could not be made: {type(error).__name__} in {Path(place.filename).name}, "
        f"line {place.lineno}. Its owner should check its configuration and its identity file."
    )
