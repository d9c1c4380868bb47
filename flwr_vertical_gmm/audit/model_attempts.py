"""The methods on what a fit gives an owner: its model and, with gaps, the pilot and the draws."""

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.audit import gap_methods, model_methods
from flwr_vertical_gmm.audit.evidence import MessageReader, Moments
from flwr_vertical_gmm.audit.fit_attempts import by_farm, guess_of, reader_of
from flwr_vertical_gmm.audit.guess import Guess
from flwr_vertical_gmm.audit.party_view import Party
from flwr_vertical_gmm.audit.scores import Attempts
from flwr_vertical_gmm.audit.trial import Trial
from flwr_vertical_gmm.mixture.moments import estimate, one_hot

METHODS = ("equations", "refit", "refit_rows", "rare_rows", "pilot", "draws")


def on_models(trial: Trial, reader_type: type[MessageReader], party: Party) -> Attempts:
    guess, reader = guess_of(trial, party), reader_of(trial, reader_type, party)
    found = dict(_attempts(trial, reader, party, guess)) if guess.known else {}
    for key in METHODS:
        yield key, found.get(key, [])


def _attempts(trial: Trial, reader: MessageReader, party: Party, guess: Guess) -> Attempts:
    session, truth, slots = trial.session, trial.rows, trial.slots
    strands = [
        strand
        for farm in trial.others(party)
        for strand in trial.witnesses[farm].strands(session.asked.layout, trial.columns([farm])[0])
    ]
    guessed = model_methods.strand_guess(guess, strands, slots)
    moments = _moments_in_model(trial, reader)
    rebuilt = model_methods.solve_sums([moments], guess, strands, slots)
    yield "equations", by_farm(trial, party, rebuilt, guessed)

    # The party is handed the sums of the nearest earlier fit that a default node would allow.
    demand = trial.demand
    if (first := len(truth) - demand.difference) >= demand.rows:
        earlier, added = np.arange(len(truth)) < first, np.arange(first, len(truth))
        both = [moments, Moments(earlier[None].astype(np.float64), _sums(truth[earlier])[None])]
        rebuilt = model_methods.solve_sums(both, guess, strands, slots)
        yield "refit", by_farm(trial, party, rebuilt, guessed, added)
        # Two models also give the distribution of the rows between them, as a model of those would.
        between = estimate(truth[added], np.ones((len(added), 1)), session.settings.model.reg_covar)
        narrower, guessed = Guess(between, guess.known, guess.own[added]), guessed.copy()
        guessed[added] = model_methods.strand_guess(narrower, strands, slots[added])
        yield "refit_rows", by_farm(trial, party, rebuilt, guessed, added)

    rare, rebuilt = model_methods.rare_rows(guess), guess.blank()
    rebuilt[rare] = model_methods.regress(moments.sums.sum(axis=0), guess, rare)
    guessed = _guess_without(truth, guess, rare)
    yield "rare_rows", by_farm(trial, party, rebuilt, guessed)

    if filling := reader.filling():
        measured = {farm: trial.measured(farm) for farm in filling.secrets}
        rebuilt = guess.blank()
        rebuilt[rare] = gap_methods.regress_on_pilot(filling, guess, measured, rare)
        yield "pilot", by_farm(trial, party, rebuilt, guessed)
        rebuilt = gap_methods.solve_draws(filling, guess, measured)
        yield "draws", by_farm(trial, party, rebuilt, guess.rows)


def _moments_in_model(trial: Trial, reader: MessageReader) -> Moments:
    """Each component's sums, if it is a part of a start that the party knows. Else their total."""
    model, count = trial.session.settings.model, len(trial.rows)
    sums = model_methods.sums_of(trial.model.mixture, count, model.reg_covar)
    if model.max_iter == model.kmeans_rounds == 0 and len(labels := [*reader.partitions()]) == 1:
        return Moments(one_hot(labels[0], len(sums)).T, sums)
    return Moments(np.ones((1, count)), sums.sum(axis=0, keepdims=True))


def _guess_without(truth: Floats, guess: Guess, rows: Integers) -> Floats:
    """A model's own guess passes near its rarest rows, so this one is made from the others."""
    guessed = guess.blank()
    guessed[rows] = model_methods.regress(_sums(np.delete(truth, rows, axis=0)), guess, rows)
    return guessed


def _sums(rows: Floats) -> Floats:
    """What a model of these rows would hold, whatever its components."""
    z = np.insert(rows, 0, 1.0, axis=1)
    return z.T @ z
