"""A scikit-learn-style front door for any vertically split numbers."""

import secrets
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.holdings import ArrayHolding
from flwr_vertical_gmm.federation.outcome import FitOutcome
from flwr_vertical_gmm.federation.strategy import NOT_CONVERGED, VerticalGMMStrategy
from flwr_vertical_gmm.mixture import gaussian
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.model import FarmModel, Part
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.parsing import settings_from
from flwr_vertical_gmm.simulation.nodes import SimulatedNodes


class VerticalGaussianMixture(BaseEstimator):  # type: ignore[misc]
    """A full-covariance Gaussian mixture, fitted by a real federation inside this process.

    Every party is a node with its own keys and files. Two or three parties get helper nodes.
    Parameters and attributes that scikit-learn's `GaussianMixture` has keep its meanings.

    Args:
        protocol: `blind`, `paper` or `pooled`.
        random_state: Decides the starting partition, and never a secret.
        threshold: How many nodes may collude. None is `min(3, (nodes - 1) // 3)`.
        min_component_rows: The smallest component that is released. None is twice the widest
            party's number of columns, plus two.

    Attributes:
        weights_, means_, covariances_: Over all parties' columns, in the order given.
        mixture_: The same as a `Mixture`, which can be conditioned on some of its columns.
    """

    def __init__(
        self,
        n_components: int = 1,
        *,
        protocol: str = "blind",
        max_iter: int = 100,
        tol: float = 1e-3,
        reg_covar: float = 1e-6,
        n_init: int = 1,
        random_state: int | np.random.RandomState | np.random.Generator | None = None,
        weights_init: ArrayLike | None = None,
        means_init: ArrayLike | None = None,
        precisions_init: ArrayLike | None = None,
        threshold: int | None = None,
        min_component_rows: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.protocol = protocol
        self.max_iter = max_iter
        self.tol = tol
        self.reg_covar = reg_covar
        self.n_init = n_init
        self.random_state = random_state
        self.weights_init = weights_init
        self.means_init = means_init
        self.precisions_init = precisions_init
        self.threshold = threshold
        self.min_component_rows = min_component_rows

    def fit(self, parts: Sequence[ArrayLike], y: None = None) -> Self:
        """Fit on `[X_1, ..., X_M]`: each party's columns (rows, c_m) of the same rows."""
        blocks, settings = _blocks(parts), self._settings()
        given = self._given_start(sum(block.shape[1] for block in blocks))
        start = None
        if given:
            if len(given) < 3:
                # As in scikit-learn, k-means supplies what is not given.
                only_start = replace(settings, model=replace(settings.model, max_iter=0))
                given = vars(_federate(blocks, only_start, None)[0]) | given
            start = Mixture(**given)
            settings.model = replace(settings.model, warm_start=True)
        self.mixture_, self._outcome = _federate(blocks, settings, start)
        self.weights_, self.means_, self.covariances_ = vars(self.mixture_).values()
        self.lower_bound_, self.n_iter_ = self._outcome.lower_bound, self._outcome.n_iter
        self.converged_, self.n_features_in_ = self._outcome.converged, self._outcome.columns
        return self

    def bic(self, parts: Sequence[ArrayLike] | None = None) -> float:
        """The BIC of the training rows, as the protocol found it; or of `parts`, pooled here."""
        return gaussian.bic(*self._fit_and_size(parts))

    def aic(self, parts: Sequence[ArrayLike] | None = None) -> float:
        """The AIC of the training rows, as the protocol found it; or of `parts`, pooled here."""
        return gaussian.aic(*self._fit_and_size(parts))

    def _fit_and_size(self, parts: Sequence[ArrayLike] | None) -> tuple[float, int, int, int]:
        check_is_fitted(self)
        outcome = self._outcome
        if parts is None:
            return outcome.log_likelihood, outcome.rows, outcome.n_components, outcome.columns
        rows = np.hstack(_blocks(parts))
        if rows.shape[1] != outcome.columns:
            raise InputError(
                f"The parts have {rows.shape[1]} columns, and the model has {outcome.columns}. "
                "Give them as in the fit."
            )
        likelihood = float(self.mixture_.log_pdf(rows).mean())
        return likelihood, len(rows), outcome.n_components, outcome.columns

    def _settings(self) -> Settings:
        def plain(*names: str) -> dict[str, Any]:
            values = {name: getattr(self, name) for name in names}
            return {key: np.asarray(value).tolist() for key, value in values.items()}

        model = plain("n_components", "max_iter", "tol", "reg_covar", "n_init")
        protocol = plain("threshold", "min_component_rows")
        return settings_from(
            {
                "model": {**model, "seed": self._seed()},
                "protocol": {**protocol, "name": self.protocol},
            }
        )

    def _seed(self) -> Any:
        if self.random_state is None:
            return secrets.randbits(32)
        if isinstance(self.random_state, np.random.RandomState | np.random.Generator):
            return int.from_bytes(self.random_state.bytes(4))
        return np.asarray(self.random_state).tolist()

    def _given_start(self, width: int) -> dict[str, Floats]:
        count, given = self.n_components, {}
        if self.weights_init is not None:
            given["weights"] = weights = _initial("weights_init", self.weights_init, (count,))
            if weights.min() <= 0 or abs(weights.sum() - 1) > 1e-6:
                raise InputError("weights_init must be positive and sum to 1. Normalise it.")
        if self.means_init is not None:
            given["means"] = _initial("means_init", self.means_init, (count, width))
        if self.precisions_init is not None:
            precisions = _initial("precisions_init", self.precisions_init, (count, width, width))
            lopsided = np.abs(precisions - precisions.mT).max() > 1e-6 * np.abs(precisions).max()
            if lopsided or np.linalg.eigvalsh(precisions).min() <= 0:
                raise InputError(
                    "precisions_init must be symmetric and positive definite. "
                    "Give the inverses of covariance matrices."
                )
            covariances = np.linalg.inv(precisions)
            given["covariances"] = (covariances + covariances.mT) / 2
        return given


def _federate(
    blocks: list[Floats], settings: Settings, start: Mixture | None
) -> tuple[Mixture, FitOutcome]:
    # Nodes are ordered by name, so the numbers are padded.
    names = [f"party {number:0{len(str(len(blocks)))}}" for number in range(1, len(blocks) + 1)]
    said: list[str] = []
    with TemporaryDirectory(prefix="vgmm-") as folder:
        holdings = {name: ArrayHolding(block) for name, block in zip(names, blocks, strict=True)}
        nodes = SimulatedNodes(Path(folder), holdings, settings)
        if start:
            parts = tuple(
                Part(name, each.shape[1], ()) for name, each in zip(names, blocks, strict=True)
            )
            for name in nodes.names:
                FarmModel(name, start, parts, settings.layout).save(nodes.model_file(name))
        strategy = VerticalGMMStrategy(
            settings, nodes=len(nodes.names), on_round=lambda _: None, on_warning=said.append
        )
        with nodes.grid() as grid:
            strategy.start(grid)
        mixture = FarmModel.load(nodes.model_file(names[0])).mixture
    for warning in said:
        kind = ConvergenceWarning if warning.startswith(NOT_CONVERGED) else UserWarning
        warnings.warn(warning, kind, stacklevel=3)
    return mixture, strategy.outcome


def _blocks(parts: Sequence[ArrayLike]) -> list[Floats]:
    if not isinstance(parts, list | tuple) or len(parts) < 2:
        raise InputError("Give a list with an array for each party, for two parties or more.")
    blocks: list[Floats] = []
    for number, part in enumerate(parts, 1):
        try:
            block = np.asarray(part)
            block = block.astype(
                np.float64, casting="unsafe" if block.dtype == object else "same_kind"
            )
        except (TypeError, ValueError):
            raise InputError(
                f"Party {number}: its data is not all real numbers. Convert it."
            ) from None
        block = block[:, None] if block.ndim == 1 else block
        if block.ndim != 2 or not block.size:
            problem = f"its data has the shape {block.shape}. Give rows by columns, neither empty."
        elif len(bad := np.argwhere(~np.isfinite(block))):
            problem = (
                f"row {bad[0, 0]}, column {bad[0, 1]} is NaN or infinite. "
                "Leave such rows out of every party's data."
            )
        elif blocks and len(block) != len(blocks[0]):
            problem = (
                f"it has {len(block)} rows, and party 1 has {len(blocks[0])}. "
                "Give every party the same rows, in the same order."
            )
        else:
            blocks.append(block)
            continue
        raise InputError(f"Party {number}: {problem}")
    return blocks


def _initial(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Floats:
    array = np.asarray(values, dtype=np.float64)
    if array.shape != shape or not np.isfinite(array).all():
        raise InputError(
            f"{name} has the shape {array.shape}. Give finite numbers of shape {shape}."
        )
    return array
