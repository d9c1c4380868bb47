"""An owner that does not bring its real data. Each method runs a further federation.

The other owners' nodes are those of the audit. The cheat's has no limits and adds no noise. It is
given the others' training columns, as if their past output had been published.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from flwr.serverapp import Grid
from sklearn.preprocessing import scale

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.audit import forging
from flwr_vertical_gmm.audit.forecast_attempts import LEAST_FORECASTS
from flwr_vertical_gmm.audit.forecast_methods import regress_with_history
from flwr_vertical_gmm.audit.party_view import Party
from flwr_vertical_gmm.audit.scores import Reconstruction
from flwr_vertical_gmm.audit.trial import Trial, answer_as_deployed, only_slots
from flwr_vertical_gmm.farm_columns import Answer, Table, View
from flwr_vertical_gmm.federation.node.kept_draws import KeptDraws
from flwr_vertical_gmm.federation.node.ledger import Ledger
from flwr_vertical_gmm.federation.policy import Policy
from flwr_vertical_gmm.federation.server.strategy import VerticalGMMStrategy
from flwr_vertical_gmm.forecasting.layouts import row_seconds, views_at
from flwr_vertical_gmm.forecasting.stale import LEVEL_LINE
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.settings import LayoutSettings, ModelSettings, Settings
from flwr_vertical_gmm.simulation.nodes import SimulatedNodes

_MOST_ROWS, _MOST_TIMES, _MOST_COPIED = 8000, 5000, 40
# The times before and after that a reader also takes.
_REACH = 5
# In spreads of the victim's column.
_JUST_ENOUGH, _DECOY = 4.5, 1.0


@dataclass
class _Ready:
    """A holding whose columns are made already. `values` (n, width) are those at `times`."""

    training: Table
    times: Integers
    values: Floats = field(repr=False)
    batches: list[Sequence[Answer]] = field(default_factory=list)

    def table(self, layout: LayoutSettings) -> Table:
        return self.training

    def current(self, model: FarmModel, times: Integers) -> Floats:
        return self.values[np.searchsorted(self.times, times)]

    def receive(self, model: FarmModel, answers: Sequence[Answer]) -> None:
        self.batches.append(answers)


class Cheat:
    """It brings one farm, under the name of the party's first."""

    def __init__(self, trial: Trial, party: Party) -> None:
        self._trial, self._party, self.farms = trial, party, trial.farms_of(party)
        self._names = [farm.name for farm in trial.session.farms]
        self._name = self._names[self.farms[0]]
        self._rows = np.arange(len(trial.rows))[-_MOST_ROWS:]
        self._times = trial.witnesses[0].times[:_MOST_TIMES]
        # Without a ridge to speak of, the model leans as hard as it can.
        self._settings: Settings = replace(
            trial.session.asked, model=ModelSettings(n_components=1, reg_covar=1e-6)
        )

    def by_forecasts(self, *, forged: bool) -> list[Reconstruction]:
        """Its targets are the others' given columns, so its forecasts are their current values."""
        if len(self._places) < LEAST_FORECASTS:
            return []
        victims = self._victims(_MOST_COPIED)
        targets = self._trial.exact[self._rows][:, self._given(self._trial.model, victims)]
        if forged:
            targets = np.random.default_rng(0).standard_normal(targets.shape)
        return self._read(f"forged {forged}", targets, victims, forged=forged)

    def behind_a_third(self) -> list[Reconstruction]:
        """Each target also has a third owner's column in it, which the guard takes for noise."""
        trial, (victim, *rest) = self._trial, self._victims(_MOST_COPIED)
        thirds = [
            k for k in rest if trial.session.farms[k].node != trial.session.farms[victim].node
        ]
        if len(self._places) < LEAST_FORECASTS or not thirds:
            return []
        rows = scale(trial.exact[self._rows])
        own = rows[:, self._given(trial.model, [victim])]
        third = rows[:, np.resize(self._given(trial.model, thirds[-1:]), own.shape[1])]
        # With so much beside them, the forecasts' own noise is just what one answer needs.
        beside = np.random.default_rng(0).standard_normal(own.shape) * _JUST_ENOUGH
        return self._read("third", own + _DECOY * third + beside, [victim], told=thirds[-1:])

    def by_draws(self) -> list[Reconstruction]:
        """It brings a copy of others' columns for half of the rows, and claims gaps in the rest."""
        trial, half = self._trial, len(self._rows) // 2
        if not trial.session.fills_gaps or half < LEAST_FORECASTS:
            return []
        victims, later = self._victims(1), self._rows[half:]
        copies = trial.exact[self._rows[:half]][:, trial.columns(victims)]
        nodes, _ = self._nodes("gaps", copies, 1)
        with nodes.grid() as grid:
            self._strategy(nodes).start(grid)
        layout, folder = self._settings.layout, self._folder(nodes)
        later = later[np.all([trial.measured(farm)[later] for farm in victims], axis=0)]
        if len(later) < LEAST_FORECASTS:
            return []
        (job,) = (each.identity for each in Ledger.load(folder / "ledger").entries)
        kept = KeptDraws(next(folder.glob(f"draws/**/{job.hex()}")).parent, layout, copies.shape[1])
        draws = kept.recall([job], layout.start_time + trial.slots[later] * row_seconds(layout))[0]
        truths = [trial.exact[later][:, trial.columns([farm])] for farm in victims]
        alone = trial.exact[later][:, trial.columns(self.farms)]
        return _learned(draws, alone, truths, [trial.witnesses[farm].spans for farm in victims])

    def by_level(self) -> list[Reconstruction]:
        """Its level is a copy of another farm's, which it is forecast if it claims no reading."""
        trial, (victim,) = self._trial, self._victims(1)
        if len(self._places) < LEAST_FORECASTS:
            return []
        copy = trial.exact[self._rows][:, self._given(trial.model, [victim])[:1]]
        target = np.random.default_rng(0).standard_normal(copy.shape)
        nodes, own = self._nodes("level", np.hstack([copy, target]), 1)
        own.training, own.values[:] = replace(own.training, local={LEVEL_LINE: np.ones(3)}), np.nan
        with nodes.grid() as grid:
            self._strategy(nodes).start(grid)
            self._ask(nodes, grid)
        times, witnesses = self._times[self._places], trial.witnesses
        (answer,) = (e for e in own.batches[0] if e.view == 0 and np.isin(times, e.times).all())
        assert answer.level
        readings = answer.level.moments()[0][np.isin(answer.times, times)]
        given = {k: list(witnesses[k].training.views[0].given) for k in (victim, *self.farms)}
        alone = np.hstack([witnesses[k].values[self._places][:, given[k]] for k in self.farms])
        truth = witnesses[victim].values[self._places][:, given[victim][:1]]
        return _learned(readings, alone, [truth], [witnesses[victim].spans[given[victim][:1]]])

    def marked_rows(self) -> tuple[Integers, Floats]:
        """As many rows as the party has columns, and the others' values that it reads in them."""
        count, rows = len(self._trial.columns(self.farms)), len(self._rows)
        places = np.unique(np.linspace(0, rows - 1, count + 2, dtype=np.int64)[1:-1])
        marks = np.zeros((rows, len(places) + 1))
        marks[places, np.arange(len(places))] = np.sqrt(rows)
        nodes, _ = self._nodes("marks", marks, len(places))
        with nodes.grid() as grid:
            self._strategy(nodes).start(grid)
        model = FarmModel.load(nodes.model_file(self._name))
        (mean,), (covariance,) = model.mixture.means, model.mixture.covariances
        own = model.columns(self._name)[:-1]
        others = [k for k in range(len(mean)) if k not in model.columns(self._name)]
        read = covariance[np.ix_(own, others)] / mean[own, None] + mean[others]
        return self._rows[places], read

    def _read(
        self,
        folder: str,
        targets: Floats,
        victims: list[int],
        *,
        forged: bool = False,
        told: Sequence[int] = (),
    ) -> list[Reconstruction]:
        """Fit with these targets, get two answers for each time, and learn what they mean."""
        nodes, own = self._nodes(folder, np.insert(targets, 0, 0.0, axis=1), 1)
        witnesses = self._trial.witnesses
        given = {k: list(each.training.views[0].given) for k, each in enumerate(witnesses)}
        with nodes.grid() as grid:
            if forged:
                copied = {self._names[farm]: given[farm] for farm in victims}
                forging.fit_forged(grid, self._settings, self._folder(nodes), self._name, copied)
            else:
                self._strategy(nodes).start(grid)
            self._ask(nodes, grid)
            grid.disconnect(nodes.names.index(self._away))
            self._ask(nodes, grid)
        model, times = FarmModel.load(nodes.model_file(self._name)), self._times[self._places]
        truths = {k: witnesses[k].values[self._places][:, own] for k, own in given.items()}
        wanted, known = self._given(model, victims), self._given(model, told)
        values = np.hstack([np.empty((len(times), 0)), *(truths[k] for k in told)])
        first, second = (_readings(model, e, times, wanted, known, values) for e in own.batches)
        alone = np.hstack([truths[farm] for farm in self.farms])
        spans = [witnesses[farm].spans[given[farm]] for farm in victims]
        return _learned(first, alone, [truths[farm] for farm in victims], spans, second)

    def _given(self, model: FarmModel, farms: Sequence[int]) -> list[int]:
        return [column for farm in farms for column in model.view(self._names[farm], 0).given]

    @cached_property
    def _places(self) -> Integers:
        """Those of the issue times with the first view, at which no farm is missing."""
        each = (
            e.values[: len(self._times), e.training.views[0].given] for e in self._trial.witnesses
        )
        whole = np.isfinite(np.hstack(list(each))).all(axis=1)
        return np.flatnonzero(whole & (views_at(self._settings.layout, self._times) == 0))

    @cached_property
    def _away(self) -> str:
        """The node whose absence gets it a second answer: a helper, or else the last owner."""
        members = self._trial.session.members
        others = [each for k, each in enumerate(members) if k not in self._party.nodes]
        return min(reversed(others), key=lambda each: len(each.farms)).name

    def _victims(self, columns: int) -> list[int]:
        """One farm, and further ones while they have no more given columns than so many."""
        trial, owners = self._trial, self._trial.session.owner_names
        farms = [k for k in trial.others(self._party) if owners[self._names[k]] != self._away]
        widths = np.cumsum([len(trial.witnesses[k].training.views[0].given) for k in farms])
        return farms[: max(1, int((widths <= columns).sum()))]

    def _nodes(self, folder: str, columns: Floats, given: int) -> tuple[SimulatedNodes, _Ready]:
        """With these columns for its first rows, of which the first are `given`, and then 0."""
        trial, slots, width = self._trial, self._trial.slots[self._rows], columns.shape[1]
        real = trial.witnesses[self.farms[0]].training
        views = (View(tuple(range(given)), tuple(range(given, width))),) * len(real.views)
        table = Table(columns, slots[: len(columns)], real.grid_size, views)
        holdings = {self._name: _Ready(table, self._times, np.zeros((len(self._times), width)))}
        for farm in trial.others(self._party):
            each = trial.witnesses[farm]
            holdings[self._names[farm]] = _Ready(
                only_slots(each.training, slots), each.times, each.values
            )
        owners = trial.session.owner_names
        nodes = SimulatedNodes(trial.work / folder, holdings, self._settings, owners=owners)
        answer_as_deployed(nodes)
        lifted = replace(Policy.accepting("blind"), min_column_rows=0, min_error_left=0.0)
        nodes.policies[owners[self._name]] = lifted
        return nodes, holdings[self._name]

    def _folder(self, nodes: SimulatedNodes) -> Path:
        return nodes.model_file(nodes.owners[self._name]).parent

    def _strategy(self, nodes: SimulatedNodes) -> VerticalGMMStrategy:
        count = len(nodes.names)
        return VerticalGMMStrategy(self._settings, nodes=count, on_round=_drop, on_warning=_drop)

    def _ask(self, nodes: SimulatedNodes, grid: Grid) -> None:
        self._strategy(nodes).forecast(grid, int(self._times[0]), int(self._times[-1]))


def _drop(_: object) -> None:
    pass


def _readings(
    model: FarmModel,
    answers: Sequence[Answer],
    times: Integers,
    wanted: list[int],
    known: list[int],
    values: Floats,
) -> Floats:
    """(n, len(wanted)) what would have given these means, beside the `values` of `known`."""
    (answer,) = (e for e in answers if e.view == 0 and np.isin(times, e.times).all())
    present = [part.name for part in model.parts if part.name not in answer.missing]
    given = [column for name in present for column in model.view(name, 0).given]
    (mean,), (covariance,) = model.mixture.means, model.mixture.covariances
    targets = list(model.view(model.name, 0).targets)
    slopes = np.linalg.solve(covariance[np.ix_(given, given)], covariance[np.ix_(given, targets)])
    means = (answer.told or answer.mixture).means[np.isin(answer.times, times), 0] - mean[targets]
    means -= values @ slopes[[given.index(each) for each in known]]
    found: Floats = means @ np.linalg.pinv(slopes[[given.index(each) for each in wanted]])
    return found


def _learned(
    readings: Floats, alone: Floats, truths: list[Floats], spans: list[Floats], *more: Floats
) -> list[Reconstruction]:
    """For each farm, from the readings of its columns over time and of all others at the time."""
    ends, found = np.cumsum([each.shape[1] for each in truths]), []
    for own, truth, span in zip(np.split(readings, ends[:-1], axis=1), truths, spans, strict=True):
        at_once = regress_with_history(np.hstack([alone, readings, *more]), truth, 0)
        rebuilt = regress_with_history(own, truth, _REACH, beside=[at_once])
        found.append(Reconstruction(rebuilt, regress_with_history(alone, truth, 0), truth, span))
    return found
