"""Federations inside this process, run so that they start and stop as scikit-learn's EM does."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.estimator.inputs import JoinedRows
from flwr_vertical_gmm.federation.node.holdings import ArrayHolding
from flwr_vertical_gmm.federation.server.outcome import FitOutcome
from flwr_vertical_gmm.federation.server.strategy import VerticalGMMStrategy
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.model import LIKELIHOODS, FarmModel, Part
from flwr_vertical_gmm.notices import NotConverged
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.simulation.nodes import SimulatedNodes


class Fit(NamedTuple):
    """What a fit gave.

    Attributes:
        mixture: It has the columns in the caller's order, whichever party holds them.
        outcome: None if `max_iter=0` left a given start as it was, so that no row went into it.
    """

    mixture: Mixture
    outcome: FitOutcome | None
    warnings: list[str]


def fit_afresh(rows: JoinedRows, settings: Settings, given: dict[str, Floats]) -> Fit:
    """As in scikit-learn, k-means supplies whatever of the start is not given."""
    if not given:
        return _federate(rows, settings, None)
    if len(given) < 3:
        given = vars(_federate(rows, _with_model(settings, max_iter=0), None).mixture) | given
    start = Mixture(**given)
    return _federate(rows, settings, start) if settings.model.max_iter else Fit(start, None, [])


def fit_onward(rows: JoinedRows, settings: Settings, start: Mixture, lower_bound: float) -> Fit:
    """A warm start from a fit that ended at `lower_bound`.

    scikit-learn compares the first iteration with that fit, and so may stop after it. A federation
    knows no earlier likelihood, so one iteration is tried by itself first.
    """
    model = settings.model
    if len(start.weights) != model.n_components:
        raise InputError(
            f"warm_start carries on from the last fit's {len(start.weights)} component(s), and "
            f"n_components is {model.n_components}. Set warm_start=False to start afresh."
        )
    if not model.max_iter:
        return Fit(start, None, [])
    first = _federate(rows, _with_model(settings, max_iter=1), start)
    if first.outcome and abs(first.outcome.lower_bound - lower_bound) < model.tol:
        others = [each for each in first.warnings if not isinstance(each, NotConverged)]
        return Fit(first.mixture, replace(first.outcome, converged=True), others)
    return first if model.max_iter == 1 else _federate(rows, settings, start)


def given_start(
    weights: ArrayLike | None,
    means: ArrayLike | None,
    precisions: ArrayLike | None,
    count: int,
    width: int,
) -> dict[str, Floats]:
    """The fields of a `Mixture` that the three `*_init` parameters state."""
    given = {}
    if weights is not None:
        given["weights"] = shares = _initial("weights_init", weights, (count,))
        if shares.min() <= 0 or abs(shares.sum() - 1) > 1e-6:
            raise InputError("weights_init must be positive and sum to 1. Normalise it.")
    if means is not None:
        given["means"] = _initial("means_init", means, (count, width))
    if precisions is not None:
        matrices = _initial("precisions_init", precisions, (count, width, width))
        lopsided = np.abs(matrices - matrices.mT).max() > 1e-6 * np.abs(matrices).max()
        if lopsided or np.linalg.eigvalsh(matrices).min() <= 0:
            raise InputError(
                "precisions_init must be symmetric and positive definite. "
                "Give the inverses of covariance matrices."
            )
        covariances = np.linalg.inv(matrices)
        given["covariances"] = (covariances + covariances.mT) / 2
    return given


def _initial(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Floats:
    array = np.asarray(values, dtype=np.float64)
    if array.shape != shape or not np.isfinite(array).all():
        raise InputError(
            f"{name} has the shape {array.shape}. Give finite numbers of shape {shape}."
        )
    return array


def _with_model(settings: Settings, **changes: Any) -> Settings:
    return replace(settings, model=replace(settings.model, **changes))


def _federate(rows: JoinedRows, settings: Settings, start: Mixture | None) -> Fit:
    settings = _with_model(settings, warm_start=start is not None)
    # The model's columns follow the nodes, which are ordered by name. So the numbers are padded.
    digits, order = len(str(len(rows.groups))), np.concatenate(rows.groups)
    groups = {f"party {number:0{digits}}": group for number, group in enumerate(rows.groups, 1)}
    holdings = {name: ArrayHolding(rows.values.take(each, axis=1)) for name, each in groups.items()}
    said: list[str] = []
    with TemporaryDirectory(prefix="vgmm-") as folder:
        nodes = SimulatedNodes(Path(folder), holdings, settings)
        if start:
            parts = tuple(Part(name, len(group), ()) for name, group in groups.items())
            for name in nodes.names:
                model = FarmModel(name, start.marginal(order), parts, settings.layout)
                model.save(nodes.model_file(name))
        strategy = VerticalGMMStrategy(
            settings, nodes=len(nodes.names), on_round=lambda _: None, on_warning=said.append
        )
        with nodes.grid() as grid:
            strategy.start(grid)
        model, outcome = FarmModel.load(nodes.model_file(nodes.names[0])), strategy.outcome
    if LIKELIHOODS in model.local:  # The strategy was not told them, and the caller owns the nodes.
        before, last = np.append(-np.inf, model.local[LIKELIHOODS])[-2:].tolist()
        outcome = replace(outcome, lower_bound=before, log_likelihood=last)
    return Fit(model.mixture.marginal(order.argsort()), outcome, said)
