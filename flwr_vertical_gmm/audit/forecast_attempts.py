"""The methods on a party's forecasts, each beside the guess and the truth that score it."""

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.audit import forecast_methods
from flwr_vertical_gmm.audit.evidence import MessageReader
from flwr_vertical_gmm.audit.forecast_methods import Forecasts
from flwr_vertical_gmm.audit.guess import Guess
from flwr_vertical_gmm.audit.party_view import Party
from flwr_vertical_gmm.audit.scores import Attempts, Reconstruction
from flwr_vertical_gmm.audit.trial import Trial
from flwr_vertical_gmm.farm_columns import Answer
from flwr_vertical_gmm.protocols import protocol_named

MODEL_METHODS = {
    "solve": forecast_methods.solve_forecasts,
    "regress": forecast_methods.regress_on_forecasts,
}
# The same, scored on the others' implied output alone.
_IMPLIED = [f"{key}_implied" for key in MODEL_METHODS]
# These alone are taught true values, as if output were published later. Each takes so many issue
# times before and after the one in question, and so many answers for each.
HISTORY_METHODS = {"history": (0, 1), "history_and_run": (3, 1), "repeated": (3, 2)}
# Fewer forecasts would teach a regression nothing, and score a method by luck.
LEAST_FORECASTS = 200


def on_forecasts(trial: Trial, _: type[MessageReader], party: Party) -> Attempts:
    """It takes the times at which no farm is missing, and the view that has the most targets."""
    witnesses, model, own = dict(enumerate(trial.witnesses)), trial.model, trial.farms_of(party)
    names = [farm.name for farm in trial.session.farms]
    answers = [
        answer
        for farm in own
        for answer in witnesses[farm].batches[0]
        if (answer.view, answer.missing) == (0, ()) and len(answer.times) >= LEAST_FORECASTS
    ]
    if not answers:
        yield from ((key, []) for key in (*MODEL_METHODS, *_IMPLIED, *HISTORY_METHODS))
        return
    places = np.searchsorted(witnesses[own[0]].times, answers[0].times)
    givens = {farm: list(each.training.views[0].given) for farm, each in witnesses.items()}
    owners = np.concatenate([[farm] * len(given) for farm, given in givens.items()])
    truth = np.hstack([witnesses[farm].values[places][:, givens[farm]] for farm in witnesses])
    given = [column for farm in witnesses for column in model.view(names[farm], 0).given]
    targets = [column for farm in own for column in model.view(names[farm], 0).targets]
    protocol = trial.session.settings.protocol
    forecasts = Forecasts.of(
        model.mixture.marginal([*given, *targets]),
        [answer.told or answer.mixture for answer in answers],
        protocol_named(protocol.name).forecast_noise(protocol),
    )
    known = np.flatnonzero(np.isin(owners, own)).tolist()
    guess = Guess(model.mixture.marginal(given), known, truth[:, known])
    others = trial.others(party)
    spans = [(owners == farm, witnesses[farm].spans[givens[farm]]) for farm in others]
    for key, method in MODEL_METHODS.items():
        rebuilt = method(forecasts, guess)
        found = [Reconstruction(rebuilt[:, c], guess.rows[:, c], truth[:, c], s) for c, s in spans]
        yield key, found
        implied = [witnesses[farm].implied for farm in others]
        yield (
            f"{key}_implied",
            [
                Reconstruction(*(part[..., columns] for part in each))
                for each, columns in zip(found, implied, strict=True)
            ],
        )

    output = np.column_stack([witnesses[farm].output[places] for farm in others])
    alone = np.column_stack([guess.own, *(witnesses[farm].output[places] for farm in own)])
    again = [each for farm in own for batch in witnesses[farm].batches[1:] for each in batch]
    features = [forecasts.features, *_asked_again(again, answers[0], forecasts)]
    guesses: dict[int, Floats] = {}
    for key, (reach, count) in HISTORY_METHODS.items():
        if count > len(features):
            yield key, []
            continue
        if reach not in guesses:
            guesses[reach] = forecast_methods.regress_with_history(alone, output, reach)
        inputs = np.hstack([alone, *features[:count]])
        rebuilt = forecast_methods.regress_with_history(inputs, output, reach)
        each_farm = np.split(np.stack([rebuilt, guesses[reach], output]), len(others), axis=2)
        yield key, [Reconstruction(a, b, c, np.ones(1)) for a, b, c in each_farm]


def _asked_again(answers: list[Answer], first: Answer, forecasts: Forecasts) -> list[Floats]:
    """The features of the second answers for the times of `first`, if there are any."""
    kept = [each for each in answers if each.view == 0 and np.isin(first.times, each.times).all()]
    if not kept:
        return []
    second = Forecasts.of(forecasts.mixture, [e.told or e.mixture for e in kept], 0)
    return [second.features[np.isin(kept[0].times, first.times)]]
