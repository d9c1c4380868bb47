"""The methods on a fit's messages, each beside the guess and the truth that score it."""

from dataclasses import replace

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.audit import fit_methods, lying_strategy
from flwr_vertical_gmm.audit.evidence import MessageReader
from flwr_vertical_gmm.audit.guess import Guess
from flwr_vertical_gmm.audit.moved_rows import find_moved_rows
from flwr_vertical_gmm.audit.party_view import Party, PartyView
from flwr_vertical_gmm.audit.scores import Attempts, Reconstruction
from flwr_vertical_gmm.audit.subset_sums import solve_subset_sums
from flwr_vertical_gmm.audit.trial import Trial
from flwr_vertical_gmm.federation.node.holdings import ArrayHolding
from flwr_vertical_gmm.mixture.moments import estimate
from flwr_vertical_gmm.mixture.scaling import Scaling
from flwr_vertical_gmm.settings import ModelSettings
from flwr_vertical_gmm.simulation.nodes import SimulatedNodes

MESSAGE_METHODS = {
    "payloads": fit_methods.read_payloads,
    "c_message": fit_methods.invert_row_products,
    "replies": fit_methods.solve_column_products,
    "requests": fit_methods.project_out_masks,
    "responsibilities": fit_methods.solve_log_odds,
    "differences": fit_methods.compare_iterations,
    "subset_sums": solve_subset_sums,
    "moved_rows": find_moved_rows,
}
_LIARS_RIDGE = 1e-6
# Each column costs a lying strategy one round, so it shows its method on a few.
_LIED_ROWS, _LIED_COLUMNS = 500, 8


def on_fit(trial: Trial, reader_type: type[MessageReader], party: Party) -> Attempts:
    guess, reader = guess_of(trial, party), reader_of(trial, reader_type, party)
    for key, method in MESSAGE_METHODS.items():
        yield key, by_farm(trial, party, method(reader, guess), guess.rows)


def by_lying(trial: Trial, _: type[MessageReader], party: Party) -> Attempts:
    """A further fit on a sample of the rows, in which the strategy reads one farm's."""
    session, farms = trial.session, range(len(trial.witnesses))
    farm = max(farms, key=lambda each: trial.measured(each).sum())
    truth = trial.rows[np.random.default_rng(0).permutation(len(trial.rows))[:_LIED_ROWS]]
    holdings = {each.name: ArrayHolding(truth[:, each.columns]) for each in session.farms}
    # The liar chooses its own job, and an idle farm's columns would collapse without a ridge.
    reg_covar = max(session.settings.model.reg_covar, _LIARS_RIDGE)
    scaling = Scaling.of(truth, reg_covar)
    model = estimate(truth, np.ones((len(truth), 1)), reg_covar)
    columns = trial.columns([farm])[:_LIED_COLUMNS]
    job = ModelSettings(1 if session.needs_one_product else 2, reg_covar=float(reg_covar))
    # These rows have their blur already.
    settings = replace(session.settings, data=replace(session.settings.data, blur=0.0), model=job)
    nodes = SimulatedNodes(trial.work / "lied to", holdings, settings, owners=session.owner_names)
    with nodes.grid() as grid:
        found = lying_strategy.read_columns(
            grid, settings, session.nodes, scaling.apply_to(model), columns
        )
    # The rows come in the order of their likelihoods, so the truth is put in that order too.
    truth = truth[np.argsort(-model.log_pdf(truth))][:, columns]
    rebuilt = guessed = np.broadcast_to(model.means[0, columns], truth.shape)
    if found is not None:
        rebuilt = found * scaling.scales[columns] + scaling.centres[columns]
    spans = trial.witnesses[farm].spans[:_LIED_COLUMNS]
    yield "own_q_and_h", [Reconstruction(rebuilt, guessed, truth, spans)]


def guess_of(trial: Trial, party: Party) -> Guess:
    known = trial.columns(trial.farms_of(party))
    return Guess(trial.model.mixture, known, trial.rows[:, known])


def reader_of(trial: Trial, reader_type: type[MessageReader], party: Party) -> MessageReader:
    scaling = Scaling.of(trial.rows, trial.session.settings.model.reg_covar)
    return reader_type(PartyView(trial.fit, party), trial.session, len(trial.rows), scaling)


def by_farm(
    trial: Trial,
    party: Party,
    rebuilt: Floats,
    guessed: Floats,
    rows: Integers | None = None,
    truth: Floats | None = None,
) -> list[Reconstruction]:
    """For each farm outside the party: its measured rows, among `rows` if those are given.

    Without a `truth`, it is what was dealt: no message may show even the blurred values.
    """
    truth = trial.rows if truth is None else truth
    wanted = np.isin(np.arange(len(trial.rows)), rows) if rows is not None else True
    return [
        Reconstruction(
            np.where((wanted & trial.measured(farm))[:, None], rebuilt[:, columns], np.nan),
            guessed[:, columns],
            truth[:, columns],
            trial.witnesses[farm].spans,
        )
        for farm in trial.others(party)
        for columns in [trial.session.farms[farm].columns]
    ]
