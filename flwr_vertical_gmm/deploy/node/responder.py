"""A running node's answers: the installed client under the newest `node.toml`, and its logbook."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from flwr.app import Context, Message

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.deploy.node.fallback import Fallback
from flwr_vertical_gmm.deploy.node.farm_folder import farms_in
from flwr_vertical_gmm.deploy.node.farm_source import (
    FarmSource,
    SourceEvents,
    SourceHolding,
    sources_of,
)
from flwr_vertical_gmm.deploy.node.folder import CONFIG_FILE, NodeFolder
from flwr_vertical_gmm.deploy.node.logbook import UNUSABLE, Logbook
from flwr_vertical_gmm.deploy.node.record import Cause, Why
from flwr_vertical_gmm.deploy.node.sql.sink import Mirrors
from flwr_vertical_gmm.errors import InputError, RefusalError
from flwr_vertical_gmm.federation.handshake import CLOSE
from flwr_vertical_gmm.federation.packets import Packet
from flwr_vertical_gmm.forecasting.forecast_file import (
    FORECAST_FILE,
    Receipt,
    forecasts_in,
    read_since,
)
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.protocols.session import FIT, FORECAST

_LONGEST_REASON = 500
_CONFIGURATION = "configuration"
_FAULTY = f"Its {CONFIG_FILE} or a key is faulty. Its owner should run vgmm node check."


class Responder:
    """`node` is the folder with the last configuration that could be read."""

    def __init__(
        self,
        node: NodeFolder,
        logbook: Logbook,
        mirrors: Mirrors | None = None,
        totals: Mirrors | None = None,
        fallback: Fallback | None = None,
    ) -> None:
        self._logbook, self._mirrors, self._totals = logbook, mirrors, totals
        self._fallback, self._unusable = fallback, set[str]()
        self._sources: dict[str, FarmSource] = {}
        self._model: FarmModel | None = None
        self._model_stamp: int | None = None
        self._config_text: bytes | None = None
        self._take_up(node)

    def answer(self, message: Message, context: Context) -> Message:
        asked = Packet()
        with suppress(RefusalError):  # The client says what is wrong with it.
            asked = Packet.of(message.content)
        forecast = asked.purpose == FORECAST
        if begins := asked.step == 1:
            self._begin(forecast)
        self._logbook.fitting, self._unusable = asked.purpose == FIT, set()
        reply = self._reply(message, context)
        self._logbook.fitting, failure = False, None
        # Not `Packet.of`: a reply to another release is in that release's format.
        if refusal := reply.content.config_records["header"].get("refusal"):
            self._logbook.refused(context.run_id, str(refusal), asked.purpose)
            failure = Why(Cause.REFUSED, f"This node refused. {refusal!s}")
        elif begins and not (forecast and self._holdings):
            self._logbook.say(f"Run {context.run_id}: joining a {asked.purpose}.")
        elif asked.step == 0 and (request := wire.decode(asked.body)).get("name") == CLOSE:
            # The text is the coordinator's, so it must not pass for lines of the node's own.
            reason = " ".join(str(request.get("reason", "")).split())[:_LONGEST_REASON]
            self._logbook.say(f"Run {context.run_id}: the coordinator gave up. {reason}".strip())
            failure = Why(Cause.CLOSED, f"The coordinator gave up. {reason}".strip())
        if self._fallback and asked.purpose != FIT:
            for farm in self._holdings if failure else self._unusable:
                why = failure or Why(Cause.REFUSED, UNUSABLE)
                self._fallback.failed(farm, self._holdings[farm].abandon(), why)
        return reply

    def watch(self) -> None:
        """Look for a new model, and for forecasts that are overdue. It may have its own thread."""
        with suppress(InputError, OSError):  # The status and the next forecast name such a fault.
            if (stamp := self.node.model_file.stat().st_mtime_ns) != self._model_stamp:
                self._model_stamp, self._model = stamp, self.node.model() or self._model
                if self._model:
                    self._logbook.say(f"Serving model {self._model.fingerprint[:12]}.")
        if self._model:
            served = farms_in(self._model, self._name)
            self._logbook.watch(self._model.layout, self.node.config.overdue_seconds, served)
            if self._fallback:
                self._fallback.act(self.node, self._model, served)

    def _begin(self, forecast: bool) -> None:
        for source in self._sources.values():
            source.expire()
        if forecast:
            self._logbook.forecast_began()
            for holding in self._holdings.values():
                holding.abandon()

    def _reply(self, message: Message, context: Context) -> Message:
        try:
            if (text := (self.node.path / CONFIG_FILE).read_bytes()) != self._config_text:
                if (node := NodeFolder.open(self.node.path)) != self.node:
                    self._take_up(node)
                self._config_text = text
            client = self.node.client_with(self._holdings, self._total)
        except (InputError, OSError) as error:
            self._logbook.problem(None, _CONFIGURATION, str(error))
            return Message(Packet(refusal=_FAULTY).content(), reply_to=message)
        self._logbook.problem(None, _CONFIGURATION, None)
        return client.handle(message, context)

    def _take_up(self, node: NodeFolder) -> None:
        earlier, self._sources = self._sources, sources_of(node.farms, self._events)
        for name in earlier.keys() & self._sources.keys():
            self._sources[name].availability = earlier[name].availability
        self._holdings = {name: SourceHolding(source) for name, source in self._sources.items()}
        self._logbook.keep_farms(node.farms)
        self.node, self._name = node, node.identity.name
        if self._mirrors:
            self._mirrors.follow({name: farm.forecasts for name, farm in node.farms.items()})
        with suppress(InputError, OSError):  # The status names such a fault.
            self._follow_totals(k for k in node.portfolios() if node.total_folder(k).exists())

    def _follow_totals(self, names: Iterable[str]) -> None:
        if self._totals:
            self._totals.follow(
                {k: partial(forecasts_in, self.node.total_folder(k)) for k in names}
            )

    def _total(self, portfolio: str, receipt: Receipt) -> None:
        if self._totals and len(receipt.rows.issue_times):
            self._follow_totals([portfolio])
            self._totals.offer(portfolio, receipt.rows)
        file = self.node.total_folder(portfolio) / FORECAST_FILE
        self._logbook.total(portfolio, _news(receipt, file), receives=file.exists())

    def _events(self, farm: str) -> SourceEvents:
        book = self._logbook
        return SourceEvents(
            partial(book.data_read, farm),
            partial(book.problem, farm),
            partial(self._used, farm),
            partial(self._received, farm),
        )

    def _used(self, farm: str, worked: bool) -> None:
        self._logbook.used(farm, worked)
        if not worked:
            self._unusable.add(farm)

    def _received(self, farm: str, receipt: Receipt) -> None:
        if self._mirrors and len(receipt.rows.issue_times):
            self._mirrors.offer(farm, receipt.rows)
        receipt = _news(receipt, self.node.farms[farm].forecast_file)
        self._logbook.received(farm, receipt)
        if self._fallback:
            self._fallback.received(farm, receipt, self._sources[farm].availability)


def _news(receipt: Receipt, file: Path) -> Receipt:
    """A time that is asked for again may have had its forecast the first time."""
    if not receipt.declined:
        return receipt
    earlier = set(read_since(file, min(receipt.declined) - 1).issue_times.tolist())
    return replace(
        receipt, declined={k: e for k, e in receipt.declined.items() if k not in earlier}
    )
