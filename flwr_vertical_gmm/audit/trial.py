"""The run that an audit examines: a real federation, with everything written down."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.audit.runtimes import recorded
from flwr_vertical_gmm.audit.transcript import Transcript
from flwr_vertical_gmm.audit.witness import Witness
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.errors import TooFewRowsError
from flwr_vertical_gmm.federation import handshake
from flwr_vertical_gmm.federation.outcome import FitOutcome
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.protocols.session import FIT, Session
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.simulation import fleet
from flwr_vertical_gmm.simulation.run import Listener
from flwr_vertical_gmm.tables import Table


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

    try:
        (outcome, fit, forecast), model_file = recorded(
            settings, witnesses, work, watched, listener
        )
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
    tables = [each.training for each in by_place.values()]
    rows = np.hstack([each.values[np.isin(each.slots, common)] for each in tables])
    model = FarmModel.load(model_file)
    return Trial(session, outcome, model, by_place, rows, len(common), fit, forecast)


def _witness(farm: FarmData, settings: Settings) -> Witness:
    forecaster = Forecaster(farm, fleet.own_stage(settings.data.stages, farm.name))
    return Witness(forecaster, forecaster.table(settings.layout))


def _without(table: Table, slots: Integers) -> Table:
    kept = ~np.isin(table.slots, slots)
    return replace(table, values=table.values[kept], slots=table.slots[kept])
