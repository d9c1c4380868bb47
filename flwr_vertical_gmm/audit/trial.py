"""The run that an audit examines: a real federation, with everything written down."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.audit.recording_holding import RecordingHolding
from flwr_vertical_gmm.audit.runtimes import recorded
from flwr_vertical_gmm.audit.transcript import Transcript
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.disclosure.equations import Demand, kind_of
from flwr_vertical_gmm.errors import TooFewRowsError
from flwr_vertical_gmm.farm_columns import Table
from flwr_vertical_gmm.federation import handshake
from flwr_vertical_gmm.federation.policy import Policy
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.federation.server.outcome import FitOutcome
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.protocols import protocol_named, start, state_keys
from flwr_vertical_gmm.protocols.pooled.rows import training_rows
from flwr_vertical_gmm.protocols.session import FIT, Session
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.simulation import fleet


@dataclass(frozen=True, eq=False)
class Trial:
    """A finished run.

    Attributes:
        witnesses: By each farm's place among the session's members.
        rows: (I, D) the truth: the rows that the model was fitted on, with draws in their gaps.
        common_rows: How many training rows the farms have, of which those may be a sample.
        slots: (I,) the rows' places in time.
        work: A folder for further runs.
    """

    session: Session
    outcome: FitOutcome
    model: FarmModel
    witnesses: dict[int, RecordingHolding]
    rows: Floats = field(repr=False)
    common_rows: int
    fit: Transcript
    slots: Integers = field(repr=False)
    work: Path

    @property
    def stages(self) -> list[str]:
        return [str(each.training.local["stage"]) for each in self.witnesses.values()]

    @property
    def demand(self) -> Demand:
        """The rows that default nodes would ask of this job."""
        kinds = {kind_of(stage, self.session.settings.layout) for stage in self.stages}
        return max(Policy().demand(self.session.shape(kind)) for kind in kinds)

    def known_to(self, nodes: Collection[int]) -> list[int]:
        """The columns that these nodes hold."""
        everyone = range(self.session.width)
        return [column for node in sorted(nodes) for column in everyone[self.session.columns(node)]]

    def measured(self, farm: int) -> Flags:
        """(I,) the rows in which the farm has its own values, and not a draw."""
        return np.isin(self.slots, self.witnesses[farm].training.slots)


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
    if not protocol_named(settings.protocol.name).fills_gaps:
        settings = replace(settings, layout=replace(settings.layout, gaps="drop"))
    witnesses = {farm.name: _witness(farm, settings) for farm in farms}
    fills = settings.layout.gaps == "fill"
    each_farms = (each.training.slots for each in witnesses.values())
    common = reduce(np.union1d if fills else np.intersect1d, each_farms)
    # Rows at even steps could all fall on one hour of the day.
    slots = np.sort(np.random.default_rng(settings.model.seed).permutation(common)[:most_rows])
    for witness in witnesses.values() if len(slots) < len(common) else ():
        witness.training = _only(witness.training, slots)

    try:
        (outcome, fit), model_file = recorded(settings, witnesses, work, watched, listener)
    except TooFewRowsError as error:
        cause = fleet.least_overlapping(farms, settings)
        if len(common) > most_rows:
            cause = (
                f"The audit took only {most_rows} of their {len(common)} rows. Let it take more."
            )
        raise TooFewRowsError(f"{error}\n{cause}") from None

    announced = [handshake.Announcement.of(fit.reply(1, node)) for node in range(len(fit.names))]
    session = handshake.session_of(FIT, settings, len(fit.names), announced)
    by_place = {farm: witnesses[fit.names[farm]] for farm in session.farms}
    rows = _fitted_rows(session, fit, [each.training for each in by_place.values()], slots)
    session, model = session.for_rows(len(rows)), FarmModel.load(model_file)
    return Trial(session, outcome, model, by_place, rows, len(common), fit, slots, work)


def _fitted_rows(session: Session, fit: Transcript, tables: list[Table], slots: Integers) -> Floats:
    """A node may flatten its columns and fill their gaps, so its table is not always the truth."""
    if dealt := fit.steps("mark") and fit.steps("share", "complete"):
        stores = (fit.secrets(dealt[-1], farm) for farm in session.farms)
        return np.hstack([store[state_keys.SHARED_ROWS] for store in stores])
    if uploads := fit.steps("upload"):
        replies = [fit.reply(uploads[0], farm) for farm in session.farms]
        secrets = [start.table_secret(each["values"], each["slots"]) for each in replies]
        seed = session.settings.model.seed
        key = start.start_key(start.start_part(each, seed) for each in secrets)
        return training_rows(session, replies, secrets, key)
    return np.hstack([_only(each, slots).values for each in tables])


def _witness(farm: FarmData, settings: Settings) -> RecordingHolding:
    forecaster = Forecaster(farm, fleet.own_stage(settings.data.stages, farm.name))
    return RecordingHolding(forecaster, forecaster.table(settings.layout))


def _only(table: Table, slots: Integers) -> Table:
    kept = np.isin(table.slots, slots)
    readings = None if table.readings is None else table.readings[kept]
    return replace(table, values=table.values[kept], slots=table.slots[kept], readings=readings)
