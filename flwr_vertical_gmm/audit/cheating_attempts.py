"""The attempts of an owner that cheats, in one fit and in all that a default node accepts."""

import numpy as np

from flwr_vertical_gmm.audit import model_methods
from flwr_vertical_gmm.audit.cheat import Cheat
from flwr_vertical_gmm.audit.evidence import MessageReader
from flwr_vertical_gmm.audit.fit_attempts import by_farm
from flwr_vertical_gmm.audit.guess import Guess
from flwr_vertical_gmm.audit.party_view import Party
from flwr_vertical_gmm.audit.scores import Attempts
from flwr_vertical_gmm.audit.trial import Trial
from flwr_vertical_gmm.disclosure.equations import kind_of
from flwr_vertical_gmm.federation.node.training import RETRIES
from flwr_vertical_gmm.federation.policy import Policy


def by_making_up(trial: Trial, _: type[MessageReader], party: Party) -> Attempts:
    cheat = Cheat(trial, party)
    yield "copied_past", cheat.by_forecasts(forged=False)
    yield "claimed_gaps", cheat.by_draws()
    yield "claimed_silence", cheat.by_level()
    # Each made-up column can read one row, so all fits together read so many.
    guess, count = _guess(trial, party), _most_fits(trial) * len(trial.columns(cheat.farms))
    read = np.unique(np.linspace(0, len(trial.rows) - 1, count, dtype=np.int64))
    misses = model_methods.between_rows(trial.exact - guess.rows, trial.rows - guess.rows, read)
    yield "all_fits", by_farm(trial, party, guess.rows + misses, guess.rows, truth=trial.exact)


def by_forging(trial: Trial, _: type[MessageReader], party: Party) -> Attempts:
    yield "forged_total", Cheat(trial, party).by_forecasts(forged=True)


def by_hiding(trial: Trial, _: type[MessageReader], party: Party) -> Attempts:
    yield "behind_a_third", Cheat(trial, party).behind_a_third()


def by_marking_rows(trial: Trial, _: type[MessageReader], party: Party) -> Attempts:
    """A column that is 1 in one row and 0 in all others has that row as its sum of products."""
    cheat, guess = Cheat(trial, party), _guess(trial, party)
    rows, read = cheat.marked_rows()
    rebuilt = guess.blank()
    rebuilt[rows[:, None], guess.unknown] = read
    yield "marked_rows", by_farm(trial, party, rebuilt, guess.rows, truth=trial.exact)
    # Each further fit has other blur, of the same size as this one's.
    averaged = trial.exact + (rebuilt - trial.exact) / np.sqrt(_most_fits(trial))
    yield "marked_again", by_farm(trial, party, averaged, guess.rows, truth=trial.exact)


def _guess(trial: Trial, party: Party) -> Guess:
    known = trial.columns(trial.farms_of(party))
    return Guess(trial.model.mixture, known, trial.exact[:, known])


def _most_fits(trial: Trial) -> int:
    """Of one component, that a default node accepts on the trial's rows."""
    kinds = {kind_of(stage, trial.session.asked.layout) for stage in trial.stages}
    cost = min(Policy().demand(trial.session.shape(kind, 1)).cost for kind in kinds)
    return max(len(trial.rows) // cost, 1) + RETRIES
