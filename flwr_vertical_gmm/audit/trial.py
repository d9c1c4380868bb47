"""The run that an audit examines: a real federation, with everything written down."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.audit.transcript import Recorder, Transcript
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.errors import FederationError, TooFewRowsError
from flwr_vertical_gmm.federation import handshake
from flwr_vertical_gmm.federation.outcome import FitOutcome
from flwr_vertical_gmm.federation.strategy import VerticalGMMStrategy
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.protocols.session import FIT, Session
from flwr_vertical_gmm.settings import LayoutSettings, Settings
from flwr_vertical_gmm.settings.layout import seconds
from flwr_vertical_gmm.simulation import fleet
from flwr_vertical_gmm.simulation.nodes import SimulatedNodes
from flwr_vertical_gmm.simulation.run import Listener
from flwr_vertical_gmm.tables import Answer, Table


@dataclass(eq=False)
class Witness:
    """A farm's holding that remembers what it put in and what it got.

    Attributes:
        times: The issue times.
        values: (n, width) its columns at those times.
        output: (n,) its output then, per unit of capacity.
    """

    forecaster: Forecaster
    training: Table
    times: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    values: Floats = field(init=False, repr=False)
    output: Floats = field(init=False, repr=False)
    answers: list[Answer] = field(default_factory=list)

    def table(self, layout: LayoutSettings) -> Table:
        return self.training

    def current(self, model: FarmModel, times: Integers) -> Floats:
        self.times, self.values = times, self.forecaster.current(model, times)
        self.output = self.forecaster.series(model).output(times, [0])[:, 0]
        return self.values

    def receive(self, model: FarmModel, answers: Sequence[Answer]) -> None:
        self.answers += answers

    @property
    def spans(self) -> Floats:
        """What stands for capacity in each column: 1 for plain output, and else its range."""
        if str(self.training.local["stage"]) == "none" and not self.forecaster.farm.extras:
            return np.ones(self.training.values.shape[1])
        spans: Floats = np.ptp(self.training.values, axis=0)
        return np.where(spans > 0, spans, 1.0)


@dataclass(frozen=True, eq=False)
class Trial:
    """A finished run.

    Attributes:
        witnesses: By each farm's place among the session's members.
        rows: (I, D) the truth: the rows that the model was fitted on.
        common_rows: How many rows the farms have in common, of which those may be a sample.
    """

    session: Session
    outcome: FitOutcome
    model: FarmModel
    witnesses: dict[int, Witness]
    rows: Floats = field(repr=False)
    common_rows: int
    fit: Transcript
    forecast: Transcript


def run_trial(
    settings: Settings,
    farms: tuple[FarmData, ...],
    work: Path,
    most_rows: int,
    watched: Collection[str],
    listener: Listener,
) -> Trial:
    """Fit and forecast as `simulate` does. The transcripts last as long as the folder `work`."""
    settings = fleet.scheduled(settings, farms)
    witnesses = {farm.name: _witness(farm, settings) for farm in farms}
    common = reduce(np.intersect1d, (each.training.slots for each in witnesses.values()))
    # Rows at even steps could all fall on one hour of the day.
    shuffled = np.random.default_rng(settings.model.seed).permutation(common)
    for witness in witnesses.values():
        witness.training = _without(witness.training, shuffled[most_rows:])

    nodes = SimulatedNodes(work / "nodes", witnesses, settings)
    recorder = Recorder(work / "messages", lambda name: nodes.model_file(name).parent, watched)
    strategy = VerticalGMMStrategy(
        settings, nodes=len(nodes.names), on_round=listener.on_round, on_warning=listener.on_warning
    )
    assert settings.data.test_from and settings.data.test_until
    period = seconds(settings.data.test_from), seconds(settings.data.test_until)
    try:
        with nodes.grid(recorder) as grid:
            strategy.start(grid)
            listener.on_fitted()
            if absent := strategy.forecast(grid, *period).absent:
                reasons = (f"{name!r}: {reason}" for name, reason in absent.items())
                raise FederationError("\n".join(["The forecast stopped.", *reasons]))
    except TooFewRowsError as error:
        cause = fleet.least_overlapping(farms, settings)
        if len(common) > most_rows:
            cause = (
                f"The audit took only {most_rows} of their {len(common)} rows. Let it take more."
            )
        raise TooFewRowsError(f"{error}\n{cause}") from None

    fit, forecast = recorder.transcripts
    announced = [handshake.Announcement.of(fit.reply(1, node)) for node in range(len(fit.names))]
    session = handshake.session_of(FIT, strategy.settings, len(fit.names), announced)
    by_place = {farm: witnesses[fit.names[farm]] for farm in session.farms}
    tables = [each.training for each in by_place.values()]
    rows = np.hstack([each.values[np.isin(each.slots, common)] for each in tables])
    model = FarmModel.load(nodes.model_file(farms[0].name))
    return Trial(session, strategy.outcome, model, by_place, rows, len(common), fit, forecast)


def _witness(farm: FarmData, settings: Settings) -> Witness:
    forecaster = Forecaster(farm, fleet.own_stage(settings.data.stages, farm.name))
    return Witness(forecaster, forecaster.table(settings.layout))


def _without(table: Table, slots: Integers) -> Table:
    kept = ~np.isin(table.slots, slots)
    return replace(table, values=table.values[kept], slots=table.slots[kept])
