"""The methods on what a fit gives an owner: its model and, with gaps, the pilot and the draws."""

from dataclasses import replace
from functools import partial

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

# Fits that differ by so many rows, which a node allows if its blur hides that.
NEAR_REFITS = {"refit_row": 1, "refit_day": 24, "refit_week": 168}
METHODS = ("equations", "refit", "refit_rows", *NEAR_REFITS, "rare_rows", "pilot", "draws")


def on_models(trial: Trial, reader_type: type[MessageReader], party: Party) -> Attempts:
    guess, reader = guess_of(trial, party), reader_of(trial, reader_type, party)
    found = dict(_attempts(trial, reader, party, guess)) if guess.known else {}
    for key in METHODS:
        yield key, found.get(key, [])


def _attempts(trial: Trial, reader: MessageReader, party: Party, as_dealt: Guess) -> Attempts:
    """The party gets the sums that it would have had without blur of its own."""
    session, exact, slots, known = trial.session, trial.exact, trial.slots, as_dealt.known
    guess, dealt = replace(as_dealt, own=exact[:, known]), trial.rows.copy()
    dealt[:, known], scored = guess.own, partial(by_farm, trial, party, truth=exact)
    strands = [
        strand
        for farm in trial.others(party)
        for strand in trial.witnesses[farm].strands(session.asked.layout, trial.columns([farm])[0])
    ]
    guessed = model_methods.strand_guess(guess, strands, slots)
    moments, blurs = _moments_in_model(trial, reader, dealt), (dealt - exact).var(axis=0)
    solved = partial(
        model_methods.solve_sums, guess=guess, strands=strands, slots=slots, blurs=blurs
    )
    yield "equations", scored(solved([moments]), guessed)

    demand = trial.demand
    for key, count in NEAR_REFITS.items() if len(exact) >= demand.hiding else ():
        rebuilt = guess.blank()
        for own in (trial.columns([farm]) for farm in trial.others(party)):
            misses = exact[:, own] - guessed[:, own]
            found = model_methods.solve_difference(guess.own, misses, blurs[own], count)
            rebuilt[:, own] = guessed[:, own] + found
        yield key, scored(rebuilt, guessed)

    # The party is handed the sums of the nearest earlier fit that needs no blur to hide it.
    if (first := len(exact) - demand.difference) >= demand.rows:
        earlier, added = np.arange(len(exact)) < first, np.arange(first, len(exact))
        both = [moments, Moments(earlier[None].astype(np.float64), _sums(dealt[earlier])[None])]
        rebuilt = solved(both)
        yield "refit", scored(rebuilt, guessed, added)
        # Two models also give the distribution of the rows between them, as a model of those would.
        between = estimate(exact[added], np.ones((len(added), 1)), session.settings.model.reg_covar)
        narrower, guessed = Guess(between, known, guess.own[added]), guessed.copy()
        guessed[added] = model_methods.strand_guess(narrower, strands, slots[added])
        yield "refit_rows", scored(rebuilt, guessed, added)

    rare, rebuilt = model_methods.rare_rows(guess), guess.blank()
    rebuilt[rare] = model_methods.regress(moments.sums.sum(axis=0), guess, rare)
    guessed = _guess_without(dealt, guess, rare)
    yield "rare_rows", scored(rebuilt, guessed)

    if filling := reader.filling():
        measured = {farm: trial.measured(farm) for farm in filling.secrets}
        rebuilt = guess.blank()
        rebuilt[rare] = gap_methods.regress_on_pilot(filling, as_dealt, measured, rare)
        yield "pilot", scored(rebuilt, guessed)
        yield "draws", scored(gap_methods.solve_draws(filling, as_dealt, measured), guess.rows)


def _moments_in_model(trial: Trial, reader: MessageReader, dealt: Floats) -> Moments:
    """Each component's sums, if it is a part of a start that the party knows. Else their total."""
    model, weights = trial.session.settings.model, np.ones((1, len(dealt)))
    sums = model_methods.sums_of(trial.model.mixture, len(dealt), model.reg_covar)
    if model.max_iter == model.kmeans_rounds == 0 and len(labels := [*reader.partitions()]) == 1:
        weights = one_hot(labels[0], len(sums)).T
    else:
        sums = sums.sum(axis=0, keepdims=True)
    if trial.session.asked.data.blur:  # A node sees the sums before the blur is taken off.
        sums = np.stack([_sums(dealt[each > 0]) for each in weights])
    return Moments(weights, sums)


def _guess_without(truth: Floats, guess: Guess, rows: Integers) -> Floats:
    """A model's own guess passes near its rarest rows, so this one is made from the others."""
    guessed = guess.blank()
    guessed[rows] = model_methods.regress(_sums(np.delete(truth, rows, axis=0)), guess, rows)
    return guessed


def _sums(rows: Floats) -> Floats:
    """What a model of these rows would hold, whatever its components."""
    z = np.insert(rows, 0, 1.0, axis=1)
    return z.T @ z
