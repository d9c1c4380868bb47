"""The run that an audit examines: a real federation, with everything written down."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from pathlib import Path

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.audit.evidence import MessageReader
from flwr_vertical_gmm.audit.party_view import Party
from flwr_vertical_gmm.audit.recording_holding import RecordingHolding
from flwr_vertical_gmm.audit.transcript import Recorder, Transcript
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.disclosure.equations import Demand, kind_of
from flwr_vertical_gmm.errors import TooFewRowsError
from flwr_vertical_gmm.farm_columns import Table
from flwr_vertical_gmm.federation.policy import Policy
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.federation.server.outcome import FitOutcome
from flwr_vertical_gmm.federation.server.strategy import VerticalGMMStrategy
from flwr_vertical_gmm.forecasting.forecast_file import FORECAST_FILE, Quantiles, read_as_written
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.portfolio import Portfolio
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.blind.dealing import Dealing
from flwr_vertical_gmm.protocols.paper.setup import TrainingRows
from flwr_vertical_gmm.protocols.pooled.coordinator import training_rows
from flwr_vertical_gmm.protocols.session import Session
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.layout import seconds
from flwr_vertical_gmm.simulation import fleet
from flwr_vertical_gmm.simulation.fleet import SimulatedFleet
from flwr_vertical_gmm.simulation.nodes import SimulatedNodes, forecast_test_period, require_all


@dataclass(frozen=True, eq=False)
class Trial:
    """A finished run.

    Attributes:
        witnesses: The farms, in the session's order. A farm goes by its place here.
        rows: (I, D) those that the model was fitted on, with their blur, and draws in their gaps.
        common_rows: How many training rows the farms have, of which those may be a sample.
        slots: (I,) the rows' places in time.
        work: A folder for further runs.
        totals: What each portfolio's receiver got.
        subtracter: The guest that got two portfolios which differ by one owner.
    """

    session: Session
    outcome: FitOutcome
    model: FarmModel
    witnesses: list[RecordingHolding]
    rows: Floats = field(repr=False)
    common_rows: int
    fit: Transcript
    slots: Integers = field(repr=False)
    work: Path
    totals: Mapping[Portfolio, Quantiles] = field(default_factory=dict, repr=False)
    subtracter: str = ""

    @property
    def stages(self) -> list[str]:
        return [str(each.training.local["stage"]) for each in self.witnesses]

    @property
    def demand(self) -> Demand:
        """The rows that default nodes would ask of this job."""
        kinds = {kind_of(stage, self.session.settings.layout) for stage in self.stages}
        return max(Policy().demand(self.session.shape(kind)) for kind in kinds)

    @cached_property
    def exact(self) -> Floats:
        """(I, D) the rows without their blur."""
        rows = self.rows.copy()
        for farm, each in enumerate(self.witnesses) if self.session.asked.data.blur else ():
            own = only_slots(each.training, self.slots).values
            rows[self.measured(farm), self.session.farms[farm].columns] = own
        return rows

    def farms_of(self, party: Party) -> list[int]:
        return [k for k, farm in enumerate(self.session.farms) if farm.node in party.nodes]

    def others(self, party: Party) -> list[int]:
        """The farms whose data the party is after."""
        return [k for k, farm in enumerate(self.session.farms) if farm.node not in party.nodes]

    def columns(self, farms: Iterable[int]) -> list[int]:
        every = range(self.session.width)
        return [column for farm in farms for column in every[self.session.farms[farm].columns]]

    def measured(self, farm: int) -> Flags:
        """(I,) the rows in which the farm has its own values, and not a draw."""
        return np.isin(self.slots, self.witnesses[farm].training.slots)


def run_trial(
    settings: Settings,
    simulated: SimulatedFleet,
    work: Path,
    most_rows: int,
    reader: type[MessageReader],
    listener: Listener,
) -> Trial:
    """Fit and forecast as `simulate` does. The transcripts last as long as the folder `work`."""
    farms = simulated.farms
    settings = fleet.scheduled(settings, farms)
    if not protocol_named(settings.protocol.name).fills_gaps:
        settings = replace(settings, layout=replace(settings.layout, gaps="drop"))
    witnesses = {farm.name: _witness(farm, settings) for farm in farms}
    fills = settings.layout.gaps == "fill"
    each_farms = (each.training.slots for each in witnesses.values())
    common = reduce(np.union1d if fills else np.intersect1d, each_farms)
    # Rows at even steps could all fall on one hour of the day.
    slots = np.sort(np.random.default_rng(settings.model.seed).permutation(common)[:most_rows])
    for witness in witnesses.values() if len(slots) < len(common) else ():
        witness.training = only_slots(witness.training, slots)

    owners, given = simulated.owners, simulated.portfolios
    shared = [each for each in given if {owners[k] for k in each.weights} != {each.receiver}]
    portfolios = [*shared, *(pair := _overlapping_pair(shared, owners))]
    for farm in {farm for each in portfolios for farm in each.weights}:
        witnesses[farm].in_totals = True
    nodes = SimulatedNodes(work / "nodes", witnesses, settings, None, owners, portfolios)
    answer_as_deployed(nodes)
    recorder = Recorder(
        work / "messages",
        lambda name: nodes.model_file(name).parent,
        [Dealing, TrainingRows, *reader.WATCHED],
        reader.abridged,
    )
    strategy = VerticalGMMStrategy(
        settings,
        nodes=len(nodes.names),
        on_round=listener.on_round,
        on_warning=listener.on_warning,
        on_notice=listener.on_notice,
        on_exchange=listener.on_exchange,
    )
    try:
        fit = _recorded(nodes, strategy, recorder, listener)
    except TooFewRowsError as error:
        cause = fleet.least_overlapping(farms, settings)
        if len(common) > most_rows:
            cause = (
                f"The audit took only {most_rows} of their {len(common)} rows. Let it take more."
            )
        raise TooFewRowsError(f"{error}\n{cause}") from None

    session = strategy.job.session
    in_order = [witnesses[farm.name] for farm in session.farms]
    rows = _fitted_rows(session, fit)
    model = FarmModel.load(nodes.model_file(nodes.names[0]))
    files = {each: nodes.total_folder(each) / FORECAST_FILE for each in portfolios}
    totals = {each: read_as_written(file) for each, file in files.items() if file.exists()}
    run = session, strategy.outcome, model, in_order, rows, len(common), fit, slots, work
    return Trial(*run, totals, pair[0].receiver if pair else "")


def _overlapping_pair(shared: Sequence[Portfolio], owners: Mapping[str, str]) -> list[Portfolio]:
    """The largest portfolio with its smallest owner, and without, for a guest of their own."""
    if not shared:
        return []
    weights = max(shared, key=lambda each: len(each.weights)).weights
    lone = Counter(owners[farm] for farm in weights).most_common()[-1][0]
    rest = {farm: weight for farm, weight in weights.items() if owners[farm] != lone}
    guest = f"audit {os.urandom(4).hex()}"
    return (
        [Portfolio(f"{guest} {k}", each, guest) for k, each in enumerate([weights, rest])]
        if rest
        else []
    )


def answer_as_deployed(nodes: SimulatedNodes) -> None:
    """A node that counts its answers also guards a second one more strictly."""
    most = Policy().max_answers
    nodes.policies = {
        name: replace(each, max_answers=most) for name, each in nodes.policies.items()
    }


def _recorded(
    nodes: SimulatedNodes, strategy: VerticalGMMStrategy, recorder: Recorder, listener: Listener
) -> Transcript:
    """The fit's transcript. Afterwards the witnesses hold the forecasts that they have seen."""
    with nodes.grid(recorder) as grid:
        for guest in range(len(nodes.guests)):  # They have no part in a fit, nor in its transcript.
            grid.disconnect(len(nodes.names) + guest)
        strategy.start(grid)
    listener.on_fitted()
    outcome, data = strategy.outcome, strategy.settings.data
    require_all(outcome.left_out, "fit")
    with nodes.grid() as grid:
        forecast_test_period(grid, strategy)
        if outcome.threshold and data.test_from and data.test_until:
            # A node answers a second time if another is away, since a late owner needs that.
            away = _smallest_owner(outcome) or outcome.helpers[0]
            grid.disconnect(nodes.names.index(away))
            strategy.forecast(grid, seconds(data.test_from), seconds(data.test_until))
    return recorder.transcripts[0]


def _smallest_owner(outcome: FitOutcome) -> str | None:
    """The last of those with the fewest farms, if two others remain."""
    owners = Counter(sorted(outcome.owners.values())).most_common()
    return owners[-1][0] if len(owners) > 2 else None


def _fitted_rows(session: Session, fit: Transcript) -> Floats:
    """A node blurs and flattens its columns and fills their gaps, so these are not its table."""
    if uploads := fit.steps("upload"):
        replies = [fit.reply(uploads[0], node) for node in session.everyone]
        return training_rows(session, session.by_farm(replies, "tables"))[0]
    rows = np.empty((session.rows, session.width))
    for node in session.owners:
        own = session.columns(node)
        if fit.steps("mark"):
            rows[:, own] = fit.state(Dealing, fit.steps("share", "complete")[-1], node).rows
        else:
            kept = fit.state(TrainingRows, fit.steps("store")[0], node)
            rows[:, own] = kept.y * kept.scaling.scales[own] + kept.scaling.centres[own]
    return rows


def _witness(farm: FarmData, settings: Settings) -> RecordingHolding:
    forecaster = Forecaster(farm, fleet.own_stage(settings.data.stages, farm.name))
    return RecordingHolding(forecaster, forecaster.table(settings.layout))


def only_slots(table: Table, slots: Integers) -> Table:
    kept = np.isin(table.slots, slots)
    readings = None if table.readings is None else table.readings[kept]
    return replace(table, values=table.values[kept], slots=table.slots[kept], readings=readings)
