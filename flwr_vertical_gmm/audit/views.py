"""Whose view an audit takes, and what each method gets from it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.audit import fit_methods, forecast_methods
from flwr_vertical_gmm.audit.evidence import Reader
from flwr_vertical_gmm.audit.forecast_methods import Forecasts
from flwr_vertical_gmm.audit.guess import Guess
from flwr_vertical_gmm.audit.scores import Attempt
from flwr_vertical_gmm.audit.sight import Party, Sight
from flwr_vertical_gmm.audit.trial import Trial
from flwr_vertical_gmm.mixture.scaling import Scaling
from flwr_vertical_gmm.protocols import protocol_named

FIT_METHODS = {
    "payloads": fit_methods.read_payloads,
    "c_message": fit_methods.invert_row_products,
    "replies": fit_methods.solve_column_products,
    "requests": fit_methods.project_out_masks,
    "responsibilities": fit_methods.solve_log_odds,
    "differences": fit_methods.compare_iterations,
}
FORECAST_METHODS = {
    "solve": forecast_methods.solve_forecasts,
    "regress": forecast_methods.regress_on_forecasts,
}
# How many issue times before and after the one in question the regression also takes.
HISTORY_METHODS = {"history": 0, "history_and_run": 3}
# Fewer forecasts would teach a regression nothing, and score a method by luck.
LEAST_FORECASTS = 200

Attempts = Iterator[tuple[str, list[Attempt]]]


class View(NamedTuple):
    """A party, or several whose results are averaged. `attack` yields each method's attempts."""

    key: str
    title: str
    within_assumptions: bool
    parties: list[Party]
    attack: Callable[[Trial, type[Reader], Party], Attempts]


def views_of(trial: Trial) -> list[View]:
    farms, t = trial.session.farms, trial.outcome.threshold
    helpers = [node for node in trial.session.everyone if node not in farms]
    # The last farm joins no party, so that there is always someone's data to go after.
    willing = [*farms[:-1], *helpers]
    one, most, too_many = (Party(tuple(willing[:count])) for count in (1, t, t + 1))
    each = [Party((farm,)) for farm in farms]

    def nodes(party: Party) -> str:
        return f"{len(party.nodes)} {'farms' if set(party.nodes) <= set(farms) else 'nodes'}"

    views = [
        View("farm", "One farm", True, [one], _on_fit),
        View("t_farms", f"{nodes(most)} together", True, [most], _on_fit),
        View("strategy", "The strategy", True, [Party(strategy=True)], _on_fit),
        View("forecasts", "A farm with its forecasts", True, each, _on_forecasts),
        View("t_forecasts", f"{nodes(most)} with forecasts", True, [most], _on_forecasts),
        View("too_many", f"{nodes(too_many)} together", False, [too_many], _on_fit),
        View(
            "strategy_and_farm",
            "The strategy with a farm",
            False,
            [Party(one.nodes, True)],
            _on_fit,
        ),
    ]
    # With t = 1, t farms are one farm. A protocol with no threshold has no t at all.
    pointless = ["t_farms", "t_forecasts"] * (t < 2) + ["too_many"] * (t < 1)
    return [view for view in views if view.key not in pointless]


def _on_fit(trial: Trial, reader_type: type[Reader], party: Party) -> Attempts:
    session, truth = trial.session, trial.rows
    known = [c for node in sorted(party.nodes) for c in range(session.width)[session.columns(node)]]
    guess = Guess(trial.model.mixture, known, truth[:, known])
    scaling = Scaling.of(truth, session.settings.model.reg_covar)
    reader = reader_type(Sight(trial.fit, party), session, len(truth), scaling)
    others = [
        (session.columns(farm), witness.spans)
        for farm, witness in trial.witnesses.items()
        if farm not in party.nodes
    ]
    for key, method in FIT_METHODS.items():
        rebuilt = method(reader, guess)
        yield key, [Attempt(rebuilt[:, c], guess.rows[:, c], truth[:, c], s) for c, s in others]


def _on_forecasts(trial: Trial, _: type[Reader], party: Party) -> Attempts:
    """It takes the times at which no farm is missing, and the view that has the most targets."""
    witnesses, model, names = trial.witnesses, trial.model, trial.fit.names
    own = [farm for farm in witnesses if farm in party.nodes]
    answers = [
        answer
        for farm in own
        for answer in witnesses[farm].answers
        if (answer.view, answer.missing) == (0, ()) and len(answer.times) >= LEAST_FORECASTS
    ]
    if not answers:
        yield from ((key, []) for key in (*FORECAST_METHODS, *HISTORY_METHODS))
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
        [answer.mixture for answer in answers],
        protocol_named(protocol.name).forecast_noise(protocol),
    )
    known = np.flatnonzero(np.isin(owners, own)).tolist()
    guess = Guess(model.mixture.marginal(given), known, truth[:, known])
    others = [farm for farm in witnesses if farm not in own]
    spans = [(owners == farm, witnesses[farm].spans[givens[farm]]) for farm in others]
    for key, method in FORECAST_METHODS.items():
        rebuilt = method(forecasts, guess)
        yield key, [Attempt(rebuilt[:, c], guess.rows[:, c], truth[:, c], s) for c, s in spans]

    # These methods alone are taught true values, as if output were published later.
    output = np.column_stack([witnesses[farm].output[places] for farm in others])
    alone = np.column_stack([guess.own, *(witnesses[farm].output[places] for farm in own)])
    for key, reach in HISTORY_METHODS.items():
        rebuilt, guessed = (
            forecast_methods.regress_with_history(inputs, output, reach)
            for inputs in (np.hstack([alone, forecasts.features]), alone)
        )
        each_farm = np.split(np.stack([rebuilt, guessed, output]), len(others), axis=2)
        yield key, [Attempt(a, b, c, np.ones(1)) for a, b, c in each_farm]
